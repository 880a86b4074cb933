"""The time that each scheme takes to a strong error of 1 % on the square, where σ = u.

The error is (E‖e‖² / E‖u‖²)^½ in L² at t = ¼, on the same paths as a fine Milstein reference.
Each contender doubles its steps until it is below 1 %, and is then timed with steps of that length:
on at most the first 128, and on fewer paths if it is slow. The time to exactly 1 % goes with the
steps at which the errors cross it, interpolated in logarithms.
The DOLFINx script is backward Euler, so it takes that scheme's steps, and is checked against it.

    python -m benchmarks.schemes [--quick]
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from benchmarks.baseline import baseline
from benchmarks.harness import ROUNDS, header, isolated, quick, require_agreement, row, spread
from benchmarks.peers import semi_implicit
from benchmarks.workloads import SQUARE, Workload
from fespde.runtime.arrays import Floats
from fespde.runtime.ranks import Ranks
from fespde.stepping.schemes.catalogue import DEFAULT, NAMED

GOAL, T_END, FEWEST_STEPS = 0.01, 0.25, 8
SCIPY, DOLFINX = "SciPy script, semi-implicit", "DOLFINx script, backward Euler"
TIMED_STEPS, LONG_SECONDS, FEWER_PATHS = 128, 1.5, 8

type Contender = Callable[[Workload], tuple[float, Floats]]
"""To the nanoseconds per node, path and step, and the final states."""


@dataclass(frozen=True)
class Reached:
    timed: Workload
    steps: int
    """The first that are enough."""
    error: float
    crossing: float
    """The steps that would give the goal exactly."""


def with_steps(workload: Workload, steps: int) -> Workload:
    return replace(workload, steps=steps, step_size=T_END / steps)


def ours(scheme: str, workload: Workload) -> tuple[float, Floats]:
    solution = workload.solve(scheme=scheme, keep_paths=workload.paths)
    return workload.cost(solution), solution.values[:, -1]


def dolfinx_script(workload: Workload) -> tuple[float, Floats]:
    outcome = baseline(workload, workload.paths)
    return outcome.cost, outcome.final


def reach(run: Contender, fine: Workload, error_of: Callable[[Floats], float]) -> Reached:
    steps, before = FEWEST_STEPS, np.inf
    while steps <= fine.steps:
        cost, final = run(workload := with_steps(fine, steps))
        if (error := error_of(final)) <= GOAL:
            surplus = np.log(GOAL / error) / np.log(before / error)
            timed = replace(workload, steps=min(steps, TIMED_STEPS))
            if 1e-9 * cost * final.size * timed.steps > LONG_SECONDS:
                timed = replace(timed, paths=FEWER_PATHS)
            return Reached(timed, steps, error, steps * 2**-surplus)
        steps, before = 2 * steps, error if np.isfinite(error) else np.inf
    raise SystemExit(f"{run} has not reached the goal with the reference's steps.")


def race(fine: Workload, rounds: int) -> dict[str, tuple[Reached, list[float]]]:
    """For each contender, its milliseconds per path in each round."""
    mass = fine.space().discretise(fine.equation(), Ranks()).serial.mass
    reference = ours("milstein", fine)[1]

    def norm(states: Floats) -> float:
        return float(np.sqrt(np.vdot(states.T, mass @ states.T)))

    runs: dict[str, Contender] = {
        name: partial(ours, name) for name, each in NAMED.items() if each.spatial is not False
    }
    runs[SCIPY] = semi_implicit
    reached = {
        name: reach(run, fine, lambda final: norm(final - reference) / norm(reference))
        for name, run in runs.items()
    }
    euler = reached[DEFAULT.label]
    runs[DOLFINX] = dolfinx_script
    reached[DOLFINX] = replace(euler, timed=replace(euler.timed, paths=1))
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(rounds):
        finals = {}
        for name, run in runs.items():
            cost, finals[name] = run(reached[name].timed)
            times[name].append(1e-6 * cost * mass.shape[0] * reached[name].steps)
        require_agreement(DOLFINX, finals[DOLFINX], finals[DEFAULT.label][:1], 1e-5)
    return {name: (reached[name], times[name]) for name in runs}


def main() -> None:
    small = quick(__doc__)
    fine = with_steps(SQUARE.small() if small else replace(SQUARE, paths=32), 2048)
    results = isolated(race, fine, 1 if small else ROUNDS)
    to_goal = {
        name: np.array(times) * found.crossing / found.steps
        for name, (found, times) in results.items()
    }
    header(
        *("Scheme", "Steps", "Error", "ms a path", "Steps to 1 %", "ms a path to 1 %"),
        *("Times sooner than backward Euler", "than the SciPy script"),
    )
    for name in sorted(results, key=lambda each: float(np.median(to_goal[each]))):
        (found, times), own = results[name], to_goal[name]
        row(
            *(name, found.steps, f"{found.error:.2%}", spread(times, ",.1f")),
            *(f"{found.crossing:.0f}", spread([*own], ",.1f")),
            *(spread([*to_goal[other] / own], ".2f") for other in (DEFAULT.label, SCIPY)),
        )


if __name__ == "__main__":
    main()
