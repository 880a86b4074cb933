"""Along one axis of an array: from coefficients to values, and from values to inner products."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.fft

from fespde.arrays import Floats
from fespde.mesh.sides import Kind
from fespde.methods.spectral.rules import MOST_DENSE_MODES, Rule
from fespde.noise.box_modes import Axis

type Along = Callable[[Floats, int], Floats]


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
    if count <= MOST_DENSE_MODES or not rule.cells:
        return _Dense(waves.at(rule.points), weights)
    return _Fast(waves, rule.cells, rule.points, weights)


class Waves:
    """The eigenfunctions, or their derivatives, as Re a_k exp(iπ h_k s) for s from 0 to 1."""

    def __init__(self, axis: Axis, count: int, slope: bool = False) -> None:
        numbers = np.arange(count)
        wavenumbers = axis.wavenumbers(numbers)
        self.periodic = axis.kind is Kind.PERIODIC
        sine = (numbers > 0) & (numbers % 2 == 0) if self.periodic else axis.kind is Kind.DIRICHLET
        sizes = np.sqrt(np.where(wavenumbers > 0, 2, 1) / axis.length)
        self.half_waves = np.rint(wavenumbers * axis.length / np.pi).astype(int)
        self.amplitudes = sizes * np.where(sine, -1j, 1) * (1j * wavenumbers if slope else 1)

    def at(self, points: Floats) -> Floats:
        """Shape (points, count)."""
        angles = np.pi * np.multiply.outer(points, self.half_waves)
        return self.amplitudes.real * np.cos(angles) - self.amplitudes.imag * np.sin(angles)

    def on_nodes(self, cells: int) -> Along:
        """The map from coefficients to the values at j / cells, both ends included."""
        if len(self.half_waves) <= MOST_DENSE_MODES:
            return _Dense(self.at(np.arange(cells + 1) / cells), np.ones(cells + 1)).values
        stride = self.half_waves[-1] // cells + 1
        fourier = _Fourier(self, stride * cells, 0.0)
        nodes = np.arange(cells + 1) * stride % fourier.period

        def values(coefficients: Floats, position: int) -> Floats:
            period = fourier.values(coefficients.swapaxes(position, -1))
            return period[..., nodes].swapaxes(position, -1)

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


class _Fourier:
    """The waves over their common period, at (j + offset) / cells, along an array's last axis."""

    def __init__(self, waves: Waves, cells: int, offset: float) -> None:
        bins = waves.half_waves // 2 if waves.periodic else waves.half_waves
        self.period = cells if waves.periodic else 2 * cells
        self._shifted = waves.amplitudes * np.exp(1j * np.pi * offset / cells * waves.half_waves)
        self._halved = np.where(bins > 0, 0.5, 1) * self._shifted
        self._bins = bins
        # A periodic axis has a cosine and a sine in each bin, so they are entered in two goes.
        groups = (slice(0, None, 2), slice(1, None, 2)) if waves.periodic else (slice(None),)
        self._groups = [(group, slice(bins[group][0], bins[group][-1] + 1)) for group in groups]

    def values(self, coefficients: Floats) -> Floats:
        spectrum = np.zeros((*coefficients.shape[:-1], self.period // 2 + 1), complex)
        for group, bins in self._groups:
            spectrum[..., bins] += self._halved[group] * coefficients[..., group]
        return scipy.fft.irfft(spectrum, self.period, norm="forward", overwrite_x=True)

    def sums(self, values: Floats) -> Floats:
        spectrum = scipy.fft.rfft(values, self.period).take(self._bins, axis=-1)
        return spectrum.real * self._shifted.real + spectrum.imag * self._shifted.imag


class _HalfPeriod:
    """Sines alone or cosines alone at the midpoints: a transform half as long as the Fourier."""

    def __init__(self, waves: Waves, cells: int) -> None:
        sines, first = bool(waves.amplitudes.imag.any()), int(waves.half_waves[0])
        sizes = -waves.amplitudes.imag if sines else waves.amplitudes.real
        self._cells, self._transform = cells, scipy.fft.dst if sines else scipy.fft.dct
        # The sine transform starts at one half wave, and the cosine transform at none.
        self._own = slice(max(sines - first, 0), None)
        self._bins = slice(max(first - sines, 0), first - sines + len(sizes))
        self._halved = sizes / 2
        self._weighted = np.where(waves.half_waves > 0, 0.5, 1) * sizes

    def values(self, coefficients: Floats) -> Floats:
        spectrum = np.zeros((*coefficients.shape[:-1], self._cells))
        own = self._own
        np.multiply(coefficients[..., own], self._weighted[own], out=spectrum[..., self._bins])
        return self._transform(spectrum, 3, overwrite_x=True)

    def sums(self, values: Floats) -> Floats:
        spectrum = self._transform(values, 2, overwrite_x=True)
        sums, own = np.zeros((*values.shape[:-1], len(self._halved))), self._own
        np.multiply(spectrum[..., self._bins], self._halved[own], out=sums[..., own])
        return sums


class _Fast:
    """An FFT for the midpoints, and a matrix for the few points after them."""

    def __init__(self, waves: Waves, cells: int, points: Floats, weights: Floats) -> None:
        self._cells, self._weights = cells, weights
        self._fourier = _Fourier(waves, cells, 0.5) if waves.periodic else _HalfPeriod(waves, cells)
        self._rest = waves.at(points[cells:])

    def values(self, coefficients: Floats, position: int) -> Floats:
        rows = coefficients.swapaxes(position, -1)
        values = self._fourier.values(rows)
        if len(self._rest):
            values = np.concatenate([values, rows @ self._rest.T], axis=-1)
        return values.swapaxes(position, -1)

    def project(self, values: Floats, position: int) -> Floats:
        rows = np.multiply(values.swapaxes(position, -1), self._weights, order="C")
        sums = self._fourier.sums(rows[..., : self._cells])
        if len(self._rest):
            sums += rows[..., self._cells :] @ self._rest
        return sums.swapaxes(position, -1)
