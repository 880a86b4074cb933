"""The root-mean-square error of the runs of `estimate` that say converged, over 100 seeds.

python -m benchmarks.accuracy [--quick]
"""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from time import process_time
from typing import Any

import numpy as np
from scipy.stats import norm

import fespde as fs
from benchmarks.harness import header, quick, row

SEEDS = range(100)
MU = (np.pi * np.arange(1, 9)) ** 2


@dataclass(frozen=True)
class Problem:
    name: str
    equation: fs.SODE | fs.SPDE
    t_end: float
    steps: int
    observable: str
    tolerance: float
    exact: float
    space: Any = None

    def estimate(self, seed: int) -> fs.Estimate:
        time = {"t_end": self.t_end, "steps": self.steps}
        goal = {"observable": self.observable, "tolerance": self.tolerance}
        return fs.estimate(self.equation, self.space, **time, **goal, seed=seed)


OSCILLATOR = fs.SODE(["-20*y", "20*x"], [0.1, 0.1], [1, 0], variables=["x", "y"])
MOTION, RELAXING = fs.SODE(0, 1, 0), fs.SODE("-x", 1, 0)
SPREAD = math.sqrt(-math.expm1(-2) / 2)
HEAT = fs.SPDE(0, 1, 0, noise=fs.LaplacianNoise(modes=8, decay=1), diffusivity=0.1)
ENERGY = float(np.sum(MU[0] / MU * -np.expm1(-0.2 * MU) / (0.2 * MU)))
PROBLEMS = (
    Problem("Oscillator of frequency 20", OSCILLATOR, 1, 4, "x", 0.05, math.cos(20)),
    Problem("Brownian motion", MOTION, 1, 1, "x > 3.5", 5e-5, norm.sf(3.5)),
    Problem("Brownian motion", MOTION, 1, 1, "max(x - 3, 0)", 1e-4, norm.pdf(3) - 3 * norm.sf(3)),
    Problem("dX = −X dt + dW", RELAXING, 1, 4, "x > 1.8", 5e-4, norm.sf(1.8 / SPREAD)),
    Problem("dX = X dW", fs.SODE(0, "x", 1), 1, 4, "x**2", 0.2, math.e),
    # The value is from the Kolmogorov equation, to about 1e-4.
    Problem(
        "dX = (2X − X³) dt + 2X dW", fs.SODE("2*x - x**3", "2*x", 1), 3, 192, "x**2", 0.03, 0.4687
    ),
    Problem("Heat equation, 2 sines", HEAT, 1, 2, "u**2", 0.02, ENERGY, fs.Spectral([(0, 1)], 2)),
)


def measure(problem: Problem, seeds: Iterable[int]) -> float:
    """Print one row. Returns the error of the converged runs, in tolerances."""
    started = process_time()
    results = [problem.estimate(seed) for seed in seeds]
    seconds = (process_time() - started) / len(results)
    converged = [each for each in results if each.converged]
    errors = np.array([each.estimate - problem.exact for each in converged]) / problem.tolerance
    error = math.sqrt(np.mean(errors**2)) if converged else math.nan
    counts = (len(converged), sum(bool(each.warnings) for each in results))
    case = (problem.name, f"`{problem.observable}`", problem.steps, f"{problem.tolerance:g}")
    row(*case, *counts, f"{error:.2f}", f"{np.abs(errors).max(initial=0):.1f}", f"{seconds:.2f}")
    return error


def main() -> None:
    small = quick(__doc__)
    warnings.simplefilter("ignore", fs.FespdeWarning)
    errors = ("RMS error / ε", "Largest / ε")
    header("Problem", "Observable", "Steps", "ε", "Converged", "Warned", *errors, "Seconds a run")
    missed = [
        each.name for each in PROBLEMS if not measure(each, SEEDS[: 3 if small else None]) <= 1
    ]
    if missed and not small:
        raise SystemExit(f"Beyond the tolerance: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
