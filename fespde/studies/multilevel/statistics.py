"""What the paths so far say: the estimate, its errors and rates, and the paths still needed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from fespde.results.moments import SampleMoments
from fespde.runtime.arrays import Bools, Floats
from fespde.studies.multilevel.hierarchy import CORRECTION, FINE, NOT_FINITE

_MISFIT = 0.1
"""Even an exact value may lie this far from a power law, relative to its size."""
_SIGNIFICANT = 3
"""A mean stands out from its noise if it exceeds this many standard errors."""
_LIGHT_TAIL = 10
"""A few dozen paths can show a kurtosis this large by chance."""
_FALL = 0.9
"""A ratio between two levels that is above this counts as no decay."""
_SHARP = 0.1
"""A ratio of variances with a smaller relative error than this is taken as it is."""
_COUNT_BITS = 6


@dataclass(frozen=True, eq=False)
class Statistics:
    """The moments of each level's correction, as arrays with an entry for each level.

    With P_l the observable on level l, the corrections are Y_0 = P_0 and Y_l = P_l − P_{l−1}.
    `fine_mean` and `fine_variance` are those of P_l.
    """

    paths: Floats
    mean: Floats
    variance: Floats
    kurtosis: Floats
    fine_mean: Floats
    fine_variance: Floats
    not_finite: Floats
    """The number of paths whose correction is not finite."""
    cost: Floats
    """The cost of one path, modelled as steps times nodes."""
    expected_rate: float
    """The weak rate that order 1 in time gives. All rates are powers of 2 per level."""

    @staticmethod
    def of(levels: Sequence[SampleMoments], costs: Sequence[int], time_factor: int) -> "Statistics":
        """The statistics of the levels' moments. Each level has `time_factor` times more steps."""
        paths = np.array([level.count for level in levels], float)
        moments = np.array([(level.mean, level.variance, level.kurtosis) for level in levels])
        means, variances, kurtoses = moments.reshape(-1, 3, 3).transpose(1, 2, 0)
        # Round-off leaves a tiny variance where all values are equal, or the scheme is exact.
        variances[variances <= (1e-14 * means) ** 2] = 0
        variances[CORRECTION, variances[CORRECTION] <= 1e-14 * variances[FINE]] = 0
        kurtoses[(variances == 0) | np.isinf(kurtoses)] = math.nan
        return Statistics(
            paths,
            means[CORRECTION],
            variances[CORRECTION],
            kurtoses[CORRECTION],
            means[FINE],
            variances[FINE],
            np.rint(means[NOT_FINITE] * paths),
            np.array(costs, float),
            math.log2(time_factor),
        )

    @property
    def estimate(self) -> float:
        return float(self.mean.sum()) if self.mean.size else math.nan

    @property
    def standard_error(self) -> float:
        return math.sqrt((self.variance / self.paths).sum()) if self.mean.size else math.nan

    @property
    def weak_rate(self) -> float:
        """The rate α in |E Y_l| ∝ 2^(−αl): the clear one, or else a rough one from all means."""
        clear = self.clear_weak_rate
        return -_slope(abs(self.mean), self._relative_errors) if math.isnan(clear) else clear

    @property
    def clear_weak_rate(self) -> float:
        """The rate α from the last three means that stand out from their noise.

        It is NaN if fewer than two do. Means before a change of sign are not yet on the power law.
        """
        errors = self._relative_errors
        clear = np.flatnonzero(errors < 1 / _SIGNIFICANT)[::-1][:3]
        signs = np.sign(self.mean[clear])
        used = np.isin(np.arange(len(errors)), clear[np.logical_and.accumulate(signs == signs[:1])])
        return -_slope(abs(self.mean), np.where(used, errors, math.inf))

    @property
    def variance_rate(self) -> float:
        """The rate β in Var Y_l ∝ 2^(−βl)."""
        return -_slope(self.variance, np.sqrt(abs(self.kurtosis - 1) / self.paths))

    @property
    def cost_rate(self) -> float:
        """The rate γ in cost_l ∝ 2^(γl)."""
        return _slope(self.cost, np.zeros_like(self.cost))

    @property
    def bias(self) -> float:
        """The sum of the corrections beyond the last level, if they go on falling geometrically.

        The rate is held to the expected one at most, since coarse levels often fall faster than
        fine ones will. A fine level's mean is often mostly noise, which further levels
        would never bring down, so each counts only as far as it departs from the trend by more than
        its standard error. The last level but one guards against a mean that passes through zero.
        """
        if len(self.mean) < 2:
            return math.nan
        # Where the means are too noisy for a fit, β stands in: weak orders are twice the strong.
        rate, slowest = self.clear_weak_rate, self.expected_rate / 4
        if math.isnan(rate):
            rate, slowest = self.variance_rate, self.expected_rate / 2
        rate = np.clip(np.nan_to_num(rate), slowest, self.expected_rate)
        sizes, errors = abs(self.mean), np.sqrt(self.sampled_variance / self.paths)
        trend, last = 0.0, sizes[1] + math.sqrt(self.variance[1] / self.paths[1])
        for size, error in zip(sizes[2:], errors[2:], strict=True):
            trend = last / 2**rate
            last = np.clip(trend, size - error, size + error)
        return float(np.maximum(trend, last) / (2**rate - 1))

    @property
    def telescoping(self) -> Floats:
        """|E Y_l − E P_l + E P_{l−1}| over three times its standard errors. It should be below 1.

        P_{l−1} is sampled on two levels, as the fine and as the coarse solution; they must agree.
        """
        with np.errstate(all="ignore"):
            gap = abs(self.mean[1:] - np.diff(self.fine_mean))
            # A level with few paths may have missed what makes the observable vary.
            fine = np.sqrt(self.fine_variance.max(initial=0) / self.paths) + 1e-9 * abs(
                self.fine_mean
            )
            spread = 3 * (np.sqrt(self.variance / self.paths)[1:] + fine[1:] + fine[:-1])
            return np.concatenate([[math.nan], np.where(gap == 0, 0, gap / spread)])

    @property
    def constant(self) -> bool:
        """Whether all paths of each level gave one value."""
        return not self.variance.any()

    @property
    def jump(self) -> float:
        """The size of the deviations that carry the variance: 1 for a rare event's indicator."""
        return math.sqrt(np.nan_to_num(self.kurtosis * self.variance).max(initial=0))

    @property
    def variance_error(self) -> Floats:
        """The relative standard error of each variance."""
        return np.sqrt(np.fmax(np.nan_to_num(self.kurtosis) - 1, 1) / self.paths)

    @property
    def sparse(self) -> Bools:
        """Whether a level's variance rests on a handful of its many paths, or on none."""
        return (self.variance == 0) | (self.kurtosis > np.maximum(self.paths / 5, _LIGHT_TAIL))

    @property
    def sampled_variance(self) -> Floats:
        """The variances to plan with, which never fall suddenly from one level to the next.

        A level with few paths may have missed its rare large corrections.
        """
        # An observable that jumps may have shown nothing at all: allow for the next path.
        variance = np.where(self.variance == 0, self.jump**2 / self.paths, self.variance)
        fall = 2 * 2 ** np.clip(np.nan_to_num(self.variance_rate), 0.5, 2 * self.expected_rate)
        for level in range(2, len(variance)):
            variance[level] = max(variance[level], variance[level - 1] / fall)
        return variance

    def first(self, levels: int) -> "Statistics":
        """The statistics of the first `levels` levels alone."""
        return Statistics(
            self.paths[:levels],
            self.mean[:levels],
            self.variance[:levels],
            self.kurtosis[:levels],
            self.fine_mean[:levels],
            self.fine_variance[:levels],
            self.not_finite[:levels],
            self.cost[:levels],
            self.expected_rate,
        )

    @property
    def _relative_errors(self) -> Floats:
        with np.errstate(all="ignore"):
            return np.sqrt(self.variance / self.paths) / abs(self.mean)


