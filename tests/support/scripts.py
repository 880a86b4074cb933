"""A plain DOLFINx script for a weak form, written without the package, to hold it to."""

import inspect

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from mpi4py import MPI

import fespde as fs

STEPS, TAU = 3, 0.05
INCREMENTS = np.random.default_rng(1).normal(0, np.sqrt(TAU), (2, STEPS, 1))
NOISE = fs.SeriesNoise([1], ["1 + x"])
"""Its mode is a P1 function, which a projection leaves as it is."""


def uneven_mesh(dimension, comm=MPI.COMM_SELF, cells=None):
    """A unit box whose cells all differ. The planes x = 0.5 and y = 0.5 are made of facets."""
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube]
    domain = create[dimension - 1](comm, *[cells or (10, 6, 4)[dimension - 1]] * dimension)
    x = domain.geometry.x[:, :dimension]
    x += 0.03 * np.sin(2 * np.pi * x) * (1 + 0.5 * np.cos(3 * x.sum(axis=1, keepdims=True)))
    return domain


def function(domain, values, family="Lagrange", shape=()):
    space = fem.functionspace(domain, (family, int(family == "Lagrange"), shape or None))
    made = fem.Function(space)
    made.interpolate(values)
    return made


def tags(domain, dimension, **markers):
    """The k-th marker's entities get the tag k, from 1. A later one prevails."""
    found = {}
    for tag, marker in enumerate(markers.values(), 1):
        found |= dict.fromkeys(mesh.locate_entities(domain, dimension, marker).tolist(), tag)
    entities = np.array(sorted(found), np.int32)
    values = np.array([found[each] for each in entities], np.int32)
    return mesh.meshtags(domain, dimension, entities, values)


def start(domain):
    return function(domain, lambda x: 0.6 + 0.3 * np.sin(3 * x[0] + x[1]) + 0.1 * x[2])


def by_script(domain, drift, diffusion=None, path=0):
    """The last state of backward Euler with natural boundary conditions, as a Function."""
    u, old = start(domain), start(domain)
    t, t_old, beta = (fem.Constant(domain, 0.0) for _ in range(3))
    v, x = ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(domain)
    shared = {"v": v, "x": x, "n": ufl.FacetNormal(domain), "dW": beta * (1 + x[0])}
    shared |= {name: ufl.Measure(name, domain) for name in ("dx", "ds", "dS")}

    def called(form, **given):
        return form(**{name: (shared | given)[name] for name in inspect.signature(form).parameters})

    residual = (u - old) * v * ufl.dx - TAU * called(drift, u=u, t=t)
    if diffusion:
        residual -= called(diffusion, u=old, t=t_old)
    options = {"snes_rtol": 1e-13, "snes_atol": 1e-14, "snes_stol": 1e-13, "pc_type": "lu"}
    options |= {"snes_error_if_not_converged": True}
    problem = NonlinearProblem(residual, u, petsc_options_prefix="script_", petsc_options=options)
    for step, [increment] in enumerate(INCREMENTS[path]):
        old.x.array[:] = u.x.array
        beta.value, t_old.value, t.value = increment, step * TAU, (step + 1) * TAU
        problem.solve()
    return u


def by_fespde(domain, drift, diffusion=None, *, engine="auto", space=None, **options):
    """Two paths of the same problem."""
    equation = fs.WeakForm(drift, diffusion, start(domain), diffusion and NOISE, "neumann")
    options |= {"increments": INCREMENTS} if diffusion else {}
    return fs.solve(
        equation,
        space or fs.FiniteElements(domain, engine),
        t_end=STEPS * TAU,
        steps=STEPS,
        paths=2,
        solver=fs.Newton(tolerance=1e-11),
        **options,
    )


def assert_agrees(domain, drift, diffusion=None, engines=("batched", "assembled")):
    expected = by_script(domain, drift, diffusion, path=1)
    assert abs(expected.x.array - start(domain).x.array).max() > 1e-3
    for engine in engines:
        solution = by_fespde(domain, drift, diffusion, engine=engine)
        found = solution.to_function(path=1, space=expected.function_space)
        np.testing.assert_allclose(found.x.array, expected.x.array, 0, 1e-8, err_msg=engine)
    return solution
