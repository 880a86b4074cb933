"""The span of the first eigenfunctions on a box, and tensor grids to integrate over it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from fespde.noise.covariance import Axis
from fespde.runtime.arrays import Floats
from fespde.spectral.fourier import Along
from fespde.spectral.rules import Rule
from fespde.spectral.transforms import Transform, transform


@dataclass(frozen=True)
class Span:
    """Products of the first `shape[i]` eigenfunctions of each axis, the last axis fastest."""

    axes: tuple[Axis, ...]
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def half_waves(self) -> list[int]:
        """Of the fastest eigenfunction on each axis."""
        return [
            round(axis.wavenumbers(np.array([count - 1]))[0] * axis.length / np.pi)
            for axis, count in zip(self.axes, self.shape, strict=True)
        ]

    def eigenvalues(self, diffusivities: Sequence[float]) -> Floats:
        """Of −Σ ν_i ∂²/∂x_i², shape (size,)."""
        parts = [
            nu * axis.wavenumbers(np.arange(count)) ** 2
            for nu, axis, count in zip(diffusivities, self.axes, self.shape, strict=True)
        ]
        return reduce(np.add.outer, parts).ravel()

    def expand(self, dofs: Floats, maps: Sequence[Along]) -> Floats:
        """Apply one map along each axis of the dofs (paths, size)."""
        array = dofs.reshape(-1, *self.shape)
        for position in range(len(maps), 0, -1):
            array = maps[position - 1](array, position)
        return array


@dataclass(frozen=True, eq=False)
class Grid:
    """A span at the points of one rule per axis. Values have shape (paths, *shape)."""

    span: Span
    rules: tuple[Rule, ...]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(rule.points) for rule in self.rules)

    @cached_property
    def coordinates(self) -> list[Floats]:
        """One array per axis, shaped to broadcast against values."""
        pairs = zip(self.span.axes, self.rules, strict=True)
        lines = [axis.start + axis.length * rule.points for axis, rule in pairs]
        return list(np.meshgrid(*lines, indexing="ij", sparse=True))

    @cached_property
    def weights(self) -> Floats:
        """Shape (points,)."""
        volume = math.prod(axis.length for axis in self.span.axes)
        return volume * reduce(np.multiply.outer, [rule.weights for rule in self.rules]).ravel()

    def points(self) -> Floats:
        """Shape (points, d)."""
        return np.stack(np.broadcast_arrays(*self.coordinates), -1).reshape(-1, len(self.rules))

    def values(self, dofs: Floats) -> Floats:
        return self.span.expand(dofs, [each.values for each in self._transforms])

    def slopes(self, dofs: Floats, direction: int) -> Floats:
        """The derivative along one axis."""
        maps = [each.values for each in self._transforms]
        maps[direction] = self._slope_transforms[direction].values
        return self.span.expand(dofs, maps)

    def project(self, values: Floats, direction: int | None = None) -> Floats:
        """The integrals (paths, size) against each eigenfunction, or its slope along an axis."""
        for axis, each in enumerate(self._transforms):
            chosen = self._slope_transforms[axis] if axis == direction else each
            values = chosen.project(values, axis + 1)
        return values.reshape(-1, self.span.size)

    def integrate(self, values: Floats) -> Floats:
        return np.vecdot(values.reshape(-1, len(self.weights)), self.weights)

    @cached_property
    def _transforms(self) -> list[Transform]:
        return list(map(transform, self.span.axes, self.span.shape, self.rules))

    @cached_property
    def _slope_transforms(self) -> list[Transform]:
        parts = zip(self.span.axes, self.span.shape, self.rules, strict=True)
        return [transform(*part, slope=True) for part in parts]
