"""Quadrature rules on one axis of a box, and the transforms between their points and a series.

A transform is a product with a matrix, or the FFT of fourier.c where that is faster.

Frequencies are counted in half waves: cos kπs and sin kπs have k of them on (0, 1). A rule is exact
to round-off up to a given frequency. All its weights are positive, so that a monotone drift stays
monotone and its Jacobian stays symmetric.
"""

import math
from collections.abc import Callable
from ctypes import c_int64
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Protocol

import numpy as np
import scipy  # Its parts load when they are first used, which spares the other methods.

from fespde.mesh.box import Kind
from fespde.noise.covariance import Axis
from fespde.runtime import library
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.structs import filled, structure

MOST_DENSE_MODES = 160
"""With more modes than this, a product with a matrix is used only if no FFT will do."""
_FEWEST_FOR_FFT = 17


type AxisMap = Callable[[Floats, int], Floats]
"""A linear map along one axis of an array, which is given by its position."""

_WIDE = 4
"""How many vectors of lines are transformed together where they lie side by side in memory."""
_FftPlan = structure(Path(__file__).with_name("fourier.c"), "plan")

_MOST_UNROUNDED_CELLS = 160
_MOST_GAUSS_HALF_WAVES = 700
_KAISER_SHAPE = 34.0  # The window's spectrum is e^(−34) beyond its main lobe.


@dataclass(frozen=True, eq=False)
class AxisRule:
    """A quadrature rule on (0, 1).

    Its points are the midpoints of `cells` equal cells, which an FFT can reach, followed by any
    others.
    """

    cells: int
    points: Floats
    weights: Floats


