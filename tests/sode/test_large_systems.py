"""A hundred variables, by formulas and by functions."""

import numpy as np
import pytest
from support.sodes import normal_increments
from threadpoolctl import threadpool_limits

import fespde as fs
from fespde.sode.kernel import factor_pattern

SIZE, STEPS, PATHS = 100, 10, 9
SKEW = np.random.default_rng(0).normal(size=(SIZE, SIZE))
COUPLING = SKEW - SKEW.T - np.eye(SIZE)


def ring(x):
    return x - x * x * x + 100 * (np.roll(x, 1, axis=0) + np.roll(x, -1, axis=0) - 2 * x)


def full(x):
    return COUPLING @ x - x * x * x


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "jacobian", "choices"),
    [
        (ring, None, ("compiled", "exact")),
        (full, None, ("numpy", "differenced")),
        (full, lambda x: COUPLING - np.diag(3 * x**2), ("numpy", "given")),
    ],
)
@pytest.mark.parametrize("scale", [1, 1e4])
def test_every_step_solves_its_equation(drift, jacobian, choices, scale):
    start = scale * np.cos(np.arange(SIZE))
    equation = fs.SODE(drift, lambda x: x / 2, start, jacobian=jacobian)
    increments = normal_increments(PATHS, STEPS, SIZE, t_end=0.1)
    run = {"steps": STEPS, "frames": STEPS, "paths": PATHS, "increments": increments}
    with threadpool_limits(1):
        solution = fs.solve(equation, t_end=0.1, **run)
    solver = solution.summary["solver"]
    assert (solver["engine"], solver["jacobian"]) == choices
    after = solution.values[:, 1:].reshape(-1, SIZE).T
    before = solution.values[:, :-1].reshape(-1, SIZE).T
    residual = after - 0.01 * drift(after) - before * (1 + increments.reshape(-1, SIZE).T / 2)
    assert np.all(np.abs(residual).max(axis=0) < 1.1e-8 * np.abs(after).max(axis=0))


def test_rings_and_stars_have_factors_of_linear_size():
    size = 1000
    around = factor_pattern(size, [(i, (i + 1) % size) for i in range(size)])
    star = factor_pattern(size, [(0, i) for i in range(size)])
    assert len(around.slots) <= 5 * size
    assert len(star.slots) == 3 * size - 2
