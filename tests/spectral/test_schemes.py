"""Whole runs, held to closed forms, to a dense solver and to the finite elements."""

import numpy as np
import pytest
from scipy import optimize
from support.galerkin import DenseGalerkin, eigenfunctions

import fespde as fs
from fespde.discretisation.contract import prepared_engine
from fespde.noise.kernel import KernelNoise
from fespde.stepping.batch import Batch
from fespde.stepping.grid import TimeGrid
from fespde.stepping.stepping import Stepping

UNIT = [(0, 1)]
ALLEN_CAHN = "25*(u - u**3)"
kinds = pytest.mark.parametrize("kind", ["dirichlet", "neumann", "periodic"])


def coefficients(kind, count, solution):
    """Of the last values of a 1D solution, shape (paths, count)."""
    table, _ = eigenfunctions(kind, count, 0, 1, solution.points[:, 0])
    return np.linalg.lstsq(table, solution.values[:, -1].T)[0].T


@kinds
def test_variance_of_each_mode_of_the_heat_equation(kind):
    count, steps, nu, t_end, paths = 6, 10, 0.05, 0.5, 20_000
    noise = fs.LaplacianNoise(count, decay=1.5)
    equation = fs.SPDE(0, 1, 0, noise, diffusivity=nu, boundary=kind)
    _, mu = eigenfunctions(kind, count, 0, 1, np.zeros(1))
    spectrum = (mu / mu[0]) ** -1.5 if mu[0] else (1 + mu / mu[1]) ** -1.5
    tau, j = t_end / steps, np.arange(1, steps + 1)[:, None]
    exact = spectrum * tau * ((1 + tau * nu * mu) ** (-2.0 * j)).sum(axis=0)
    run = {"space": fs.Spectral(UNIT, count), "t_end": t_end, "steps": steps}

    sampled = coefficients(kind, count, fs.solve(equation, **run, paths=paths, seed=1))
    assert np.abs((sampled**2).mean(axis=0) / exact - 1).max() < 4 * np.sqrt(2 / paths)
    # The scheme is linear, so its variance is the sum of the squared responses to single kicks.
    kicks = np.sqrt(tau) * np.eye(steps * count).reshape(-1, steps, count)
    responses = fs.solve(equation, **run, paths=len(kicks), increments=kicks)
    np.testing.assert_allclose(
        (coefficients(kind, count, responses) ** 2).sum(axis=0), exact, 1e-10
    )


def test_diagonal_diffusivity_on_a_cuboid():
    mode, nu = "sin(pi*x)*sin(pi*(y - 1))*sin(6*pi*z)", [0.1, 0.5, 0.02]
    equation = fs.SPDE(0, 0, mode, diffusivity=np.diag(nu))
    space = fs.Spectral([(0, 1), (1, 3), (0, 0.5)], (2, 3, 4))
    solution = fs.solve(equation, space, t_end=0.2, steps=4)
    x, y, z = np.pi * solution.points.T
    factor = (1 + 0.05 * np.pi**2 * np.dot(nu, [1, 1, 36])) ** -4
    expected = factor * np.sin(x) * np.sin(y - np.pi) * np.sin(6 * z)
    np.testing.assert_allclose(solution.values[0, -1], expected, atol=1e-13)


@kinds
@pytest.mark.parametrize(
    ("scheme", "tolerance"),
    [
        ("backward_euler", 1e-8),
        ("linearly_implicit_euler", 1e-12),
        ("tamed_linearly_implicit_euler", 1e-5),  # |b| has kinks
    ],
)
def test_steps_match_a_dense_solver(kind, scheme, tolerance):
    count, steps, tau, nu = 9, 4, 0.1, 0.05
    noise = fs.LaplacianNoise(12, decay=0)
    equation = fs.SPDE("t + u**2 - u**3", "(1 + t)*u", "sin(pi*x)**2", noise, nu, kind)
    increments = 0.05 * np.random.default_rng(2).normal(size=(1, steps, 12))
    run = {"t_end": steps * tau, "steps": steps, "increments": increments, "scheme": scheme}
    solution = fs.solve(equation, fs.Spectral(UNIT, count), **run)

    dense = DenseGalerkin(kind, UNIT, (count,), panels=16)
    x, diagonal = dense.coordinates[0], 1 + tau * nu * dense.eigenvalues
    modes, state = eigenfunctions(kind, 12, 0, 1, x)[0], dense.project(np.sin(np.pi * x) ** 2)

    def load(c, time):
        b = time + dense.values(c) ** 2 - dense.values(c) ** 3
        return tau * dense.project(b / (1 + tau * np.abs(b)) if "tamed" in scheme else b)

    def residual(c, time, target):
        return diagonal * c - load(c, time) - target

    for k, kicks in enumerate(increments[0]):
        target = state + dense.project((1 + k * tau) * dense.values(state) * (modes @ kicks))
        if scheme == "backward_euler":
            state = optimize.root(residual, state, ((k + 1) * tau, target), tol=1e-13).x
        else:
            state = (target + load(state, k * tau)) / diagonal
    np.testing.assert_allclose(coefficients(kind, count, solution)[0], state, atol=tolerance)


