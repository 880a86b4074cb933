"""Sources, coefficients and initial data that fall between a cell's quadrature points."""

import numpy as np
import pytest
from support.spaces import each_engine, each_method, final_integral, insulated, space

import fespde as fs

PEAK = "exp(-((x - 0.31)/1e-3)**2)/(1e-3*sqrt(pi))"
DISC = "where(hypot(x - 0.41, y - 0.37) < 0.02, 1/(pi*0.02**2), 0)"


@each_engine
@pytest.mark.parametrize("width", [1e-3, 1e-7])
@pytest.mark.parametrize("scheme", ["backward_euler", "linearly_implicit_euler"])
def test_a_narrow_source_brings_its_whole_mass(method, width, scheme):
    equation = insulated(f"2/({width}*sqrt(pi))*exp(-(x/{width})**2)", 0)
    assert final_integral(equation, space(method, 32), 1, 4, scheme=scheme) == pytest.approx(
        1, 1e-5
    )


@each_engine
def test_a_point_source_gives_the_greens_function(method):
    equation = fs.System({"v": "-v", "u": f"laplace(u) + t/1e6*{PEAK}"}, {"u": 0, "v": 1})
    solution = fs.solve(equation, space(method, 16), t_end=1e6, steps=2)["u"]
    x = solution.points[:, 0]
    np.testing.assert_allclose(
        solution.values[0, -1], np.minimum(0.69 * x, 0.31 * (1 - x)), 0, 1e-4
    )


@each_method
@pytest.mark.parametrize(
    "initial",
    [
        DISC,
        lambda x, y: np.array([0, 1 / (np.pi * 4e-4)])[1 * (np.hypot(x - 0.41, y - 0.37) < 0.02)],
    ],
    ids=["formula", "function"],
)
def test_a_small_disc_has_its_whole_mass(method, initial):
    assert final_integral(insulated(0, initial), space(method, 8, 2), 1, 1) == pytest.approx(
        1, 0.02 if method == "spectral" else 1e-4
    )


def test_a_peak_at_a_random_place_has_its_mass_on_every_path():
    equation = insulated(0, PEAK.replace("0.31", "0.1 - 0.8*uniform(0)"))
    solution = fs.solve(
        equation, space("batched", 8), t_end=1, steps=1, paths=4, observables={"m": "u"}
    )
    np.testing.assert_allclose(solution.observables["m"], 1, 1e-5)


@pytest.mark.parametrize(
    "equation",
    [
        insulated(f"-u*{PEAK}", 1),
        insulated(0, "x", "where(abs(x - 0.31) < 1e-3, 1e-6, 1)"),
        fs.SPDE(0, PEAK, 0, fs.LaplacianNoise(2, 2)),
    ],
    ids=["sink", "barrier", "noise"],
)
def test_a_narrow_coefficient_is_reported_with_its_place_until_the_mesh_resolves_it(equation):
    with pytest.warns(fs.FespdeWarning, match=r"too narrow near x = 0\.(29|3).*Refine"):
        fs.solve(equation, space("batched", 32), t_end=1, steps=1)
    fs.solve(equation, space("batched", 4000), t_end=1, steps=1)


def test_sines_report_what_their_grid_misses():
    with pytest.warns(fs.FespdeWarning, match=r"too narrow near x = 0\.31"):
        fs.solve(insulated(PEAK.replace("1e-3", "1e-7"), 0), space("spectral", 0), t_end=1, steps=1)


@each_method
def test_smooth_data_on_a_coarse_mesh_gets_no_warning(method):
    equation = fs.SPDE("sin(pi*x)*exp(y)", 0, "sin(pi*x)*sin(3*pi*y)", diffusivity="1 + exp(x*y)")
    assert 0 < final_integral(equation, space(method, 4, 2), 1, 1) < 0.1
