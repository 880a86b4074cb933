"""The cost per node at ten times the nodes, modes and paths, and of each engine.

python -m benchmarks.scaling [--quick]
"""

from dataclasses import replace

from benchmarks.harness import header, isolated, quick, require_agreement, row
from benchmarks.workloads import CUBE, LINE, SQUARE, measure


def tenfold(small: bool) -> None:
    header("The square, with", "Nodes", "Modes", "Paths", "ns", "Peak, MB", "Set-up, s")
    base = SQUARE.small() if small else replace(SQUARE, paths=16, steps=32)
    for name, workload in {
        "its own size": base,
        "10 × the nodes": replace(base, cells=round(10**0.5 * (base.cells + 1)) - 1),
        "10 × the modes": replace(base, modes=10 * base.modes),
        "10 × the paths": replace(base, paths=10 * base.paths),
    }.items():
        run = isolated(measure, workload, "auto")
        sizes = (f"{size:,}" for size in (run.final.shape[1], workload.modes, workload.paths))
        set_up = run.summary["seconds"]["set_up"]
        row(name, *sizes, f"{run.cost:.1f}", f"{run.memory / 1e6:.0f}", f"{set_up:.2f}")


def engines(small: bool) -> None:
    header("Cells", "Paths", "Batched, ns", "Assembled, ns", "Auto takes", "Auto against the best")
    sizes = ((LINE, 16, 256), (LINE, 65536, 16), (SQUARE, 16, 64), (SQUARE, 256, 8), (CUBE, 32, 4))
    for model, cells, steps in sizes[: 1 if small else None]:
        for paths in (1, 8):
            workload = replace(model, cells=cells, paths=paths, steps=steps, modes=16)
            runs = {name: measure(workload, name) for name in ("batched", "assembled")}
            require_agreement("engines", runs["batched"].final, runs["assembled"].final, 1e-7)
            chosen = replace(workload, steps=1).solve().summary["solver"]["engine"]
            costs = [run.cost for run in runs.values()]
            name = " × ".join([str(cells)] * model.dimension)
            loss = runs[chosen].cost / min(costs)
            row(name, paths, *(f"{cost:,.0f}" for cost in costs), chosen, f"{loss:.2f}")


def main() -> None:
    small = quick(__doc__)
    tenfold(small)
    isolated(engines, small)


if __name__ == "__main__":
    main()
