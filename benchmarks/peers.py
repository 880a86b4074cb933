"""The square beside two cheaper schemes: a semi-implicit SciPy script, and py-pde.

The script takes the drift and the noise explicitly at the nodes, and solves for all paths with one
sparse LU factor. py-pde takes explicit finite-difference steps, which must be 20 times shorter to
be stable, with additive white noise, one path at a time. Costs are per node, path and step of
τ = 2⁻¹⁰. Each is checked as far as its scheme allows: the script on the same paths, py-pde without
noise.

    python -m benchmarks.peers [--quick]
"""

from time import perf_counter
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

import fespde as fs
from benchmarks.harness import ROUNDS, header, isolated, quick, require_agreement, row, spread
from benchmarks.workloads import SQUARE, Workload, measure
from fespde.noise.brownian import BrownianPaths
from fespde.runtime.arrays import Floats
from fespde.runtime.ranks import Ranks


def semi_implicit(workload: Workload) -> tuple[float, Floats]:
    """The cost, and the final states. The matrices and the random numbers are not timed."""
    given = workload.space().discretise(workload.equation(), Ranks())
    free, tau, paths = given.constraints[0].free, workload.step_size, range(workload.paths)
    [basis] = given.bases
    mass, stiffness = (m[free][:, free] for m in (given.serial.mass, given.serial.laplacian))
    factor = splu((mass + tau * stiffness).tocsc(), permc_spec="MMD_AT_PLUS_A")
    modes = basis.evaluate(given.mesh.points[free]) * np.sqrt(basis.eigenvalues)
    stream = BrownianPaths(1, workload.modes, tau).stream(paths)
    increments = [next(stream).copy() for _ in range(workload.steps)]
    states = given.initial(1, paths)
    u, started = np.ascontiguousarray(states[:, free].T), perf_counter()
    for increment in increments:
        u = factor.solve(mass @ (u * (1 + 25 * tau * (1 - u * u) + modes @ increment)))
    seconds, states[:, free] = perf_counter() - started, u.T
    return 1e9 * seconds / (states.size * workload.steps), states


def with_py_pde(workload: Workload) -> tuple[float, float]:
    """The cost, and the final ∫u² without noise. Compilation is not timed."""
    import pde

    grid = pde.CartesianGrid([(0, 1), (0, 1)], workload.cells)
    first = pde.ScalarField.from_expression(grid, workload.initial)
    t_end, dt = workload.steps * workload.step_size, 0.2 / workload.cells**2

    def final(noise: float) -> tuple[float, Floats]:
        equation = pde.PDE({"u": f"laplace(u) + {workload.drift}"}, bc={"value": 0}, noise=noise)
        state = first.copy()
        stepper = pde.solvers.EulerSolver(equation, backend="numba").make_stepper(state, dt)
        stepper(first.copy(), 0, dt)
        started = perf_counter()
        stepper(state, 0, t_end)
        return perf_counter() - started, state.data

    cost = 1e9 * final(1e-3)[0] / (first.data.size * workload.steps)
    return cost, float(np.mean(final(0)[1] ** 2))


def in_turn(workload: Workload, rounds: int) -> list[tuple[Any, ...]]:
    return [
        (measure(workload, "auto", 1), semi_implicit(workload), with_py_pde(workload))
        for _ in range(rounds)
    ]


def main() -> None:
    small = quick(__doc__)
    workload = SQUARE.small() if small else SQUARE
    runs = isolated(in_turn, workload, 1 if small else ROUNDS)
    ours, (_, states), (_, mass) = runs[0]
    gap = require_agreement("SciPy", states[: len(ours.final)], ours.final, 0.05)
    equation = fs.SPDE(workload.drift, 0, workload.initial)
    grid = {"t_end": workload.steps * workload.step_size, "steps": workload.steps}
    solution = fs.solve(equation, workload.space(), **grid, observables={"mass": "u**2"})
    mass_gap = require_agreement(
        "py-pde", np.array(mass), solution.observables["mass"][0, -1], 0.01
    )

    header("Solver", "ns", "Cost against fespde", "Difference from fespde")
    costs = np.array([(own.cost, script[0], explicit[0]) for own, script, explicit in runs]).T
    names = ("fespde", "SciPy, semi-implicit", "py-pde, explicit")
    gaps = ("", f"{gap:.0e} in u", f"{mass_gap:.0e} in ∫u²")
    for name, own, difference in zip(names, costs, gaps, strict=True):
        row(name, spread([*own]), spread([*own / costs[0]], ".2f"), difference)


if __name__ == "__main__":
    main()
