"""The script that a FEniCSx user would write: `NonlinearProblem`, one path at a time.

It takes the mesh, the projected modes and initial data, and the Brownian increments from fespde,
so that the two answers can be compared. None of that is timed. The forms and the solver are
its own.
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
from dolfinx.fem.petsc import NonlinearProblem

from benchmarks.workloads import Burgers, CahnHilliard, FitzHughNagumo, Workload
from fespde.fem.noise.discrete_noise import ProjectedNoise
from fespde.noise.brownian import BrownianPaths
from fespde.runtime.arrays import Floats
from fespde.runtime.ranks import Ranks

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
    """Shaped and ordered as fespde's values."""
    cost: float
    """Nanoseconds per node, path and step."""


def diffuses(u: Any, v: Any) -> Any:
    return ufl.dot(ufl.grad(u), ufl.grad(v))


def allen_cahn(workload: Workload, u: Any, old: Any, v: Any, dW: Any) -> Any:
    drift, sigma, tau = TERMS[workload.drift], TERMS[workload.diffusion], workload.step_size
    return (u - old - tau * drift(u) - sigma(old) * dW) * v + tau * diffuses(u, v)


def burgers(workload: Workload, u: Any, old: Any, v: Any, dW: Any) -> Any:
    tau = workload.step_size
    return (u - old + tau * u * u.dx(0) - 0.1 * dW) * v + 0.01 * tau * diffuses(u, v)


def fitzhugh_nagumo(workload: Workload, new: Any, old: Any, tests: Any, dW: Any) -> Any:
    (u, v), (p, q) = new, tests
    drift = 25 * (u - u * u * u - v) * p + 5 * (u - v / 2) * q
    drift -= 0.01 * diffuses(u, p) + 0.1 * diffuses(v, q)
    return ufl.dot(new - old, tests) - workload.step_size * drift - dW * p


def cahn_hilliard(workload: Workload, new: Any, old: Any, tests: Any, dW: Any) -> Any:
    (c, mu), (p, q) = new, tests
    potential = (mu - 10 * (c - 0.3) * (0.7 - c) * (1 - 2 * c)) * q - 2 * diffuses(c, q)
    return (c - old[0] - 0.01 * dW) * p + 5 * workload.step_size * diffuses(mu, p) + potential


RESIDUALS = {
    Workload: allen_cahn,
    Burgers: burgers,
    FitzHughNagumo: fitzhugh_nagumo,
    CahnHilliard: cahn_hilliard,
}


def baseline(workload: Workload, paths: int, clock: Callable[[], float] = perf_counter) -> Outcome:
    """The first paths of seed 1."""
    given = workload.space().discretise(workload.equation(), Ranks())
    scalar, nodes = given.serial.local.space, given.serial.local.nodes
    modes = ProjectedNoise(given.bases[0], given.serial, given.options.thresholds).matrix[nodes]
    first = given.initial(1, range(1)).reshape(-1, len(nodes))
    domain, tau, space, bcs = scalar.mesh, workload.step_size, scalar, []
    if len(first) > 1:
        space = fem.functionspace(domain, ("Lagrange", 1, (len(first),)))
        same = np.empty_like(nodes)  # the new space has its own numbering
        same[space.dofmap.list] = scalar.dofmap.list
        nodes = nodes[same]
    else:
        facet = domain.topology.dim - 1
        domain.topology.create_connectivity(facet, facet + 1)
        outer = mesh.exterior_facet_indices(domain.topology)
        bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(space, facet, outer), space)]
    u, old, dW = fem.Function(space), fem.Function(space), fem.Function(scalar)
    residual = RESIDUALS[type(workload)](workload, u, old, ufl.TestFunction(space), dW) * ufl.dx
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

    final, seconds = np.empty((paths, *first.shape)), 0.0
    for path in range(paths):
        stream = BrownianPaths(1, workload.modes, tau).stream(range(path, path + 1))
        increments = [next(stream)[:, 0].copy() for _ in range(workload.steps)]
        u.x.array[:] = first[:, nodes].T.ravel()
        started = clock()
        for increment in increments:
            old.x.array[:] = u.x.array
            dW.x.array[:] = modes @ increment
            problem.solve()
        seconds += clock() - started
        final[path][:, nodes] = u.x.array.reshape(len(nodes), -1).T
    cost = 1e9 * seconds / (paths * len(nodes) * workload.steps)
    return Outcome(final if len(first) > 1 else final[:, 0], cost)
