"""Initial data depend on the point, the seed and the path, and on nothing else."""

import math

import numpy as np
import pytest

from fespde.equations.initial import initial_field
from fespde.errors import InputError
from fespde.expressions.parameters import checked_parameters, draws, sample_draws

NONE = checked_parameters({}, ())
POINTS = np.array([[0.0, 1.0], [0.25, 0.5], [1.0, 0.75]])


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("a*x + y", [1, 1, 2.75]),
        (lambda x, a: np.interp(x, [0, 1], [0, a]), [0, 0.5, 2]),
        (lambda y, x: math.sqrt(x) if y < 1 else -1, [-1, 0.5, 1]),
    ],
)
def test_a_deterministic_field(source, expected):
    field = initial_field(source, checked_parameters({"a": 2}, ()))
    assert not field.random
    assert field(POINTS, 1, 2).tolist() == expected


@pytest.mark.parametrize(
    "source",
    [
        "normal()*x + uniform(3)",
        lambda x, rng: rng.normal(size=x.shape),
        lambda x, rng: rng.uniform(),
    ],
)
def test_a_random_field_is_a_function_of_seed_and_path(source):
    field = initial_field(source, NONE)
    assert field.random
    keys = [(0, 0), (0, 1), (1, 0), (2**64 - 1, 0), (2**64 - 2, 0)]
    first, again = ([tuple(field(POINTS, *key)) for key in keys] for _ in range(2))
    assert first == again
    assert len(set(first)) == len(keys)


def test_draws_are_independent_with_the_right_moments():
    field, paths = initial_field("normal(0) + normal(1) + uniform(0) + uniform(1)", NONE), 20_000
    values = sample_draws(draws(field.expression), 5, np.arange(paths))
    assert field(POINTS, 5, 17)[0] == pytest.approx(values[:, 17].sum())
    standard = (values - [[0], [0], [0.5], [0.5]]) * np.sqrt([[1], [1], [12], [12]])
    # Four standard errors; a squared normal, with variance 2, has the largest.
    assert np.abs(standard.mean(axis=1)).max() < 4 / math.sqrt(paths)
    assert np.abs(standard @ standard.T / paths - np.eye(4)).max() < 4 * math.sqrt(2 / paths)


@pytest.mark.parametrize(
    ("source", "fix"),
    [
        ("1/x", "is inf at x = 0, y = 1"),
        (lambda x, rng: np.log(0.5 - x), "is nan at x = 1, y = 0.75 on path 2"),
        ("normal(0, 1)", r"1 \+ 2\*normal\(0\)"),
        ("normal(0.1)", "whole numbers"),
        ("uniform(x)", "whole numbers"),
        (lambda x: np.sin(x[0]), r"rather than x\[0\]"),
        (lambda x: np.random.default_rng().normal(size=x.shape), "argument rng"),
        (lambda x: 1j * x, "Return real numbers"),
        (lambda x: {}[x[0]], "raised KeyError"),
        (lambda p: p, "Write initial=lambda x"),
        (np.zeros(3), "not an expression"),
    ],
)
def test_bad_initial_data(source, fix):
    with pytest.raises(InputError, match=fix) as caught:
        initial_field(source, NONE)(POINTS, 1, 2)
    assert caught.value.key == "initial"
