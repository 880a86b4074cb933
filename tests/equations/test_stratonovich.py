"""Stratonovich noise, against closed forms."""

import json

import numpy as np
import pytest
from support import mpi
from support.spaces import each_engine, each_method, space

import fespde as fs
from fespde.cli import main

CIRCLE = {"calculus": "stratonovich"}
UNIFORM = fs.SeriesNoise("1", "1", 1)


def motions(paths, steps, t_end=1, modes=1):
    return np.random.default_rng(0).normal(size=(paths, steps, modes)) * np.sqrt(t_end / steps)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "drift"),
    [
        *((each, 0) for each in ("backward_euler", "bdf2", "splitting", "tamed_euler")),
        ("milstein", lambda x: 0 * np.interp(x, [0, 1], [0, 1])),
    ],
)
def test_the_exponential_of_a_brownian_motion(scheme, drift):
    dW = motions(8, 1024)
    run = {"t_end": 1, "steps": 1024, "paths": 8, "increments": dW, "scheme": scheme}
    found = fs.solve(fs.SODE(drift, "x", 1, **CIRCLE), **run).values[:, -1]
    spread = 0.005 if scheme == "milstein" else 4 * np.sqrt(1 / 2048)
    np.testing.assert_allclose(np.log(found), dW.sum(axis=1), atol=spread)


def bump(x):
    return np.exp(-(x**2) / 0.5)


@pytest.mark.slow
@each_method
@pytest.mark.parametrize("form", ["gradient", "divergence"])
def test_transport_shifts_the_heat_solution(method, form):
    """In the Itô sense the peak would be a quarter higher."""
    initial, steps = "exp(-(x - 4)**2/0.5)", 512
    equation = fs.SPDE(0, "0.4*u_x", initial, UNIFORM, diffusivity=0.1, **CIRCLE)
    if form == "divergence":
        equation = fs.WeakForm(
            lambda u, v, dx: -0.1 * u.dx(0) * v.dx(0) * dx,
            lambda u, v, dW, dx: -0.4 * u * dW * v.dx(0) * dx,
            initial,
            UNIFORM,
            **CIRCLE,
        )
    dW, on = motions(1, steps), space(method, 128, length=8, modes=32)
    solution = fs.solve(equation, on, t_end=1, steps=steps, increments=dW)
    exact = bump((solution.points[:, 0] - 4 + 0.4 * dW.sum()) / 1.8**0.5) / 1.8**0.5
    np.testing.assert_allclose(solution.values[0, -1], exact, atol=0.02)


@each_method
def test_transport_by_a_varying_field_has_the_drift_of_its_square(method):
    """½ g (g u′)′ with g = sin πx, and u = cos πx: the integral against u is −π²/8."""
    noise = fs.SeriesNoise("1", "sin(pi*x)", 1)
    equation = fs.SPDE(0, "u_x", "cos(pi*x)", noise, 0, "neumann", **CIRCLE)
    run = {"t_end": 1e-5, "steps": 1, "increments": np.zeros((1, 1, 1))}
    seen = fs.solve(equation, space(method, 128), **run, observables={"f": "u*cos(pi*x)"})
    assert np.diff(seen.observables["f"][0]) / 1e-5 == pytest.approx(-(np.pi**2) / 8, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("batched", {}),
        ("assembled", {}),
        ("batched", {"noise_at": "quadrature"}),
        ("batched", {"mass": "lumped"}),
        ("assembled", {"mass": "lumped"}),
    ],
)
def test_the_correction_has_the_variance_of_the_noise_as_it_is_discretised(method, options):
    """The Itô drift is the mean of half the square of the noise, which Milstein's term is too."""
    noise, on = fs.LaplacianNoise(9, 0), space(method, 2, 2, **options)
    equation = fs.SPDE(0, "u", 1, noise, 0, "neumann", **CIRCLE)
    kicks = np.concatenate([np.eye(9), -np.eye(9)])[:, None] * 3e-3
    run = {"t_end": 1e-6, "steps": 1, "paths": 18}
    euler, milstein = (
        (fs.solve(equation, on, **run, increments=kicks, scheme=each).mean[-1] - 1) / 1e-6
        for each in ("backward_euler", "milstein")
    )
    np.testing.assert_allclose(milstein, euler, rtol=1e-4)
    additive = fs.SPDE(0, 1, 0, noise, 0, "neumann")
    square = fs.solve(additive, on, **run, increments=kicks).values[:, -1] ** 2 / 1e-6
    if "mass" in options:
        np.testing.assert_allclose(euler, square.mean(axis=0) / 2, rtol=1e-4)


@each_engine
def test_with_a_lumped_mass_each_node_is_the_exponential_of_its_noise(method):
    noise, on = fs.LaplacianNoise(16, 0), space(method, 4, mass="lumped")
    run = {"t_end": 0.1, "steps": 256, "seed": 1}
    motion = fs.solve(fs.SPDE(0, 1, 0, noise, 0, "neumann"), on, **run).values[0, -1]
    equation = fs.SPDE(0, "u", 1, noise, 0, "neumann", **CIRCLE)
    found = fs.solve(equation, on, **run, scheme="milstein").values[0, -1]
    np.testing.assert_allclose(np.log(found), motion, atol=0.02)


