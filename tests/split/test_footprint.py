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


@pytest.mark.parametrize("case", [("assembled", 2, 256, 1000, 1), ("batched", 3, 24, 216, 8)])
def test_the_estimate_is_near_the_measured_peak(case):
    measured, estimate = map(int, mpi.run("-c", SCRIPT, *case).stdout.split())
    assert 0.8 * measured < estimate < 2 * measured


def test_a_box_needs_no_memory_for_more_modes_and_other_noise_does():
    space = fs.FiniteElements(unit_box(2, 1000)).for_job(1, 1)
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
    chosen = space.for_job(paths, ranks)
    assert (chosen.engine, chosen.describe()) == (engine, space.describe())
