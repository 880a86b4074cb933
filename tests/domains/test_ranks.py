"""Mesh files and computed noise under mpirun."""

import json

import numpy as np
import pytest
from support import mpi
from support.domains import sphere
from support.meshes import EXAMPLES, gmsh_rectangle, write

import fespde as fs

pytestmark = pytest.mark.slow

SCRIPT = """
import json, sys
from pathlib import Path
from mpi4py import MPI
import fespde as fs
from fespde.fem.noise import eigenproblem
from fespde.fem.noise import domain

rank, solves, outcomes = MPI.COMM_WORLD.rank, [], {}
domain.cache_directory = lambda kind: Path("cache")
solver = eigenproblem.lowest_eigenpairs
eigenproblem.lowest_eigenpairs = lambda *given: solves.append(1) or solver(*given)
noises = {"laplacian": fs.LaplacianNoise(3, 2), "kernel": fs.KernelNoise("gaussian", 3, length=2)}
for file in sys.argv[1:]:
    for name, noise in noises.items():
        try:
            equation = fs.SPDE("u - u**3", "u", 1, noise=noise)
            solution = fs.solve(equation, fs.FiniteElements(file), t_end=0.1, steps=2, paths=4)
            outcomes[f"{file} {name}"] = solution.values.tolist()
        except fs.InputError as error:
            outcomes[f"{file} {name}"] = str(error)
Path(f"rank{rank}.json").write_text(json.dumps({"solves": len(solves), **outcomes}))
"""
NOISES = {"laplacian": fs.LaplacianNoise(3, 2), "kernel": fs.KernelNoise("gaussian", 3, length=2)}
FAULTS = {"missing.msh": "does not exist", "cut.msh": "cut short", "flat.vtu": "degenerate"}


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """The folder, and what each of two ranks saw as it went from file to file."""
    folder = tmp_path_factory.mktemp("ranks")
    (folder / "cache").mkdir()
    data = (EXAMPLES / "disc.msh").read_bytes()
    (folder / "cut.msh").write_bytes(data[: len(data) // 2])
    write(folder / "flat.vtu", [[0, 0], [1, 0], [2, 0], [0, 1]], [[0, 1, 2], [0, 1, 3]])
    gmsh_rectangle(folder / "untagged.msh", groups=False)
    write(folder / "sphere.vtu", sphere(3).points, sphere(3).cells)
    mpi.run("-c", SCRIPT, *FAULTS, "untagged.msh", "sphere.vtu", ranks=2, cwd=folder)
    return folder, [json.loads((folder / f"rank{rank}.json").read_text()) for rank in (0, 1)]


@pytest.mark.parametrize("file", FAULTS)
def test_a_bad_file_is_an_error_on_every_rank(job, file):
    for seen in job[1]:
        assert FAULTS[file] in seen[f"{file} laplacian"]


@pytest.mark.parametrize("file", ["untagged.msh", "sphere.vtu"])
@pytest.mark.parametrize("noise", NOISES)
def test_two_ranks_give_the_serial_paths(job, file, noise):
    # On the sphere both noises end within a repeated eigenvalue.
    folder, ranks = job
    equation = fs.SPDE("u - u**3", "u", 1, noise=NOISES[noise])
    serial = fs.solve(equation, fs.FiniteElements(folder / file), t_end=0.1, steps=2, paths=4)
    assert np.ptp(serial.values, axis=0).max() > 0.01
    for seen in ranks:
        assert np.abs(serial.values - seen[f"{file} {noise}"]).max() < 1e-8


def test_one_rank_solves_the_eigenproblem_for_all(job):
    assert sum(seen["solves"] for seen in job[1]) == 1


@pytest.mark.parametrize("first_has_it", [False, True])
def test_an_uncaught_error_ends_the_job_and_is_shown_once(tmp_path, first_has_it):
    script = (
        "import fespde as fs; from fespde.runtime.ranks import is_first_process\n"
        f"file = {str(EXAMPLES / 'interval.msh')!r}\n"
        f"space = fs.FiniteElements(file if {first_has_it} and is_first_process() else 'no.msh')\n"
        "fs.solve(fs.SPDE(0, 0, 0), space, t_end=1, steps=1)"
    )
    result = mpi.run("-c", script, ranks=2, cwd=tmp_path, status=1, timeout=120)
    assert result.stderr.count("InputError: The mesh file 'no.msh' does not exist") == 1
