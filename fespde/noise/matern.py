"""Matérn's covariance, 2^(1−ν)/Γ(ν) z^ν K_ν(z) with z = √(2ν) r."""

import math
from functools import lru_cache

import numpy as np

from fespde.runtime.arrays import Floats

# The table's range of log z, and its intervals to a unit. Beyond it the kernel underflows.
_LOW, _HIGH, _DENSITY = -40, 7, 1024


def matern(smoothness: float, r: Floats) -> Floats:
    """At distances r ≥ 0, to about 1e-13."""
    z = math.sqrt(2 * smoothness) * r
    if smoothness % 1 == 0.5:
        n = int(smoothness)
        polynomial = [2**k * math.comb(n, k) / math.perm(2 * n, k) for k in range(n, -1, -1)]
        return np.polyval(polynomial, z) * np.exp(-z)
    # A spline, because the Bessel function would take nearly all of a run's set-up.
    place = (np.log(np.clip(z, math.exp(_LOW), math.exp(_HIGH))) - _LOW) * _DENSITY
    interval = place.astype(np.intp)
    place -= interval
    values = np.zeros_like(z)
    for coefficients in _spline(smoothness):
        values *= place
        values += coefficients.take(interval)
    return np.where(z == 0, 1.0, values)


@lru_cache(maxsize=4)
def _spline(smoothness: float) -> Floats:
    """Each interval's cubic, highest power first. In log z the kernel is smooth also at 0."""
    from scipy.interpolate import CubicSpline
    from scipy.special import kv

    knots = np.arange((_HIGH - _LOW) * _DENSITY + 2)
    z = np.exp(_LOW + knots / _DENSITY)
    with np.errstate(invalid="ignore"):
        values = z**smoothness * kv(smoothness, z) * 2 ** (1 - smoothness) / math.gamma(smoothness)
    return CubicSpline(knots, np.where(np.isfinite(values), values, 1.0)).c
