"""Errors and their orders with confidence intervals, from the errors of single paths.

The intervals come from resampling the paths. They are widened for the part of a moment's tail that
the paths have not shown, and for the error that an inexact reference hides.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import lru_cache, partial
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fespde.results.moments import mean_and_error
from fespde.runtime.arrays import Bools, Floats, Ints

CONFIDENCE = 0.95
_RESAMPLES = 999
# More paths than this are resampled in groups, whose sums are independent as the paths are.
_GROUPS = 256
_TINY = np.finfo(float).tiny
FEW_PATHS, MANY_PATHS = 20, 200
_HEAVY = 0.85
"""From this tail index on, more than `FEW_PATHS` paths must carry a moment."""
_LEAST_MARGIN = 0.3
_SAFETY = 1.25
"""This factor allows for errors that do not follow a single power of the level."""
_LEAST_ORDER, _LEAST_WEAK_ORDER = 0.2, 0.5
_MOST_ORDER = 2


class Interval(NamedTuple):
    """An estimate and its 95 % confidence interval. What cannot be estimated is NaN."""

    estimate: float
    """The value as measured."""
    low: float
    """The interval's lower end."""
    high: float
    """The interval's upper end."""


UNKNOWN = Interval(np.nan, np.nan, np.nan)


def _log_mean_intervals(
    samples: Sequence[Floats], weights: Floats, margins: Floats
) -> list[Interval]:
    """An interval for Σ_l w_l log max_k |E samples_l[k]|, for each row w of `weights`.

    The samples of level l have shape (paths, k). A path is drawn with all its levels, which keeps
    their correlation, and the maximum is taken anew in each resample. Each row of `margins` has the
    numbers of standard errors that are added below and above its interval.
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
    """The Gram matrix of the basis in each resample, whose groups are weighted by `counts`.

    `basis` has an entry for each resample, or a single one that all share.
    """
    if len(basis) > 1:
        return (basis * counts[:, None]) @ basis.mT
    size, products = basis.shape[1], basis[0][:, None] * basis[0]
    return (counts @ products.reshape(size**2, -1).T).reshape(-1, size, size)


def _interval(values: Floats, deviations: Floats, margins: Floats) -> Interval:
    """The studentised bootstrap interval, widened to hold the percentile interval.

    Entry 0 of `values` and `deviations` is that of the sample, and the others are the resamples'.
    Percentiles alone fall short for the skewed samples that a p-th power makes. Studentising mends
    that, but needs a standard error, which means nothing once one path carries the mean.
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


def effective_paths(values: Floats) -> float:
    """Kish's effective sample size (Σ x)² / Σ x², for values x that are not negative."""
    largest = values.max()
    if not 0 < largest < math.inf:
        return 0.0
    shares = values / largest
    return float(shares.sum() ** 2 / (shares**2).sum())


