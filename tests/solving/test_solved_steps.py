"""A step is accepted when it is solved, and only then."""

import numpy as np
import pytest
from support.spaces import each_engine, each_method, final_integral, insulated, space

import fespde as fs

TWO_MATERIALS = "where(x < 0.5, 1e6, 1)"
sizes = pytest.mark.parametrize(("dimension", "cells"), [(1, 1024), (2, 16)])


@each_method
@sizes
def test_a_stiff_material_hides_no_source(method, dimension, cells):
    rod = insulated(0.5, 300, TWO_MATERIALS)
    assert final_integral(rod, space(method, cells, dimension), 1, 100) == pytest.approx(
        300.5, 1e-10
    )


@each_method
@sizes
def test_a_stiff_material_hides_no_decay(method, dimension, cells):
    rod = insulated("-0.001*u", 1, TWO_MATERIALS)
    found = final_integral(rod, space(method, cells, dimension), 1000, 100)
    assert found == pytest.approx(1.01**-100, 1e-7)


@each_method
def test_a_small_ripple_on_a_large_constant_decays(method):
    ripple = insulated(0, "300 + 1e-5*cos(pi*x)")
    values = fs.solve(ripple, space(method, 8192), t_end=0.5, steps=50).values[0, -1]
    assert np.ptp(values) / 2e-5 == pytest.approx((1 + np.pi**2 / 100) ** -50, 1e-4)


@each_method
@pytest.mark.parametrize(("dimension", "cells"), [(1, 100), (2, 20)])
def test_a_thin_film_keeps_its_mass_over_a_day(method, dimension, cells):
    film, on = insulated(0, "x/1e-6", 1e-4), space(method, cells, dimension, length=1e-6)
    assert final_integral(film, on, 86400, 10) * 1e6**dimension == pytest.approx(0.5, 1e-10)


def test_a_huge_component_loosens_no_other():
    equation = fs.SODE(["-n", "x - x**3"], 0, [1e15, 10], variables=["n", "x"])
    final = fs.solve(equation, t_end=0.1, steps=1).values[0, -1]
    np.testing.assert_allclose(final, [1e15 / 1.1, 4], 1e-8)


@each_engine
def test_a_steady_state_that_is_0_at_its_free_node_is_accepted(method):
    equation = fs.SPDE(0, 0, "x", boundary=fs.Dirichlet("x"))
    on = fs.FiniteElements(fs.box([(-0.5, 0.5)] * 2, 2), method)
    solution = fs.solve(equation, on, t_end=1, steps=2)
    np.testing.assert_allclose(solution.values[0, -1], solution.points[:, 0], atol=1e-15)


@each_method
def test_a_field_dies_out_in_finite_time(method):
    equation = fs.SPDE("-10*sqrt(max(u, 0))", 0, "sin(pi*x)")
    values = fs.solve(equation, space(method, 64), t_end=0.5, steps=50, frames=50).values[0]
    assert values[10].max() == pytest.approx(0.058, abs=2e-3)
    assert abs(values[25:]).max() < 1e-7


def test_a_fast_oscillator_is_not_refused():
    equation = fs.SODE(["v", "-1e4*x"], 0, [1, 0], variables=["x", "v"])
    step = np.linalg.inv([[1, -1e-3], [10, 1]])
    final = fs.solve(equation, t_end=0.01, steps=10).values[0, -1]
    np.testing.assert_allclose(final, np.linalg.matrix_power(step, 10)[:, 0], 1e-9)


@pytest.mark.slow
@each_method
def test_fast_growth_in_a_narrow_place_is_not_refused(method):
    """Against finite differences."""
    x = np.linspace(0, 1, 1025)[1:-1]
    second = (np.eye(1023, k=1) + np.eye(1023, k=-1) - 2 * np.eye(1023)) * 1024**2
    step = np.linalg.inv(
        np.eye(1023) - (second + np.diag(200 * np.exp(-1e4 * (x - 0.5) ** 2))) / 50
    )
    u = np.sin(np.pi * x)
    for _ in range(50):
        u = step @ u
    equation = fs.SPDE("200*exp(-((x - 0.5)/0.01)**2)*u", 0, "sin(pi*x)")
    found = final_integral(equation, space(method, 512, modes=64), 1, 50)
    assert found == pytest.approx(u.sum() / 1024, 3e-3)


def test_a_root_within_round_off_of_a_logarithms_end_is_accepted():
    equation = fs.SODE("3*x - 0.5*log((1 + x)/(1 - x))", 3, 0)
    increments = np.array([[[0.7], [-1.4]]])
    values = fs.solve(equation, t_end=0.1, steps=2, increments=increments, frames=2).values[0]
    np.testing.assert_allclose(values[:, 0], [0, 1, -1], atol=1e-10)


def test_a_path_sticks_at_the_jump_of_dry_friction():
    increments = np.array([[[0.0], [0.05], [-0.05], [0.3]]])
    equation = fs.SODE("-sign(x)", 1, 0.05)
    values = fs.solve(equation, t_end=0.4, steps=4, increments=increments, frames=4).values[0]
    np.testing.assert_allclose(values[:, 0], [0.05, 0, 0, 0, 0.2], atol=1e-12)


@each_method
@pytest.mark.parametrize("step", [1e12, 1e15])
def test_one_huge_step_of_a_nonlinear_flux_reaches_the_mean(method, step):
    equation = insulated(0, "x", "1 + u")
    values = fs.solve(equation, space(method, 8, 2), t_end=step, steps=1).values[0, -1]
    np.testing.assert_allclose(values, 0.5, 1e-9)