def rule_for(half_waves: int, *, mirrored: bool) -> AxisRule:
    """The cheapest rule that is exact up to so many half waves.

    `mirrored` promises that the integrand is a series of cosines, or of whole waves.
    """
    if mirrored:
        return _midpoint(half_waves // 2 + 1)
    if half_waves <= _MOST_GAUSS_HALF_WAVES:
        return _gauss(half_waves)
    return _blended(half_waves)


def polynomial_rule(half_waves: int, *, mirrored: bool) -> AxisRule:
    """An exact rule for a finite series: of cosines or whole waves if `mirrored`, else of sines.

    Any larger rule is exact too, so it gets a number of cells that suits the FFT. A series of sines
    gets Fejér's weights.
    """
    needed = half_waves // 2 + 1 if mirrored else max(half_waves, 1)
    cells = 2 * scipy.fft.next_fast_len((needed + 1) // 2, real=True)
    if mirrored:
        return _midpoint(cells)
    k = np.arange(1, cells + 1)
    return AxisRule(cells, (k - 0.5) / cells, scipy.fft.dst(k % 2 * 2 / (np.pi * k * cells), 3))


def _midpoint(cells: int) -> AxisRule:
    """The midpoint rule with at least so many cells."""
    if cells > _MOST_UNROUNDED_CELLS:
        cells = scipy.fft.next_fast_len(cells, real=True)
    return AxisRule(cells, (np.arange(cells) + 0.5) / cells, np.full(cells, 1 / cells))


@cache
def _gauss(half_waves: int) -> AxisRule:
    """The Gauss–Legendre rule that is exact to round-off up to so many half waves."""
    # The Legendre coefficients of exp(iωx) die away from degree ω on, over a width of ω^(1/3).
    frequency = np.pi * half_waves / 2
    points, weights = scipy.special.roots_legendre(
        math.ceil(frequency / 2 + 4.6 * frequency ** (1 / 3) + 2)
    )
    return AxisRule(0, (points + 1) / 2, weights / 2)


def _blended(half_waves: int) -> AxisRule:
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
    return AxisRule(
        inner.cells,
        np.concatenate([inner.points, width * layer.points, 1 - width * layer.points]),
        np.concatenate([inner.weights * _smooth_step(depth), outer, outer]),
    )


def _smooth_step(s: Floats) -> Floats:
    """A step from 0 at s = 0 to 1 at s = 1, with few frequencies. It integrates Kaiser's window."""
    step = np.polynomial.Chebyshev.interpolate(
        lambda x: np.i0(_KAISER_SHAPE * np.sqrt(1 - x**2)), 64
    ).integ(lbnd=-1)
    values = np.ones_like(s)
    values[s < 1] = np.maximum(step(2 * s[s < 1] - 1) / step(1), 0)
    return values


class Waves:
    """An axis's eigenfunctions, or their derivatives, as complex waves Re a_k exp(iπ h_k s).

    The a_k are the `amplitudes` and the h_k the `half_waves`. The position s runs from 0 to 1.
    """

    def __init__(self, axis: Axis, count: int, differentiated: bool = False) -> None:
        numbers = np.arange(count)
        wavenumbers = axis.wavenumbers(numbers)
        self.periodic = axis.kind is Kind.PERIODIC
        sine = (numbers > 0) & (numbers % 2 == 0) if self.periodic else axis.kind is Kind.DIRICHLET
        sizes = np.sqrt(np.where(wavenumbers > 0, 2, 1) / axis.length)
        self.half_waves = np.rint(wavenumbers * axis.length / np.pi).astype(int)
        self.amplitudes = (
            sizes * np.where(sine, -1j, 1) * (1j * wavenumbers if differentiated else 1)
        )

    def at(self, points: Floats) -> Floats:
        """The values of the waves, with shape (points, count)."""
        angles = np.pi * np.multiply.outer(points, self.half_waves)
        return self.amplitudes.real * np.cos(angles) - self.amplitudes.imag * np.sin(angles)


class Transform(Protocol):
    """The maps between series in an axis's eigenfunctions and values at the points of a rule."""

    def values(self, coefficients: Floats, position: int) -> Floats:
        """The values of the series at the points. `position` is the array's axis to work along."""

    def project(self, values: Floats, position: int) -> Floats:
        """The integrals of the values times each eigenfunction."""


def transform(axis: Axis, count: int, rule: AxisRule, *, differentiated: bool = False) -> Transform:
    """The transform for the first `count` eigenfunctions, or for their derivatives."""
    waves = Waves(axis, count, differentiated)
    weights = axis.length * rule.weights
    if count < _FEWEST_FOR_FFT or not rule.cells or radices_of(rule.cells) is None:
        return _DenseTransform(waves.at(rule.points), weights)
    return _FastTransform(waves, rule.cells, rule.points, weights)


def on_nodes(axis: Axis, count: int, cells: int) -> AxisMap:
    """The map from coefficients to the values at j / cells, both ends included."""
    waves = Waves(axis, count)
    if count <= MOST_DENSE_MODES:
        return _DenseTransform(waves.at(np.arange(cells + 1) / cells), np.ones(cells + 1)).values
    stride = waves.half_waves[-1] // cells + 1  # The FFT needs room for every wave.
    bins = waves.half_waves // 2 if waves.periodic else waves.half_waves
    period = stride * cells * (1 if waves.periodic else 2)
    nodes = np.arange(cells + 1) * stride % period
    halved = np.where(bins > 0, 0.5, 1) * waves.amplitudes

    def values(coefficients: Floats, position: int) -> Floats:
        terms = halved * coefficients.swapaxes(position, -1)
        spectrum = np.zeros((*terms.shape[:-1], period // 2 + 1), complex)
        for first in (0, 1):  # A periodic axis has a cosine and a sine in each bin.
            spectrum[..., bins[first::2]] += terms[..., first::2]
        return np.fft.irfft(spectrum, period, norm="forward")[..., nodes].swapaxes(position, -1)

    return values


class _DenseTransform:
    """A transform by a product with a matrix."""

    def __init__(self, matrix: Floats, weights: Floats) -> None:
        self._values = np.ascontiguousarray(matrix.T)
        self._project = weights[:, None] * matrix

    def values(self, coefficients: Floats, position: int) -> Floats:
        return _product(coefficients, self._values, position)

    def project(self, values: Floats, position: int) -> Floats:
        return _product(values, self._project, position)


def _product(array: Floats, matrix: Floats, position: int) -> Floats:
    """Multiply the array by the matrix along one of its axes."""
    before, after = array.shape[:position], array.shape[position + 1 :]
    if after:
        result = matrix.T @ array.reshape(-1, len(matrix), math.prod(after))
    else:
        result = array.reshape(-1, len(matrix)) @ matrix
    return result.reshape(*before, matrix.shape[1], *after)


class _FastTransform:
    """A transform by an FFT at the midpoints, and by a matrix at any points that follow them."""

    def __init__(self, waves: Waves, cells: int, points: Floats, weights: Floats) -> None:
        self._values, self._project = fourier_maps(waves, weights[:cells], len(points))
        self._rest = (
            _DenseTransform(waves.at(points[cells:]), weights[cells:])
            if points[cells:].size
            else None
        )
        self._after_midpoints = slice(cells, None)

    def values(self, coefficients: Floats, position: int) -> Floats:
        values = self._values(coefficients, position)
        if self._rest:
            values[*[slice(None)] * position, self._after_midpoints] = self._rest.values(
                coefficients, position
            )
        return values

    def project(self, values: Floats, position: int) -> Floats:
        sums = self._project(values, position)
        if self._rest:
            sums += self._rest.project(
                values[*[slice(None)] * position, self._after_midpoints], position
            )
        return sums


def radices_of(length: int) -> list[int] | None:
    """The radix of each pass of the FFT, or None if the length has a prime factor above 5."""
    found: list[int] = []
    for radix in (4, 2, 3, 5):
        while length % radix == 0:
            found, length = [radix, *found], length // radix
    return found if length == 1 else None


def fourier_maps(waves: Waves, weights: Floats, points: int) -> tuple[AxisMap, AxisMap]:
    """The FFT's maps from coefficients to values, and from values to weighted sums with each wave.

    A line of values has `points` entries. The first ones belong to the midpoints, of which there is
    one for each weight. The others are left alone.
    """
    cells, modes, j = len(weights), len(waves.half_waves), np.arange(len(weights))
    # At the midpoint j a wave is signs[j]·Re(a exp(2πi·bin·order[j]/cells)), as Makhoul found.
    a = waves.amplitudes * np.exp(0.5j * np.pi / cells * waves.half_waves)
    if waves.periodic:
        bins, order, signs = waves.half_waves // 2, j, np.ones(cells)
    else:
        bins, order = waves.half_waves, np.where(j % 2, cells - 1 - j // 2, j // 2)
        signs = np.where(j % 2 * waves.amplitudes.imag.any(), -1.0, 1.0)
    bins, a = np.stack([bins, -bins], 1), np.stack([a, a.conj()], 1) / 2
    if cells % 2:
        length, entries, imaginary = cells, order, 0 * order
    else:  # Each complex number holds two of the real values.
        length, (entries, imaginary) = cells // 2, np.divmod(order, 2)
        a = a * (1 + 1j * np.exp(2j * np.pi / cells * bins))
    radices, twiddles, places = _passes(length)
    work = library.aligned_empty((_WIDE, length + 1, 2, _kernels().lanes))

    def along(name: str, count: int, bins: Ints, entries: Ints, factors: Floats) -> AxisMap:
        tables = {"radices": radices, "twiddles": twiddles, "amplitudes": a, "work": work}
        tables |= {"bins": bins, "slots": 2 * entries + imaginary, "factors": factors}
        plan = filled(_FftPlan, modes=modes, cells=cells, points=points, length=length, **tables)
        kernel = _kernels().bind(name, plan)

        def mapped(array: Floats, position: int) -> Floats:
            array = np.ascontiguousarray(array, float)
            before, after = array.shape[:position], array.shape[position + 1 :]
            out = library.aligned_empty((*before, count, *after))
            sizes = c_int64(math.prod(before)), c_int64(math.prod(after))
            kernel(*sizes, library.address_of(array), library.address_of(out))
            return out

        return mapped

    conjugated = (1 - 2 * imaginary) * signs * weights
    return (
        along("expand", points, bins % length, places[entries], signs),
        along("project", modes, places[bins % length], entries, conjugated),
    )


def _passes(length: int) -> tuple[Ints, np.ndarray, Ints]:
    """The radices, their twiddle factors, and where the FFT leaves each entry of its result."""
    radices, twiddles = radices_of(length) or [], [np.zeros(0)]
    digits, places = np.arange(length), np.zeros(length, int)
    for radix in radices:
        turns = np.outer(np.arange(length // radix), np.arange(1, radix)) / length
        twiddles.append(np.exp(2j * np.pi * turns.ravel()))
        length //= radix
        digits, places = digits // radix, places + digits % radix * length
    return np.array(radices, int), np.concatenate(twiddles), places


@cache
def _kernels() -> library.Library:
    return library.compile_library(f"#define WIDE {_WIDE}", Path(__file__).with_name("fourier.c"))
