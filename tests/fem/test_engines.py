"""The batched engine, held to plain DOLFINx on easy and on hard steps."""

import numpy as np
import pytest

import fespde as fs

CELLS = {1: 32, 2: 10, 3: 4}
# PETSc's own Newton on the Jacobian that FFCx assembles: nothing is shared with the kernels.
DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}
EVERY_FUNCTION = (
    "floor(3.3*x) + ceil(2.7*y - 1) + floor(20*t) - asinh(u) + acosh(2 + x) + atanh(y/2) - erf(u)"
    " + atan2(x, 1 + y) - atan(u) + asin(x/2)*acos(y/2) + tan(x) - sinh(u) + cosh(y)/sqrt(1 + x)"
    " + log(2 + y)*exp(-x) + (1 + x)**y + sign(x - 0.45)"
)


def wave(dimension, amplitude=1):
    return "*".join([str(amplitude), *(f"sin(pi*{name})" for name in "xyz"[:dimension])])


def final(equation, dimension, engine, options=None, cells=None, **arguments):
    mesh = fs.box([(0, 1)] * dimension, cells or CELLS[dimension])
    space = fs.FiniteElements(mesh, engine, petsc_options=options)
    return fs.solve(equation, space, **{"paths": 2, "seed": 4} | arguments).values[:, -1]


