"""The cost of a spectral step beside a SciPy script's, and how it grows with the number of modes N.

    du = (Δu + 25 (u − u³)) dt + u dW  on the unit box,   u₀ = Π sin πx_i,   τ = 2⁻¹⁰.

The script takes three sine transforms a step, with the drift explicit and no dealiasing. Both sides
draw their random numbers as they go. If a step is O(N log N), the cost per mode grows by a small
factor at ten times the modes; if it were O(N²), by ten. Times are CPU times of one thread, without
the set-up.

    python -m benchmarks.spectral [--quick]
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import count, islice
from time import process_time

import numpy as np
from scipy.fft import dstn
from threadpoolctl import threadpool_limits

import fespde as fs
from benchmarks.harness import ROUNDS, header, quick, require_agreement, row, spread
from fespde.discretisation.contract import prepared_engine
from fespde.noise.brownian import BrownianPaths
from fespde.runtime.arrays import Floats
from fespde.runtime.ranks import Ranks
from fespde.spectral.space import Galerkin
from fespde.stepping.batch import Batch
from fespde.stepping.grid import TimeGrid
from fespde.stepping.schemes.catalogue import NAMED
from fespde.stepping.stepping import Stepping

STEP_SIZE = 2.0**-10
SCRIPT_BATCH = 2**14
"""Modes times paths in the script's arrays, which then stay in the cache."""


@dataclass(frozen=True)
class Workload:
    name: str
    dimension: int
    noise_modes: int
    sizes: tuple[int, ...]
    """Modes per axis. Each has about ten times the modes of the one before."""
    drift: str = "25*(u - u**3)"

    def discretise(self, modes: int) -> Galerkin:
        equation = fs.SPDE(
            drift=self.drift,
            diffusion="u",
            initial="*".join(f"sin(pi*{name})" for name in "xyz"[: self.dimension]),
            noise=fs.LaplacianNoise(self.noise_modes, decay=self.dimension / 2 + 1.1),
        )
        return fs.Spectral([(0, 1)] * self.dimension, modes).discretise(equation, Ranks.of(None))

    def label(self, modes: int) -> str:
        return f"{modes:,}{['', '²', '³'][self.dimension - 1]}"


LINE, SQUARE = (
    Workload("line", 1, 64, (255, 2559, 25599)),
    Workload("square", 2, 256, (63, 199, 639)),
)
EVEN = replace(LINE, name="line, drift with u²", drift="25*(u + u**2 - u**3)")
WORKLOADS = (LINE, EVEN, SQUARE, Workload("cube", 3, 216, (31, 67)))


