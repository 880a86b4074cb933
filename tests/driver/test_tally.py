"""Sharing out paths, and adding up what they leave behind."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from fespde.results.moments import SampleMoments
from fespde.run.tally import Tally, batches, missing, share


@settings(derandomize=True, deadline=None, database=None)
@given(st.sets(st.integers(0, 40)), st.integers(1, 7), st.integers(1, 5))
def test_each_missing_path_is_in_one_batch_of_one_team(present, teams, size):
    gaps = missing(range(5, 35), [range(path, path + 1) for path in present])
    shares = [list(batches(share(gaps, n, teams), size)) for n in range(teams)]
    paths = [[path for batch in share for path in batch] for share in shares]
    assert [path for own in paths for path in own] == sorted(set(range(5, 35)) - present)
    assert max(map(len, paths)) - min(map(len, paths)) <= 1
    assert all(1 <= len(batch) <= size for share in shares for batch in share)


@pytest.mark.parametrize("offset", [0, 1e8])
def test_merged_moments_are_those_of_all_samples(offset):
    samples = np.random.default_rng(0).lognormal(size=(1000, 2)) + offset
    parts = np.split(samples, [1, 2, 300, 301, 900])
    moments = reduce(SampleMoments.merged, (SampleMoments.of(part, higher=True) for part in parts))
    np.testing.assert_allclose(moments.mean, samples.mean(axis=0), rtol=1e-14)
    np.testing.assert_allclose(moments.variance, samples.var(axis=0, ddof=1), rtol=1e-7)
    np.testing.assert_allclose(moments.kurtosis, stats.kurtosis(samples, fisher=False), rtol=1e-6)


def test_a_sample_that_is_not_finite_shows_in_the_mean():
    moments = SampleMoments.of(np.ones(3)).merged(SampleMoments.of(np.array([1, np.inf])))
    assert not np.isfinite(moments.mean)


def test_rows_come_out_in_the_order_of_their_paths():
    total = Tally()
    for paths in (range(7, 9), range(2), range(4, 7), range(2, 4)):
        rows = {"number": {paths.start: np.array(paths, float)}}
        total.absorb(Tally([paths], rows, totals={"n": len(paths)}, peaks={"top": paths.stop}))
        assert total.stacked("number").tolist() == [path for span in total.spans for path in span]
    assert (total.spans, total.totals, total.peaks) == ([range(9)], {"n": 9}, {"top": 9})
