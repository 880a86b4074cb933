"""How often the intervals of `convergence` that are not marked hold the true errors and order.

python -m benchmarks.coverage [--quick]

Each problem is one large study with the default reference, cut into 400 small ones. The truth is
the error against the exact solution, and the slope of its logarithm over the same levels.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

import fespde as fs
from benchmarks.harness import header, quick, row
from fespde.runtime.arrays import Floats

SEED, REPEATS, EXPONENTS, LEAST = 3, 400, (2, 4, 8), 0.92
STEPS = [4, 8, 16]


@dataclass(frozen=True)
class Problem:
    name: str
    arguments: dict[str, Any]
    paths: tuple[int, ...]
    truths: dict[str, Callable[[int], Floats]]
    """For each norm, from p to the levels' errors."""


def geometric_final(a: float, s: float, p: int) -> Floats:
    """(E (Y − X)^p)^(1/p) at T = 1 for dX = aX dt + sX dW, by the binomial theorem."""

    def moment(steps: int) -> float:
        rate, variance, total = Fraction(a) / steps, Fraction(s) ** 2 / steps, Fraction(0)
        for j in range(p + 1):
            # E Y^j X^k for one step, where X^k shifts the increment's mean.
            k, mean = p - j, 1 + (p - j) * variance
            terms = (
                math.comb(j, i) * mean ** (j - i) * variance ** (i // 2) * math.prod(range(1, i, 2))
                for i in range(0, j + 1, 2)
            )
            exponent = steps * (k * rate + k * (k - 1) * variance / 2)
            growth = sum(exponent**n / math.factorial(n) for n in range(160))  # the terms cancel
            total += (-1) ** k * math.comb(p, j) * (sum(terms) / (1 - rate) ** j) ** steps * growth
        return float(total)

    return np.array([moment(steps) for steps in STEPS]) ** (1 / p)


def geometric_largest(a: float, s: float, paths: int = 2_000_000) -> Floats:
    """max_k |Y_k − X(t_k)| on each level, from paths of NumPy's own."""
    rng, finest = np.random.default_rng(SEED), STEPS[-1]
    motion, (before, largest) = np.zeros(paths), np.zeros((2, len(STEPS), paths))
    states = np.ones_like(largest)
    for k in range(1, finest + 1):
        motion += rng.normal(0, finest**-0.5, paths)
        exact = np.exp((a - s * s / 2) * k / finest + s * motion)
        for n in (n for n, steps in enumerate(STEPS) if k % (finest // steps) == 0):
            states[n] *= (1 + s * (motion - before[n])) / (1 - a / STEPS[n])
            before[n], largest[n] = motion, np.maximum(largest[n], abs(states[n] - exact))
    return largest


def norms(errors: Floats, p: int) -> Floats:
    return np.mean(errors**p, axis=1) ** (1 / p)


def dropped_modes(levels: list[int], modes: int, t_end: float, steps: int, p: int) -> Floats:
    """The heat equation's error with so many sines, from the cumulants of a sum of squares."""
    k, tau = np.arange(1, modes + 1), t_end / steps
    decay = (1 + tau * 1e-4 * (np.pi * k[:, None]) ** 2) ** (-2.0 * np.arange(1, steps + 1))
    variances = tau * decay.sum(axis=1) / k**2
    tails = [np.array([(variances[n:] ** r).sum() for n in levels]) for r in range(p // 2 + 1)]
    moments = [np.ones(len(levels))]
    for n in range(1, p // 2 + 1):
        weights = {r: 2 ** (r - 1) * math.perm(n - 1, r - 1) for r in range(1, n + 1)}
        moments.append(sum(weight * tails[r] * moments[n - r] for r, weight in weights.items()))
    return moments[-1] ** (1 / p)


def problems(repeats: int) -> Iterator[Problem]:
    in_time = {"t_end": 1, "levels": STEPS}
    for a, s in ((-1, 0.1), (-1, 0.25), (-1, 0.5), (0.5, 0.5), (-1, 1)):
        truths = {"final": partial(geometric_final, a, s)}
        truths["e_max"] = partial(norms, geometric_largest(a, s))
        equation = {"equation": fs.SODE(f"{a}*x", f"{s}*x", 1)}
        yield Problem(f"dX = {a}X dt + {s}X dW", equation | in_time, (128, 512), truths)

    cubic = {"equation": fs.SODE("x - x**3", "x/2", 0.5)} | in_time
    exact = {"exact": "exp(7*t/8 + W/2) / sqrt(4 + 2*I)", "integrals": {"I": "exp(7*t/4 + W)"}}
    known = fs.convergence(**cubic, **exact, paths=512 * repeats, p=2, seed=SEED + 1).samples
    largest = np.array([known[f"backward_euler.{steps}.largest"] for steps in STEPS])
    yield Problem(
        "dX = (X − X³) dt + X/2 dW", cubic, (128, 512), {"e_max": partial(norms, largest)}
    )

    heat = fs.SPDE(0, 1, 0, fs.LaplacianNoise(256, 1), diffusivity=1e-4)
    ladder = {"t_end": 1, "steps": 2, "refine": "space", "levels": [4, 8, 16]}
    arguments = {"equation": heat, "space": fs.Spectral([(0, 1)], 4)} | ladder
    truth = partial(dropped_modes, [4, 8, 16], 256, 1, 2)
    yield Problem("Heat equation, in the modes", arguments, (128, 512), {"final": truth})


def coverage(parts: list[fs.Convergence], p: int, norm: str, errors: Floats) -> tuple[int, Floats]:
    """How many are not marked, and the shares of these that hold an error and the order."""
    order = -np.polyfit(np.log(parts[0].levels), np.log(errors), 1)[0]
    rates = [rate for part in parts if not (rate := part.rate(p, norm)).marked]
    hits = [
        (np.mean((r.low <= errors) & (errors <= r.high)), r.order.low <= order <= r.order.high)
        for r in rates
    ]
    return len(rates), np.sum(hits, axis=0) / len(rates) if rates else np.ones(2)


def cut(study: fs.Convergence, paths: int, repeats: int) -> list[fs.Convergence]:
    spans = (slice(n * paths, (n + 1) * paths) for n in range(repeats))
    parts = ({name: rows[span] for name, rows in study.samples.items()} for span in spans)
    return [fs.Convergence(study.summary, part) for part in parts]


def main() -> None:
    repeats, short = 20 if quick(__doc__) else REPEATS, []
    warnings.simplefilter("ignore", fs.FespdeWarning)
    header("Problem", "Norm", "Paths", *(f"p = {p}" for p in EXPONENTS))
    for problem in problems(repeats):
        paths = max(problem.paths) * repeats
        study = fs.convergence(**problem.arguments, paths=paths, p=2, seed=SEED)
        for norm, truth in problem.truths.items():
            errors = {p: truth(p) for p in EXPONENTS}
            for paths in problem.paths:
                parts, cells = cut(study, paths, repeats), []
                for p in EXPONENTS:
                    count, shares = coverage(parts, p, norm, errors[p])
                    percentages = " / ".join(f"{math.floor(100 * share)}" for share in shares)
                    cells.append(f"{count}: {percentages}" if count else "all marked")
                    if shares.min() < LEAST:
                        short.append(f"{problem.name}, {norm}, {paths} paths, p = {p}")
                row(problem.name, f"`{norm}`", paths, *cells)
    if short:
        raise SystemExit(f"Below {LEAST:.0%}: {'; '.join(short)}")


if __name__ == "__main__":
    main()
