"""Finite elements in real processes: ranks, memory, interrupted compilers, other processors."""

import os
import pickle
import signal
import subprocess
import time

import numpy as np
import pytest
from support import mpi

pytestmark = pytest.mark.slow

ENSEMBLES = """
import pickle, sys
import fespde as fs
from fespde.runtime.ranks import Ranks

equation = fs.SPDE("25*(u - u**3)", "u", "normal()*sin(pi*x)", fs.LaplacianNoise(10, 2.1))
space, results = fs.FiniteElements(fs.box([(0, 1)] * 2, 10)), {}
options = dict(t_end=0.04, steps=8, seed=9, observables={"mass": "u**2"}, frames=2)
for paths in (2, 21):
    found = fs.solve(equation, space, paths=paths, **options)
    results[paths] = found.values, found.mean, found.variance, found.observables["mass"]
try:
    fs.solve(equation, space, paths=3, solver=fs.Newton(max_iterations=1), **options)
except fs.SolverError as error:
    results["failure"] = str(error)
with open(f"{sys.argv[1]}/{Ranks.of().rank}", "wb") as file:
    pickle.dump(results, file)
"""


def ensembles(folder, ranks=1, **variables):
    mpi.run("-c", ENSEMBLES, folder, ranks=ranks, **variables)
    return [pickle.loads((folder / str(rank)).read_bytes()) for rank in range(ranks)]


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return ensembles(tmp_path_factory.mktemp("serial"))[0]


def assert_same(results, serial, tolerance):
    for paths in (2, 21):
        for found, expected in zip(results[paths], serial[paths], strict=True):
            np.testing.assert_allclose(found, expected, 0, tolerance)


@pytest.mark.parametrize("ranks", [2, 3])
def test_one_seed_gives_the_same_paths_and_failure_on_any_ranks(serial, ranks, tmp_path):
    for results in ensembles(tmp_path, ranks):
        assert_same(results, serial, 1e-11)
        assert "failed in step 1 " in results["failure"]
        assert "limit of 1 iteration" in results["failure"]


@pytest.mark.parametrize("flags", ["-march=x86-64", "-march=x86-64-v3"])
def test_a_generic_instruction_set_gives_the_same_paths(serial, flags, tmp_path):
    assert_same(ensembles(tmp_path, FESPDE_CFLAGS=flags)[0], serial, 1e-9)


@pytest.mark.parametrize("victim", ["forms", "kernels"])
def test_a_killed_compilation_does_not_stop_the_next_run(victim, tmp_path):
    """The compiler is a script that waits at its first form or kernel, where the job is killed."""
    marker, compiler, cache = tmp_path / "waiting", tmp_path / "cc", tmp_path / "cache"
    compiler.write_text(
        f'#!/bin/sh\ncase "$PWD $*" in *{victim}*)\n'
        f"[ -e {marker} ] || {{ touch {marker}; sleep 60; }}\nesac\n"
        'exec cc "$@"\n'
    )
    compiler.chmod(0o755)
    script = (
        "import fespde as fs\n"
        "equation = fs.SPDE('-u', 0, 1, boundary='neumann')\n"
        "space = fs.FiniteElements(fs.box([(0, 1)], 2))\n"
        "print(fs.solve(equation, space, t_end=1, steps=1).values[0, -1, 0])"
    )
    variables = {"CC": str(compiler), "FESPDE_CACHE": str(cache)}
    job = subprocess.Popen(
        mpi.command("-c", script), env=mpi.environment(**variables), start_new_session=True
    )
    while not marker.exists():
        assert job.poll() is None
        time.sleep(0.05)
    os.killpg(job.pid, signal.SIGKILL)
    job.wait()
    assert float(mpi.run("-c", script, **variables).stdout) == pytest.approx(0.5)


LOOP = """
import psutil
import fespde as fs

equation = fs.SPDE("25*(u - u**3)", "u", "sin(pi*x)", fs.LaplacianNoise(10, 1.6))
space = fs.FiniteElements(fs.box([(0, 1)], 32))
def used():
    return psutil.Process().memory_info().rss / 2**20

sizes = []
for count in (6, 30):
    for seed in range(count):  # each batch has a SNES of its own: 50 a rank and call
        fs.solve(equation, space, t_end=0.001, steps=1, paths=100, batch_size=1, seed=seed)
    sizes.append(used())
assert sizes[1] - sizes[0] < 3, sizes
"""


def test_three_thousand_solvers_on_two_ranks_take_flat_memory():
    assert mpi.run("-c", LOOP, ranks=2).stderr == ""


MANY_PATHS = """
import fespde as fs

equation = fs.SPDE("25*(u - u**3)", "u", "sin(pi*x)", fs.LaplacianNoise(10, 1.6))
space = fs.FiniteElements(fs.box([(0, 1)], 1024))
for paths in (200, 20_000):
    fs.solve(equation, space, t_end=0.001, steps=1, paths=paths, keep_paths=1)
    print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024)
"""


def test_memory_does_not_grow_with_paths_times_nodes():
    few, many = map(float, mpi.run("-c", MANY_PATHS).stdout.split())
    assert many - few < 20  # MB; all the fields would take 330


SOME_RANKS = """
from mpi4py import MPI
import fespde as fs

world = MPI.COMM_WORLD
group = world.Split(world.rank > 0)
if world.rank > 0:
    equation = fs.SPDE("u**2", 0, 0.09, boundary="neumann")
    space = fs.FiniteElements(fs.box([(0, 1)] * 2, 4), ranks_per_path=2)
    value = fs.solve(equation, space, t_end=1, steps=1, comm=group).values[0, -1, 0]
    print(f"{value}\\n", end="", flush=True)  # in one write, or the ranks' digits run together
    fs.solve(fs.SODE("-x**3", 0, 10), t_end=20, steps=20, scheme="explicit_euler", comm=group)
world.barrier()
"""


def test_some_ranks_solve_and_warn_while_the_first_waits():
    result = mpi.run("-c", SOME_RANKS, ranks=3, timeout=120)
    assert [*map(float, result.stdout.split())] == pytest.approx([0.1, 0.1])
    assert result.stderr.count("paths blew up") == 1
