"""Ensembles against the baseline script on one core, and on two ranks against one.

Both sides run five times in turn, and the fastest run of each counts. The baseline solves only
the first paths, since its cost per path does not depend on their number.

    python -m benchmarks.throughput [--quick]
"""

from benchmarks.baseline import baseline
from benchmarks.harness import header, isolated, quick, require_agreement, row
from benchmarks.workloads import CUBE, L_SHAPE, LINE, SQUARE, STIFF, Workload, measure

TARGETS = {LINE: 90, SQUARE: 50, CUBE: 30, STIFF: 20, L_SHAPE: 25}
AGREEMENT = 1e-7


def against_baseline(workload: Workload, target: int, rounds: int) -> None:
    paths = 4 if workload.dimension == 1 else 1
    runs = [
        (isolated(baseline, workload, paths), isolated(measure, workload, "auto", 1))
        for _ in range(rounds)
    ]
    theirs, ours = (min(side, key=lambda run: run.cost) for side in zip(*runs, strict=True))
    gap = require_agreement(workload.name, ours.final[:paths], theirs.final, AGREEMENT)
    solver = ours.summary["solver"]
    row(
        workload.name,
        f"{ours.final.shape[1]:,}",
        *(f"{theirs.cost:,.0f}", f"{ours.cost:.1f}", f"**{theirs.cost / ours.cost:.0f}×**"),
        *(f"{target}×", f"{gap:.0e}"),
        *(f"{solver[f'{kind}_iterations_per_step']:.1f}" for kind in ("newton", "linear")),
        f"{ours.memory / 1e6:.0f}",
    )


def on_two_ranks(workload: Workload, rounds: int) -> None:
    header("Workload", "1 rank, ns", "2 ranks, ns", "Speed-up", "Target")
    one, two = (isolated(measure, workload, "auto", rounds, ranks=ranks) for ranks in (1, 2))
    require_agreement("two ranks", two.final, one.final, 1e-12)
    speed_up = f"**{one.cost / two.cost:.2f}×**"
    row(workload.name, f"{one.cost:.1f}", f"{two.cost:.1f}", speed_up, "1.8×")


def main() -> None:
    small = quick(__doc__)
    speeds = ("Baseline, ns", "fespde, ns", "Speed-up", "Target")
    header("Workload", "Nodes", *speeds, "Difference", "Newton", "Linear", "Peak, MB")
    for workload, target in TARGETS.items():
        against_baseline(workload.small() if small else workload, target, 1 if small else 5)
    on_two_ranks(SQUARE.small() if small else SQUARE, 1 if small else 5)


if __name__ == "__main__":
    main()
