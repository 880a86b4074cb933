"""SODEs in processes of their own: on several ranks, without DOLFINx, and for a long time."""

import numpy as np
import pytest
from support import mpi
from support.sodes import cubic

import fespde as fs

RUN = {"t_end": 1, "steps": 16, "seed": 1, "times": [0.3]}

SHARED = f"""
import numpy as np
import fespde as fs
from mpi4py import MPI

equation, rank = fs.SODE("x - x**3", "x", "normal(0)"), MPI.COMM_WORLD.rank
found = {{str(paths): fs.solve(equation, paths=paths, **{RUN}).values for paths in (1, 21)}}
increments = np.zeros((6, 4, 1))
increments[4, 2] = 1e6
try:
    fs.solve(fs.SODE("x - x**3", "x", 1), t_end=1, steps=4, paths=6, increments=increments,
             solver=fs.Newton(max_iterations=1))
except fs.SolverError as error:
    found["error"] = str(error)
np.savez(f"{{rank}}.npz", **found)
"""

WITHOUT_FENICSX = """
import sys
for name in ("dolfinx", "ufl", "basix", "ffcx", "petsc4py", "slepc4py", "mpi4py"):
    sys.modules[name] = None  # importing it now raises ImportError
import fespde as fs

print(fs.solve(fs.SODE("t", 0, 0), t_end=1, steps=10, out="sode").values[0, -1, 0])
heat = fs.solve(fs.SPDE(0, 0, "sin(pi*x)"), fs.Spectral([(0, 1)], 4), t_end=1, steps=1)
print(heat.values[0, -1].max())
"""

LONG = """
import resource
import fespde as fs

for steps in (10**4, 10**6):
    solution = fs.solve(fs.SODE("x - x**3", "x", 1), t_end=1, steps=steps, paths=8, times=[1 / 3])
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_every_rank_gets_the_serial_paths_and_the_same_failure(ranks, tmp_path):
    mpi.run("-c", SHARED, ranks=ranks, cwd=tmp_path)
    serial = fs.solve(cubic("compiled", "normal(0)"), paths=21, **RUN).values
    for rank in range(ranks):
        found = np.load(tmp_path / f"{rank}.npz")
        np.testing.assert_array_equal(found["21"], serial)
        np.testing.assert_array_equal(found["1"], serial[:1])
        assert "path 4 failed in step 3" in str(found["error"])
        assert "max_iterations = 1" in str(found["error"])


@pytest.mark.slow
def test_sodes_and_the_spectral_method_need_neither_dolfinx_nor_mpi(tmp_path):
    printed = mpi.run("-c", WITHOUT_FENICSX, cwd=tmp_path).stdout.split()
    assert list(map(float, printed)) == pytest.approx([0.55, 1 / (1 + np.pi**2)])


@pytest.mark.slow
def test_a_million_steps_take_no_more_memory_than_ten_thousand():
    short, long = map(float, mpi.run("-c", LONG).stdout.split())
    assert long - short < 4  # in MB; one double for each step would be 8


def test_the_kernel_gives_the_same_paths_without_this_processors_instructions(monkeypatch):
    equation = cubic("compiled", "100*normal(0)")
    native = fs.solve(equation, paths=21, **RUN).values
    monkeypatch.setenv("FESPDE_CFLAGS", "")
    np.testing.assert_allclose(fs.solve(equation, paths=21, **RUN).values, native, rtol=1e-7)
