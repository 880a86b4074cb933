"""Hard steps are solved, and impossible ones are refused or reported."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support.sodes import cubic, normal_increments, opaque

import fespde as fs

pytestmark = pytest.mark.filterwarnings("ignore:the equation is outside")


def one_step(equation, tau, **options):
    still = np.zeros((1, 1, equation.modes))
    return fs.solve(equation, t_end=tau, steps=1, increments=still, **options).values[0, 1]


def scalar(engine, function, diffusion, initial):
    drift = function if engine == "compiled" else opaque(lambda x, t: function(x))
    return fs.SODE(drift, diffusion, initial)


@pytest.mark.parametrize("start", [1e6, -1e6, 1e100, -1e200, 1e-200, 1.0, 0.0])
def test_the_cubic_converges_from_anywhere(engine, start):
    (y,) = one_step(cubic(engine, start), 0.4)
    assert 0.6 * y + 0.4 * y**3 == pytest.approx(start, rel=1e-8, abs=0)


@pytest.mark.parametrize("start", [1e6, -1e6, -500, 0])
def test_an_exponential_drift_converges_even_where_it_overflows(engine, start):
    def drift(x):
        return np.exp(-x) - x**3

    root = brentq(lambda y: y - 0.4 * drift(y) - start, -100, 1000)
    assert one_step(scalar(engine, drift, 1, start), 0.4) == pytest.approx(root, rel=1e-8)


def test_a_drift_on_which_plain_newton_cycles(engine):
    root = brentq(lambda y: y + 1000 * np.arctan(y) - 50, 0, 50)
    equation = scalar(engine, lambda x: -1000 * np.arctan(x), 1, 50)
    assert one_step(equation, 1) == pytest.approx(root, rel=1e-8)


def test_an_infinite_slope_at_the_root_leads_to_extinction():
    solution = fs.solve(fs.SODE(lambda x: -np.cbrt(x), 0, 1), t_end=3, steps=60, frames=3)
    assert solution.values[0, 1, 0] == pytest.approx(3**-1.5, abs=0.02)
    assert abs(solution.values[0, -1, 0]) < 1e-100


def test_a_path_stays_on_its_side_of_a_pole():
    increments = normal_increments(200, 1, 1, t_end=0.5)
    equation = fs.SODE("1/x", 2, 0.5)
    values = fs.solve(equation, t_end=0.5, steps=1, paths=200, increments=increments).values
    known = 0.5 + 2 * increments[:, 0]
    assert known.min() < -2
    np.testing.assert_allclose(values[:, 1], (known + np.sqrt(known**2 + 2)) / 2, rtol=1e-7)


def test_a_stiff_system_converges_from_far_away(engine):
    def drift(v):
        return v * (1 - v[0] ** 2 - v[1] ** 2) + 100 * np.array([v[1], -v[0]])

    start = np.array([1e6, -3e5])
    given = drift if engine == "compiled" else opaque(lambda v, t: drift(v))
    y = one_step(fs.SODE(given, 0, start), 0.9)
    np.testing.assert_allclose(y - 0.9 * drift(y), start, rtol=1e-8)


@pytest.mark.parametrize("start", [1e6, 0.35, -0.1, 1e-3])
def test_a_long_step_gives_the_root_that_continues_from_the_old_state(engine, start):
    """With τ = 2 the step is 2y³ − y = start, which for a small start has three roots."""
    roots = np.roots([2, 0, -1, -start])
    outer = np.sign(start) * np.abs(roots[np.abs(roots.imag) < 1e-9].real).max()
    assert one_step(cubic(engine, start), 2) == pytest.approx(outer, rel=1e-8)


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_a_step_that_would_reverse_two_growing_modes_is_refused(engine, order):
    """The rates are 2 and 8, so I − J has the eigenvalues −1 and −7. Its determinant is positive,
    and in one of the two orders so are both of its pivots."""
    jacobian = np.array([[0, -4], [4, 10]])[np.ix_(order, order)]
    drift = (lambda v: jacobian @ v) if engine == "compiled" else opaque(lambda v, t: jacobian @ v)
    with pytest.raises(fs.SolverError, match="steps"):
        fs.solve(fs.SODE(drift, 0, [1, 1]), t_end=1, steps=1)


def test_a_failure_names_its_path_step_and_reason(engine):
    increments = np.zeros((20, 4, 1))
    increments[13, 2] = 1e6
    run = {"t_end": 1, "steps": 4, "paths": range(100, 120), "increments": increments}
    with pytest.raises(fs.SolverError, match="max_iterations = 1") as caught:
        fs.solve(cubic(engine), **run, solver=fs.Newton(max_iterations=1), batch_size=9)
    assert (caught.value.path, caught.value.step, caught.value.time) == (113, 3, 0.75)


@pytest.mark.parametrize(
    ("drift", "diffusion", "reason"),
    [("x**2", 0, "may have no solution"), ("-2", "sqrt(x)", "the diffusion is not finite")],
)
def test_a_step_without_a_solution_gives_no_number(drift, diffusion, reason):
    with pytest.raises(fs.SolverError, match=reason):
        fs.solve(fs.SODE(drift, diffusion, 1), t_end=2, steps=20, increments=np.zeros((1, 20, 1)))


def test_the_tolerance_bounds_the_residual(engine):
    increments = normal_increments(100, 1, 1, t_end=0.5)
    run = {"t_end": 0.5, "steps": 1, "paths": 100, "increments": increments}
    for tolerance in (1e-3, 1e-13):
        y = fs.solve(cubic(engine, 2), **run, solver=fs.Newton(tolerance)).values[:, 1]
        residual = y - 0.5 * (y - y**3) - 2 - 2 * increments[:, 0]
        assert np.all(np.abs(residual) <= tolerance * np.abs(y) + 1e-14)


@pytest.mark.filterwarnings("ignore:the equation is outside")
def test_a_path_stays_between_the_poles_of_a_tangent():
    solution = fs.solve(fs.SODE("-tan(x)", 1, 1.2), t_end=1 / 64, steps=1, increments=[[[0.5]]])
    y = solution.values[0, -1, 0]
    assert y < np.pi / 2
    assert y + np.tan(y) / 64 == pytest.approx(1.7)
