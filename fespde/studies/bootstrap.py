"""Confidence intervals for logarithms of means and for slopes between them, by resampling paths."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fespde.arrays import Floats

CONFIDENCE = 0.95
_RESAMPLES = 999
# More paths than this are resampled in groups, whose sums are independent as the paths are.
_GROUPS = 256
_TINY = np.finfo(float).tiny


class Interval(NamedTuple):
    """An estimate and its 95 % confidence interval. What cannot be estimated is NaN."""

    estimate: float
    low: float
    high: float


UNKNOWN = Interval(np.nan, np.nan, np.nan)


def log_mean_intervals(samples: Sequence[Floats], weights: Floats) -> list[Interval]:
    """For each row w of `weights`, the sum over the levels l of w_l log max_k |E samples_l[k]|.

    A level's samples have shape (paths, k). A path is drawn with all its levels, which keeps their
    correlation, and the maximum is taken anew in each resample.
    """
    paths = len(samples[0])
    starts = np.linspace(0, paths, min(paths, _GROUPS) + 1).astype(int)
    counts, sizes = _counts(len(starts) - 1), np.diff(starts)
    drawn, roots = counts @ sizes, np.sqrt(counts)
    shares = roots * sizes / drawn[:, None]
    logs = np.empty((len(counts), len(samples)))
    influence = np.empty((len(counts), len(samples), len(sizes)))
    with np.errstate(all="ignore"):
        for level, columns in enumerate(samples):
            sums = np.add.reduceat(columns, starts[:-1], axis=0)
            totals = counts @ sums
            worst = np.abs(totals).argmax(axis=1)
            total = totals[np.arange(len(counts)), worst]
            logs[:, level] = np.log(np.maximum(np.abs(total), _TINY)) - np.log(drawn)
            own = influence[:, level]
            np.multiply(sums.T[worst], roots, out=own)
            own /= np.where(total == 0, 1, total)[:, None]
            own -= shares
        covariance = influence @ influence.transpose(0, 2, 1)
        deviations = np.sqrt(np.abs(((weights @ covariance) * weights).sum(axis=2)))
    values = logs @ weights.T
    if paths == 1:
        return [Interval(float(value), np.nan, np.nan) for value in values[0]]
    return [_interval(*pair) for pair in zip(values.T, deviations.T, strict=True)]


def _interval(values: Floats, deviations: Floats) -> Interval:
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
    return Interval(float(estimate), float(min(ends)), float(max(ends)))


@lru_cache(maxsize=1)
def _counts(groups: int) -> Floats:
    """How often each group is drawn in each resample, after one row for the sample itself."""
    drawn = np.random.default_rng(0).multinomial(groups, np.full(groups, 1 / groups), _RESAMPLES)
    return np.vstack([np.ones(groups), drawn])