@dataclass(frozen=True)
class Side:
    """A solver that is ready to step."""

    run: Callable[[int], Floats]
    """From a number of steps to the coefficients, shape (paths, modes)."""
    size: int
    """Paths times modes."""
    operations: Callable[[], float] = lambda: math.nan
    """In the last run's transforms, per mode and step."""

    def cost(self, work: int) -> float:
        """Nanoseconds per mode, path and step, over about `work` of them."""
        steps, started = max(2, work // self.size), process_time()
        self.run(steps)
        return 1e9 * (process_time() - started) / (steps * self.size)


def transform_operations(modes: tuple[int, ...], points: tuple[int, ...]) -> float:
    """Axis by axis, at the customary 2.5 n log₂ n for a real FFT of n points."""
    lines = (math.prod(modes[:i]) * math.prod(points[i + 1 :]) for i in range(len(modes)))
    return sum(each * 2.5 * n * math.log2(n) for each, n in zip(lines, points, strict=True))


def with_fespde(space: Galerkin, scheme: str) -> Side:
    stepping = Stepping(TimeGrid(1.0, round(1 / STEP_SIZE)), NAMED[scheme])
    engine = prepared_engine(space, stepping)
    paths, iterations = range(engine.batch_size), [0.0]
    initial, noise = space.initial(1, paths), BrownianPaths(1, space.modes, STEP_SIZE)

    def run(steps: int) -> Floats:
        batch = Batch(engine, stepping, initial)
        for index, increments in enumerate(islice(noise.stream(paths), steps)):
            batch.step(index * STEP_SIZE, STEP_SIZE, increments)
        iterations[0] = batch.operator.effort.newton_iterations / (len(paths) * steps)
        return batch.dofs()

    def operations() -> float:
        """Two transforms an iteration and three for the noise, counted on the drift's grid."""
        one = transform_operations(space.span.shape, engine.describe()["quadrature_points"])
        return (2 * iterations[0] + 3) * one / space.span.size

    run(1)  # builds the transforms
    return Side(run, initial.size, operations)


def with_scipy(space: Galerkin, increments: Callable[[int], Iterator[Floats]]) -> Side:
    """`increments` gives so many paths' Δβ, step after step."""
    shape, basis, paths = space.span.shape, space.bases[0], max(1, SCRIPT_BATCH // space.span.size)
    axes, unit = range(1, len(shape) + 1), math.prod(n + 1 for n in shape) ** 0.5
    squares = reduce(np.add.outer, [(np.pi * np.arange(1, n + 1)) ** 2 for n in shape])
    damping, sizes = 1 / (1 + STEP_SIZE * squares), unit * np.sqrt(basis.eigenvalues)
    places = (slice(None), *basis.numbers.T)  # type: ignore[attr-defined]
    initial = unit * space.initial(1, range(paths)).reshape(paths, *shape)

    def run(steps: int) -> Floats:
        coefficients, noise = initial, np.zeros_like(initial)
        for step in islice(increments(paths), steps):
            noise[places] = step.T * sizes
            u, dW = (dstn(each, 1, axes=axes, norm="ortho") for each in (coefficients, noise))
            known = u * (1 + 25 * STEP_SIZE * (1 - u * u) + dW)
            coefficients = damping * dstn(known, 1, axes=axes, norm="ortho", overwrite_x=True)
        return np.asarray(coefficients.reshape(paths, -1) / unit)

    return Side(run, initial.size)


def beside_the_script(workload: Workload, work: int) -> None:
    space, generator = workload.discretise(workload.sizes[0]), np.random.default_rng(1)
    sides = {
        name: with_fespde(space, name) for name in ("backward_euler", "linearly_implicit_euler")
    }
    seeded = BrownianPaths(1, space.modes, STEP_SIZE)
    expected = with_scipy(space, lambda paths: seeded.stream(range(paths))).run(16)[0]
    gaps = [  # backward Euler differs by the scheme's error, and the other by aliasing alone
        f"{require_agreement(name, side.run(16)[0], expected, tolerance):.0e}"
        for (name, side), tolerance in zip(sides.items(), (1e-2, 1e-5), strict=True)
    ]
    sides["SciPy script"] = with_scipy(
        space, lambda n: (generator.normal(0, STEP_SIZE**0.5, (space.modes, n)) for _ in count())
    )
    costs = np.array([[side.cost(work) for side in sides.values()] for _ in range(ROUNDS)]).T
    for (name, side), cost, gap in zip(sides.items(), costs, [*gaps, ""], strict=True):
        rate = f"{side.operations() / np.median(cost):.1f}" if gap else ""
        ratio = spread([*cost / costs[-1]], ".2f")
        row(
            workload.name,
            workload.label(workload.sizes[0]),
            name,
            spread([*cost]),
            ratio,
            gap,
            rate,
        )


def growth(workload: Workload, sizes: tuple[int, ...], work: int) -> None:
    previous = None
    for modes in sizes:
        started = process_time()
        side = with_fespde(workload.discretise(modes), "backward_euler")
        set_up, costs = process_time() - started, [side.cost(work) for _ in range(ROUNDS)]
        cost, growths = np.median(costs), ("", "")
        if previous:
            growths = (f"{cost / previous[0]:.2f}", f"{math.log(modes, previous[1]):.2f}")
        row(workload.name, workload.label(modes), spread(costs), *growths, f"{set_up:.2f}")
        previous = (cost, modes)


def main() -> None:
    small = quick(__doc__)
    cost = "ns per mode and step"
    header("Workload", "Modes", "Step", cost, "Cost against the script", "Difference", "Gflop/s")
    for workload in (LINE, SQUARE):
        beside_the_script(workload, 2**17 if small else 2**22)
    header("Workload", "Modes", cost, "Growth", "Growth of log N", "Set-up, s")
    for workload in WORKLOADS:
        growth(workload, workload.sizes[: 2 if small else None], 2**16 if small else 2**21)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
