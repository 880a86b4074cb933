"""What a DOLFINx Function costs in place of a number, in each role that it can have in a form.

python -m benchmarks.coefficients [--quick]
"""

from collections.abc import Callable
from functools import partial
from importlib import import_module

import numpy as np

import fespde as fs
from benchmarks.harness import ROUNDS, header, quick, row, spread
from benchmarks.workloads import CUBE, LINE, SQUARE, Workload
from fespde.runtime.foreign import DolfinxFunction, UflExpression

ROLES = ("diffusivity", "reaction", "source", "noise")


def function(workload: Workload, degree: int) -> DolfinxFunction:
    """A rough Function between 0.5 and 1.5, with independent values at nodes or in cells."""
    comm = import_module("mpi4py.MPI").COMM_SELF
    fem, mesh = import_module("dolfinx.fem"), import_module("dolfinx.mesh")
    create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)
    domain = create[workload.dimension - 1](comm, *[workload.cells] * workload.dimension)
    made = fem.Function(fem.functionspace(domain, ("Lagrange" if degree else "DG", degree)))
    made.x.array[:] = np.random.default_rng(0).uniform(0.5, 1.5, len(made.x.array))
    return made


def seconds(workload: Workload, role: str, value: UflExpression) -> float:
    """The time of the steps of the workload's equation, with `value` in one role."""
    ufl = import_module("ufl")
    k = dict.fromkeys(ROLES, 1.0) | {role: value}

    def drift(u: UflExpression, v: UflExpression, dx: UflExpression) -> UflExpression:
        reaction = 25 * k["reaction"] * (u - u**3) + k["source"]
        return (reaction * v - k["diffusivity"] * ufl.dot(ufl.grad(u), ufl.grad(v))) * dx

    noise = workload.equation().noise
    equation = fs.WeakForm(
        drift, lambda u, v, dW, dx: k["noise"] * u * dW * v * dx, workload.initial, noise
    )
    steps = workload.steps // 2
    solver = fs.solve(
        equation,
        workload.space("batched"),
        t_end=steps * workload.step_size,
        steps=steps,
        paths=workload.paths // 2,
        keep_paths=0,
    ).summary["solver"]
    return float(solver["stepping_seconds"])


def main() -> None:
    small = quick(__doc__)
    header("Workload", "Function", *ROLES)
    for workload in (each.small() if small else each for each in (LINE, SQUARE, CUBE)):
        values = {"P1": function(workload, 1), "piecewise constant": function(workload, 0)}
        runs: dict[tuple[str, str] | None, Callable[[], float]] = {
            None: partial(seconds, workload, "source", 1.0)
        }
        for kind, value in values.items():
            runs |= {(kind, role): partial(seconds, workload, role, value) for role in ROLES}
        # The first round compiles, and is not counted.
        rounds = [
            {key: run() for key, run in runs.items()} for _ in range(1 + (1 if small else ROUNDS))
        ][1:]
        for kind in values:
            ratios = ([each[kind, role] / each[None] for each in rounds] for role in ROLES)
            row(workload.name, kind, *(spread(each, ".2f") for each in ratios))


if __name__ == "__main__":
    main()
