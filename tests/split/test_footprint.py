"""The memory that a run is estimated to need, and the choices that depend on its size."""

import pytest
from support import mpi
from support.splitting import allen_cahn, unit_box

import fespde as fs

SCRIPT = """
import sys
import fespde as fs
from support.splitting import allen_cahn, run, unit_box

def peak():
    return 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])

dimension, cells, modes, paths = map(int, sys.argv[2:])
run(allen_cahn(), fs.FiniteElements(unit_box(dimension, 4), sys.argv[1]), paths=paths)
before, equation = peak(), allen_cahn(noise=fs.LaplacianNoise(modes, 2))
space = fs.FiniteElements(unit_box(dimension, cells), sys.argv[1])
run(equation, space, t_end=2**-10, steps=1, paths=paths, solver=None)
print(peak() - before, space.footprint(equation).working_bytes)
"""


@pytest.mark.slow
@pytest.mark.parametrize("case", [("assembled", 2, 256, 1000, 1), ("batched", 3, 24, 216, 8)])
def test_the_estimate_is_near_the_measured_peak(case):
    measured, estimate = map(int, mpi.run("-c", SCRIPT, *case).stdout.split())
    assert 0.8 * measured < estimate < 2 * measured


OTHERS = """
import sys, warnings
import fespde as fs

def status(key):
    return 1024 * int(open("/proc/self/status").read().split(key)[1].split()[0])

def case(modes, cells):
    if sys.argv[1] == "system":
        drift = {"u": "laplace(u) - u**3 + v", "v": "laplace(v) - v**3 + u"}
        space = fs.FiniteElements(fs.box([(0, 1)] * 3, cells), "assembled")
        return fs.System(drift, {"u": "x", "v": "y"}), space
    noise = fs.KernelNoise("matern", modes) if sys.argv[1] == "matern" else None
    equation = fs.SPDE("u - u**3", "u", "sin(pi*x)", noise or fs.LaplacianNoise(modes, 2))
    return equation, fs.FiniteElements(fs.box([(0, 1)], cells))

fs.solve(*case(4, 4), t_end=1e-3, steps=1)
before, (equation, space) = status("VmRSS:"), case(*map(int, sys.argv[2:]))
open("/proc/self/clear_refs", "w").write("5")  # forgets the peak so far
fs.solve(equation, space, t_end=1e-3, steps=1)
print(status("VmHWM:") - before, space.footprint(equation).working_bytes)
"""


@pytest.mark.slow
@pytest.mark.parametrize("case", [("matern", 250, 32), ("laplacian", 4000, 8), ("system", 0, 16)])
def test_a_kernel_short_waves_and_a_system_are_within_a_factor_of_two(case):
    measured, estimate = map(int, mpi.run("-c", OTHERS, *case).stdout.split())
    assert measured / 2 < estimate < 2 * measured


def test_a_box_needs_no_memory_for_more_modes_and_other_noise_does():
    space = fs.FiniteElements(unit_box(2, 1000)).for_job(allen_cahn(), 1, 1)
    box_modes = space.footprint(allen_cahn(noise=fs.LaplacianNoise(1000, 2)))
    kernel = space.footprint(allen_cahn(noise=fs.KernelNoise("gaussian", 1000)))
    assert box_modes.working_bytes < 4e9 < 8e9 < kernel.working_bytes
    assert kernel.advice == "the noise's modes"


@pytest.mark.parametrize(
    ("cells", "given", "paths", "ranks", "engine"),
    [
        (1000, "auto", 1, 1, "assembled"),
        (1000, "auto", 4, 4, "assembled"),
        (1000, "auto", 8, 1, "auto"),
        (1000, "batched", 1, 1, "batched"),
        (64, "auto", 1, 1, "auto"),
    ],
)
def test_a_lone_path_on_a_large_mesh_goes_to_the_assembled_engine(
    cells, given, paths, ranks, engine
):
    space = fs.FiniteElements(unit_box(2, cells), given)
    chosen = space.for_job(allen_cahn(), paths, ranks)
    assert (chosen.engine, chosen.describe()) == (engine, space.describe())
