"""Multilevel against plain Monte Carlo at equal accuracy, on the 2D Allen–Cahn equation.

    du = (0.1 Δu + 4 (u − u³)) dt + u dW  on the unit square,   wanted: E ∫ u(T)² dx at T = 0.25.

Plain Monte Carlo gets the finest level that the multilevel estimate used, so the same bias, and
enough paths for the same standard error. Where those take too long, fewer are timed and the time
is scaled up; the table says which. Times are CPU seconds of one process, with compiled kernels.

    python -m benchmarks.multilevel [--quick]
"""

import math
from time import process_time

import numpy as np
from threadpoolctl import threadpool_limits

import fespde as fs
from benchmarks.harness import header, quick, row

EQUATION = fs.SPDE(
    drift="4*(u - u**3)",
    diffusion="u",
    initial="sin(pi*x)*sin(pi*y)",
    noise=fs.LaplacianNoise(modes=16, decay=2.1),
    diffusivity=0.1,
)
T_END, CELLS, STEPS, OBSERVABLE = 0.25, 4, 4, "u**2"
TIMED_PATHS = 32
"""The fewest that are timed, so that the stepper's batches are full."""


def square(level: int) -> fs.FiniteElements:
    return fs.FiniteElements(fs.box([(0, 1), (0, 1)], cells=CELLS * 2**level))


def multilevel(tolerance: float) -> tuple[fs.Estimate, float]:
    started = process_time()
    result = fs.estimate(
        EQUATION,
        square(0),
        t_end=T_END,
        steps=STEPS,
        observable=OBSERVABLE,
        tolerance=tolerance,
        seed=1,
    )
    return result, process_time() - started


def plain(level: int, paths: int) -> tuple[fs.Solution, float]:
    """The solution, and the CPU seconds of its sampling without the set-up."""
    started = process_time()
    solution = fs.solve(
        EQUATION,
        square(level),
        t_end=T_END,
        steps=STEPS * 4**level,
        paths=paths,
        keep_paths=0,
        observables={"mass": OBSERVABLE},
        seed=2,
    )
    seconds = solution.summary["seconds"]
    return solution, (process_time() - started) * seconds["sampling"] / sum(seconds.values())


def compare(tolerance: float, budget: float) -> tuple[float, float]:
    """Print one row, spending about `budget` seconds on plain Monte Carlo. Returns both times."""
    result, seconds = multilevel(tolerance)
    levels = result.summary["levels"]
    finest = levels[-1]
    # Var P hardly changes with the level, and the finest has too few paths to tell it.
    variance = [level for level in levels if level["paths"] >= 100][-1]["fine_variance"]
    needed = math.ceil(variance / result.standard_error**2)
    affordable = int(budget * finest["paths"] / finest["seconds"]) // TIMED_PATHS * TIMED_PATHS
    timed = min(needed, max(affordable, TIMED_PATHS))
    solution, measured = plain(finest["level"], timed)
    observed = solution.summary["observables"]["mass"]
    spread = math.hypot(observed["standard_error"], result.standard_error)
    if not result.converged or abs(observed["mean"] - result.estimate) > 4 * spread:
        raise SystemExit(f"The two methods disagree: {observed} against\n{result}")
    plain_seconds = measured * needed / timed
    how = "measured" if timed == needed else f"extrapolated from {timed:,} paths"
    row(
        f"{tolerance:.1e}",
        f"{result.estimate:.5f} ± {result.standard_error:.5f}",
        f"{CELLS * 2 ** finest['level']}², {finest['steps']:,}",
        f"{seconds:.2f}",
        f"{needed:,}",
        f"{plain_seconds:,.1f} ({how})",
        f"{plain_seconds / seconds:,.1f}×",
    )
    return seconds, plain_seconds


def main() -> None:
    small = quick(__doc__)
    tolerances = [8e-3, 4e-3] if small else [8e-3, 4e-3, 2e-3, 1e-3]
    multilevel(1.0)  # compiles the kernels
    multilevel_titles = ("ε", "Estimate", "Finest cells, steps", "Multilevel, s")
    header(*multilevel_titles, "Plain paths", "Plain, s", "Gain")
    times = np.array([compare(tolerance, 1.0 if small else 20.0) for tolerance in tolerances])
    powers = np.polyfit(np.log(tolerances), np.log(times), 1)[0]
    print(f"\nCost grows like ε^{powers[0]:.1f} for multilevel and ε^{powers[1]:.1f} for plain.")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
