"""`integral(f)` in a drift."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support.spaces import each_method, insulated, space

import fespde as fs


@pytest.mark.slow
@each_method
@pytest.mark.parametrize("dimension", [1, 2])
def test_mass_conserving_allen_cahn_keeps_its_mass(method, dimension):
    equation = fs.SPDE(
        "25*(u - u**3 - integral(u - u**3)/integral(1))",
        fs.Conserved(0.05),
        "0.3 + 0.5*cos(pi*x/2)",
        fs.LaplacianNoise(4, 1),
        0.1,
        "neumann",
    )
    run = {"t_end": 0.4, "steps": 20, "paths": 3, "observables": {"mass": "u"}}
    solution = fs.solve(equation, space(method, 16, dimension, 2, modes=16), **run)
    np.testing.assert_allclose(solution.observables["mass"], 0.3 * 2**dimension, 1e-11)
    assert np.ptp(solution.values[:, -1], axis=1).min() > 1.9


@each_method
def test_a_stiff_nonlocal_term_is_implicit_on_each_path(method):
    equation = insulated("-1000*u*integral(u**2)", "1 + uniform(0)")
    solution = fs.solve(equation, space(method, 4), t_end=1, steps=1, paths=5)
    roots = [brentq(lambda w, u=u: w + 1000 * w**3 - u, 0, 2) for u in solution.values[:, 0, 0]]
    np.testing.assert_allclose(solution.values[:, -1, 0], roots, 1e-8)


@each_method
@pytest.mark.parametrize("scheme", ["crank_nicolson", "bdf2"])
def test_a_diffusivity_with_an_integral_follows_its_closed_form(method, scheme):
    """The amplitude has a′ = −π⁴a³/2."""
    equation = fs.SPDE(0, 0, "sin(pi*x)", diffusivity="integral(dot(grad(u), grad(u)))")
    solution = fs.solve(equation, space(method, 64), t_end=0.02, steps=32, scheme=scheme)
    assert solution.values[0, -1].max() == pytest.approx((1 + 0.02 * np.pi**4) ** -0.5, 1e-3)


@pytest.mark.parametrize("scheme", ["splitting", "exponential", "linearly_implicit_euler"])
def test_the_schemes_with_an_explicit_reaction_take_it_too(scheme):
    solution = fs.solve(
        insulated("-integral(u)", "2*x"), space("batched", 8), t_end=1, steps=128, scheme=scheme
    )
    np.testing.assert_allclose(solution.values[0, -1], np.exp(-1), 1e-2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: insulated("integral((u - integral(u))**2)", 0), "Multiply it out"),
        (lambda: insulated("integral(laplace(u))", 0), "div or laplace"),
        (lambda: fs.SPDE(0, "integral(u)", 0, fs.WhiteNoise()), "only a drift"),
        (lambda: insulated("10*integral(u)", 1), "at least 11 steps"),
    ],
)
def test_what_it_cannot_do(make, message):
    with pytest.raises(fs.InputError, match=message):
        fs.solve(make(), space("batched", 2), t_end=1, steps=1)


def scalar_newton_iterations(residual, slope, w, tolerance):
    """How many steps Newton's method takes from w, until the residual is below the tolerance."""
    count = 0
    while abs(residual(w)) > tolerance:
        w, count = w - residual(w) / slope(w), count + 1
    return count


@each_method
@pytest.mark.parametrize("dimension", [1, 2])
def test_a_step_takes_no_more_iterations_than_newton_on_its_closed_form(method, dimension):
    """A constant stays one, and solves w + 3w³ = 1. Without the low-rank part, 30 are too few."""
    equation, solver = insulated("-3*u*integral(u**2)", 1), fs.Newton(1e-12, max_iterations=8)
    solution = fs.solve(equation, space(method, 4, dimension), t_end=1, steps=1, solver=solver)
    root = brentq(lambda w: w + 3 * w**3 - 1, 0, 1, xtol=1e-15)
    np.testing.assert_allclose(solution.values[0, -1], root, 1e-11)
    exact = scalar_newton_iterations(lambda w: w + 3 * w**3 - 1, lambda w: 1 + 9 * w**2, 1, 4e-13)
    assert solution.summary["solver"]["newton_iterations_per_step"] == exact


