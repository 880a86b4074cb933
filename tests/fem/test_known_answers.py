"""Finite elements against closed forms, published values and a solver written apart."""

import numpy as np
import pytest
from scipy.optimize import fsolve
from scipy.special import erf

import fespde as fs

ENGINES = ["batched", "assembled"]
WAVES = {d: "*".join(f"sin(pi*{name})" for name in "xyz"[:d]) for d in (1, 2, 3)}


def unit_box(dimension, cells, engine="batched"):
    return fs.FiniteElements(fs.box([(0, 1)] * dimension, cells), engine)


def slopes(errors):
    return -np.diff(np.log2(errors))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("boundary", "wave"), [("dirichlet", "sin"), ("neumann", "cos")])
def test_the_heat_equation_has_its_discrete_closed_form(engine, boundary, wave):
    cells, steps, tau, nu = 16, 10, 0.01, 0.7
    equation = fs.SPDE(0, 0, f"{wave}(3*pi*x)", diffusivity=nu, boundary=boundary)
    solution = fs.solve(equation, unit_box(1, cells, engine), t_end=steps * tau, steps=steps)

    angle = 3 * np.pi / cells
    mass = (2 + np.cos(angle)) / 3
    projection = 2 * (1 - np.cos(angle)) / angle**2 / mass  # 1.03; interpolation would give 1
    eigenvalue = 2 * (1 - np.cos(angle)) * cells**2 / mass
    first = projection * getattr(np, wave)(3 * np.pi * solution.points[:, 0])
    np.testing.assert_allclose(solution.values[0, 0], first, atol=1e-12)
    last = first / (1 + tau * nu * eigenvalue) ** steps
    np.testing.assert_allclose(solution.values[0, 1], last, atol=1e-9)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_drift_is_taken_at_the_end_of_a_step_and_the_diffusion_at_its_start(engine):
    equation = fs.SPDE("t", "t", 0, fs.LaplacianNoise(1, 2), boundary="neumann")
    increments = np.full((1, 10, 1), 2.0)
    space = unit_box(2, 3, engine)
    solution = fs.solve(equation, space, t_end=1, steps=10, increments=increments)
    np.testing.assert_allclose(solution.values[0, -1], 0.55 + 2 * 4.5, rtol=1e-8)


@pytest.mark.parametrize("engine", ["batched", "assembled"])
def test_every_function_has_the_value_that_numpy_gives_it(engine):
    """Both engines read one form, so their agreement does not show that the form is right."""
    names = "sin cos tan asin acos atan sinh cosh tanh asinh atanh exp abs sign"
    terms = {
        f"{name}(u/2)": lambda u, name=name: getattr(np, name)(u / 2) for name in names.split()
    }
    terms |= {
        "acosh(3 + u)": lambda u: np.acosh(3 + u),
        "log(2 + u)": lambda u: np.log(2 + u),
        "erf(u)": erf,
        "atan2(u, u - 0.3)": lambda u: np.atan2(u, u - 0.3),
        "floor(2*u)": lambda u: np.floor(2 * u),
        "ceil(2*u)": lambda u: np.ceil(2 * u),
        "max(u, 0.2)": lambda u: np.maximum(u, 0.2),
        "min(u, 0.2)": lambda u: np.minimum(u, 0.2),
    }
    # Each term has a weight of its own, so that two errors do not cancel.
    drift = " + ".join(f"{weight}*{text}" for weight, text in enumerate(terms, 1))
    start = np.array([-1.7, -1, -0.6, -5e-4, 0, 5e-4, 0.5, 0.9, 1.6])
    equation = fs.SPDE(drift, 0, fs.Nodal(start), diffusivity=0, boundary="neumann")
    space = fs.FiniteElements(fs.box([(0, 1)], 8), engine, mass="lumped")
    solution = fs.solve(equation, space, t_end=1, steps=1, scheme="linearly_implicit_euler")
    expected = start + sum(weight * f(start) for weight, f in enumerate(terms.values(), 1))
    np.testing.assert_allclose(solution.values[0, -1], expected, rtol=0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dimension", "cells", "limit"), [(1, 16, 2e-4), (2, 8, 2e-3), (3, 4, 8e-3)]
)
@pytest.mark.kernels
def test_a_manufactured_solution_has_order_two_in_space(dimension, cells, limit):
    exact = f"((1 + t)*{WAVES[dimension]})"  # linear in t, so that backward Euler adds no error
    source = f"{WAVES[dimension]} + ({dimension}*pi**2 - 1)*{exact} + {exact}**3"
    equation = fs.SPDE(f"u - u**3 + {source}", 0, WAVES[dimension])
    options = {"t_end": 0.25, "steps": 2, "observables": {"error": f"(u - {exact})**2"}}
    errors = [
        fs.solve(equation, unit_box(dimension, cells * factor), **options).observables["error"]
        for factor in (1, 2, 4)
    ]
    errors = np.sqrt(errors)[:, 0, -1]
    assert slopes(errors)[-1] == pytest.approx(2, abs=0.06)
    assert errors[-1] < limit


