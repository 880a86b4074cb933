"""How many paths each level needs for a standard error."""

import math

import numpy as np

from fespde.runtime.arrays import Floats
from fespde.studies.multilevel.statistics import LIGHT_TAIL, Statistics

_COUNT_BITS = 6


def paths_for(statistics: Statistics, standard_error: float, wary: bool = True) -> list[int]:
    """The cheapest counts that reach this standard error: N_l ∝ √(V_l / C_l)."""
    variance = statistics.sampled_variance * (_margin(statistics) if wary else 1)
    with np.errstate(over="ignore"):
        shares = np.sqrt(variance / statistics.cost) * np.sqrt(variance * statistics.cost).sum()
        counts = shares / standard_error / standard_error
    return [_rounded_up(count) for count in np.minimum(counts, 2.0**62)]


def error_for(statistics: Statistics, work: float) -> float:
    """The standard error that so much work gives at best."""
    return float(np.sqrt(statistics.sampled_variance * statistics.cost).sum()) / math.sqrt(work)


def _margin(statistics: Statistics) -> Floats:
    """A factor on each variance. One that a few paths carry may be far too small.

    About paths / kurtosis of them do. A correction is seldom larger than the observable, whose
    own size only level 0 can vouch for.
    """
    kurtosis = np.where(
        statistics.variance == 0, statistics.paths, np.nan_to_num(statistics.kurtosis)
    )
    excess = np.maximum(kurtosis - LIGHT_TAIL, 0)
    few = (4 * excess / statistics.paths) ** 6
    few[1:] = np.minimum(few[1:], 3)
    # A sample that lacks the tail has a low mean and a low variance, and so would be the first to
    # stop. Its kurtosis is low too, but not that of the levels beside it.
    beside = np.pad(np.where(statistics.variance == 0, 0, excess), 1)
    heaviest = np.max([beside[:-2], beside[1:-1], beside[2:]], axis=0)
    return 1 + statistics.unsureness + few + 4 * np.sqrt(np.minimum(heaviest / statistics.paths, 1))


def _rounded_up(count: float) -> int:
    """To a few binary digits, so that round-off between jobs all but never changes a count."""
    unit = 2 ** max(0, math.frexp(count)[1] - _COUNT_BITS)
    return math.ceil(count / unit) * unit
