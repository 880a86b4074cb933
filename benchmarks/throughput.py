"""Ensembles against the baseline script on one core, and on two ranks against one.

Both sides run in turn in each of five rounds. The baseline solves only the first paths, since its
cost per path does not depend on their number.

    python -m benchmarks.throughput [--quick]
"""

import warnings

import numpy as np

import fespde as fs
from benchmarks.baseline import baseline
from benchmarks.harness import ROUNDS, header, isolated, quick, require_agreement, row, spread
from benchmarks.workloads import LINE, SQUARE, SQUARES, WORKLOADS, Measurement, Workload, measure

AGREEMENT = 1e-6


def in_turn(workload: Workload, rounds: int) -> tuple[list[float], list[Measurement], float]:
    """The baseline's costs, our runs, and the largest difference between the answers."""
    paths = 2 if workload.dimension == 1 else 1
    runs = [(baseline(workload, paths), measure(workload, "auto", 1)) for _ in range(rounds)]
    gap = require_agreement(workload.name, runs[0][1].final[:paths], runs[0][0].final, AGREEMENT)
    return [theirs.cost for theirs, _ in runs], [ours for _, ours in runs], gap


def against_baseline(workload: Workload, rounds: int) -> None:
    theirs, runs, gap = isolated(in_turn, workload, rounds)
    ours, solver = [each.cost for each in runs], runs[0].summary["solver"]
    row(
        workload.name,
        f"{runs[0].final.shape[-1]:,}, {workload.modes}, {workload.paths}",
        *(spread(theirs), spread(ours)),
        spread([slow / fast for slow, fast in zip(theirs, ours, strict=True)]),
        f"{gap:.0e}",
        ", ".join(f"{solver[f'{kind}_iterations_per_step']:.1f}" for kind in ("newton", "linear")),
    )


def beside_the_square(workloads: list[Workload], rounds: int) -> list[list[float]]:
    warnings.filterwarnings("ignore", "a nonlinear equation with white noise")
    return [[each.cost(each.solve()) for each in workloads] for _ in range(rounds)]


def other_squares(small: bool, rounds: int) -> None:
    header("Square with", "ns", "Cost against the square")
    workloads = [each.small() if small else each for each in (SQUARE, *SQUARES)]
    square, *others = np.array(isolated(beside_the_square, workloads, rounds)).T
    for workload, costs in zip(SQUARES, others, strict=True):
        row(workload.name, spread([*costs]), spread([*costs / square], ".2f"))


def with_and_without(workload: Workload, rounds: int) -> list[list[float]]:
    running = {
        "average": fs.TimeAverage("u**2"),
        "hit": fs.HittingTime("u", below=0.5, censored=True),
    }
    sides = ({}, running)
    return [[workload.cost(workload.solve(observables=e)) for e in sides] for _ in range(rounds)]


def running_observables(workload: Workload, rounds: int) -> None:
    header("Workload", "Plain, ns", "With a time average and a hitting time, ns", "Ratio")
    plain, observed = np.array(isolated(with_and_without, workload, rounds)).T
    row(workload.name, spread([*plain]), spread([*observed]), spread([*observed / plain], ".2f"))


def on_two_ranks(workload: Workload, rounds: int) -> None:
    header("Workload", "1 rank, ns", "2 ranks, ns", "Speed-up")
    runs = [
        [isolated(measure, workload, "auto", 1, ranks=n) for n in (1, 2)] for _ in range(rounds)
    ]
    require_agreement("two ranks", runs[0][1].final, runs[0][0].final, 1e-9)
    costs = ([each[side].cost for each in runs] for side in (0, 1))
    row(workload.name, *map(spread, costs), spread([a.cost / b.cost for a, b in runs], ".2f"))


def main() -> None:
    small = quick(__doc__)
    speeds = ("Baseline, ns", "fespde, ns", "Speed-up")
    header("Workload", "Nodes, modes, paths", *speeds, "Difference", "Newton, linear iterations")
    for workload in WORKLOADS:
        against_baseline(workload.small() if small else workload, 1 if small else ROUNDS)
    other_squares(small, 1 if small else ROUNDS)
    running_observables(LINE.small() if small else LINE, 1 if small else ROUNDS)
    on_two_ranks(SQUARE.small() if small else SQUARE, 1 if small else ROUNDS)


if __name__ == "__main__":
    main()
