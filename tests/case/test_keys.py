"""Each key reaches its Python argument, and each argument that can be data has a key."""

import inspect

import numpy as np
import pytest
from support.cases import FEM_CASE, SODE_CASE, SPDE_CASE, edited, fespde, overrides, read, written

import fespde as fs
from fespde.cli import main
from fespde.cli.schema import TABLES, argument_name

LAPLACIAN = 'kind = "laplacian"\nmodes = 4\ndecay = 2.1'
# Objects, which other tables describe, and what the command line's options give.
NO_KEYS = {
    "facet_tags",
    "cell_tags",
    "equation",
    "space",
    "noise",
    "parameters",
    "solver",
    "jacobian",
    "callback",
    "comm",
}
OPTIONS = {"out", "overwrite", "progress"}


@pytest.mark.parametrize(
    ("function", "tables"),
    [
        (fs.SPDE, "equation"),
        (fs.SODE, "equation"),
        (fs.LaplacianNoise, "noise"),
        (fs.KernelNoise, "noise"),
        (fs.SeriesNoise, "noise"),
        (fs.SpectrumNoise, "noise"),
        (fs.FiniteElements, "space"),
        (fs.Spectral, "space"),
        (fs.Newton, "solver"),
        (fs.solve, "time sampling output"),
        (fs.convergence, "time sampling output study"),
        (fs.compare, "time sampling output compare"),
        (fs.estimate, "time sampling estimate"),
        (fs.check, "time"),
    ],
)
def test_every_argument_has_a_key(function, tables):
    keys = {argument_name(table, key) for table in tables.split() for key in TABLES[table]}
    assert set(inspect.signature(function).parameters) - NO_KEYS - OPTIONS <= keys


@pytest.mark.parametrize(
    ("table", "noise"),
    [
        (
            'kind = "Matérn"\nmodes = 5\nsmoothness = 2.5',
            fs.KernelNoise("matern", 5, smoothness=2.5),
        ),
        ('kind = "gaussian"\nmodes = 5\nlength = "eps"', fs.KernelNoise("gaussian", 5, length=0.5)),
        (
            'kind = "kernel"\nkernel = "exp(-r/eps²)"\nmodes = 5\nvariance = 3',
            fs.KernelNoise("exp(-4*r)", 5, variance=3),
        ),
        (
            'kind = "series"\neigenvalues = "eps/k**2"\neigenfunctions = "sin(k*x)"\nmodes = 2',
            fs.SeriesNoise([0.5, 0.125], "sin(k*x)"),
        ),
        (
            'kind = "series"\neigenvalues = [1, "eps"]\neigenfunctions = [1, "x"]',
            fs.SeriesNoise([1, 0.5], [1, "x"]),
        ),
    ],
)
def test_noise(table, noise):
    assert read(edited(SPDE_CASE, LAPLACIAN, table)).equation.noise.describe() == noise.describe()


def test_k_is_a_parameter_s_name_unless_a_series_uses_it():
    text = edited(SPDE_CASE, LAPLACIAN, 'kind = "series"\neigenvalues = 1\neigenfunctions = 1')
    text = edited(text, "eps = 0.5", "eps = 0.5\nk = 3")
    assert read(text).equation.noise.modes == 1
    with pytest.raises(fs.InputError, match=r"\[parameters\] k: the name 'k' is taken"):
        read(text, "noise.eigenvalues=1/k", "noise.modes=1")


@pytest.mark.parametrize(
    ("text", "boundary"),
    [
        ('"Neumann"', "neumann"),
        ('{ dirichlet = "eps*t" }', fs.Dirichlet("t/2")),
        (
            '{ Left = { dirichlet = -1 }, rest = "neumann" }',
            {"left": fs.Dirichlet(-1), "rest": "neumann"},
        ),
    ],
)
def test_boundary(text, boundary):
    expected = fs.SPDE(0, 0, 0, boundary=boundary).conditions
    assert read(FEM_CASE, f"equation.boundary={text}").equation.conditions == expected


def test_a_system():
    case = read(
        SODE_CASE,
        'equation.variables=["x", "v"]',
        'equation.drift=["v", "-x"]',
        'equation.diffusion=[[0, 0, 1], ["x", 1, 0]]',
        'equation.initial=[1, "normal(0)"]',
    )
    sigma = [[0, 0, 1], ["x", 1, 0]]
    assert case.equation == fs.SODE(["v", "-x"], sigma, [1, "normal(0)"], ["x", "v"])
    assert case.space is None


def test_the_options_of_finite_elements_and_the_solver():
    case = read(
        FEM_CASE,
        "space.engine=assembled",
        "space.noise_at=quadrature",
        "space.ranks_per_path=2",
        'space.petsc_options={ ksp_type = "cg", ksp_rtol = 1e-9 }',
        "solver.tolerance=1e-6",
        "solver.max_iterations=7",
    )
    space = case.space
    assert (space.engine, space.noise_at, space.ranks_per_path) == ("assembled", "quadrature", 2)
    assert dict(space.petsc_options) == {"ksp_type": "cg", "ksp_rtol": 1e-9}
    assert case.solver == fs.Newton(1e-6, 7)


def test_the_other_method_s_key_only_gets_a_warning():
    with pytest.warns(fs.FespdeWarning, match='modes = 8 has no effect with method = "fem"'):
        assert read(SPDE_CASE, "space.method=fem", "space.cells=5").space.resolution == 5


def test_increments_come_from_a_file():
    increments = np.random.default_rng(1).normal(size=(3, 8, 1))
    case = written(SODE_CASE, "cases/motion.toml")
    np.save("cases/dW.npy", increments)
    motion = ("equation.drift=0", "equation.diffusion=1", "sampling.paths=3")
    fespde("run", case, *overrides(*motion, "sampling.increments=dW.npy"))
    final = fs.load("results/motion").values[:, -1, 0]
    assert final == pytest.approx(1 + increments.sum(axis=(1, 2)))


def test_first_path_picks_paths_of_the_same_seed():
    case = written(SODE_CASE)
    fespde("run", case, "--out", "all")
    fespde("run", case, "--out", "one", *overrides("sampling.first_path=17", "sampling.paths=1"))
    whole, one = (fs.load(name).observables["square"] for name in ("all", "one"))
    assert one[0] == pytest.approx(whole[17], rel=1e-12)


def test_a_probe_at_a_point_may_stand_inside_running_observables(tmp_path):
    (case := tmp_path / "case.toml").write_text(
        '[equation]\ndrift = 1\ninitial = 0\nboundary = "neumann"\n'
        "[space]\nbox = [[0, 1], [0, 1]]\ncells = 2\n[time]\nend = 1\nsteps = 4\n"
        "[output.observables]\n"
        'hit = { hitting_time = { time_average = { probe = "u", at = [0.5, 0.5] } }, '
        "above = 0.3 }\n"
    )
    assert main(["run", str(case), "--out", str(tmp_path / "out"), "--quiet"]) == 0
    # u = t has the mean t/2 so far.
    assert fs.load(tmp_path / "out").observables["hit"][0, -1] == 0.75
