"""How much of each level's error an inexact reference can hide, and intervals that allow for it.

Let the reference be R times finer than a level, and the order be r. If the reference's own error
is orthogonal to the difference, as a martingale's or a projection's is, the difference is the
level's error times √(1 − R^(−2r)). If it is parallel, as the error in a smooth term of order r is,
the factor is 1 − R^(−r). The truth lies between the two corrections. In space and in the noise it
may be none, since a reference can hold all that there is to resolve.

That holds for the reference's own scheme and those like it. A scheme of another order has errors of
another size, so the reference's error is measured, and the triangle inequality bounds its effect.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fespde.runtime.arrays import Floats
from fespde.studies.bootstrap import Interval
from fespde.studies.plan import Refine
from fespde.studies.rates import Rate, order_weights

_SAFETY = 1.25
"""For errors that follow no single power."""
_LEAST_ORDER, _LEAST_WEAK_ORDER = 0.2, 0.5
_MOST_ORDER = 2


@dataclass(frozen=True, eq=False)
class Axis:
    """Time, space or the noise's modes."""

    levels: Floats
    reference: float
    smooth_order: float
    """That of the error in a smooth solution. A lower order comes from roughness."""
    never_exact: bool = False

    def hidden(self, rate: Rate, weak: bool) -> Floats:
        """The least and the most (2, levels) by which an error's logarithm falls short."""
        ratios, hidden = self.levels / self.reference, np.zeros(len(self.levels))
        weights = order_weights(self.levels, rate.fitted)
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


def refined_axes(summary: Mapping[str, Any]) -> list[Axis]:
    """Those along which the reference is finer than all levels, and yet not exact."""
    study = summary["case"]["study"]
    refine = Refine(study["refine"])
    whole_noise = refine is Refine.NOISE and study["reference"] == summary["noise"]["modes"]
    if study["exact"] is not None or whole_noise:
        return []
    axes = [
        Axis(
            np.array(study["steps"], float),
            summary["case"]["time"]["steps"],
            1,
            refine is Refine.TIME,
        ),
        Axis(np.array(study["levels"], float), study["reference"], 2),
    ]
    own = axes[:1] if refine is Refine.TIME else axes
    return [axis for axis in own if axis.levels.max() < axis.reference]


def covering(rate: Rate, axes: list[Axis], weak: bool, same_scheme: bool) -> Rate:
    """`rate` with intervals for the errors against the exact solution, which keep the estimates.

    A reference by another scheme may err to the other side, and so add to a level's error.
    """
    if not axes:
        return rate
    least, most = np.max([axis.hidden(rate, weak) for axis in axes], axis=0)
    extremes = np.array([least if same_scheme else -most, most])
    factors = np.exp(extremes)
    low = np.minimum((rate.low * factors).min(axis=0), rate.errors)
    return _shifted(replace(rate, low=low, high=(rate.high * factors).max(axis=0)), extremes)


def own_error(rate: Rate, axes: list[Axis]) -> float:
    """A likely bound on the reference's error, from its scheme's `rate` on two levels."""
    size = np.fmax.reduce(np.abs([rate.low[-1], rate.high[-1], rate.errors[-1]]))
    if not np.isfinite(size):
        return np.inf
    order = np.clip(np.nan_to_num(rate.order.estimate, nan=0.5), _LEAST_ORDER, _MOST_ORDER)
    # The order is in the levels, which on a ladder in space and time are not the steps.
    fall = order * np.log(rate.levels[-1] / rate.levels[-2])
    spans = [(each, np.log(each.levels[-1] / each.levels[-2])) for each in axes]
    shares = [
        (axis.levels[-1] / axis.reference) ** (fall / span) for axis, span in spans if span > 0
    ]
    share = max(shares, default=0.0)
    return float(_SAFETY * size * share / (1 - share))


def within(rate: Rate, error: float, weak: bool) -> Rate:
    """`rate` with intervals that allow for any reference that is wrong by at most `error`."""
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
    """With orders that also hold if the errors' logarithms move by either row of `extremes`."""
    orders = extremes @ order_weights(rate.levels, rate.fitted)
    slopes = (-np.diff(extremes) / np.diff(np.log(rate.levels))).T
    return replace(
        rate,
        order=_widened(rate.order, orders),
        slopes=tuple(map(_widened, rate.slopes, slopes)),
        departures=tuple(map(_widened, rate.departures, slopes - orders)),
    )


def _widened(interval: Interval, shifts: Floats) -> Interval:
    estimate, low, high = interval
    low, high = np.minimum(low + shifts.min(), estimate), np.maximum(high + shifts.max(), estimate)
    return Interval(estimate, float(low), float(high))