def tail_index(values: Floats) -> float:
    """Hill's estimate of k in P(X > x) ∝ x^(−1/k), from the largest 3√n values.

    From k = 1 on, X has no mean.
    """
    count = int(min(len(values) // 4, 3 * math.sqrt(len(values))))
    top = np.partition(values, -count - 1)[-count - 1 :]
    if not count or top.max() == 0:
        return 0.0
    return float(np.mean(np.log(top[1:]) - np.log(top[0]))) if top[0] > 0 else math.inf


@dataclass(frozen=True)
class Tail:
    """How heavy the tail is of the worst among some levels' samples.

    Resampling knows only the paths that were drawn. A sample that lacks the rare large ones has
    both too small a mean and too narrow an interval, and its count of effective paths looks all the
    better. The tail index is steadier, as it comes from many of the largest values. The constants
    here were chosen by simulation, and benchmarks/coverage.py measures what they give.
    """

    index: float
    effective_paths: float
    power: float
    """The samples are the errors to this power, which magnifies what the tail hides."""

    @staticmethod
    def of(samples: Sequence[Floats], power: float = 1) -> "Tail":
        """The heaviest index and the fewest effective paths among the levels' samples."""
        return Tail(
            max(map(tail_index, samples), default=0.0),
            min(map(effective_paths, samples), default=math.inf),
            power,
        )

    @property
    def unresolved(self) -> bool:
        """Whether the tail is so heavy that no interval can be trusted.

        Many effective paths show that a tail ends, whatever its index.
        """
        needed = FEW_PATHS * math.exp(10 * min(max(self.index - _HEAVY, 0), 1))
        return self.effective_paths < min(needed, MANY_PATHS)

    @property
    def mean_margins(self) -> tuple[float, float]:
        """The standard errors to add below and above a mean's interval. Unseen paths raise it."""
        return _LEAST_MARGIN, _LEAST_MARGIN + (1 + min(self.power, 4) ** 2) * self._weight

    @property
    def slope_margins(self) -> tuple[float, float]:
        """The standard errors to add below and above a slope's interval, which are equal."""
        return (_LEAST_MARGIN + 0.75 * min(self.power, 4) * self._weight,) * 2

    @property
    def _weight(self) -> float:
        return min(self.index, 1.1) ** 3 * min(1, math.sqrt(100 / self.effective_paths))


class Norm(StrEnum):
    """How the error e of a level is measured over times and paths."""

    E_MAX = "e_max"
    MAX_E = "max_e"
    FINAL = "final"
    H1 = "h1"
    SUP = "sup"

    @property
    def formula(self) -> str:
        """The norm's definition in plain text."""
        return {
            Norm.E_MAX: "(E max_k |e_k|^p)^(1/p)",
            Norm.MAX_E: "max_k (E |e_k|^p)^(1/p)",
            Norm.FINAL: "(E |e(T)|^p)^(1/p)",
            Norm.H1: "max_k (E |e_k|_H1^p)^(1/p)",
            Norm.SUP: "(E sup_t |e(t)|^p)^(1/p)",
        }[self]

    @property
    def latex(self) -> str:
        """The norm's definition, in mathematics that both LaTeX and matplotlib can set."""
        return {
            Norm.E_MAX: r"(\mathrm{E}\,\max_k \Vert e_k\Vert^p)^{1/p}",
            Norm.MAX_E: r"\max_k\,(\mathrm{E}\,\Vert e_k\Vert^p)^{1/p}",
            Norm.FINAL: r"(\mathrm{E}\,\Vert e(T)\Vert^p)^{1/p}",
            Norm.H1: r"\max_k\,(\mathrm{E}\,\Vert e_k\Vert_{H^1}^p)^{1/p}",
            Norm.SUP: r"(\mathrm{E}\,\sup_t \Vert e(t)\Vert^p)^{1/p}",
        }[self]


@dataclass(frozen=True, eq=False)
class Rate:
    """One error at each level, and the order at which it falls: error ∝ level^(−order)."""

    levels: Ints
    """Steps, cells or modes, from coarse to fine."""
    errors: Floats
    """The error at each level, which is infinite if a path blew up. Weak errors have a sign."""
    low: Floats
    """The lower ends of the errors' 95 % intervals."""
    high: Floats
    """The upper ends of those intervals."""
    fitted: Bools
    """The levels that the order is fitted to: those whose error can be told from zero."""
    order: Interval
    """The least-squares slope over the fitted levels."""
    slopes: tuple[Interval, ...]
    """The order between each level and the one before."""
    departures: tuple[Interval, ...]
    """Each slope less the order."""
    effective_paths: Floats
    """How many equal shares would be as concentrated as the paths' shares in each level's mean."""
    marked: bool
    """Whether rare paths carry the mean, so that the intervals may be too narrow."""

    def describe(self) -> dict[str, object]:
        """The rate as plain data, for the summary."""
        return {
            "errors": self.errors.tolist(),
            "low": self.low.tolist(),
            "high": self.high.tolist(),
            "fitted": self.fitted.tolist(),
            "order": self.order._asdict(),
            "slopes": [slope._asdict() for slope in self.slopes],
            "effective_paths": self.effective_paths.tolist(),
            "marked": self.marked,
        }


def strong_rate(levels: Sequence[int], samples: Sequence[Floats], p: float, floor: float) -> Rate:
    """The rate of the errors max_k (E samples[k]^p)^(1/p).

    A level's samples have shape (paths, k), and none is negative. Errors of `floor` or less are
    left out of the fit.
    """
    scales = np.array([columns.max() for columns in samples])
    scales[np.isnan(scales)] = np.inf
    sound = np.isfinite(scales) & (scales > 0)
    # With the largest sample scaled to 1, no power can overflow.
    powers = [
        (columns / scale) ** p if usable else np.ones((len(columns), 1))
        for columns, scale, usable in zip(samples, scales, sound, strict=True)
    ]
    worst = [columns[:, columns.mean(axis=0).argmax()] for columns in powers]
    errors = scales * np.array([column.mean() for column in worst]) ** (1 / p)
    fitted = sound & (errors > floor)
    tail = Tail.of(list(compress(worst, fitted)), p)
    logs, orders = _fit(levels, powers, fitted, np.log(np.where(sound, scales, 1)), 1 / p, tail)
    with np.errstate(over="ignore"):
        low, high = np.where(sound, np.exp(logs[:, 1:].T), errors)
    effective = np.array([effective_paths(column) for column in worst])
    return Rate(np.array(levels), errors, low, high, fitted, *orders, effective, tail.unresolved)


def weak_rate(levels: Sequence[int], differences: Sequence[Floats], floor: float) -> Rate:
    """The rate of the errors |E differences|. A level's differences have shape (paths,)."""
    from scipy.special import stdtrit

    paths = len(differences[0])
    means, errors = mean_and_error(np.transpose(differences))
    half_width = errors * stdtrit(paths - 1, (1 + CONFIDENCE) / 2)
    means[~np.isfinite(means)] = np.inf
    fitted = np.isfinite(means) & (np.abs(means) > np.fmax(half_width, floor))
    if fitted.any():
        # No power law holds across a change of sign, so only the levels after the last one count.
        opposed = fitted & (np.sign(means) != np.sign(means[fitted][-1]))
        fitted[: np.flatnonzero(opposed).max(initial=-1) + 1] = False
    columns = [
        (level / np.abs(level).max() if usable else np.ones(paths))[:, None]
        for level, usable in zip(differences, fitted, strict=True)
    ]
    scales = np.where(fitted, np.abs(differences).max(axis=1), 1)
    _, orders = _fit(levels, columns, fitted, np.log(scales), 1.0, Tail.of([]))
    effective = np.array([effective_paths(np.abs(level)) for level in differences])
    # This happens if the observable is a rare event, so that the levels differ on few paths.
    marked = bool(np.any(effective[np.isfinite(means)] < FEW_PATHS / 2))
    low, high = means - half_width, means + half_width
    return Rate(np.array(levels), means, low, high, fitted, *orders, effective, marked)


def _order_weights(levels: ArrayLike, fitted: Bools) -> Floats:
    """The weights that turn the errors' logarithms into their least-squares order.

    They are all 0 if no order can be fitted.
    """
    logs = np.log(np.asarray(levels, dtype=float))
    if not fitted.any() or np.ptp(logs[fitted]) == 0:
        return np.zeros(len(logs))
    centred = np.where(fitted, logs - logs[fitted].mean(), 0)
    return -centred / (centred @ centred)


def _fit(
    levels: Sequence[int],
    samples: Sequence[Floats],
    fitted: Bools,
    offsets: Floats,
    factor: float,
    tail: Tail,
) -> tuple[Floats, tuple[Interval, tuple[Interval, ...], tuple[Interval, ...]]]:
    """Intervals for each level's offset + factor·log(mean), and for the orders between them.

    The second part of the result has the order, the slopes and the departures of a `Rate`.
    """
    count, logs = len(levels), np.log(np.array(levels, dtype=float))
    order, enough = _order_weights(levels, fitted), fitted.sum() > 1
    slopes = -np.diff(np.eye(count), axis=0) / np.diff(logs)[:, None]
    weights = np.vstack([np.eye(count), order, slopes, slopes - order])
    margins = np.repeat([tail.mean_margins, tail.slope_margins], [count, 2 * count - 1], axis=0)
    intervals = np.array(_log_mean_intervals(samples, weights, margins))
    table = factor * intervals + (weights @ offsets)[:, None]
    pairs = fitted[1:] & fitted[:-1]
    found = [
        Interval(*row.tolist()) if known else UNKNOWN
        for row, known in zip(table[count:], [enough, *pairs, *pairs], strict=True)
    ]
    return table[:count], (found[0], tuple(found[1:count]), tuple(found[count:]))


@dataclass(frozen=True, eq=False)
class RefinedAxis:
    """One way in which the reference is finer than the levels: time, space or the noise's modes.

    Let the reference be R times finer than a level, and the order be r. If the reference's error is
    orthogonal to the difference, as a martingale's or a projection's is, the difference is the
    level's error times √(1 − R^(−2r)). If it is parallel, as the error in a smooth term of order r
    is, the factor is 1 − R^(−r). The truth lies between the two corrections. In space and in the
    noise it may be none, since a reference can hold all that there is to resolve.

    That holds for the reference's scheme and those like it. A scheme of another order has errors of
    another size, so `with_reference_error` bounds the effect by the triangle inequality.
    """

    levels: Floats
    reference: float
    smooth_order: float
    """The order of the error in a smooth solution. A lower order comes from roughness."""
    never_exact: bool = False
    """Whether the reference is sure to have an error along this axis."""

    def hidden(self, rate: Rate, weak: bool) -> Floats:
        """The least and the most by which each error's logarithm falls short, shape (2, levels)."""
        ratios, hidden = self.levels / self.reference, np.zeros(len(self.levels))
        weights = _order_weights(self.levels, rate.fitted)
        logs = np.log(np.abs(np.where(rate.fitted, rate.errors, 1)))
        # The order is itself raised by what is hidden.
        for _ in range(4):
            order = weights @ (logs + hidden) if weights.any() else self.smooth_order / 2
            order = max(order, _LEAST_WEAK_ORDER if weak else _LEAST_ORDER)
            smooth = order if weak else max(order, self.smooth_order)
            parallel = order / smooth * np.log1p(-(ratios**smooth))
            both = -np.array([parallel, np.log1p(-(ratios ** (2 * order))) / 2])
            hidden = both.max(axis=0)
        least = both.min(axis=0) * (self.never_exact and not weak)
        return np.array([least / _SAFETY, hidden * _SAFETY])


def with_hidden_error(rate: Rate, axes: list[RefinedAxis], weak: bool, same_scheme: bool) -> Rate:
    """The rate with intervals that hold the errors against the exact solution.

    The estimates stay as they are. A reference by another scheme may err to the other side, and so
    add to a level's error.
    """
    if not axes:
        return rate
    least, most = np.max([axis.hidden(rate, weak) for axis in axes], axis=0)
    extremes = np.array([least if same_scheme else -most, most])
    factors = np.exp(extremes)
    low = np.minimum((rate.low * factors).min(axis=0), rate.errors)
    return _shifted(replace(rate, low=low, high=(rate.high * factors).max(axis=0)), extremes)


def reference_error_bound(rate: Rate, axes: list[RefinedAxis]) -> float:
    """A likely bound on the reference's error, from its scheme's `rate` on two levels."""
    size = np.fmax.reduce(np.abs([rate.low[-1], rate.high[-1], rate.errors[-1]]))
    if not np.isfinite(size):
        return np.inf
    order = np.clip(np.nan_to_num(rate.order.estimate, nan=0.5), _LEAST_ORDER, _MOST_ORDER)
    # The order is in the levels, which on a ladder in space and time are not the steps.
    fall = order * np.log(rate.levels[-1] / rate.levels[-2])
    spans = [(axis, np.log(axis.levels[-1] / axis.levels[-2])) for axis in axes]
    shares = [
        (axis.levels[-1] / axis.reference) ** (fall / span) for axis, span in spans if span > 0
    ]
    share = max(shares, default=0.0)
    return float(_SAFETY * size * share / (1 - share))


def with_reference_error(rate: Rate, error: float, weak: bool) -> Rate:
    """The rate with intervals that allow for a reference which is wrong by at most `error`."""
    with np.errstate(all="ignore"):
        shares = np.where(rate.fitted, error / np.abs(rate.errors), 0)
        low, high = np.minimum(rate.low - error, rate.errors), rate.high + error
    rate = replace(rate, low=low if weak else np.maximum(low, 0), high=high)
    if shares.max() < 1:
        return _shifted(rate, np.log1p([-shares, shares]))
    # Some level may have no error at all, so the order may be any.
    widened = partial(_widened, shifts=np.array([-np.inf, np.inf]))
    return replace(rate, order=widened(rate.order), slopes=tuple(map(widened, rate.slopes)))


def _shifted(rate: Rate, extremes: Floats) -> Rate:
    """The rate with orders that also hold if the log errors move by either row of `extremes`."""
    orders = extremes @ _order_weights(rate.levels, rate.fitted)
    slopes = (-np.diff(extremes) / np.diff(np.log(rate.levels))).T
    return replace(
        rate,
        order=_widened(rate.order, orders),
        slopes=tuple(map(_widened, rate.slopes, slopes)),
        departures=tuple(map(_widened, rate.departures, slopes - orders)),
    )


def _widened(interval: Interval, shifts: Floats) -> Interval:
    """The interval, widened to hold itself moved by any of `shifts`."""
    estimate, low, high = interval
    low, high = np.minimum(low + shifts.min(), estimate), np.maximum(high + shifts.max(), estimate)
    return Interval(estimate, float(low), float(high))
