"""One path on a large mesh: against the baseline script, on two ranks, and its memory.

    python -m benchmarks.large [--quick] [--only speed|memory|largest|splitting]

Each of fespde's runs has a process of its own, so that its peak memory is its own. Two parts run
only when asked for. `largest` has 10⁷ nodes and takes 10 GB. `splitting` shows from which size two
ranks beat one, which `FiniteElements` must know.
"""

import argparse
import os
from dataclasses import dataclass, replace
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

import fespde as fs
from benchmarks.harness import (
    ROUNDS,
    header,
    isolated,
    peak_memory,
    require_agreement,
    row,
    spread,
)
from benchmarks.workloads import CUBE, SQUARE, Workload
from fespde.runtime.arrays import Floats
from fespde.runtime.ranks import Ranks

AGREEMENT = 1e-6
_MEMORY = ("Cells", "Nodes", "Ranks", "Solver", "Set-up, s", "ns", "Peak, GB", "Estimate, GB")


@dataclass(frozen=True)
class Run:
    """Costs are in nanoseconds per node and step."""

    final: Floats
    cost: float
    set_up: float
    """All the seconds that are not steps."""
    solver: str
    memory: float
    """The largest rank's peak in bytes, beyond the interpreter and the libraries."""
    estimate: float


def speed(quick: bool) -> None:
    header("Cells", "Method", "Ranks", "Solver", "Set-up, s", "ns", "× baseline", "× one rank")
    square = replace(SQUARE, cells=48 if quick else 512, steps=4)
    for workload in (square, replace(CUBE, cells=12 if quick else 64, steps=2)):
        base, *by_ranks = _rounds(workload, 1 if quick else ROUNDS)
        solver = " + ".join(workload.linear_solver)
        row(_cells(workload), "baseline", 1, solver, "", spread(base), "", "")
        costs = np.array([[run.cost for run in runs] for runs in by_ranks])
        for ranks, (runs, own) in enumerate(zip(by_ranks, costs, strict=True), 1):
            set_up = f"{np.median([run.set_up for run in runs]):.1f}"
            gain = spread([*costs[0] / own], ".2f") if ranks > 1 else ""
            figures = spread([*own]), spread([*base / own], ".1f"), gain
            row(_cells(workload), "assembled", ranks, runs[0].solver, set_up, *figures)


def _rounds(workload: Workload, rounds: int) -> tuple[list[float], list[Run], list[Run]]:
    """A path a round. The baseline is set up once, and fespde runs between its paths."""
    from benchmarks.baseline import baseline

    ticks, one, two = list[float](), list[Run](), list[Run]()

    def clock() -> float:
        ticks.append(now := perf_counter())
        if len(ticks) % 2 == 0:
            two.append(measured(workload, ranks=2, path=len(two)))
            one.append(measured(workload, path=len(one)))
        return now

    with threadpool_limits(1):
        finals = baseline(workload, rounds, clock).final
    for runs in (one, two):
        found = np.array([run.final for run in runs])
        require_agreement(runs[0].solver, found, finals, AGREEMENT)
    return [*1e9 * np.diff(ticks)[::2] / (finals[0].size * workload.steps)], one, two


def memory(quick: bool) -> None:
    header(*_MEMORY, "Bytes per node", "Of one rank's")
    os.environ["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"  # four ranks may share two cores
    for model, cells in ((SQUARE, 101 if quick else 1000), (CUBE, 18 if quick else 100)):
        workload = replace(model, cells=cells, modes=1000, steps=2)
        one, four = measured(workload), measured(workload, ranks=4)
        require_agreement("four ranks", four.final, one.final, AGREEMENT)
        row(*_memory(workload, one, 1), "")
        row(*_memory(workload, four, 4), f"{four.memory / one.memory:.0%}")
    print("\nMemory is the largest rank's, without the interpreter and the libraries.")


def largest(quick: bool) -> None:
    header(*_MEMORY, "Bytes per node")
    workload = replace(SQUARE, cells=400 if quick else 3162, modes=1000, steps=2)
    row(*_memory(workload, measured(workload), 1))


def splitting(quick: bool) -> None:
    header("Cells", "Nodes per rank", "Batched, ns", "Assembled, ns", "Two ranks, ns")
    for model, sizes in {SQUARE: (128, 224, 316, 448), CUBE: (24, 36, 46, 58)}.items():
        for cells in sizes[: 1 if quick else None]:
            workload = replace(model, cells=cells, steps=24 if model is SQUARE else 6)
            ways = (("batched", 1), ("assembled", 1), ("assembled", 2))
            runs = [measured(workload, *way) for way in ways]
            for run in runs:
                require_agreement(run.solver, run.final, runs[0].final, AGREEMENT)
            costs = (f"{run.cost:,.0f}" for run in runs)
            row(_cells(workload), f"{runs[0].final.size // 2:,}", *costs)


def measured(workload: Workload, engine: str = "assembled", ranks: int = 1, path: int = 0) -> Run:
    return Run(**isolated(_fields, workload, engine, path, ranks=ranks))


def _fields(workload: Workload, engine: str, path: int) -> dict[str, Any]:
    ranks = Ranks.of()

    def solve(workload: Workload) -> tuple[fs.FiniteElements, fs.Solution]:
        space = replace(workload.space(engine), ranks_per_path=ranks.size)
        grid: dict[str, Any] = {"steps": workload.steps, "paths": range(path, path + 1)}
        t_end = workload.steps * workload.step_size
        return space, fs.solve(workload.equation(), space, t_end=t_end, seed=1, **grid)

    solve(replace(workload, cells=8, modes=4, steps=1))  # loads the libraries
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before, started = psutil.Process().memory_info().rss, perf_counter()
    space, solution = solve(workload)
    return {
        "set_up": perf_counter() - started - solution.summary["seconds"]["sampling"],
        "memory": max(ranks.collect(peak_memory() - before)),
        "final": solution.values[0, -1],
        "cost": workload.cost(solution),
        "solver": solution.summary["solver"]["linear_solver"],
        "estimate": space.footprint(workload.equation()).working_bytes,
    }


def _memory(workload: Workload, run: Run, ranks: int) -> list[object]:
    """More ranks than cores take turns, so only one rank's times are given."""
    nodes, times = run.final.size, (f"{run.set_up:.1f}", f"{run.cost:,.0f}")
    sizes = (f"{run.memory / 1e9:.2f}", f"{run.estimate / 1e9:.2f}", f"{run.memory / nodes:,.0f}")
    times = times if ranks == 1 else ("", "")
    return [_cells(workload), f"{nodes:,}", ranks, run.solver, *times, *sizes]


def _cells(workload: Workload) -> str:
    return f"{workload.cells}{' ²³'[workload.dimension - 1]}"


def main() -> None:
    parts = {part.__name__: part for part in (speed, memory, largest, splitting)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small meshes, to try the script")
    parser.add_argument("--only", choices=parts)
    options = parser.parse_args()
    print('"ns" is nanoseconds per node and step, for one path.')
    for name in [options.only] if options.only else ["speed", "memory"]:
        parts[name](options.quick)


if __name__ == "__main__":
    main()