@pytest.mark.parametrize("engine", ENGINES)
def test_a_manufactured_solution_has_order_one_in_time(engine):
    exact = "(exp(-2*t)*x)"  # in the P1 space, so that only the time error is left
    equation = fs.SPDE(f"u - u**3 - 3*{exact} + {exact}**3", 0, "x", boundary=fs.Dirichlet(exact))
    errors = []
    for steps in (32, 64, 128):
        solution = fs.solve(equation, unit_box(1, 8, engine), t_end=1, steps=steps)
        errors.append(np.abs(solution.values[0, -1] - np.exp(-2) * solution.points[:, 0]).max())
    np.testing.assert_allclose(slopes(errors), 1, atol=0.03)
    assert errors[-1] < 2e-4


def test_the_linear_equation_has_its_exact_variance():
    cells, modes, steps, tau, paths = 16, 6, 20, 0.005, 20_000
    equation = fs.SPDE(0, 1, 0, fs.LaplacianNoise(modes, decay=1))
    solution = fs.solve(
        equation,
        unit_box(1, cells),
        t_end=steps * tau,
        steps=steps,
        paths=paths,
        keep_paths=0,
        observables={"mass": "u**2"},
    )
    # The nodal sines are eigenvectors of both matrices, and the loads of the modes.
    k = np.arange(1, modes + 1)
    angle = k * np.pi / cells
    mass = (2 + np.cos(angle)) / 3
    damping = 1 / (1 + tau * 2 * (1 - np.cos(angle)) * cells**2 / mass)
    projection = 2 * (1 - np.cos(angle)) / angle**2 / mass
    variances = projection**2 / k**2 * tau * sum(damping ** (2 * j) for j in range(1, steps + 1))

    mean, error = solution.expectation("mass")
    assert abs(mean[-1] - variances @ mass) < 4 * error[-1]
    field = 2 * np.sin(np.pi * solution.points * k) ** 2 @ variances
    np.testing.assert_allclose(solution.variance[-1], field, 4 * np.sqrt(2 / paths), 1e-20)
    assert (np.abs(solution.mean[-1]) <= 4 * np.sqrt(field / paths)).all()


