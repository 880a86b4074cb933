"""The script that a FEniCSx user would write: `NonlinearProblem`, one path at a time.

It takes the mesh, the projected modes and the Brownian increments from fespde, so that the two
answers can be compared. None of that is timed. The forms and the solver are its own.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import mpi4py.MPI  # noqa: F401  (the DOLFINx wheel needs it first)

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem

from benchmarks.workloads import Workload
from fespde.arrays import Floats
from fespde.methods.fem.discrete_noise import ProjectedNoise
from fespde.noise.brownian import BrownianPaths
from fespde.parallel import Ranks

TERMS: dict[str, Callable[[Any], Any]] = {
    "25*(u - u**3)": lambda u: 25 * (u - u * u * u),
    "25*(sin(u) - u**3)": lambda u: 25 * (ufl.sin(u) - u * u * u),
    "u": lambda u: u,
    "cos(u)": ufl.cos,
}
JIT = {"cffi_extra_compile_args": ["-O3", "-march=native"]}
_prefixes = (f"baseline{number}_" for number in itertools.count())


@dataclass(frozen=True)
class Outcome:
    final: Floats
    """Shape (paths, nodes), in fespde's order of the nodes."""
    cost: float
    """Nanoseconds per node, path and step."""


def baseline(workload: Workload, paths: int, clock: Callable[[], float] = perf_counter) -> Outcome:
    """The first paths of seed 1."""
    given = workload.space().discretise(workload.equation(), Ranks())
    space, nodes = given.operators.serial.space, given.operators.serial.nodes
    assert given.basis is not None
    modes = ProjectedNoise(given.basis, given.operators).matrix[nodes]
    domain, tau = space.mesh, workload.step_size

    facet = domain.topology.dim - 1
    domain.topology.create_connectivity(facet, facet + 1)
    edge = fem.locate_dofs_topological(space, facet, mesh.exterior_facet_indices(domain.topology))
    bcs = [fem.dirichletbc(0.0, edge, space)]
    u, old, dW = (fem.Function(space) for _ in range(3))
    v, x = ufl.TestFunction(space), ufl.SpatialCoordinate(domain)
    drift, sigma = TERMS[workload.drift], TERMS[workload.diffusion]

    u0 = np.prod([ufl.sin(np.pi * x[axis]) for axis in range(workload.dimension)])
    first = LinearProblem(
        ufl.TrialFunction(space) * v * ufl.dx,
        u0 * v * ufl.dx(degree=8),
        bcs=bcs,
        petsc_options_prefix=next(_prefixes),
        petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13},
    ).solve()
    residual = (
        (u - old - tau * drift(u) - sigma(old) * dW) * v + tau * ufl.dot(ufl.grad(u), ufl.grad(v))
    ) * ufl.dx
    problem = NonlinearProblem(
        residual,
        u,
        bcs=bcs,
        jit_options=JIT,
        petsc_options_prefix=next(_prefixes),
        petsc_options={
            "snes_rtol": 1e-8,
            "snes_stol": 0,
            "snes_error_if_not_converged": True,
            "ksp_type": workload.linear_solver[0],
            "pc_type": workload.linear_solver[1],
        },
    )

    final, seconds = np.empty((paths, len(nodes))), 0.0
    for path in range(paths):
        stream = BrownianPaths(1, workload.modes, tau).stream(range(path, path + 1))
        increments = [next(stream)[:, 0].copy() for _ in range(workload.steps)]
        u.x.array[:] = first.x.array
        started = clock()
        for increment in increments:
            old.x.array[:] = u.x.array
            dW.x.array[:] = modes @ increment
            problem.solve()
        seconds += clock() - started
        final[path, nodes] = u.x.array
    return Outcome(final, 1e9 * seconds / (final.size * workload.steps))
