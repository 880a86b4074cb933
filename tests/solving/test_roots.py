"""The root that counts is the one that continues from the old state as the step grows from 0."""

import numpy as np
import pytest
from support.spaces import each_engine, each_method, insulated, space

import fespde as fs

LOGISTIC = {
    "scalar": insulated("10*u*(1 - u)", 0.01),
    "advected": insulated("10*u*(1 - u) - u_x", 0.01),
    "system": fs.System(
        {"u": "laplace(u) + 10*u*(1 - u)", "v": "-v"}, {"u": 0.01, "v": 1}, boundary="neumann"
    ),
}


def positive_roots(steps):
    """Of w − 2w(1 − w) = u."""
    u = [0.01]
    for _ in range(steps):
        u.append((1 + np.sqrt(1 + 8 * u[-1])) / 4)
    return u


def test_a_logistic_sode_stays_positive():
    solution = fs.solve(fs.SODE("10*x*(1 - x)", 0, 0.01), t_end=4, steps=20, frames=20)
    np.testing.assert_allclose(solution.values[0, :, 0], positive_roots(20), 1e-7)


@each_method
@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("name", LOGISTIC)
def test_a_logistic_field_stays_positive(method, dimension, name):
    solution = fs.solve(LOGISTIC[name], space(method, 8, dimension), t_end=0.8, steps=4, frames=4)
    np.testing.assert_allclose(solution["u"].values[0, :, 0], positive_roots(4), 1e-7)


@pytest.mark.parametrize("method", [None, "batched", "spectral"])
def test_the_paths_whose_root_is_followed_keep_their_own_random_rates(method):
    """Only the paths with a > 1 need it. The step is w − aw(1 − w) = 0.01."""
    rates = {"a": "3*uniform(0)"}
    equation = fs.SODE("a*x*(1 - x)", 0, 0.01, parameters=rates)
    if method:
        equation = fs.SPDE("a*u*(1 - u)", 0, 0.01, boundary="neumann", parameters=rates)
    solution = fs.solve(equation, method and space(method, 4), t_end=1, steps=1, paths=19)
    a = solution.parameters["a"]
    assert 0 < (a > 1).sum() < 19
    positive = (a - 1 + np.sqrt((a - 1) ** 2 + 0.04 * a)) / (2 * a)
    np.testing.assert_allclose(solution.values[:, -1, 0], positive, rtol=1e-6)


@pytest.mark.slow
@each_engine
def test_growth_is_seen_in_a_narrow_part_of_the_fields_range(method):
    """w − 2w + w³ = 0.01 has a wrong root near −0.01, and u reaches 100 at the boundary."""
    equation = fs.System(
        {"u": "1e-12*laplace(u) + 2*u - u**3", "v": "-v"},
        {"u": fs.Nodal(0.01), "v": 1},
        boundary={"left": fs.Dirichlet(100), "rest": "neumann"},
    )
    final = fs.solve(equation, space(method, 8, mass="lumped"), t_end=1, steps=1)["u"].values[0, -1]
    np.testing.assert_allclose(final[1:], np.roots([1, 0, -1, -0.01]).max(), 1e-6)


@each_engine
def test_a_users_own_linear_solver_finds_the_same_root(method):
    on = space(method, 8, petsc_options={"ksp_type": "preonly", "pc_type": "lu"})
    solution = fs.solve(LOGISTIC["scalar"], on, t_end=0.8, steps=4, frames=4)
    np.testing.assert_allclose(solution.values[0, :, 0], positive_roots(4), 1e-7)


@pytest.mark.parametrize("method", [None, "batched", "assembled", "spectral"])
def test_a_step_beyond_a_pole_is_refused_with_steps_that_do(method):
    equation = insulated("10*u", 0.01) if method else fs.SODE("10*x", 0, 0.01)
    on = method and space(method, 8, 2)
    with pytest.raises(fs.InputError, match=r"steps = 2 is too few.*at least 5 steps"):
        fs.solve(equation, on, t_end=0.4, steps=2)
    final = fs.solve(equation, on, t_end=0.4, steps=5).values[0, -1]
    np.testing.assert_allclose(final, 0.01 * 5**5, 1e-6)


@each_method
def test_growth_that_comes_from_diffusion_is_seen(method):
    """In the linear Cahn–Hilliard equation cos 2πx grows at the rate k² − k⁴/80 = 20."""
    equation = fs.System(
        {"c": "laplace(mu)"},
        {"c": "0.01*cos(2*pi*x)"},
        auxiliary={"mu": "-c - laplace(c)/80"},
        boundary="neumann",
    )
    with pytest.raises(fs.SolverError, match="too few"):
        fs.solve(equation, space(method, 64), t_end=0.1, steps=1)
    final = fs.solve(equation, space(method, 64), t_end=0.025, steps=1)["c"].values[0, -1]
    assert final[0] == pytest.approx(0.02, 2e-3)
