"""Solves whose weight a changes from step to step share their SNES and their preconditioner."""

from contextlib import contextmanager
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
import pytest
from petsc4py import PETSc
from support.spaces import each_engine, each_method, space

import fespde as fs
from fespde.fem.batched.systems import Factor
from fespde.fem.snes import StepSnes
from fespde.stepping.engine import BoundedCache

STEPS = 24


@dataclass(frozen=True)
class Uneven(fs.Scheme):
    """Backward Euler, whose step number k lasts tau·growth**k."""

    growth: float

    def step(self, op, u, t, tau, dW):
        return op.solve(op.mass(u), tau * self.growth ** round(t / tau), t + tau, guess=u)


@contextmanager
def counted():
    """Counts the SNESes that are made, and the factorisations, which go on as they always do."""
    PETSc.Log.begin()
    events = [PETSc.Log.Event(name) for name in ("MatCholFctrNum", "MatLUFactorNum")]
    counts, before = {}, sum(event.getPerfInfo()["count"] for event in events)
    with (
        patch.object(Factor, "incomplete", wraps=Factor.incomplete) as ours,
        patch.object(StepSnes, "__init__", autospec=True, side_effect=StepSnes.__init__) as snes,
    ):
        yield counts
    theirs = sum(event.getPerfInfo()["count"] for event in events) - before
    counts.update(factors=ours.call_count + theirs, snes=snes.call_count)


def solved(method, drift, growth, tau=0.01, **options):
    equation = fs.SPDE(drift, 0, "16*x*(1 - x)*y*(1 - y)*(1 + x)")
    run = {"t_end": STEPS * tau, "steps": STEPS, "scheme": Uneven(growth)}
    with counted() as counts:
        solution = fs.solve(equation, space(method, 24, 2, **options), **run)
    return solution, counts


@pytest.mark.slow
@each_engine
@pytest.mark.parametrize("drift", ["u - u**3", "u - u**3 - 3*u_x"])
def test_weights_that_differ_little_share_one_factor(method, drift):
    solution, counts = solved(method, drift, 1.0002)
    assert counts == {"factors": 1, "snes": 1}
    direct = {"ksp_type": "preonly", "pc_type": "lu"}
    expected = solved("assembled", drift, 1.0002, petsc_options=direct)[0].values[0, -1]
    np.testing.assert_allclose(solution.values[0, -1], expected, atol=1e-6 * expected.max())


@each_engine
@pytest.mark.parametrize("drift", ["u - u**3", "u - u**3 - 3*u_x"])
def test_a_factor_is_made_again_when_the_iterations_have_risen(method, drift):
    """The weight grows ninefold in all, which by itself is no reason for a new factor."""
    solution, counts = solved(method, drift, 1.1, tau=0.004)
    assert counts["snes"] == 1
    assert 2 <= counts["factors"] <= STEPS / 4
    assert solution.summary["solver"]["linear_iterations_per_step"] < 12


@each_engine
def test_equal_steps_factorise_once(method):
    assert solved(method, "u - u**3", 1.0)[1] == {"factors": 1, "snes": 1}


@pytest.mark.slow
@each_method
@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("growth", [0.3, 1.2, 3.0])
def test_each_step_solves_with_its_own_weight(method, dimension, growth):
    """On a periodic box the wave is an eigenvector of both matrices, in 1D and in 2D."""
    cells, tau, steps = 16, 1e-3, 6
    equation = fs.SPDE("-2*u", 0, "cos(2*pi*x)", boundary="periodic")
    run = {"t_end": steps * tau, "steps": steps, "scheme": Uneven(growth), "paths": 3}
    values = fs.solve(equation, space(method, cells, dimension), **run).values
    c = np.cos(2 * np.pi / cells)
    rate = 2 + (4 * np.pi**2 if method == "spectral" else 6 * cells**2 * (1 - c) / (2 + c))
    decay = np.prod(1 / (1 + rate * tau * growth ** np.arange(steps)))
    np.testing.assert_allclose(values[:, -1], decay * values[:, 0], rtol=0, atol=1e-7)


def test_a_cache_that_is_keyed_by_the_step_size_stays_small():
    cache = BoundedCache()
    assert [cache.made(key, str) for key in range(100)] == [*map(str, range(100))]
    assert list(cache) == [0, 1, 2, 3, 98, 99]
