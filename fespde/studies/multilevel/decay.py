"""Whether the corrections are seen to decay. Until they are, their size says nothing of the bias.

Backward Euler damps an oscillation that it does not resolve, so coarse levels can agree closely
on a wrong value. What gives that away is a variance that grows, or a fall that follows no order.
"""

import math
from enum import StrEnum

import numpy as np

from fespde.studies.multilevel.statistics import Statistics

_FALL = 0.9
"""A ratio of two levels above this is no decay."""
_SHARP = 0.1
"""The relative error at which a ratio of variances is taken as it is."""


class Decay(StrEnum):
    SEEN = "seen"
    UNSURE = "unsure"
    """More paths would tell."""
    ABSENT = "absent"


def decay(statistics: Statistics, tolerance: float) -> Decay:
    """From the last two corrections."""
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
    change, error = math.log(variances[1] / variances[0]), math.hypot(*statistics.unsureness[-2:])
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
    """What round-off and the solver leave of a correction that is zero, as when it is conserved."""
    size = math.hypot(statistics.fine_mean[-1], math.sqrt(statistics.fine_variance[-1]))
    return float(np.clip(1e-7 * size, 1e-10 * tolerance, 1e-3 * tolerance))
