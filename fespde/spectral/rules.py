"""Quadrature on (0, 1) that is exact to round-off for waves up to a given frequency.

Frequencies are counted in half waves: cos kπs and sin kπs have k. All weights are positive, so a
monotone drift stays monotone and its Jacobian symmetric.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy  # its parts load when first used, and a run without sines uses none of these

from fespde.runtime.arrays import Floats

_MOST_UNROUNDED_CELLS = 160
_MOST_GAUSS_HALF_WAVES = 700
_KAISER_SHAPE = 34.0  # The window's spectrum is e^(−34) beyond its main lobe.


@dataclass(frozen=True, eq=False)
class Rule:
    """The midpoints of `cells` equal cells, which an FFT can reach, and then any other points."""

    cells: int
    points: Floats
    weights: Floats


def rule_for(half_waves: int, *, mirrored: bool) -> Rule:
    """The cheapest rule. `mirrored` promises a series of cosines, or of whole waves."""
    if mirrored:
        return _midpoint(half_waves // 2 + 1)
    if half_waves <= _MOST_GAUSS_HALF_WAVES:
        return _gauss(half_waves)
    return _blended(half_waves)


def polynomial_rule(half_waves: int, *, mirrored: bool) -> Rule:
    """For a finite series of cosines or whole waves if `mirrored`, and otherwise of sines.

    Any such rule is exact, so it may have the cells that suit the FFT. Sines get Fejér's weights.
    """
    needed = half_waves // 2 + 1 if mirrored else max(half_waves, 1)
    cells = 2 * scipy.fft.next_fast_len((needed + 1) // 2, real=True)
    if mirrored:
        return _midpoint(cells)
    k = np.arange(1, cells + 1)
    return Rule(cells, (k - 0.5) / cells, scipy.fft.dst(k % 2 * 2 / (np.pi * k * cells), 3))


def _midpoint(cells: int) -> Rule:
    if cells > _MOST_UNROUNDED_CELLS:
        cells = scipy.fft.next_fast_len(cells, real=True)
    return Rule(cells, (np.arange(cells) + 0.5) / cells, np.full(cells, 1 / cells))


@cache
def _gauss(half_waves: int) -> Rule:
    # The Legendre coefficients of exp(iωx) die away from degree ω on, over a width of ω^(1/3).
    frequency = np.pi * half_waves / 2
    points, weights = scipy.special.roots_legendre(
        math.ceil(frequency / 2 + 4.6 * frequency ** (1 / 3) + 2)
    )
    return Rule(0, (points + 1) / 2, weights / 2)


def _blended(half_waves: int) -> Rule:
    """The midpoint rule, which hands over to Gauss's in a layer of about 14 cells at each end.

    A smooth step splits the integrand in two. The inner part vanishes at the ends with all its
    derivatives, so the midpoint rule is exact for it, whatever its parity, as long as the grid has
    room for the step's own frequencies. The two outer parts need about 80 points at any size.
    """
    inner = _midpoint(math.ceil(0.75 * half_waves))
    room = 2 * inner.cells - half_waves
    width = 2 * _KAISER_SHAPE / (np.pi * room)
    layer = _gauss(math.ceil(2 * inner.cells * width))
    depth = np.minimum(inner.points, inner.points[::-1]) / width
    outer = width * layer.weights * _smooth_step(1 - layer.points)
    return Rule(
        inner.cells,
        np.concatenate([inner.points, width * layer.points, 1 - width * layer.points]),
        np.concatenate([inner.weights * _smooth_step(depth), outer, outer]),
    )


def _smooth_step(s: Floats) -> Floats:
    """From 0 at s = 0 to 1 at s = 1: the integral of Kaiser's window, narrow in frequency."""
    step = np.polynomial.Chebyshev.interpolate(
        lambda x: np.i0(_KAISER_SHAPE * np.sqrt(1 - x**2)), 64
    ).integ(lbnd=-1)
    values = np.ones_like(s)
    values[s < 1] = np.maximum(step(2 * s[s < 1] - 1) / step(1), 0)
    return values
