"""A mesh split under mpirun gives the paths of the batched engine in serial."""

import pickle
from functools import cache

import numpy as np
import pytest
from support import jobs, mpi, splitting

import fespde as fs

# By the ranks of the job and those of one path.
RESULTS = {
    (2, 2): [
        *("square", "cube", "mesh_file", "noise_at_quadrature", "noise_without_a_matrix"),
        *("multigrid", "large_start", "blow_up", "study", "expectation", "resumed"),
        *("integrals", "varying_weights"),
    ],
    (3, 3): ["cube", "fewer_cells_than_ranks", "integrals"],
    (4, 2): ["square", "study", "resumed"],
}
FAILURES = {
    "too_few_iterations": (fs.SolverError, "limit of 1 iteration"),
    "undefined_on_one_side": (fs.SolverError, "path 0 failed in step 1 .* not finite"),
    "undefined_initial_data": (fs.InputError, "initial"),
    "random_diffusivity_negative_on_one_side": (fs.InputError, "on path 0, where k = 0.7"),
    "unknown_preconditioner": (fs.InputError, "PETSc refuses"),
    "no_compiler_on_one_rank": (fs.FespdeError, "no C compiler"),
    "indivisible": (fs.InputError, "does not divide the [24] rank"),
}
FAILING = [(2, 2), (4, 2)]


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """What each rank saw. The failures come first, so the results show that they did no harm."""

    @cache
    def outcomes(ranks, team):
        folder = tmp_path_factory.mktemp("split")
        names = [*(FAILURES if (ranks, team) in FAILING else []), *RESULTS[ranks, team]]
        mpi.run("-m", splitting.__name__, team, *names, ranks=ranks, cwd=folder)
        return [pickle.loads((folder / f"rank{rank}.pickle").read_bytes()) for rank in range(ranks)]

    return outcomes


@cache
def serial(name):
    return jobs.numbers(getattr(splitting, name)(1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "team", "name"), [(*key, name) for key in RESULTS for name in RESULTS[key]]
)
def test_every_rank_has_the_serial_result(job, ranks, team, name):
    for seen in job(ranks, team):
        np.testing.assert_allclose(seen[name][0], serial(name), rtol=1e-8, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "team"), FAILING)
@pytest.mark.parametrize("name", FAILURES)
def test_a_failure_is_raised_on_every_rank(job, ranks, team, name):
    kind, text = FAILURES[name]
    for seen in job(ranks, team):
        with pytest.raises(kind, match=text):
            raise seen[name]


@pytest.mark.slow
def test_the_summary_tells_how_the_work_was_shared(job):
    summary = job(4, 2)[0]["square"][1]
    assert (summary["ranks"], summary["solver"]["ranks_per_path"]) == (4, 2)
    assert summary["solver"]["engine"] == "assembled"
    assert (
        job(2, 2)[0]["multigrid"][1]["solver"]["linear_solver"] == splitting.algebraic_multigrid()
    )


@pytest.mark.slow
def test_a_rank_that_dies_within_a_step_ends_the_job():
    script = (
        "import os; from support import jobs, splitting\n"
        "os.environ['FESPDE_PATIENCE_SECONDS'] = '0.2'\n"
        "with jobs.watched_steps(lambda: 1 / (1 - splitting.Ranks.of().rank)): splitting.square(2)"
    )
    result = mpi.run("-c", script, ranks=2, status=None, timeout=120)
    assert result.returncode != 0
    assert "ZeroDivisionError" in result.stderr


@pytest.mark.parametrize(
    ("cells", "engine", "paths", "ranks", "team"),
    [
        (1000, "auto", 8, 8, 1),
        (1000, "auto", 1, 8, 8),
        (1000, "auto", 2, 16, 8),
        (1000, "batched", 1, 8, 1),
        (512, "auto", 1, 2, 2),
        (512, "auto", 1, 4, 4),
        (32, "auto", 1, 8, 1),
    ],
)
def test_only_a_large_mesh_with_few_paths_is_split(cells, engine, paths, ranks, team):
    space = fs.FiniteElements(splitting.unit_box(2, cells), engine)
    assert space.team_size(splitting.allen_cahn(), paths, ranks) == team


def test_a_form_with_interior_facets_is_split_only_on_request():
    in_cells = fs.WeakForm(lambda u, v, dx: -u * v * dx, None, 1)
    on_facets = fs.WeakForm(lambda u, v, dS: -u("+") * v("+") * dS, None, 1)
    box = splitting.unit_box(2, 1000)
    space = fs.FiniteElements(box)
    assert [space.team_size(each, 1, 8) for each in (in_cells, on_facets)] == [8, 1]
    assert space.for_job(on_facets, 1, 8).ranks_per_path == 1
    assert fs.FiniteElements(box, ranks_per_path=8).team_size(on_facets, 1, 8) == 8
