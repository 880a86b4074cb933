"""One path on a large mesh: against the baseline script, on two ranks, and over a tenfold size.

    python -m benchmarks.large [--quick] [--only comparison|scale|splitting]

Each run has a process of its own, so that its peak memory is its own. `splitting` runs only when
asked for: it shows from which size two ranks beat one, which `FiniteElements` must know.
"""

import argparse
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import fespde as fs
from benchmarks.harness import header, isolated, peak_memory, require_agreement, row
from benchmarks.workloads import CUBE, SQUARE, Workload
from fespde.arrays import Floats
from fespde.parallel import Ranks

AGREEMENT = 1e-6


@dataclass(frozen=True)
class Run:
    """Costs are in nanoseconds per node and step; memory is the largest rank's peak in bytes."""

    final: Floats
    cost: float
    set_up: float = np.nan
    solver: str = ""
    memory: float = np.nan
    after_imports: float = np.nan
    estimate: float = np.nan


def comparison(quick: bool) -> None:
    header("Cells", "Method", "Ranks", "Solver", "Set-up, s", "ns", "× baseline", "× one rank")
    square = replace(SQUARE, cells=48 if quick else 512, steps=26)
    for workload in (square, replace(CUBE, cells=12 if quick else 64, steps=4)):
        base, single = measured(workload, "baseline"), measured(workload, "assembled")
        runs = {
            ("baseline", 1): base,
            ("assembled", 1): single,
            ("batched", 1): measured(workload, "batched"),
            ("assembled", 2): measured(workload, "assembled", 2),
        }
        for (method, ranks), run in runs.items():
            _require_agreement(run, base)
            set_up = "" if run is base else f"{run.set_up:.1f}"
            gain = f"{single.cost / run.cost:.2f}" if ranks > 1 else ""
            speed = (f"{run.cost:,.0f}", f"{base.cost / run.cost:.1f}", gain)
            row(_cells(workload), method, ranks, run.solver, set_up, *speed)


def scale(quick: bool) -> None:
    memory = ("Peak, GB", "Estimate, GB", "Bytes per node")
    header("Cells", "Nodes", "Modes", "Solver", "Set-up, s", "ns", *memory)
    sizes = {SQUARE: (32, 101), CUBE: (8, 18)} if quick else {SQUARE: (316, 1001), CUBE: (46, 100)}
    for model, both in sizes.items():
        for cells in both:
            workload = replace(model, cells=cells, modes=1000, steps=4)
            run = measured(workload, "assembled")
            nodes = run.final.size
            row(
                *(_cells(workload), f"{nodes:,}", workload.modes, run.solver),
                *(f"{run.set_up:.1f}", f"{run.cost:,.0f}"),
                *(f"{run.memory / 1e9:.2f}", f"{run.estimate / 1e9:.2f}"),
                f"{(run.memory - run.after_imports) / nodes:,.0f}",
            )
    print("\nBytes per node leave out the interpreter and the libraries.")


def splitting(quick: bool) -> None:
    header("Cells", "Nodes per rank", "Batched, ns", "Assembled, ns", "Two ranks, ns")
    for model, sizes in {SQUARE: (128, 224, 316, 448), CUBE: (24, 36, 46, 58)}.items():
        for cells in sizes[: 1 if quick else None]:
            workload = replace(model, cells=cells, steps=24 if model is SQUARE else 6)
            ways = (("batched", 1), ("assembled", 1), ("assembled", 2))
            runs = [measured(workload, *way) for way in ways]
            for run in runs:
                _require_agreement(run, runs[0])
            costs = (f"{run.cost:,.0f}" for run in runs)
            row(_cells(workload), f"{runs[0].final.size // 2:,}", *costs)


def measured(workload: Workload, method: str, ranks: int = 1) -> Run:
    """`method` is an engine, or "baseline"."""
    return Run(**isolated(_fields, workload, method, ranks=ranks))


def _fields(workload: Workload, method: str) -> dict[str, Any]:
    ranks = Ranks.of()
    if method == "baseline":
        from benchmarks.baseline import baseline

        outcome = baseline(workload, 1)
        solver = " + ".join(workload.linear_solver)
        fields: dict[str, Any] = {"final": outcome.final[0], "cost": outcome.cost, "solver": solver}
    else:

        def solve(workload: Workload) -> tuple[fs.FiniteElements, fs.Solution]:
            space = replace(workload.space(method), ranks_per_path=ranks.size)
            steps, t_end = workload.steps, workload.steps * workload.step_size
            return space, fs.solve(workload.equation(), space, t_end=t_end, steps=steps, seed=1)

        solve(replace(workload, cells=8, modes=4, steps=1))  # loads the libraries and the kernels
        after_imports = peak_memory()
        space, solution = solve(workload)
        fields = {
            "final": solution.values[0, -1],
            "cost": workload.cost(solution),
            "set_up": solution.summary["seconds"]["set_up"],
            "solver": solution.summary["solver"]["linear_solver"],
            "memory": max(ranks.collect(peak_memory())),
            "after_imports": after_imports,
            "estimate": space.footprint(workload.equation()).working_bytes,
        }
    return fields


def _require_agreement(run: Run, reference: Run) -> None:
    require_agreement(run.solver, run.final, reference.final, AGREEMENT)


def _cells(workload: Workload) -> str:
    return f"{workload.cells}{' ²³'[workload.dimension - 1]}"


def main() -> None:
    parts = {part.__name__: part for part in (comparison, scale, splitting)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small meshes, to try the script")
    parser.add_argument("--only", choices=parts)
    options = parser.parse_args()
    print('"ns" is nanoseconds per node and step, for one path.')
    for name in [options.only] if options.only else ["comparison", "scale"]:
        parts[name](options.quick)


if __name__ == "__main__":
    main()