def _slope(values: Floats, relative_errors: Floats) -> float:
    """The slope of log₂ `values` against the level from level 1 on, by weighted least squares."""
    levels = np.flatnonzero((values > 0) & np.isfinite(values + relative_errors))
    levels = levels[levels > 0]
    if len(levels) < 2:
        return math.nan
    weights = 1 / np.hypot(relative_errors[levels], _MISFIT)
    return float(np.polyfit(levels, np.log2(values[levels]), 1, w=weights)[0])


class Decay(StrEnum):
    """Whether the corrections are seen to decay. Until then, their size says nothing of the bias.

    Backward Euler damps an oscillation that it does not resolve, so coarse levels can agree closely
    on a wrong value. What gives that away is a variance that grows, or a fall that follows no
    order.
    """

    SEEN = "seen"
    UNSURE = "unsure"
    """More paths would tell."""
    ABSENT = "absent"


def decay(statistics: Statistics, tolerance: float) -> Decay:
    """Judge from the last two corrections whether they decay."""
    if len(statistics.paths) < 3:
        return Decay.UNSURE
    means, variances = abs(statistics.mean[-2:]), statistics.variance[-2:]
    floor = _floor(statistics, tolerance)
    errors = np.sqrt(statistics.sampled_variance / statistics.paths)[-2:]
    if means[1] - 2 * errors[1] > max(_FALL * (means[0] + 2 * errors[0]), floor):
        return Decay.ABSENT
    if statistics.constant or 0 < math.sqrt(variances[1]) <= floor:
        return Decay.SEEN
    if statistics.sparse[-2:].any() and _agree(statistics):
        return Decay.SEEN
    if statistics.sparse[-1]:
        return Decay.SEEN if _dies_out(statistics, tolerance) else Decay.UNSURE
    if not variances[0]:
        return Decay.ABSENT
    change, error = (
        math.log(variances[1] / variances[0]),
        math.hypot(*statistics.variance_error[-2:]),
    )
    if change < math.log(_FALL) and (change + error < 0 or error < _SHARP):
        return Decay.SEEN
    return Decay.ABSENT if change - error > math.log(_FALL) or error < _SHARP else Decay.UNSURE


