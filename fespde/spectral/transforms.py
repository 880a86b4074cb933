"""Along one axis of an array: from coefficients to values, and from values to inner products."""

import math
from typing import Protocol

import numpy as np

from fespde.noise.covariance import Axis
from fespde.runtime.arrays import Floats
from fespde.spectral.fourier import Along, fourier_maps, radices_of
from fespde.spectral.rules import Rule
from fespde.spectral.waves import Waves

MOST_DENSE_MODES = 160
"""Beyond this, a matrix product is the last resort."""
_FEWEST_FOR_FFT = 17


class Transform(Protocol):
    """Between the first eigenfunctions of an axis and the points of a rule."""

    def values(self, coefficients: Floats, position: int) -> Floats:
        """The series at the points. `position` is the array's axis to work along."""

    def project(self, values: Floats, position: int) -> Floats:
        """The integrals of the values times each eigenfunction."""


def transform(axis: Axis, count: int, rule: Rule, *, slope: bool = False) -> Transform:
    """For `count` eigenfunctions or, with `slope`, their derivatives."""
    waves = Waves(axis, count, slope)
    weights = axis.length * rule.weights
    if count < _FEWEST_FOR_FFT or not rule.cells or radices_of(rule.cells) is None:
        return _Dense(waves.at(rule.points), weights)
    return _Fast(waves, rule.cells, rule.points, weights)


def on_nodes(axis: Axis, count: int, cells: int) -> Along:
    """The map from coefficients to the values at j / cells, both ends included."""
    waves = Waves(axis, count)
    if count <= MOST_DENSE_MODES:
        return _Dense(waves.at(np.arange(cells + 1) / cells), np.ones(cells + 1)).values
    stride = waves.half_waves[-1] // cells + 1  # the FFT needs room for every wave
    bins = waves.half_waves // 2 if waves.periodic else waves.half_waves
    period = stride * cells * (1 if waves.periodic else 2)
    nodes = np.arange(cells + 1) * stride % period
    halved = np.where(bins > 0, 0.5, 1) * waves.amplitudes

    def values(coefficients: Floats, position: int) -> Floats:
        terms = halved * coefficients.swapaxes(position, -1)
        spectrum = np.zeros((*terms.shape[:-1], period // 2 + 1), complex)
        for first in (0, 1):  # a periodic axis has a cosine and a sine in each bin
            spectrum[..., bins[first::2]] += terms[..., first::2]
        return np.fft.irfft(spectrum, period, norm="forward")[..., nodes].swapaxes(position, -1)

    return values


class _Dense:
    def __init__(self, matrix: Floats, weights: Floats) -> None:
        self._values = np.ascontiguousarray(matrix.T)
        self._project = weights[:, None] * matrix

    def values(self, coefficients: Floats, position: int) -> Floats:
        return _product(coefficients, self._values, position)

    def project(self, values: Floats, position: int) -> Floats:
        return _product(values, self._project, position)


def _product(array: Floats, matrix: Floats, position: int) -> Floats:
    before, after = array.shape[:position], array.shape[position + 1 :]
    if after:
        result = matrix.T @ array.reshape(-1, len(matrix), math.prod(after))
    else:
        result = array.reshape(-1, len(matrix)) @ matrix
    return result.reshape(*before, matrix.shape[1], *after)


class _Fast:
    """An FFT for the midpoints, and a matrix for the few points after them, if there are any."""

    def __init__(self, waves: Waves, cells: int, points: Floats, weights: Floats) -> None:
        self._values, self._project = fourier_maps(waves, weights[:cells], len(points))
        self._rest = (
            _Dense(waves.at(points[cells:]), weights[cells:]) if points[cells:].size else None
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
