"""An environment's Python and mpirun work by their paths alone."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import mpi

BIN = Path(sys.executable).parent
SCRIPT = """
import os, sys
os.environ["PATH"] = sys.argv[1]  # undoes what `make setup` has added for users' own forms
import fespde as fs

equation = fs.SPDE("-u", 0, 1, boundary="neumann")
solution = fs.solve(equation, fs.FiniteElements(fs.box([(0, 1)], 2)), t_end=1, steps=1, paths=2)
if fs.is_first_process():
    print(solution.values[1, -1, 0], solution.summary["ranks"])
"""


@pytest.mark.slow
def test_forms_and_kernels_compile_on_two_ranks(tmp_path):
    """A conda environment has its own compiler, so there the PATH gets none."""
    path = str(tmp_path) if (BIN / "cc").exists() else os.defpath
    variables = mpi.LAUNCHER_SETTINGS | {"PATH": os.defpath, "HOME": str(tmp_path)}
    command = [BIN / "mpirun", "-n", "2", sys.executable, "-c", SCRIPT, path]
    result = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    assert [*map(float, result.stdout.split())] == pytest.approx([0.5, 2])
