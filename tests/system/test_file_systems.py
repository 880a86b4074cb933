"""Caches, results and meshes where there are no locks, or where nothing may be written."""

import errno
import os
import shutil
import subprocess
from pathlib import Path

import meshio
import numpy as np
import pytest
from support import mpi
from support.cases import SODE_CASE, fespde
from support.meshes import EXAMPLES

import fespde as fs
from fespde.mesh.files import read_mesh
from fespde.runtime.cache import cached
from fespde.runtime.clock import Clock
from fespde.runtime.library import compiler
from fespde.runtime.locks import file_lock

REFUSING_FLOCK = """
#include <errno.h>
#include <stdlib.h>
int flock(int file, int operation) { errno = atoi(getenv("FLOCK_ERRNO")); return -1; }
"""
JOB = """
import sys
import fespde as fs
from fespde.mesh.files import read_mesh

meshes, out = sys.argv[1:-1], sys.argv[-1]
equation = fs.SPDE("u - u**3", "u", 1, noise=fs.LaplacianNoise(2, 2))
solution = fs.solve(equation, fs.FiniteElements(meshes[0]), t_end=0.1, steps=2, paths=2, out=out)
for name in meshes[1:]:
    assert (read_mesh(name).cells == solution.cells).all(), name
solution.export("fields.xdmf")
solution.export("fields.vtkhdf")
"""
HDF5_MESHES = ["disc.xdmf", "disc.med", "disc.hmf"]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A folder with meshes, a library that makes flock fail, and a result with the cache that
    two ranks have filled without locks."""
    folder = tmp_path_factory.mktemp("site")
    command = [*compiler(), "-shared", "-fPIC", "-x", "c", "-", "-o", folder / "flock.so"]
    subprocess.run(command, input=REFUSING_FLOCK, text=True, check=True)
    disc = read_mesh(EXAMPLES / "disc.msh")
    for name in HDF5_MESHES:
        meshio.write_points_cells(folder / name, disc.points, [("triangle", disc.cells)])
    without_locks(folder, folder, errno.ENOLCK, ranks=2)
    return folder


def without_locks(site, folder, number, ranks=1):
    variables = {"LD_PRELOAD": str(site / "flock.so"), "FLOCK_ERRNO": str(number)}
    variables |= {"FESPDE_CACHE": str(folder / "cache")}
    meshes = [site / name for name in HDF5_MESHES]
    result = mpi.run("-c", JOB, *meshes, "result", ranks=ranks, cwd=folder, **variables)
    assert result.stderr.count("has no locks") == 1


def assert_same_result(folder, site):
    assert fs.load(folder).values == pytest.approx(fs.load(site / "result").values, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS, 524])
def test_a_run_and_its_exports_need_no_locks(site, number, tmp_path):
    """The cache lacks the eigenpairs, and has the lock file of a run that was killed."""
    shutil.copytree(site / "cache", tmp_path / "cache")
    (entry,) = tmp_path.glob("cache/eigenpairs*/*.npz")
    entry.rename(entry.with_name(f".{entry.name}.lock"))
    without_locks(site, tmp_path, number)
    assert entry.exists()
    assert_same_result(tmp_path / "result", site)
    assert len(read_mesh(tmp_path / "fields.xdmf").points) == len(fs.load(site / "result").points)
    assert (tmp_path / "fields.vtkhdf").read_bytes().startswith(b"\x89HDF")


def test_the_wait_for_a_stuck_writer_ends(tmp_path):
    sleeps = []
    clock = Clock(now=lambda: sum(sleeps), sleep=sleeps.append)
    with file_lock(tmp_path / ".entry.lock", 0):
        entry = cached(tmp_path / "entry", lambda draft: draft.write_text("mine"), 5, clock=clock)
    assert 5 <= clock.now() < 5.1
    assert entry.read_text() == "mine"


@pytest.mark.parametrize("name", ["", "in a folder"])
def test_the_first_writer_of_an_entry_wins(tmp_path, name):
    def write(draft, text):
        (draft / name).parent.mkdir(exist_ok=True)
        (draft / name).write_text(text)

    def overtaken(draft):
        cached(tmp_path / "entry", lambda other: write(other, "first"), patience=0)
        write(draft, "second")

    assert (cached(tmp_path / "entry", overtaken) / name).read_text() == "first"
    assert [path.name for path in tmp_path.iterdir()] == ["entry"]


def with_read_only(folder, *arguments, cwd, status=0, **variables):
    """Run Python as one who may not write to `folder`. Root has to give up that right."""
    unprivileged = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
    command = [*(unprivileged if os.getuid() == 0 else []), *mpi.command(*arguments)]
    before = sorted(folder.rglob("*"))
    subprocess.run(["chmod", "-R", "a-w", folder], check=True)
    try:
        environment = mpi.environment(**variables)
        result = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    finally:
        subprocess.run(["chmod", "-R", "u+w", folder], check=True)
    assert result.returncode == status, result.stderr
    assert sorted(folder.rglob("*")) == before
    return result


@pytest.mark.slow
@pytest.mark.parametrize("lacking", [False, True])
def test_a_read_only_cache_serves_and_what_it_lacks_is_made_elsewhere(site, lacking, tmp_path):
    cache = Path(shutil.copytree(site / "cache", tmp_path / "cache"))
    if lacking:
        shutil.rmtree(next(cache.glob("eigenpairs*")))
        shutil.rmtree(next(cache.glob("forms/*")))
        min(cache.glob("kernels/*.so"), key=lambda file: file.stat().st_size).unlink()
    arguments = ("-c", JOB, site / "disc.xdmf", "result")
    result = with_read_only(cache, *arguments, cwd=tmp_path, FESPDE_CACHE=str(cache))
    assert result.stderr.count("Set FESPDE_CACHE") == lacking
    assert_same_result(tmp_path / "result", site)


COMMANDS = """
from fespde.cli import main
for command in ("run", "converge", "estimate"):
    assert main([command, "case.toml", "--out", f"results/{command}"]) == 0
assert main(["run", "case.toml", "--out", "results/run", "--set", "sampling.paths=101"]) == 2
"""


@pytest.mark.slow
def test_a_finished_result_that_is_read_only_is_returned(tmp_path):
    case, results = tmp_path / "case.toml", tmp_path / "results"
    studies = "[study]\nlevels = [2, 4, 8]\n[estimate]\nobservable = 'x'\ntolerance = 0.1\n"
    case.write_text(SODE_CASE + studies)
    reports = [
        fespde(command, case, "--out", results / command).out.splitlines()[:2]
        for command in ("run", "converge", "estimate")
    ]
    (results / "converge" / "errors.tex").unlink()
    result = with_read_only(results, "-c", COMMANDS, cwd=tmp_path)
    assert np.isin(reports, result.stdout.splitlines()).all()
    assert "error: cannot write to the folder results/run" in result.stderr
