"""The Laplacian's eigenfunctions on a box, in closed form."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fespde.mesh.sides import Kind
from fespde.noise.basis import CLOSED_FORM
from fespde.noise.laplacian import LaplacianNoise
from fespde.runtime.arrays import Floats, Ints


@dataclass(frozen=True)
class Axis:
    """An interval's orthonormal eigenfunctions, numbered from 0 by rising eigenvalue.

    Dirichlet: sin πx, sin 2πx, …  Neumann: 1, cos πx, …  Periodic: 1, cos 2πx, sin 2πx, …
    """

    start: float
    length: float
    kind: Kind

    def wavenumbers(self, numbers: Ints) -> Floats:
        """The square roots of the eigenvalues."""
        half_waves = {
            Kind.DIRICHLET: numbers + 1,
            Kind.NEUMANN: numbers,
            Kind.PERIODIC: numbers + numbers % 2,
        }[self.kind]
        return half_waves.astype(np.float64) * (np.pi / self.length)

    def evaluate(self, numbers: Ints, x: Floats) -> Floats:
        """Shape (len(x), len(numbers))."""
        wavenumbers = self.wavenumbers(numbers)
        angles = np.multiply.outer(x - self.start, wavenumbers)
        if self.kind is Kind.PERIODIC:
            angles -= np.pi / 2 * ((numbers > 0) & (numbers % 2 == 0))
        waves = np.sin(angles) if self.kind is Kind.DIRICHLET else np.cos(angles)
        return waves * np.sqrt(np.where(wavenumbers > 0, 2, 1) / self.length)


@dataclass(frozen=True, eq=False)
class BoxModes:
    """The basis of a `LaplacianNoise` on a box: products of the axes' eigenfunctions."""

    noise: LaplacianNoise
    axes: tuple[Axis, ...]
    accuracy = CLOSED_FORM

    @staticmethod
    def on(noise: LaplacianNoise, bounds: Floats, kind: Kind) -> "BoxModes":
        return BoxModes(noise, tuple(Axis(low, high - low, kind) for low, high in bounds))

    @cached_property
    def numbers(self) -> Ints:
        """Each mode's eigenfunction on each axis, shape (modes, d)."""
        return self._lowest(self.noise.modes)

    @cached_property
    def eigenvalues(self) -> Floats:
        return self._covariance(self._laplacian(self.numbers))

    @cached_property
    def wavenumber(self) -> float:
        return math.sqrt(self._laplacian(self.numbers).max())

    @cached_property
    def dropped_trace(self) -> float | None:
        dimension = len(self.axes)
        if self.noise.decay <= dimension / 2:
            return 1.0
        # Sum far beyond the truncation, then follow Weyl's law: μ_k grows like k^(2/d).
        count = max(4 * self.noise.modes, 20_000)
        terms = self._covariance(self._laplacian(self._lowest(count)))
        tail = terms[-1] * (count / (2 * self.noise.decay / dimension - 1) - 0.5)
        return float((terms[self.noise.modes :].sum() + tail) / (terms.sum() + tail))

    def evaluate(self, points: Floats) -> Floats:
        values = np.ones((len(points), self.noise.modes))
        for axis, numbers, x in zip(self.axes, self.numbers.T, points.T, strict=False):
            values *= axis.evaluate(np.arange(numbers.max() + 1), x)[:, numbers]
        return values

    def _laplacian(self, numbers: Ints) -> Floats:
        return np.sum([axis.wavenumbers(numbers[:, i]) ** 2 for i, axis in enumerate(self.axes)], 0)

    def _covariance(self, laplacian: Floats) -> Floats:
        first, second = self._laplacian(self._lowest(2))
        return self.noise.variances(laplacian, first or second, has_zero=first == 0)

    def _lowest(self, count: int) -> Ints:
        """The first `count` modes by rising eigenvalue; (1, 2) comes before (2, 1)."""
        lengths = np.array([axis.length for axis in self.axes])
        ground = self._laplacian(np.zeros((1, len(lengths)), int))[0]
        reach = np.pi / lengths.max()
        while True:  # until the ball of this reach above the ground state holds enough modes
            sizes = (reach * lengths / np.pi).astype(int) + 3
            numbers = np.indices(tuple(sizes)).reshape(len(sizes), -1).T
            laplacian = self._laplacian(numbers)
            if np.count_nonzero(laplacian - ground <= reach**2) >= count:
                break
            reach *= 1.5
        order = np.argsort(laplacian)
        # Eigenvalues that differ by round-off alone are ties, and go by their numbers.
        tier = np.cumsum(np.diff(laplacian[order], prepend=0) > 1e-12 * laplacian[order])
        return numbers[order[np.lexsort((order, tier))][:count]]