@each_method
def test_a_linear_system_with_integrals_in_an_auxiliary_field_takes_one_exact_step(method):
    """The means solve a linear system. The cosine has no mean, and so only diffuses."""
    equation = fs.System(
        {"u": "laplace(u) - 300*integral(w)", "v": "laplace(v) + 50*integral(u)"},
        auxiliary={"w": "v + 2*integral(u + v)"},
        initial={"u": "1 + cos(pi*x)", "v": 2},
        boundary="neumann",
    )
    run = {"t_end": 0.1, "steps": 1, "observables": {"mean_u": "u", "mean_v": "v"}}
    solution = fs.solve(equation, space(method, 16), **run)
    means = np.linalg.solve(np.eye(2) - 0.1 * np.array([[-600, -900], [50, 0]]), [1, 2])
    found = [solution.observables[name][0, -1] for name in ("mean_u", "mean_v")]
    np.testing.assert_allclose(found, means, 1e-8)
    assert solution.summary["solver"]["most_newton_iterations"] <= 2


@each_method
def test_an_integral_of_the_gradient_in_a_diffusivity_converges_quadratically(method):
    """The amplitude of the sine solves w + τπ⁴w³/2 = 1, to the accuracy of the mesh."""
    equation = fs.SPDE(0, 0, "sin(pi*x)", diffusivity="integral(dot(grad(u), grad(u)))")
    solution = fs.solve(equation, space(method, 64), t_end=1, steps=1)
    cubic, slope = (lambda w: w + np.pi**4 / 2 * w**3 - 1), (lambda w: 1 + 1.5 * np.pi**4 * w**2)
    assert solution.values[0, -1].max() == pytest.approx(brentq(cubic, 0, 1), 1e-3)
    exact = scalar_newton_iterations(cubic, slope, 1, 1e-9)
    assert solution.summary["solver"]["most_newton_iterations"] <= exact + 1


@each_method
def test_a_very_stiff_integral_is_solved_to_its_rounding_error(method):
    equation = insulated("-1e12*integral(u)", "1 + cos(pi*x)")
    solution = fs.solve(equation, space(method, 16), t_end=0.02, steps=2)
    alone = fs.solve(insulated(0, "cos(pi*x)"), space(method, 16), t_end=0.02, steps=2)
    np.testing.assert_allclose(solution.values[:, -1], alone.values[:, -1], atol=1e-5)


@each_method
@pytest.mark.parametrize("drift", ["-a*integral(u)", "-integral(a*u)"])
def test_a_random_factor_under_crank_nicolson_is_each_path_s_own(method, drift):
    parameters = {"a": "1 + uniform(0)"}
    equation = fs.SPDE(drift, 0, 1, boundary="neumann", parameters=parameters)
    run = {"t_end": 1, "steps": 4, "paths": 3, "scheme": "crank_nicolson"}
    solution = fs.solve(equation, space(method, 4), observables={"rate": "a"}, **run)
    a = solution.observables["rate"][:, 0]
    assert np.ptp(a) > 0.1
    np.testing.assert_allclose(solution.values[:, -1, 0], ((1 - a / 8) / (1 + a / 8)) ** 4, 1e-9)


@each_method
def test_a_root_past_the_fold_of_an_integral_is_refused(method):
    with pytest.raises(fs.InputError, match="at least 11 steps"):
        fs.solve(insulated("10*integral(u)", 1), space(method, 4, 2), t_end=1, steps=1)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["batched", "assembled"])
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"snes_linesearch_type": "bt"},
        {"snes_mf_operator": True},
    ],
)
def test_the_jacobian_is_whole_under_a_user_s_solver_too(engine, options):
    elements = fs.FiniteElements(fs.box([(0, 1)], cells=4), engine, petsc_options=options)
    run = {"t_end": 1, "steps": 1, "paths": 3}
    solution = fs.solve(insulated("-3*u*integral(u**2)", 1), elements, **run)
    root = brentq(lambda w: w + 3 * w**3 - 1, 0, 1)
    np.testing.assert_allclose(solution.values[:, -1], root, 1e-7)
    assert solution.summary["solver"]["most_newton_iterations"] <= 6
    with pytest.raises(fs.InputError, match="at least 11 steps"):
        fs.solve(insulated("10*integral(u)", 1), elements, **run)


def test_a_spectral_step_is_solved_whose_sparse_jacobian_alone_is_singular():
    """The integral cancels the mean's growth, which would otherwise make the step singular."""
    equation = insulated("5*u - 5*integral(u)", "1 + cos(pi*x)")
    solution = fs.solve(equation, space("spectral", 16), t_end=0.2, steps=1)
    expected = 1 + np.cos(np.pi * solution.points[:, 0]) / (0.2 * np.pi**2)
    np.testing.assert_allclose(solution.values[0, -1], expected, atol=1e-8)
