"""What the paths so far say: the estimate, its errors, the rates, and the paths still needed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fespde.results.moments import Moments
from fespde.runtime.arrays import Bools, Floats
from fespde.studies.multilevel.hierarchy import CORRECTION, FINE, NOT_FINITE

_MISFIT = 0.1
"""How far, relatively, even an exact value may lie from a power law."""
_SIGNIFICANT = 3
"""Standard errors."""
LIGHT_TAIL = 10
"""A kurtosis that a few dozen paths can show by chance."""


@dataclass(frozen=True, eq=False)
class Statistics:
    """Arrays with an entry for each level. The corrections are Y_0 = P_0, Y_l = P_l − P_{l−1}."""

    paths: Floats
    mean: Floats
    variance: Floats
    kurtosis: Floats
    fine_mean: Floats
    fine_variance: Floats
    not_finite: Floats
    cost: Floats
    """Of one path, by the model."""
    expected_rate: float
    """The weak rate that order 1 in time gives. All rates are in bits for each level."""

    @staticmethod
    def of(levels: Sequence[Moments], costs: Sequence[int], time_factor: int) -> "Statistics":
        paths = np.array([level.count for level in levels], float)
        means, variances, kurtoses = (
            np.array([getattr(level, name) for level in levels]).reshape(-1, 3).T
            for name in ("mean", "variance", "kurtosis")
        )
        variances[variances <= (1e-14 * means) ** 2] = 0  # the rounding of the mean of equal values
        variances[CORRECTION, variances[CORRECTION] <= 1e-14 * variances[FINE]] = 0  # exact scheme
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
        """α in |E Y_l| ∝ 2^(−αl): the clear one, or else a rough one from all the means."""
        clear = self.clear_weak_rate
        return -_slope(abs(self.mean), self._relative_errors) if math.isnan(clear) else clear

    @property
    def clear_weak_rate(self) -> float:
        """α from the last three means that stand out from their noise; NaN from fewer than two.

        Those before a change of sign are not yet on the power law.
        """
        errors = self._relative_errors
        clear = np.flatnonzero(errors < 1 / _SIGNIFICANT)[::-1][:3]
        signs = np.sign(self.mean[clear])
        used = np.isin(np.arange(len(errors)), clear[np.logical_and.accumulate(signs == signs[:1])])
        return -_slope(abs(self.mean), np.where(used, errors, math.inf))

    @property
    def variance_rate(self) -> float:
        """β in Var Y_l ∝ 2^(−βl)."""
        return -_slope(self.variance, np.sqrt(abs(self.kurtosis - 1) / self.paths))

    @property
    def cost_rate(self) -> float:
        """γ in cost_l ∝ 2^(γl)."""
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
    def unsureness(self) -> Floats:
        """The relative standard error of each variance."""
        return np.sqrt(np.fmax(np.nan_to_num(self.kurtosis) - 1, 1) / self.paths)

    @property
    def sparse(self) -> Bools:
        """Whether a level's variance rests on a handful of its many paths, or on none."""
        return (self.variance == 0) | (self.kurtosis > np.maximum(self.paths / 5, LIGHT_TAIL))

    @property
    def sampled_variance(self) -> Floats:
        """Few paths may miss a level's rare large corrections, so trust no sudden fall."""
        # An observable that jumps may have shown nothing at all: allow for the next path.
        variance = np.where(self.variance == 0, self.jump**2 / self.paths, self.variance)
        fall = 2 * 2 ** np.clip(np.nan_to_num(self.variance_rate), 0.5, 2 * self.expected_rate)
        for level in range(2, len(variance)):
            variance[level] = max(variance[level], variance[level - 1] / fall)
        return variance

    def first(self, levels: int) -> "Statistics":
        fields = vars(self).items()
        arrays: dict[str, Any] = {k: v[:levels] for k, v in fields if isinstance(v, np.ndarray)}
        return replace(self, **arrays)

    @property
    def _relative_errors(self) -> Floats:
        with np.errstate(all="ignore"):
            return np.sqrt(self.variance / self.paths) / abs(self.mean)


def _slope(values: Floats, relative_errors: Floats) -> float:
    """Of log₂ `values` against the level, from level 1 on, by weighted least squares."""
    levels = np.flatnonzero((values > 0) & np.isfinite(values + relative_errors))
    levels = levels[levels > 0]
    if len(levels) < 2:
        return math.nan
    weights = 1 / np.hypot(relative_errors[levels], _MISFIT)
    return float(np.polyfit(levels, np.log2(values[levels]), 1, w=weights)[0])
