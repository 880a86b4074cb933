"""The cost of a step of dX = (X − X³) dt + X dW, X₀ = 1, up to T = 1, beside two peers in JAX.

16,384 paths take 1,024 steps in float64 on one core, random numbers included and compilation left
out. Each solver's mean of X₁² is checked against the Kolmogorov equation. Times are CPU times, the
median of five runs, taken in turn. `make bench` installs the peers.

    python -m benchmarks.sode [--quick]
"""

import importlib.util
import os
from collections.abc import Callable
from time import process_time
from typing import Any

import numpy as np
from scipy.linalg import expm

import fespde as fs
from benchmarks.harness import ROUNDS, header, quick, row, spread
from fespde.runtime.arrays import Floats

type Run = Callable[[], Floats]
"""Returns X₁ on every path."""

TOLERANCE = 1e-8
REFERENCE = "diffrax, explicit Euler"


def second_moment() -> float:
    """E X₁², from the Kolmogorov equation in y = log x by central differences; good to 1e-3."""
    y, h = np.linspace(-8, 2.4, 521, retstep=True)
    drift = (0.5 - np.exp(2 * y)) / (2 * h)
    generator = np.diag(0.5 / h**2 + drift[:-1], 1) + np.diag(0.5 / h**2 - drift[1:], -1)
    generator -= np.diag(generator.sum(axis=1))
    return float(np.interp(0, y, expm(generator) @ np.exp(2 * y)))


def with_fespde(scheme: str, paths: int, steps: int) -> Run:
    def run() -> Floats:
        equation = fs.SODE("x - x**3", "x", 1)
        solution = fs.solve(
            equation,
            t_end=1,
            steps=steps,
            paths=paths,
            scheme=scheme,
            solver=fs.Newton(TOLERANCE),
            progress=False,
        )
        return solution.values[:, -1, 0]

    return run


def with_diffrax(paths: int, steps: int) -> Run:
    """Its fastest set-up: unsaved increments, and all paths in one vector with diagonal noise."""
    import diffrax
    import jax
    import lineax

    @jax.jit
    def run(key: Any) -> Any:
        motion = diffrax.UnsafeBrownianPath(shape=(paths,), key=key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, _: x - x**3),
            diffrax.ControlTerm(lambda t, x, _: lineax.DiagonalLinearOperator(x), motion),
        )
        solution = diffrax.diffeqsolve(
            terms,
            diffrax.Euler(),
            0.0,
            1.0,
            1 / steps,
            jax.numpy.ones(paths),
            adjoint=diffrax.ForwardMode(),
            max_steps=steps + 1,
        )
        return solution.ys[0]

    return lambda: np.asarray(run(jax.random.key(0)))


def with_jax(paths: int, steps: int) -> Run:
    """Backward Euler with two Newton iterations from the known terms, and no convergence test."""
    import jax

    tau = 1 / steps

    def step(x: Any, key: Any) -> tuple[Any, None]:
        known = y = x + x * tau**0.5 * jax.random.normal(key, (paths,))
        for _ in range(2):
            y = y - (y - tau * (y - y**3) - known) / (1 - tau * (1 - 3 * y**2))
        return y, None

    @jax.jit
    def run(key: Any) -> Any:
        return jax.lax.scan(step, jax.numpy.ones(paths), jax.random.split(key, steps))[0]

    return lambda: np.asarray(run(jax.random.key(0)))


def solvers(paths: int, steps: int) -> dict[str, Run]:
    runs = {
        f"fespde, {name} Euler": with_fespde(f"{name}_euler", paths, steps)
        for name in ("backward", "explicit", "tamed")
    }
    if importlib.util.find_spec("diffrax") is None:
        print("The peers are left out: `make bench` installs them.\n")
        return runs
    import jax

    jax.config.update("jax_enable_x64", True)
    runs[REFERENCE] = with_diffrax(paths, steps)
    runs["JAX by hand, backward Euler"] = with_jax(paths, steps)
    return runs


def seconds(run: Run) -> float:
    started = process_time()
    run()
    return process_time() - started


def main() -> None:
    paths, steps = (4096, 256) if quick(__doc__) else (16384, 1024)
    if hasattr(os, "sched_setaffinity"):  # XLA starts a thread for each core that it may use
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    exact, runs, means = second_moment(), solvers(paths, steps), {}
    for name, run in runs.items():
        squares = run() ** 2
        mean, error = squares.mean(), squares.std(ddof=1) / paths**0.5
        if not abs(mean - exact) < 4 * error + 1 / steps:
            raise SystemExit(f"{name} gives E X₁² = {mean:.4f} ± {error:.4f}, not {exact:.4f}.")
        means[name] = f"{mean:.4f} ± {error:.4f}"
    rounds = np.array([[seconds(run) for run in runs.values()] for _ in range(ROUNDS)])
    costs = dict(zip(runs, 1e9 * rounds.T / (paths * steps), strict=True))
    header("Solver", "ns per path and step", "Speed against diffrax", f"E X₁² (exact {exact:.3f})")
    for name, cost in costs.items():
        ratio = spread([*costs[REFERENCE] / cost], ".2f") if REFERENCE in costs else ""
        row(name, spread([*cost], ".1f"), ratio, means[name])


if __name__ == "__main__":
    main()
