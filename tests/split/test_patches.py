"""On a split mesh no rank has the whole of it, and every rank can read the whole result."""

import pickle

import numpy as np
import psutil
import pytest
from support import jobs, mpi, patches
from support.splitting import allen_cahn, elements_with, run, unit_box

import fespde as fs
from fespde.runtime import mapped
from fespde.runtime.ranks import Ranks


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """Four ranks cut a square along both axes."""
    folder = tmp_path_factory.mktemp("patches")
    patches.write_xdmf(folder)
    mpi.run("-m", patches.__name__, 4, ranks=4, cwd=folder)
    return folder, pickle.loads((folder / "seen.pickle").read_bytes())


@pytest.mark.slow
@pytest.mark.parametrize("case", patches.CASES, ids=lambda case: case.__name__)
def test_one_rank_alone_reads_the_batched_engines_result(job, case, monkeypatch):
    monkeypatch.chdir(job[0])
    (found, summary), (expected, serial) = job[1][case.__name__], patches.outcome(case(1))
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)
    assert summary["case"]["space"] == serial["case"]["space"]
    assert summary["solver"]["ranks_per_path"] == 4


@pytest.mark.slow
def test_one_rank_carries_on_what_four_began(job):
    case = {"paths": 4, "frames": 2, "steps": 4}
    with jobs.watched_steps() as taken:
        solution = run(allen_cahn(), patches.space(1), **case, out=job[0] / "stopped")
    assert jobs.work(taken) == 4 * 4 - 6
    jobs.assert_same(solution, run(allen_cahn(), patches.space(1), **case), 1e-8)
    for folder in ("carried", "alone"):
        jobs.assert_same(fs.load(job[0] / folder), solution, 1e-8)


@pytest.mark.slow
def test_an_xdmf_file_that_needs_cleaning_gives_the_same_mesh_as_in_serial(job):
    assert job[1]["untidy"] == fs.FiniteElements(job[0] / "untidy.xdmf").describe()


@pytest.mark.slow
@pytest.mark.kernels
@pytest.mark.parametrize(
    ("cells", "boundary"),
    [
        ((64, 64), "dirichlet"),
        ((65, 47), "neumann"),
        ((300, 11), "dirichlet"),
        ((45, 51), {"left": "periodic", "right": "periodic", "rest": "dirichlet"}),
    ],
)
def test_multigrid_on_a_box_takes_few_iterations_whatever_its_cells(cells, boundary):
    equation, box = allen_cahn(boundary=boundary), unit_box(2, cells)
    found = run(equation, patches.AS_IF_LARGE(box, "assembled"), t_end=0.039, steps=1)
    solver = found.summary["solver"]
    assert solver["linear_solver"] == "cg + mg"
    assert solver["linear_iterations_per_step"] < 7 * solver["newton_iterations_per_step"]
    jobs.assert_same(found, run(equation, fs.FiniteElements(box), t_end=0.039, steps=1), 1e-8)


def test_without_hypre_the_algebraic_multigrid_is_petscs_own():
    space, case = fs.FiniteElements(unit_box(2, 56), "assembled"), {"t_end": 0.036, "steps": 1}
    found = run(allen_cahn(), elements_with(use_hypre=False)(space.mesh, "assembled"), **case)
    assert found.summary["solver"]["linear_solver"] == "cg + gamg"
    jobs.assert_same(found, run(allen_cahn(), space, **case), 1e-8)


def resident():
    return psutil.Process().memory_info().rss


def test_a_mapped_array_takes_memory_only_while_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    source = np.broadcast_to(np.arange(2000.0), (8000, 2000))
    before, array = resident(), mapped.from_first(Ranks(), source.shape, float, source)
    assert sum(run.sum() for _, run in mapped.runs(array)) == source.sum()
    assert resident() - before < source.nbytes / 4
    assert not [*tmp_path.iterdir()]
    mapped.hand_over(array)
    array[0] = -1
    mapped.release(array)
    assert array[0, 0] == -1


def test_without_a_temporary_folder_it_is_plain_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "missing"))
    source = np.arange(2.0**18)
    np.testing.assert_array_equal(mapped.from_first(Ranks(), source.shape, float, source), source)
