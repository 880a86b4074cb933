"""Each workload's share of one core's arithmetic, and of its memory's bandwidth.

Arithmetic counts the vector multiplications of the sparse products, of ΔW and of the kernels over
cells; the last from their machine code, by `objdump`, on x86-64 alone. Traffic counts each array
once for each pass over it, and is set against reading an array as large as all of a batch's.
Both take a path's own iterations, so waiting for the slowest lane counts as a loss.

    python -m benchmarks.limits [--quick]
"""

import math
import re
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness import ROUNDS, header, isolated, quick, row, spread
from benchmarks.workloads import WORKLOADS, Workload
from fespde.discretisation.contract import prepared_engine
from fespde.fem.batched.increments import TILE
from fespde.runtime.library import aligned_zeros, compile_library
from fespde.runtime.ranks import Ranks
from fespde.stepping.grid import TimeGrid
from fespde.stepping.parts import WHOLE
from fespde.stepping.stepping import Stepping

MULTIPLICATION = re.compile(r"\tv?(fn?m(add|sub)\d+|mul|div)p[sd]")
# Of the states: in a step's right side, in a Newton iteration, and in a linear one.
STEP_PASSES, NEWTON_PASSES, LINEAR_PASSES = 12, 16, 14


class Work(NamedTuple):
    """For each node, path and step."""

    multiplications: float
    """Of whole vectors."""
    traffic: float
    size: float
    """The bytes of all that a batch works on."""


def multiplications(kernel: Any, regions: Any, real: Any) -> float:
    """In one pass over the mesh. The loop over the cells has no other loop in it."""
    if not kernel.summands:
        return 0
    file = kernel.library(None, real).handle._name
    listing = subprocess.check_output(["objdump", "-d", file], text=True).split("\n\n")
    own = "".join(each for each in listing if re.match(r"\w+ <(region|integrate)", each))
    return float(len(MULTIPLICATION.findall(own)) * regions[0].count)


def table_bytes(*structs: Any) -> int:
    arrays = {id(e): e for each in structs for e in each.kept.values() if hasattr(e, "nbytes")}
    return sum(each.nbytes for each in arrays.values())


def work_of(workload: Workload, solver: dict[str, float]) -> Work:
    newton, linear = (solver[f"{kind}_iterations_per_step"] for kind in ("newton", "linear"))
    given = workload.space().discretise(workload.equation(), Ranks())
    engine: Any = prepared_engine(given, Stepping(TimeGrid(workload.step_size, 1)))
    drift = engine._drift(WHOLE)
    system, layout, noise = drift.system(workload.step_size), drift.layout, engine._noise
    [tiles] = (each.tiles for each in engine._increments._syntheses.values())
    lanes, width = engine._lanes, np.dtype(system.real).itemsize
    real_lanes, exact = lanes * 8 // width, newton - system.predicts
    matrix, factor = system.matrix.nnz, 2 * system.factor.upper.nnz
    per_solve = matrix + factor + len(drift.slots.rows) * (layout.fields > 1) + 6 * layout.dofs

    double = TILE * tiles.kept["tiles"][:, 3].sum() + layout.pattern.nnz * layout.fields
    double += multiplications(noise.kernel, noise.regions, np.float64)
    double += newton * (matrix + 8 * layout.dofs)
    double += newton * multiplications(drift.kernel, drift.regions, np.float64)
    single = exact * multiplications(drift.jacobian, drift.jacobian_regions, system.real)
    single += linear * per_solve

    cells = table_bytes(*drift.regions.kept, system.struct)
    slots, states = drift.slots.count * width, layout.dofs * 8
    once = table_bytes(tiles) / 4 + table_bytes(*noise.regions.kept) + newton * cells
    jacobian, indices = table_bytes(*drift.jacobian_regions.kept), per_solve * (4 + width)
    traffic = once / lanes + (exact * jacobian + linear * indices) / real_lanes
    traffic += states * (STEP_PASSES + newton * NEWTON_PASSES + linear * LINEAR_PASSES * width / 8)
    traffic += (2 * exact + linear) * slots
    paths = min(engine.batch_size, workload.paths)
    size = paths * (10 * states + slots) + table_bytes(tiles) + cells + jacobian + indices
    nodes = len(layout.nodes)
    return Work((double / lanes + single / real_lanes) / nodes, traffic / nodes, size)


def rate(action: Callable[[], float]) -> float:
    """Of what `action` counts, per nanosecond."""
    started, count = perf_counter(), 0.0
    while (seconds := perf_counter() - started) < 0.1:
        count += action()
    return 1e-9 * count / seconds


def shares(workload: Workload, rounds: int) -> tuple[Work, list[tuple[float, float, float, float]]]:
    """In each round the two shares, and the two limits."""
    library, out = compile_library(Path(__file__).with_suffix(".c")), aligned_zeros((128,))
    work = work_of(workload, workload.solve().summary["solver"])
    values = aligned_zeros((math.ceil(work.size / 8),))
    values += 1

    def read() -> float:
        library.call("read_all", len(values) // library.lanes, values, out)
        return values.nbytes

    found = []
    for _ in range(rounds):
        peak = rate(lambda: 10**5 * library.call("multiply_add", 10**5, 0.5, out))
        bandwidth, cost = rate(read), workload.cost(workload.solve())
        limits = (2 * library.lanes * peak, bandwidth)
        found.append((work.multiplications / peak / cost, work.traffic / bandwidth / cost, *limits))
    return work, found


def main() -> None:
    small = quick(__doc__)
    if shutil.which("objdump") is None:
        print("\nCounting the kernels' arithmetic needs objdump. Debian: apt install binutils.")
        return
    memory = ("Batch, MB", "Bandwidth, GB/s", "Memory, %")
    header("Workload", "Peak, Gflop/s", "Arithmetic, %", *memory)
    for workload in WORKLOADS:
        work, found = isolated(shares, *((workload.small(), 1) if small else (workload, ROUNDS)))
        arithmetic, traffic, peak, bandwidth = np.array(found).T
        cells = (f"{work.size / 1e6:.0f}", spread([*bandwidth]), spread([*100 * traffic]))
        row(workload.name, spread([*peak]), spread([*100 * arithmetic]), *cells)


if __name__ == "__main__":
    main()
