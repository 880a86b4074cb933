"""The two engines agree path by path on every kind of term, and with a plain DOLFINx script."""

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from support.spaces import ENGINES, each_method, space

import fespde as fs

NOISE, CELLS = fs.LaplacianNoise(4, 2), {1: 16, 2: 6, 3: 3}
RUN = {"t_end": 0.04, "steps": 3, "paths": 3, "seed": 2}


def all_kinds(u, v, t, x, n, dx, ds):
    size = ufl.CellDiameter(ufl.domain.extract_unique_domain(u))
    flux = (1 + size + u**2 / 4 + t) * ufl.grad(u) / ufl.sqrt(1 + ufl.dot(ufl.grad(u), ufl.grad(u)))
    inside = -ufl.dot(flux, ufl.grad(v)) + (ufl.sin(u * x[0]) - u * u.dx(0)) * v + u * v.dx(0)
    return inside * dx + (1 - u**4) * v * ds("right") + t * ufl.dot(n, x) * v * ds


def noises(u, v, dW, dx, ds):
    return (u.dx(0) * dW * v + dW * v.dx(0) + u * dW.dx(0) * v) / 50 * dx + u / 20 * dW * v * ds(
        "left"
    )


EQUATIONS = {
    "burgers": fs.SPDE("-u*u_x", "0.1 + u_x/20", "-sin(pi*x)", NOISE, "0.01 + u**2 + t"),
    "weak form": fs.WeakForm(all_kinds, noises, "cos(pi*x)/2", NOISE, "neumann"),
    "cahn-hilliard": fs.System(
        {"c": "div((1 + c**2)*grad(mu))"},
        {"c": "0.3*cos(pi*x)"},
        auxiliary={"mu": "c**3 - c - 0.05*laplace(c)"},
        diffusion={"c": 0.1},
        noise=NOISE,
        boundary="neumann",
    ),
    "chemotaxis": fs.System(
        {"p": "0.1*laplace(p) - div(p*grad(s)) + p*(1 - p)", "s": "laplace(s) + p - s*exp(t)"},
        {"p": "1 + x", "s": "x"},
        diffusion={"p": "p*s", "s": "cos(p)"},
        noise=NOISE,
        boundary={"p": "neumann", "s": {"left": fs.Dirichlet("t"), "rest": "neumann"}},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, pytest.param(2, marks=pytest.mark.kernels), 3])
@pytest.mark.parametrize("name", EQUATIONS)
def test_the_engines_agree(name, dimension):
    batched, assembled = (
        fs.solve(EQUATIONS[name], space(each, CELLS[dimension], dimension), **RUN).values
        for each in ENGINES
    )
    assert abs(batched[0, -1] - batched[1, -1]).max() > 1e-3
    np.testing.assert_allclose(batched, assembled, atol=1e-7)


@each_method
def test_three_spellings_of_allen_cahn_give_the_same_paths(method):
    def drift(u, v, dx):
        return (-ufl.dot(ufl.grad(u), ufl.grad(v)) + (u - u**3) * v) * dx

    equations = (
        fs.SPDE("u - u**3", "u", "sin(pi*x)", NOISE),
        fs.System(
            {"u": "laplace(u) + u - u**3"}, {"u": "sin(pi*x)"}, diffusion={"u": "u"}, noise=NOISE
        ),
        fs.WeakForm(drift, lambda u, v, dW, dx: u * dW * v * dx, "sin(pi*x)", NOISE),
    )
    first, *others = (fs.solve(each, space(method, 8), **RUN).values for each in equations)
    np.testing.assert_allclose(others, [first, first], atol=1e-9)


def test_a_weak_form_of_two_fields_is_what_dolfinx_solves_in_a_mixed_space():
    def drift(u, v, x, dx, ds):
        (c, mu), (p, q) = u, v
        defining = (mu - c**3 + c) * q - 0.05 * ufl.dot(ufl.grad(c), ufl.grad(q))
        return (defining - (1 + c**2) * ufl.dot(ufl.grad(mu), ufl.grad(p))) * dx - x[1] * c * p * ds

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 6, 5)
    equation = fs.WeakForm(
        drift, None, {"c": "x - y/2"}, None, "neumann", fields=["c", "mu"], auxiliary=["mu"]
    )
    found = fs.solve(equation, fs.FiniteElements(mesh), t_end=0.02, steps=2)

    mixed = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    new, old, tests = (
        dolfinx.fem.Function(mixed),
        dolfinx.fem.Function(mixed),
        ufl.TestFunction(mixed),
    )
    new.interpolate(lambda x: np.stack([x[0] - x[1] / 2, 0 * x[0]]))
    form = drift(ufl.split(new), ufl.split(tests), ufl.SpatialCoordinate(mesh), ufl.dx, ufl.ds)
    residual = (new[0] - old[0]) * tests[0] * ufl.dx - 0.01 * form
    options = {"pc_type": "lu", "ksp_type": "preonly", "snes_rtol": 1e-12}
    problem = dolfinx.fem.petsc.NonlinearProblem(
        residual, new, petsc_options_prefix="plain_", petsc_options=options
    )
    for _ in range(2):
        old.x.array[:] = new.x.array
        problem.solve()
    theirs = np.lexsort(mixed.tabulate_dof_coordinates()[:, :2].round(9).T)
    ours = np.lexsort(found.points.round(9).T)
    np.testing.assert_allclose(
        found.values[0, -1].T[ours], new.x.array.reshape(-1, 2)[theirs], 0, 1e-7
    )


@pytest.mark.parametrize("engine", ["batched", "assembled"])
@pytest.mark.parametrize("factor", [1, -2])
def test_the_flux_of_an_auxiliary_field_does_not_depend_on_the_factor_of_its_form(engine, factor):
    """The form says w = w″, so the integral of w is what flows in."""

    def drift(u, v, dx):
        return factor * (u[1] * v[1] + ufl.dot(ufl.grad(u[1]), ufl.grad(v[1]))) * dx

    boundary = {"c": "neumann", "w": {"left": "neumann", "right": fs.Flux(3)}}
    equation = fs.WeakForm(
        drift, None, {"c": 0}, None, boundary, fields=["c", "w"], auxiliary=["w"]
    )
    space = fs.FiniteElements(fs.box([(0, 1)], 4), engine)
    solution = fs.solve(equation, space, t_end=1, steps=1, observables={"w": "w"})
    assert solution.observables["w"][0, -1] == pytest.approx(3)


def test_a_matrix_constant_keeps_its_rows_and_columns():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    matrix = dolfinx.fem.Constant(mesh, np.array([[1.0, 2.0], [3.0, 4.0]]))
    equation = fs.WeakForm(lambda v, dx: matrix[0, 1] * v * dx, None, 0, boundary="neumann")
    solution = fs.solve(equation, fs.FiniteElements(mesh), t_end=1, steps=1)
    np.testing.assert_allclose(solution.values[0, -1], 2, rtol=1e-7)
