"""Confidence intervals for logarithms of means and for slopes between them, by resampling paths."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fespde.runtime.arrays import Floats

CONFIDENCE = 0.95
_RESAMPLES = 999
# More paths than this are resampled in groups, whose sums are independent as the paths are.
_GROUPS = 256
_TINY = np.finfo(float).tiny


class Interval(NamedTuple):
    """An estimate and its 95 % confidence interval. What cannot be estimated is NaN."""

    estimate: float
    """The value as measured."""
    low: float
    """The interval's lower end."""
    high: float
    """Its upper end."""


UNKNOWN = Interval(np.nan, np.nan, np.nan)


def log_mean_intervals(
    samples: Sequence[Floats], weights: Floats, margins: Floats
) -> list[Interval]:
    """For each row w of `weights`, the sum over the levels l of w_l log max_k |E samples_l[k]|.

    A level's samples have shape (paths, k). A path is drawn with all its levels, which keeps their
    correlation, and the maximum is taken anew in each resample. Each row of `margins` has the
    standard errors that are added below and above an interval.
    """
    paths = len(samples[0])
    starts = np.linspace(0, paths, min(paths, _GROUPS) + 1).astype(int)
    counts, sizes = _counts(len(starts) - 1), np.diff(starts)
    drawn, rows = counts @ sizes, np.arange(len(counts))
    totals, means = np.empty((2, len(counts), len(samples)))
    single = all(columns.shape[1] == 1 for columns in samples)
    # A group's influence on a log mean is its share of the total less its share of the paths: a
    # combination of these rows, which are centred so that nothing cancels if paths are alike.
    basis = np.empty((1 if single else len(counts), len(samples) + 1, len(sizes)))
    basis[:, -1] = sizes
    with np.errstate(all="ignore"):
        for level, columns in enumerate(samples):
            sums = np.add.reduceat(columns, starts[:-1], axis=0)
            resampled = counts @ sums
            worst, mean = np.abs(resampled).argmax(axis=1), resampled[0] / paths
            totals[:, level], means[:, level] = resampled[rows, worst], mean[worst]
            basis[:, level] = (sums.T - np.outer(mean, sizes))[worst[: len(basis)]]
        logs = np.log(np.maximum(np.abs(totals), _TINY)) - np.log(drawn)[:, None]
        totals[totals == 0] = 1
        offsets = (means / totals - 1 / drawn[:, None]) @ weights.T
        factors = np.concatenate([weights / totals[:, None], offsets[:, :, None]], axis=2)
        deviations = np.sqrt(np.abs((factors @ _gram(basis, counts) * factors).sum(axis=2)))
    values = logs @ weights.T
    if paths == 1:
        return [Interval(float(value), np.nan, np.nan) for value in values[0]]
    return [_interval(*row) for row in zip(values.T, deviations.T, margins, strict=True)]


def _gram(basis: Floats, counts: Floats) -> Floats:
    """The rows' products, summed over each resample's groups. All may share one basis."""
    if len(basis) > 1:
        return (basis * counts[:, None]) @ basis.mT
    size, products = basis.shape[1], basis[0][:, None] * basis[0]
    return (counts @ products.reshape(size**2, -1).T).reshape(-1, size, size)


def _interval(values: Floats, deviations: Floats, margins: Floats) -> Interval:
    """The studentised interval, widened to hold the percentile one. Entry 0 is the sample's own.

    Percentiles alone fall short for the skewed samples that a p-th power makes. Studentising
    mends that, but needs a standard error, which means nothing once one path carries the mean.
    """
    estimate, tail = values[0], round((1 - CONFIDENCE) / 2 * (_RESAMPLES + 1)) - 1
    # A resample of next to no spread would stretch the interval without making it cover better.
    least = max(deviations[0] / 4, 1e-12)
    pivots = (values[1:] - estimate) / np.maximum(deviations[1:], least)
    studentised = estimate - deviations[0] * np.sort(pivots)[[tail, -tail - 1]]
    ends = [estimate, *studentised, *np.sort(values[1:])[[tail, -tail - 1]]]
    below, above = margins * deviations[0]
    return Interval(float(estimate), float(min(ends) - below), float(max(ends) + above))


@lru_cache(maxsize=1)
def _counts(groups: int) -> Floats:
    """How often each group is drawn in each resample, after one row for the sample itself."""
    drawn = np.random.default_rng(0).multinomial(groups, np.full(groups, 1 / groups), _RESAMPLES)
    return np.vstack([np.ones(groups), drawn])