def assert_engines_agree(equation, dimension, **arguments):
    batched, assembled = (
        final(equation, dimension, engine, **arguments) for engine in ("batched", "assembled")
    )
    assert np.abs(batched).max() > 1e-3
    np.testing.assert_allclose(batched, assembled, 0, 1e-7 * max(1, np.abs(batched).max()))
    return batched


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(
    ("drift", "diffusion", "boundary"),
    [
        ("25*(u - u**3)", "u", "dirichlet"),
        ("(1 + t)*sin(u + x) - u**3", "cos(u)*(1 + t*x)", "neumann"),
    ],
)
def test_they_agree_on_the_same_increments(dimension, drift, diffusion, boundary):
    noise = fs.LaplacianNoise(10, dimension / 2 + 1.1)
    equation = fs.SPDE(drift, diffusion, wave(dimension), noise, boundary=boundary)
    increments = np.random.default_rng(0).normal(0, 0.1, (2, 8, 10))
    assert_engines_agree(equation, dimension, t_end=0.08, steps=8, increments=increments)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "diffusion", "initial"),
    [
        ("1 + u*(1 - u)*(u - 0.3) - u**7", "2 - u/2", "sin(5*x*y)"),
        ("-(u - 1e4)**5", "1", "1e4 + sin(5*x*y)"),  # multiplied out, this would lose every digit
        ("-u**3 + where(where(x < y, u, t) > 0.1 or not x < 0.9, 0, 0.01*y)", "1", "2 + x"),
        (EVERY_FUNCTION, "max(0, min(u, 1))", "sin(5*x) - y"),
        ("where(u > 0, -u**3, -5*u) - abs(u)*u", "tanh(u)", "sin(5*x) - y"),
        ("-sign(u)*sqrt(abs(u))", "1", "x - 0.5"),  # its slope is infinite at 0
    ],
)
@pytest.mark.kernels
def test_they_agree_on_other_drifts(drift, diffusion, initial):
    equation = fs.SPDE(drift, diffusion, initial, fs.LaplacianNoise(4, 2), 0.1, "neumann")
    solver = fs.Newton(tolerance=1e-11)
    batched, assembled = (
        final(equation, 2, engine, t_end=0.1, steps=4, solver=solver)
        for engine in ("batched", "assembled")
    )
    np.testing.assert_allclose(batched, assembled, 0, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(("amplitude", "tau"), [(1000, 2**-10), (1000, 0.036), (0.01, 0.036)])
@pytest.mark.kernels
def test_both_solve_hard_steps(dimension, amplitude, tau):
    """τ = 0.036 makes τL_b = 0.9, and the diffusivity is too small to help."""
    noise = fs.LaplacianNoise(10, dimension / 2 + 1.1)
    equation = fs.SPDE("25*(u - u**3)", "u", wave(dimension, amplitude), noise, 1e-3)
    assert_engines_agree(equation, dimension, t_end=3 * tau, steps=3)


def test_a_state_beyond_single_precision_is_solved():
    equation = fs.SPDE("-u**7", 0, 1e8, boundary="neumann")
    value = final(equation, 2, "batched", t_end=1, steps=1)
    np.testing.assert_allclose(value + value**7, 1e8, rtol=1e-7)


@pytest.mark.kernels
def test_an_ill_conditioned_step_is_solved():
    equation = fs.SPDE("1 - u", 0, "cos(pi*x)", diffusivity=1e5, boundary="neumann")
    value = final(equation, 2, "batched", cells=30, t_end=1, steps=1)
    wave_part = np.cos(np.pi * fs.box([(0, 1)] * 2, 30).triangulation().points[:, 0])
    np.testing.assert_allclose(value[0], 0.5 + wave_part / (1e5 * np.pi**2), atol=1e-7)


@pytest.mark.parametrize("engine", ["batched", "assembled"])
@pytest.mark.parametrize("dimension", [1, 2])
def test_a_mesh_without_free_nodes_stays_at_its_boundary_value(engine, dimension):
    equation = fs.SPDE("25*(u - u**3)", "u", 0, fs.LaplacianNoise(2, 2), boundary=fs.Dirichlet(2))
    assert (final(equation, dimension, engine, cells=1, t_end=0.01, steps=2) == 2).all()


class TestPetscOptions:
    equation = fs.SPDE("25*(u - u**3)", "u", wave(2), fs.LaplacianNoise(10, 2.1))

    def final(self, engine, options):
        return final(self.equation, 2, engine, options, t_end=0.04, steps=4)

    @pytest.mark.parametrize("engine", ["batched", "assembled"])
    @pytest.mark.parametrize(
        "options", [DIRECT, {"ksp_type": "gmres", "snes_linesearch_type": "basic"}]
    )
    def test_another_solver_gives_the_same_paths(self, engine, options):
        np.testing.assert_allclose(self.final(engine, options), self.final(engine, {}), 0, 1e-7)

    @pytest.mark.parametrize("engine", ["batched", "assembled"])
    def test_a_step_is_one_snes_solve(self, engine, capfd):
        self.final(engine, {"snes_converged_reason": None, "snes_monitor": None})
        printed = capfd.readouterr().out
        solves = {"batched": 4, "assembled": 8}[engine]
        assert printed.count("converged due to") == printed.count(" 0 SNES Function") == solves
        norms = [float(line.split()[-1]) for line in printed.splitlines() if "norm" in line]
        assert min(norms) < 1e-7 * norms[0]

    @pytest.mark.parametrize("engine", ["batched", "assembled"])
    def test_options_stay_with_their_solver(self, engine):
        with pytest.raises(fs.SolverError, match=r"path 0 failed in step 1 .*DIVERGED_MAX_IT"):
            self.final(engine, {"snes_max_it": 1})
        assert np.isfinite(self.final(engine, {})).all()

    def test_a_misspelt_option_is_reported(self):
        with pytest.warns(fs.FespdeWarning, match="snes_rtoll"):
            self.final("batched", {"snes_rtoll": 1e-3})
        with pytest.raises(fs.InputError, match="nonesuch"):
            self.final("batched", {"ksp_type": "nonesuch"})


@pytest.mark.parametrize(
    "space", [fs.FiniteElements(fs.box([(0, 1)], 16)), fs.Spectral([(0, 1)], 8)]
)
def test_a_bounded_observable_does_not_hide_a_blow_up(space):
    equation = fs.SPDE("u - u**3", 0, "100*sin(pi*x)")
    options = {"scheme": "linearly_implicit_euler", "observables": {"share": "u > 0"}}
    with pytest.warns(fs.FespdeWarning, match="blew up"):
        solution = fs.solve(equation, space, t_end=1, steps=16, **options)
    np.testing.assert_allclose(solution.observables["share"], [[1, np.nan]], rtol=1e-3)
    with pytest.raises(fs.InputError, match="Did you mean 'share'"):
        solution.expectation("shar")


@pytest.mark.slow
@pytest.mark.kernels
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_mild_reaction_takes_two_iterations_where_plain_newton_often_takes_three(dimension):
    noise = fs.LaplacianNoise(10, dimension / 2 + 1.1)
    equation = fs.SPDE("25*(u - u**3)", "u", wave(dimension), noise)
    mesh = fs.box([(0, 1)] * dimension, {1: 32, 2: 24, 3: 14}[dimension])
    ahead, plain = (
        fs.solve(equation, fs.FiniteElements(mesh, petsc_options=e), t_end=2**-7, steps=8, paths=4)
        for e in (None, {"ksp_type": "cg", "pc_type": "icc"})
    )
    np.testing.assert_allclose(ahead.values, plain.values, 0, 1e-8)
    counts = [each.summary["solver"]["newton_iterations_per_step"] for each in (ahead, plain)]
    assert counts[0] < 2.1 < counts[1]
