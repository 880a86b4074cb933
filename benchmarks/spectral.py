"""The cost of a spectral backward Euler step, and how it grows with the number of modes N.

    du = (Δu + 25 (u − u³)) dt + u dW  on the unit box,   u₀ = Π sin πx_i,   τ = 2⁻¹⁰.

Each workload runs at its own size and with ten times the modes. If a step is O(N log N), the cost
per mode grows by a small factor; if it were O(N²), by ten. Axes of up to 160 modes are transformed
by matrix products and longer ones by FFT. Times are CPU times of one thread, without the set-up.

    python -m benchmarks.spectral [--quick]
"""

import math
from dataclasses import dataclass
from time import process_time

from threadpoolctl import threadpool_limits

import fespde as fs
from benchmarks.harness import header, quick, row
from fespde.methods.stepper import Stepper
from fespde.noise.brownian import BrownianPaths
from fespde.parallel import Ranks
from fespde.schemes.stepping import Stepping

STEP_SIZE = 2.0**-10


@dataclass(frozen=True)
class Workload:
    name: str
    dimension: int
    noise_modes: int
    sizes: tuple[int, ...]
    """Modes per axis. Each has about ten times the modes of the one before."""
    drift: str = "25*(u - u**3)"


WORKLOADS = (
    Workload("line", 1, 64, (256, 2560, 25600)),
    Workload("line, drift with u²", 1, 64, (256, 2560, 25600), "25*(u + u**2 - u**3)"),
    Workload("square", 2, 256, (64, 202, 640)),
    Workload("cube", 3, 216, (32, 69)),
)


def measure(workload: Workload, modes: int, steps: int) -> tuple[float, float, float]:
    """Nanoseconds per mode, path and step; iterations per step; seconds of set-up."""
    started, dimension = process_time(), workload.dimension
    equation = fs.SPDE(
        drift=workload.drift,
        diffusion="u",
        initial="*".join(f"sin(pi*{name})" for name in "xyz"[:dimension]),
        noise=fs.LaplacianNoise(workload.noise_modes, decay=dimension / 2 + 1.1),
    )
    discretisation = fs.Spectral([(0, 1)] * dimension, modes).discretise(equation, Ranks.of(None))
    stepper = Stepper(discretisation, Stepping(steps * STEP_SIZE, steps))
    paths = range(stepper.batch_size)
    initial = discretisation.initial(1, paths)
    noise = BrownianPaths(1, workload.noise_modes, STEP_SIZE)
    stepper.start(initial).step(0, next(noise.stream(paths)))  # builds the transforms
    ready, batch = process_time(), stepper.start(initial)
    for index, increments in zip(range(steps), noise.stream(paths), strict=False):
        batch.step(index, increments)
    path_steps = len(paths) * steps
    cost = 1e9 * (process_time() - ready) / (path_steps * modes**dimension)
    return cost, batch.operator.effort.newton_iterations / path_steps, ready - started


def main() -> None:
    small = quick(__doc__)
    growths = ("Growth", "Growth of log N")
    header("Workload", "Modes", "ns per mode and step", *growths, "Iterations a step", "Set-up, s")
    for workload in WORKLOADS:
        previous = None
        for modes in workload.sizes[: 2 if small else None]:
            cost, iterations, set_up = measure(workload, modes, steps=3 if small else 32)
            growth = ("", "")
            if previous:
                growth = (f"{cost / previous[0]:.2f}", f"{math.log(modes, previous[1]):.2f}")
            size = f"{modes}{['', '²', '³'][workload.dimension - 1]}"
            row(workload.name, size, f"{cost:.0f}", *growth, f"{iterations:.1f}", f"{set_up:.2f}")
            previous = (cost, modes)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
