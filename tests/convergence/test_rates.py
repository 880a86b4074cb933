"""Errors, orders and their intervals, on samples whose law is known."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from fespde.studies.convergence.rates import (
    Interval,
    RefinedAxis,
    Tail,
    reference_error_bound,
    strong_rate,
    tail_index,
    weak_rate,
)
from fespde.studies.convergence.recorder import kept_steps

LEVELS = [10, 24, 64]


def covers(low, truth, high):
    return low <= truth <= high


def assert_about_95_percent(hits):
    """Within three standard errors."""
    assert abs(np.mean(hits) - 0.95) < 3 * math.sqrt(0.95 * 0.05 / len(hits))


@pytest.mark.slow
@pytest.mark.parametrize(("paths", "p"), [(64, 1), (300, 2), (300, 4)])
def test_intervals_cover_at_their_stated_rate(paths, p):
    """Levels share a factor, as coupled paths do. Beyond 256, paths are resampled in groups."""
    rng, hits = np.random.default_rng(1), []
    gaussian = (2 ** (p / 2) * math.gamma((p + 1) / 2) / math.sqrt(math.pi)) ** (1 / p)
    error = math.exp(0.2**2 * p / 2) * gaussian / math.sqrt(LEVELS[0])
    for _ in range(200):
        shared = np.exp(0.2 * rng.normal(size=(paths, 1)))
        samples = [shared * abs(rng.normal(size=(paths, 1))) / math.sqrt(n) for n in LEVELS]
        rate = strong_rate(LEVELS, samples, p, 0.0)
        order, slope = rate.order, rate.slopes[1]
        hits.append(
            [
                covers(rate.low[0], error, rate.high[0]),
                covers(order.low, 0.5, order.high),
                covers(slope.low, 0.5, slope.high),
            ]
        )
    assert np.mean(hits, axis=0).min() > 0.95 - 3 * math.sqrt(0.95 * 0.05 / len(hits))
    if p == 1:  # heavier tails are given a margin
        assert_about_95_percent([hit[0] for hit in hits])


def test_the_upper_end_for_a_skewed_sample_is_that_of_the_studentised_bootstrap():
    values = np.exp(stats.norm.ppf((np.arange(64) + 0.5) / 64))

    def log_mean_and_error(samples):
        return np.log(samples.mean(axis=-1)), samples.std(axis=-1) / samples.mean(axis=-1) / 8

    centre, error = log_mean_and_error(values)
    centres, errors = log_mean_and_error(np.random.default_rng(1).choice(values, (20_000, 64)))
    expected = -np.quantile((centres - centre) / errors, 0.025)
    high = strong_rate([1, 2], [values[:, None], values[:, None] / 2], 1, 0.0).high[0]
    found = (np.log(high) - centre) / error - Tail.of([values]).mean_margins[1]
    # From 999 resamples this quantile has a standard error of about 0.12.
    assert found == pytest.approx(expected, abs=0.36)


@pytest.mark.parametrize("order", [0.5, 1, 2])
def test_the_bound_on_the_error_of_the_reference_is_a_quarter_above_a_power_law(order):
    levels, reference = [16, 32], 128
    gaps = [np.full((4, 1), level**-order - reference**-order) for level in levels]
    rate = replace(strong_rate(levels, gaps, 1, 0.0), order=Interval(order, order, order))
    bound = reference_error_bound(rate, [RefinedAxis(np.array(levels, float), reference, 1)])
    assert bound == pytest.approx(1.25 * reference**-order)


def test_the_tail_index_of_a_pareto_law():
    """Hill's estimate from m values has the standard error k/√m."""
    values = np.random.default_rng(4).random(10_000) ** -0.7
    assert abs(tail_index(values) - 0.7) < 3 * 0.7 / math.sqrt(300)


def test_a_heavy_tail_is_marked_even_in_samples_that_lack_its_largest_values():
    """With k = 1.3 there is no mean, yet without the top 0.5 % many paths seem to carry it."""
    values = np.linspace(0.005, 1, 1000)[:, None] ** -1.3
    rate = strong_rate([1, 2], [values, values / 2], 1, 0.0)
    assert rate.effective_paths.min() > 40
    assert rate.marked


def test_weak_intervals_cover_at_their_stated_rate():
    rng, hits = np.random.default_rng(2), []
    for _ in range(200):
        rate = weak_rate(LEVELS, [(rng.normal(size=64) - 1) / n for n in LEVELS], 0.0)
        order = rate.order
        hits.append([covers(rate.low[0], -0.1, rate.high[0]), covers(order.low, 1, order.high)])
    for column in np.transpose(hits):
        assert_about_95_percent(column)


def test_a_path_is_resampled_with_all_its_levels():
    sizes = np.random.default_rng(3).lognormal(size=(100, 1))
    rate = strong_rate(LEVELS, [sizes / n**0.75 for n in LEVELS], 2, 0.0)
    assert rate.order == pytest.approx([0.75] * 3)
    assert rate.high[0] > 1.3 * rate.low[0]


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_a_large_p_neither_overflows_nor_underflows(scale):
    column = scale * np.array([[1.0], [2.0], [4.0], [4.0]])
    rate = strong_rate([1, 2], [column, column / 2], 5000, 0.0)
    assert rate.errors[0] == pytest.approx(4 * scale * 0.5 ** (1 / 5000), rel=1e-12, abs=0)
    assert rate.order.estimate == pytest.approx(1)


def test_the_maximum_over_times_is_outside_the_mean():
    columns = np.array([[3.0, 0.0], [0.0, 4.0]])
    assert strong_rate([1, 2], [columns] * 2, 2, 0.0).errors[0] == pytest.approx(math.sqrt(8))


def test_levels_that_blew_up_or_are_at_round_off_are_left_out_of_the_fit():
    samples = [np.full((4, 1), value) for value in (1.0, 0.5, 0.125, 1e-15)]
    samples[0][2] = np.nan
    rate = strong_rate([1, 2, 4, 8], samples, 2, 1e-12)
    assert rate.errors[0] == math.inf
    assert rate.fitted.tolist() == [False, True, True, False]
    assert rate.order.estimate == pytest.approx(2)


def test_a_weak_order_is_not_fitted_to_noise_or_across_a_change_of_sign():
    noise = np.tile([-1e-3, 1e-3], 32)
    rate = weak_rate([1, 2, 4, 8], [noise + mean for mean in (-0.01, 0.5, 0.25, 1e-5)], 0.0)
    assert rate.fitted.tolist() == [False, True, True, False]
    assert rate.order.estimate == pytest.approx(1)


@pytest.mark.parametrize(("ordinary", "limit"), [(True, 32), (False, 256)])
def test_the_times_that_are_kept_do_not_grow_with_the_steps(ordinary, limit):
    assert kept_steps(limit - 1, ordinary) == list(range(limit))
    kept = kept_steps(10**9 + 7, ordinary)
    assert len(kept) == limit + 17
    assert (kept[:4], kept[-1]) == ([0, 1, 2, 4], 10**9 + 7)
