"""Data with a jump, which the projection overshoots, and `Nodal` with a lumped mass."""

import numpy as np
import pytest
from support.spaces import each_engine, each_method, insulated, space

import fespde as fs

UPTAKE = {"drift": "-u/(0.01 + u)", "diffusion": 0, "diffusivity": 0.01}
FED = {"left": fs.Dirichlet(1), "rest": "neumann"}
LOGARITHMIC, STEP = "3*(2*u - 1) - log(u/(1 - u))", "where(x < 0.5, 0.05, 0.95)"
ADVICE = r"overshoots.*Nodal.*lumped"


def white(x, rng):
    return rng.uniform(-1, 1, x.shape)


@pytest.mark.slow
@each_engine
def test_a_nutrient_stays_positive_and_reaches_its_value(method):
    equation = fs.SPDE(**UPTAKE, initial=fs.Nodal(0), boundary=FED)
    on = space(method, 50, mass="lumped")
    solution = fs.solve(equation, on, t_end=1, steps=250, observables={"mass": "u"})
    assert solution.values.min() >= -1e-12
    assert solution.observables["mass"][0, -1] == pytest.approx(0.0493, 0.01)


@each_engine
def test_a_logarithmic_potential_reaches_its_wells(method):
    equation, on = insulated(LOGARITHMIC, fs.Nodal(STEP), 1e-3), space(method, 100, mass="lumped")
    values = fs.solve(equation, on, t_end=5, steps=100).values[0]
    assert 0.05 - 1e-12 <= values.min() < values.max() <= 0.95 + 1e-12
    np.testing.assert_allclose(values[-1, [0, -1]], [0.07072, 0.92928], atol=1e-5)


def test_an_overshoot_past_a_pole_is_reported():
    with pytest.warns(fs.FespdeWarning, match=ADVICE):
        fs.solve(
            fs.SPDE(**UPTAKE, initial=0, boundary=FED), space("batched", 50), t_end=1e-3, steps=1
        )


@each_method
def test_a_step_that_fails_from_an_overshoot_says_so(method):
    with pytest.warns(fs.FespdeWarning, match=ADVICE), pytest.raises(fs.SolverError, match=ADVICE):
        fs.solve(
            insulated(LOGARITHMIC, STEP, 1e-3), space(method, 100, modes=64), t_end=5, steps=500
        )


def test_an_overshoot_that_the_drift_amplifies_is_blamed_and_not_the_steps():
    equation, on = insulated("u*(1 - u)", "where(x < 10, 1, 0)"), fs.Spectral([(0, 100)], 128)
    with pytest.warns(fs.FespdeWarning, match=ADVICE), pytest.raises(fs.SolverError) as caught:
        fs.solve(equation, on, t_end=20, steps=200)
    assert "overshoots" in str(caught.value)
    assert "steps" not in str(caught.value)


@each_method
def test_an_overshoot_that_the_drift_damps_gets_no_warning(method):
    equation = insulated("u - u**3", "where(x < 0.5, -1, 1)", 1e-2)
    values = fs.solve(equation, space(method, 32, modes=32), t_end=2, steps=10).values[0]
    assert values[0].max() > 1.1 > 1.01 > values[-1].max()


def test_draws_at_each_point_are_meant_for_the_nodes():
    on = space("batched", 32, 2)
    with pytest.warns(fs.FespdeWarning, match=r"fs\.Nodal\(function\)"):
        fs.solve(insulated(0, white), on, t_end=1, steps=1)
    first = fs.solve(insulated(0, fs.Nodal(white)), on, t_end=1, steps=1, paths=2).values[:, 0]
    assert first.var() == pytest.approx(1 / 3, abs=4 * np.sqrt(4 / 45 / first.size))
    assert not np.isin(first[0], first[1]).any()


@each_engine
def test_an_array_gives_the_values_at_the_points_and_a_lumped_step_is_finite_differences(method):
    given = np.array([9.0, 1, 4, 2, 9])
    equation = fs.SPDE("x", "u", fs.Nodal(given), fs.SeriesNoise(1, 1))
    on, dW = space(method, 4, mass="lumped"), np.full((1, 1, 1), 0.5)
    values = fs.solve(equation, on, t_end=1, steps=1, increments=dW).values[0]
    matrix = 33 * np.eye(3) - 16 * np.eye(3, k=1) - 16 * np.eye(3, k=-1)
    np.testing.assert_array_equal(values[0], [0, 1, 4, 2, 0])
    np.testing.assert_allclose(
        matrix @ values[1, 1:-1], 1.5 * given[1:-1] + [0.25, 0.5, 0.75], 1e-8
    )


def test_a_folder_tells_nodal_data_and_a_lumped_mass_from_the_defaults(tmp_path):
    run = {"t_end": 1, "steps": 1, "out": tmp_path}
    fs.solve(insulated(0, "x"), space("batched", 4), **run)
    with pytest.raises(fs.InputError, match="initial"):
        fs.solve(insulated(0, fs.Nodal("x")), space("batched", 4), **run)
    with pytest.raises(fs.InputError, match="mass"):
        fs.solve(insulated(0, "x"), space("batched", 4, mass="lumped"), **run)


@pytest.mark.parametrize(
    ("values", "method", "message"),
    [
        ([1, 2, 3], "batched", "3 nodal values, but the mesh has 5"),
        ([1, np.nan], "batched", "not a row of finite numbers"),
        ("x", "spectral", "Spectral has no nodes"),
    ],
)
def test_bad_nodal_data(values, method, message):
    with pytest.raises(fs.InputError, match=message):
        fs.solve(insulated(0, fs.Nodal(values)), space(method, 4), t_end=1, steps=1)


def test_draws_at_the_nodes_are_refused_on_two_meshes():
    with pytest.raises(fs.InputError, match="share no initial data"):
        fs.convergence(
            insulated(0, fs.Nodal(white)),
            space("batched", 4),
            t_end=1,
            steps=1,
            refine="space",
            levels=[2, 4],
        )
