"""The time loop under `solve`: on any ranks, in any batches, in flat memory."""

import numpy as np
import pytest
from support import jobs, mpi

import fespde as fs


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_a_seed_gives_the_same_paths_on_any_ranks(tmp_path, ranks):
    script = (
        "from support.jobs import *\n"
        "for paths in (1, 2, 7):\n"
        "    solution = ensemble(paths=paths, out=str(paths))\n"
        "    assert_same(solution, fs.load(str(paths)), 0)"
    )
    mpi.run("-c", script, ranks=ranks, cwd=tmp_path)
    for paths in (1, 2, 7):
        shared, alone = fs.load(tmp_path / str(paths)), jobs.ensemble(paths=paths)
        assert shared.summary["ranks"] == ranks
        np.testing.assert_array_equal(shared.values, alone.values)
        jobs.assert_same(shared, alone, 1e-13)


def test_statistics_cover_the_paths_that_are_not_kept():
    whole = jobs.ensemble(paths=50, batch_size=50)
    few = jobs.ensemble(paths=50, batch_size=7, keep_paths=9)
    np.testing.assert_array_equal(few.values, whole.values[:9])
    np.testing.assert_allclose(few.mean, whole.values.mean(axis=0), rtol=1e-13)
    np.testing.assert_allclose(few.variance, whole.values.var(axis=0, ddof=1), atol=1e-13)
    np.testing.assert_allclose(few.observables["square"], whole.values[:, :, 0] ** 2)