@each_method
def test_a_system_with_a_nonlinear_noise(method):
    """da = √(1 + a²) ∘ dW has a = sinh W."""
    diffusion, run = {"a": "sqrt(1 + a**2)"}, {"t_end": 1, "steps": 256, "scheme": "milstein"}
    equation = fs.System(
        {"a": 0, "b": 1},
        {"a": 0, "b": 0},
        diffusion=diffusion,
        noise=UNIFORM,
        boundary="neumann",
        **CIRCLE,
    )
    found = fs.solve(equation, space(method, 2), **run, increments=(dW := motions(1, 256)))
    np.testing.assert_allclose(found.values[0, -1, :, 0], [np.sinh(dW.sum()), 1], atol=0.01)


@each_method
def test_a_shared_noise_rotates_two_periodic_fields(method):
    equation = fs.System(
        {"a": 0, "b": 0},
        {"a": 1, "b": 0},
        diffusion={"a": "-b", "b": "a"},
        noise=UNIFORM,
        shared_noise=True,
        boundary="periodic",
        **CIRCLE,
    )
    run = {"t_end": 1, "steps": 128, "increments": (dW := motions(1, 128)), "scheme": "milstein"}
    a, b = fs.solve(equation, space(method, 4), **run).values[0, -1]
    np.testing.assert_allclose(a + 1j * b, np.exp(1j * dW.sum()), atol=0.01)


@pytest.mark.filterwarnings("ignore::fespde.FespdeWarning")
@pytest.mark.parametrize("method", ["batched", "spectral"])
@pytest.mark.parametrize("scheme", ["backward_euler", "milstein"])
def test_a_level_with_fewer_modes_is_the_equation_with_that_noise(method, scheme):
    def equation(modes):
        return fs.SPDE(0, "u", 1, fs.LaplacianNoise(modes, 0), 0, "neumann", **CIRCLE)

    on = space(method, 4)
    run = {"t_end": 0.1, "steps": 4, "paths": 8, "scheme": scheme, "observables": {"f": "u"}}
    study = fs.convergence(equation(8), on, refine="noise", levels=[1, 2], reference=8, **run)
    few, all_ = (fs.solve(equation(n), on, **run).observables["f"][:, -1] for n in (2, 8))
    np.testing.assert_allclose(study.samples[f"{scheme}.2.weak"][:, 0], few - all_, atol=1e-6)


SPLIT = """
import numpy as np, fespde as fs
equation = fs.SPDE(0, "u", 1, fs.LaplacianNoise(9, 0), 0, "neumann", calculus="stratonovich")
whole, split = (
    fs.solve(equation, fs.FiniteElements(fs.box([(0, 1)] * 2, 4), ranks_per_path=ranks),
             t_end=0.01, steps=2, scheme="milstein").values
    for ranks in (1, 2)
)
np.testing.assert_allclose(split, whole, atol=1e-7)
"""


@pytest.mark.slow
def test_a_split_mesh_gives_the_same_path():
    mpi.run("-c", SPLIT, ranks=2)


def test_results_say_the_calculus_and_folders_keep_the_two_apart(tmp_path, capsys):
    case = tmp_path / "case.toml"
    case.write_text(
        '[equation]\ndrift = 0\ndiffusion = "x"\ninitial = 1\n[time]\nend = 1\nsteps = 4\n'
    )
    command = ["run", str(case), "--out", str(tmp_path / "out"), "--set", "time.scheme=theta(0.6)"]
    assert main([*command, "--set", "equation.calculus=Stratonovich"]) == 0
    assert "Stratonovich" in capsys.readouterr().out
    assert json.loads((tmp_path / "out/summary.json").read_text())["calculus"] == "stratonovich"
    assert main(command) == 2
    assert "calculus" in capsys.readouterr().err
    assert "calculus" not in fs.SODE(0, "x", 1).describe()


def test_check_judges_the_ito_form():
    assert fs.check(fs.SODE("-x", "2*x", 1, **CIRCLE), t_end=1, steps=8)["L_b"].value == 1
    for sigma, order in (("u", None), (0, 0.5)):
        equation = fs.SPDE("-u", sigma, "sin(pi*x)", fs.LaplacianNoise(4, 2), **CIRCLE)
        assert fs.check(equation, space("spectral", 0), t_end=1, steps=8).time_order == order


def test_refusals():
    with pytest.raises(fs.InputError, match="stratonovich"):
        fs.SPDE(0, 0, 0, calculus="stratonovitch")
    with pytest.raises(fs.InputError, match="no formulas"):
        fs.SODE(0, lambda x: np.interp(x, [0, 1], [1, 2]), 1, **CIRCLE)
    equation = fs.SPDE(0, "u_x**2", 0, UNIFORM, **CIRCLE)
    with pytest.raises(fs.InputError, match="second derivatives"):
        fs.solve(equation, space("spectral", 0), t_end=1, steps=1)