def is_settled(statistics: Statistics) -> bool:
    """Whether a decay is more than chance: the last levels agree path by path, or fall by an order.

    A fall much faster than the scheme's order is that of a solution that is damped away.
    """
    if _agree(statistics) or (statistics.sparse[-1] and not statistics.constant):
        return True
    if len(statistics.paths) < 4:
        return False
    means, variances = statistics.mean[-3:], statistics.variance[-3:]
    sizes = np.hypot(means, np.sqrt(variances))
    clear = means[means**2 > 9 * variances / statistics.paths[-3:]]
    fastest = 0.8 / 4**statistics.expected_rate
    regular = (fastest * sizes[:-1] < sizes[1:]) & (sizes[1:] < sizes[:-1])
    return bool(regular.all()) and len(set(np.sign(clear))) < 2


def _agree(statistics: Statistics) -> bool:
    """Whether the last correction is small beside the observable's spread on the same paths."""
    unseen = 2 * statistics.jump**2 / statistics.paths[-1] * statistics.sparse[-1]
    square = statistics.mean[-1] ** 2 + statistics.variance[-1] + unseen
    return not statistics.constant and bool(3 * square < statistics.fine_variance[-1])


def _dies_out(statistics: Statistics, tolerance: float) -> bool:
    """Whether the last level has far fewer of the corrections that the one before it had."""
    before, last = statistics.variance[-2:]
    squared_jump = np.nan_to_num(statistics.kurtosis[-2]) * before
    if before and not last and math.sqrt(squared_jump) <= 1e-3 * tolerance:
        return True
    unseen = 2 * squared_jump / statistics.paths[-1]
    return not statistics.sparse[-2] and bool(2 * (last + unseen) < before)


def _floor(statistics: Statistics, tolerance: float) -> float:
    """The size that round-off and the solver leave of a correction that should be zero."""
    size = math.hypot(statistics.fine_mean[-1], math.sqrt(statistics.fine_variance[-1]))
    return float(np.clip(1e-7 * size, 1e-10 * tolerance, 1e-3 * tolerance))


def paths_for(statistics: Statistics, standard_error: float, with_margin: bool = True) -> list[int]:
    """The cheapest numbers of paths that reach this standard error, N_l ∝ √(V_l / C_l).

    `with_margin` allows for the uncertainty of the variances V_l.
    """
    variance = statistics.sampled_variance * (_margin(statistics) if with_margin else 1)
    with np.errstate(over="ignore"):
        shares = np.sqrt(variance / statistics.cost) * np.sqrt(variance * statistics.cost).sum()
        counts = shares / standard_error / standard_error
    return [_rounded_up(count) for count in np.minimum(counts, 2.0**62)]


def error_for(statistics: Statistics, work: float) -> float:
    """The standard error that so much work gives at best."""
    return float(np.sqrt(statistics.sampled_variance * statistics.cost).sum()) / math.sqrt(work)


def _margin(statistics: Statistics) -> Floats:
    """A safety factor on each variance, since one that a few paths carry may be far too small.

    About paths / kurtosis of the paths carry it. The factor is capped above level 0, since a
    correction is seldom larger than the observable, whose size only level 0 can vouch for.
    """
    kurtosis = np.where(
        statistics.variance == 0, statistics.paths, np.nan_to_num(statistics.kurtosis)
    )
    excess = np.maximum(kurtosis - _LIGHT_TAIL, 0)
    few = (4 * excess / statistics.paths) ** 6
    few[1:] = np.minimum(few[1:], 3)
    # A sample that lacks the tail has a low mean and a low variance, and so would be the first to
    # stop. Its kurtosis is low too, but not that of the levels beside it.
    beside = np.pad(np.where(statistics.variance == 0, 0, excess), 1)
    heaviest = np.max([beside[:-2], beside[1:-1], beside[2:]], axis=0)
    return (
        1
        + statistics.variance_error
        + few
        + 4 * np.sqrt(np.minimum(heaviest / statistics.paths, 1))
    )


def _rounded_up(count: float) -> int:
    """A count rounded up to a few binary digits, so that round-off all but never changes it."""
    unit = 2 ** max(0, math.frexp(count)[1] - _COUNT_BITS)
    return math.ceil(count / unit) * unit
