"""What a seed means. docs/brownian.md states it, and a stored result relies on it."""

import math
from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fespde as fs
from fespde.noise.brownian import BrownianPaths
from fespde.runtime.philox import path_numbers, philox_words

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)
seeds = st.integers(0, 2**64 - 1)
step_sizes = st.floats(1e-6, 50)


def increments(seed, modes, step_size, paths, steps, first=0, ratio=1):
    """Shape (steps, modes, paths)."""
    stream = BrownianPaths(seed, modes, step_size).stream(paths, first, ratio)
    return np.array([row.copy() for row in islice(stream, steps)])


@pytest.mark.parametrize(
    ("word", "seed", "expected"),
    [
        (0, 0, "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
        (2**32 - 1, 2**64 - 1, "408f276d 41c83b0e a20bc7c6 6d5451fd"),
    ],
)
@pytest.mark.kernels
def test_philox_gives_the_random123_vectors(word, seed, expected):
    assert philox_words([word] * 4, seed) == [int(text, 16) for text in expected.split()]


def documented_increment(seed, path, mode, step_size, step):
    """The construction of docs/brownian.md, one number at a time, for steps under 1."""

    def normals(scale, index, purpose):
        counter = [index % 2**32, index >> 32 | (scale + 1024) << 21, mode + (purpose << 30), path]
        w = philox_words(counter, seed)
        first, second = ((((high << 32 | low) >> 12) + 0.5) / 2**52 for high, low in (w[:2], w[2:]))
        radius = math.sqrt(-2 * math.log(first))
        return radius * math.cos(2 * math.pi * second), radius * math.sin(2 * math.pi * second)

    exponent = math.floor(math.log2(step_size))
    start = step * 2.0**exponent
    scale, index = (0, 0) if start < 1 else (math.floor(math.log2(start)), 1)
    whole, middle = normals(scale, index, 1)
    increment = whole * 2 ** (scale / 2)
    while scale > exponent:
        left = increment / 2 + middle * 2 ** (scale / 2) / 2
        right = step >> (scale - 1 - exponent) & 1
        increment = increment - left if right else left
        middle = normals(scale, index, 0)[right]
        scale, index = scale - 1, 2 * index + right
    return increment * math.sqrt(step_size / 2.0**exponent)


@seeded
@given(seeds, st.integers(0, 2**32 - 1), st.floats(1e-6, 0.99), st.integers(0, 2**40))
def test_the_paths_are_the_documented_ones(seed, path, step_size, step):
    found = increments(seed, 3, step_size, range(path, path + 1), 1, step)[0, 2, 0]
    expected = documented_increment(seed, path, 2, step_size, step)
    assert found == pytest.approx(expected, abs=1e-13)


@pytest.mark.kernels
def test_a_seed_means_what_it_meant_in_the_first_release():
    equation = fs.SODE([0, 0], [1, 1], [0, "normal() + uniform()"], variables=["a", "b"])
    solution = fs.solve(equation, t_end=0.9, steps=3, paths=range(17, 18), seed=1, frames=3)
    pinned = [
        [0.0, 0.45266058353873934],
        [-1.0827965271210152, -0.6568044111830811],
        [-1.0742984643299327, -1.6327643951753554],
        [-1.059063041539494, -1.8085492459674166],
    ]
    np.testing.assert_allclose(solution.values[0], pinned, 0, 1e-14)


@seeded
@given(seeds, step_sizes, st.integers(0, 99), st.integers(1, 40), st.integers(0, 600))
def test_any_stretch_of_any_paths_is_the_same_alone(seed, step_size, start, count, first):
    whole = increments(seed, 5, step_size, range(140), first + 20)
    part = increments(seed, 3, step_size, range(start, start + count), 20, first)
    np.testing.assert_array_equal(part, whole[first:, :3, start : start + count])


@seeded
@given(seeds, step_sizes, st.integers(1, 12), st.integers(0, 5))
def test_longer_steps_are_sums_of_shorter_ones(seed, step_size, ratio, halvings):
    fine = increments(seed, 2, step_size / 2**halvings, range(3), 6 * ratio * 2**halvings)
    coarse = increments(seed, 2, step_size, range(3), 6, ratio=ratio)
    np.testing.assert_allclose(coarse, fine.reshape(6, -1, 2, 3).sum(axis=1), 0, 1e-11)


def test_a_step_that_rounds_to_just_under_a_power_of_two_has_its_path():
    rounded = (0.7 - 0.2) / 4
    assert rounded < 1 / 8
    found, expected = (increments(1, 2, size, range(3), 12) for size in (rounded, 1 / 8))
    np.testing.assert_allclose(found, expected, 0, 1e-14)


@seeded
@given(seeds, step_sizes, st.integers(0, 300))
def test_the_value_at_a_time_is_the_sum_of_the_increments(seed, step_size, steps):
    value = BrownianPaths(seed, 2, step_size).at(range(40), steps * step_size)
    total = increments(seed, 2, step_size, range(40), steps + 1)[:-1].sum(axis=0)
    # The time is rounded, and Brownian motion turns an error of 1e-16 into one of 1e-8.
    np.testing.assert_allclose(value, total, 0, 3e-7 * np.sqrt(steps * step_size))


@pytest.mark.parametrize("step_size", [0.003, 0.75, 5.0])
def test_increments_are_independent_and_normal(step_size):
    paths = 20_000
    samples = increments(7, 3, step_size, range(paths), 12).reshape(36, paths) / np.sqrt(step_size)
    neighbours = samples[:4, :-1], samples[:4, 1:]
    deviations = (samples @ samples.T / paths - np.eye(36)) / np.sqrt((1 + np.eye(36)) / paths)
    assert np.abs(deviations).max() < 4.5  # the largest of 666 standard normal numbers
    assert np.abs(neighbours[0] @ neighbours[1].T).max() < 4 * np.sqrt(paths)
    assert stats.kstest(samples.ravel(), "norm").pvalue > 1e-3


def test_seeds_and_initial_data_share_no_numbers():
    drawn = [increments(seed, 4, 1.0, range(500), 4).ravel() for seed in (1, 2, 2**32 + 1)]
    drawn += [path_numbers(1, range(500), index)[0] for index in (0, 1)]
    assert len(np.unique(np.concatenate(drawn))) == sum(map(len, drawn))


@pytest.mark.parametrize(
    ("given_increments", "message"),
    [
        (np.zeros((2, 1, 4)), r"shape \(2, 1, 4\).*\(2, 4, 1\)"),
        (np.full((2, 4, 1), np.nan), r"increments\[0, 0, 0\] is nan"),
        (np.zeros((2, 4, 1), complex), "real numbers"),
    ],
)
def test_unusable_increments_are_refused(given_increments, message):
    with pytest.raises(fs.InputError, match=message):
        fs.solve(fs.SODE(0, 1, 0), t_end=1, steps=4, paths=2, increments=given_increments)