@pytest.mark.parametrize(
    ("drift", "function", "height", "nu", "tau"),
    [
        (ALLEN_CAHN, lambda u: 25 * (u - u**3), 1000, 1, 2**-10),
        (ALLEN_CAHN, lambda u: 25 * (u - u**3), 1000, 1e-4, 0.9 / 25),
        (ALLEN_CAHN, lambda u: 25 * (u - u**3), 1e6, 1e-4, 0.9 / 25),
        (ALLEN_CAHN, lambda u: 25 * (u - u**3), 0.01, 1e-4, 0.9 / 25),
        (ALLEN_CAHN, lambda u: 25 * (u - u**3), 1e-30, 1e-4, 0.9 / 25),
        (ALLEN_CAHN, lambda u: 25 * (u - u**3), 1, 1, 0.999 / (25 - np.pi**2)),
        ("1e6 - u**5", lambda u: 1e6 - u**5, 0, 1e-2, 1),
    ],
)
@pytest.mark.parametrize("modes", [(40,), (200,), (12, 10)], ids=str)
def test_hard_steps_are_solved(drift, function, height, nu, tau, modes):
    bounds, initial = UNIT * len(modes), f"{height}*sin(pi*x)" + "*sin(pi*y)" * (len(modes) - 1)
    space = fs.Spectral(bounds, modes)
    discretisation = space.discretise(fs.SPDE(drift, 0, initial, diffusivity=nu), None)
    before = discretisation.initial(0, range(1))
    stepping = Stepping(TimeGrid(tau, 1))
    batch = Batch(prepared_engine(discretisation, stepping), stepping, before)
    batch.step(0.0, tau, np.zeros((0, 1)))
    after = batch.dofs()[0]
    dense = DenseGalerkin("dirichlet", bounds, modes, panels=max(modes) // 3)
    load = tau * dense.project(function(dense.values(after)))
    residual = (1 + tau * nu * dense.eigenvalues) * after - load - before[0]
    assert np.linalg.norm(residual) <= 1.01e-8 * np.linalg.norm(after)


@pytest.mark.parametrize(
    ("drift", "function", "start"),
    [
        ("-100*atan(u)", lambda u: -100 * np.arctan(u), 50),  # plain Newton cycles
        ("1e5 - exp(u)", lambda u: 1e5 - np.exp(u), -5),  # its first step overflows
        ("exp(-u) - u**3", lambda u: np.exp(-u) - u**3, -60),
        ("1e9*(1 - u)", lambda u: 1e9 * (1 - u), 1 + 1e-9),  # ends at round-off
    ],
)
@pytest.mark.filterwarnings("ignore::fespde.errors.FespdeWarning")
@pytest.mark.kernels
def test_constant_states_solve_the_scalar_equation(drift, function, start):
    equation = fs.SPDE(drift, 0, start, boundary="neumann")
    solution = fs.solve(equation, fs.Spectral(UNIT, 4), t_end=1, steps=1)
    root = optimize.brentq(lambda u: u - function(u) - start, -100, 100, xtol=1e-14)
    np.testing.assert_allclose(solution.values[0, -1], root, rtol=1e-8)


def test_a_path_does_not_depend_on_its_neighbours():
    # The paths differ in size by many orders of magnitude, so each takes its own route.
    noise = fs.LaplacianNoise(8, decay=1)
    equation = fs.SPDE(ALLEN_CAHN, "u", "exp(5*normal(0))*sin(pi*x)", noise, diffusivity=0.1)
    run = {"space": fs.Spectral(UNIT, 16), "t_end": 0.05, "steps": 8, "paths": 24, "seed": 3}
    together, alone = (fs.solve(equation, **run, batch_size=size) for size in (24, 1))
    sizes = np.abs(alone.values).max(axis=2, keepdims=True)
    assert sizes.max() > 1e6 * sizes.min()
    assert np.abs((together.values - alone.values) / sizes).max() < 1e-12
    for key in ("newton_iterations_per_step", "most_newton_iterations"):
        assert together.summary["solver"][key] == alone.summary["solver"][key]


def test_a_failed_step_names_the_path():
    equation = fs.SPDE(ALLEN_CAHN, 1, 0, fs.LaplacianNoise(1, decay=1))
    increments = np.zeros((3, 2, 1))
    increments[2, 1] = 1000
    run = {"t_end": 0.02, "steps": 2, "paths": 3, "increments": increments}
    with pytest.raises(fs.SolverError, match=r"path 2 failed in step 2 .*iteration"):
        fs.solve(equation, fs.Spectral(UNIT, 8), **run, solver=fs.Newton(max_iterations=1))


def test_only_the_plain_linearly_implicit_scheme_blows_up():
    equation = fs.SPDE(ALLEN_CAHN, 0, "where(uniform(0) < 0.5, 1, 100)*sin(pi*x)")
    run = {"space": fs.Spectral(UNIT, 8), "t_end": 0.2, "steps": 20, "paths": 12}
    with pytest.warns(fs.FespdeWarning, match="blew up"):
        plain = fs.solve(equation, **run, scheme="linearly_implicit_euler")
    large = plain.values[:, 0].max(axis=1) > 50
    assert 0 < plain.blown_up[-1] == large.sum() < 12
    assert np.isfinite(plain.values[~large]).all()
    for scheme in ("tamed_linearly_implicit_euler", "backward_euler"):
        assert np.abs(fs.solve(equation, **run, scheme=scheme).values[:, -1]).max() < 20


def test_smooth_solutions_converge_faster_than_any_power():
    # u = 1/(2 + cos 2πx) is a steady state, which backward Euler keeps exactly.
    c, s = "cos(2*pi*x)", "sin(2*pi*x)"
    curvature = f"4*pi**2*({c}/(2 + {c})**2 + 2*{s}**2/(2 + {c})**3)"
    drift = f"1/(2 + {c})**3 - u**3 - {curvature}"
    equation, errors = fs.SPDE(drift, 0, f"1/(2 + {c})", boundary="periodic"), []
    for count in (9, 17, 33):
        solution = fs.solve(equation, fs.Spectral(UNIT, count), t_end=1, steps=2)
        exact = 1 / (2 + np.cos(2 * np.pi * solution.points[:, 0]))
        errors.append(np.abs(solution.values[0, -1] - exact).max())
    # The Fourier coefficients of u fall by 2 − √3 from one wave to the next.
    tails = 2 / np.sqrt(3) * (2 - np.sqrt(3)) ** np.array([5, 9, 17]) / (np.sqrt(3) - 1)
    np.testing.assert_allclose(errors, tails, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "initial", "noise", "modes", "levels"),
    [
        ("dirichlet", "sin(pi*x)", fs.LaplacianNoise(8, 2), 96, (32, 64, 128)),
        ("neumann", "cos(pi*x)", fs.LaplacianNoise(8, 2), 48, (32, 64, 128)),
        ("dirichlet", "sin(pi*x)", KernelNoise("gaussian", 4, length=0.5), 96, (32, 64, 128)),
        ("dirichlet", "sin(pi*x)*sin(pi*y)", fs.LaplacianNoise(6, 2), 32, (8, 16, 32)),
    ],
)
def test_finite_elements_converge_to_the_same_path(kind, initial, noise, modes, levels):
    equation = fs.SPDE(ALLEN_CAHN, "u", initial, noise, boundary=kind)
    run, errors = {"t_end": 1 / 16, "steps": 16, "paths": 3, "seed": 5}, []
    for cells in levels:
        box = fs.box(UNIT * (1 + ("y" in initial)), cells)
        spectral = fs.solve(equation, fs.Spectral(box, modes), **run)
        elements = fs.solve(equation, fs.FiniteElements(box), **run)
        np.testing.assert_allclose(spectral.points, elements.points)
        errors.append(np.sqrt(np.mean((spectral.values - elements.values)[:, -1] ** 2)))
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 2, atol=0.2)
    assert errors[-1] < 0.05 * np.sqrt(spectral.variance[-1].mean())