@pytest.mark.slow
def test_trefethens_critical_time():
    """Chebfun's AllenCahn2, for u + 1: the maximum of u crosses 0 at t = 55.9279."""
    equation = fs.SPDE("(u - 1) - (u - 1)**3", 0, "3*exp(-x**2/6)")

    def crossing(cells, steps):
        space = fs.FiniteElements(fs.box([(-16, 16)], cells))
        solution = fs.solve(equation, space, t_end=60, steps=steps, frames=3000)
        peak = solution.values[0].max(axis=1)
        return np.interp(-1, -peak[-500:], solution.times[-500:])

    first, second, third = (crossing(800, steps) for steps in (3000, 6000, 12000))
    assert third == pytest.approx(55.9279, abs=0.06)
    # Richardson's extrapolation takes out the errors of order τ, τ² and h².
    limit = (first - 6 * second + 8 * third) / 3 + 4 / 3 * (crossing(1600, 3000) - first)
    assert limit == pytest.approx(55.9279, abs=2e-4)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_noisy_path_is_that_of_a_dense_solver(engine):
    cells, modes, steps, tau = 8, 12, 5, 0.02  # more modes than nodes, which must not alias
    increments = np.random.default_rng(5).normal(0, np.sqrt(tau), (1, steps, modes))
    nodes, k = np.linspace(0, 1, cells + 1), np.arange(1, modes + 1)
    abscissae, weights = np.polynomial.legendre.leggauss(20)
    x = (nodes[:-1, None] + (abscissae + 1) / (2 * cells)).ravel()
    hats = np.maximum(0, 1 - cells * np.abs(x[:, None] - nodes))
    tests = hats.T * np.tile(weights, cells) / (2 * cells)
    mass, differences = tests @ hats, np.diff(np.eye(cells + 1), axis=0)
    stiffness = 0.1 * cells * differences.T @ differences
    noise = np.linalg.solve(mass, tests @ (np.sqrt(2) * np.sin(np.pi * np.outer(x, k)) / k**0.6))

    def residual(inner, load):
        u = np.pad(inner, 1)
        at = hats @ u
        return (mass @ u + tau * stiffness @ u - tau * tests @ (4 * at - at**3) - load)[1:-1]

    inner = np.linalg.solve(mass[1:-1, 1:-1], (tests @ np.exp(x))[1:-1])
    for increment in increments[0]:
        at = hats @ np.pad(inner, 1)
        load = tests @ (at + (1 + at**2 / 4) * (hats @ noise @ increment))
        inner = fsolve(residual, inner, (load,), xtol=1e-12)

    equation = fs.SPDE("4*u - u**3", "1 + u**2/4", "exp(x)", fs.LaplacianNoise(modes, 0.6), 0.1)
    space = unit_box(1, cells, engine)
    solution = fs.solve(equation, space, t_end=0.1, steps=steps, increments=increments)
    np.testing.assert_allclose(solution.values[0, -1], np.pad(inner, 1), atol=5e-8)


@pytest.mark.slow
def test_random_initial_data_differ_by_path_and_have_their_distribution():
    equation = fs.SPDE(0, 0, "2 + 3*normal()", boundary="neumann")
    solution = fs.solve(equation, unit_box(1, 2), t_end=1, steps=1, paths=2000, seed=3)
    assert np.ptp(solution.values, axis=(1, 2)).max() < 1e-7
    assert solution.mean[-1, 0] == pytest.approx(2, abs=4 * 3 / np.sqrt(2000))
    assert solution.variance[-1, 0] == pytest.approx(9, rel=4 * np.sqrt(2 / 2000))


def test_a_dolfinx_function_is_initial_data_and_part_of_the_case(tmp_path):
    from mpi4py import MPI  # isort: skip
    import dolfinx

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 5)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 2)))
    function.interpolate(lambda x: x[0] ** 2 - x[0] * x[1])

    def solved(initial, **options):
        equation = fs.SPDE(0, 0, initial, boundary="neumann")
        return fs.solve(equation, unit_box(2, 4), t_end=0.1, steps=2, **options).values

    np.testing.assert_allclose(solved(function, out=tmp_path), solved("x**2 - x*y"), atol=1e-9)
    function.x.array[3] += 1e-6
    with pytest.raises(fs.InputError, match="initial"):
        solved(function, out=tmp_path)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_robin_condition_on_an_interval_with_a_lumped_mass(engine):
    cells, steps, tau = 8, 4, 0.05
    equation = fs.SPDE(0, 0, fs.Nodal("x**2"), boundary=fs.Flux("1 - u"))
    space = fs.FiniteElements(fs.box([(0, 1)], cells), engine, mass="lumped")
    solution = fs.solve(equation, space, t_end=steps * tau, steps=steps)

    ends = np.isin(np.arange(cells + 1), [0, cells]).astype(float)
    masses, differences = (1 - ends / 2) / cells, np.diff(np.eye(cells + 1), axis=0)
    matrix = np.diag(masses + tau * ends) + tau * cells * differences.T @ differences
    expected = np.linspace(0, 1, cells + 1) ** 2
    for _ in range(steps):
        expected = np.linalg.solve(matrix, masses * expected + tau * ends)
    np.testing.assert_allclose(solution.values[0, -1], expected, atol=1e-9)
