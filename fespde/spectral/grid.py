"""Series in the first eigenfunctions on a box, and their values on tensor grids.

The dofs of a series are its coefficients in those functions, which are orthonormal.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from fespde.discretisation.geometry import Quadrature, no_such_boundary
from fespde.mesh.box import SIDES, Box, Kind
from fespde.mesh.transfer import locate_inside
from fespde.noise.covariance import Axis
from fespde.runtime.arrays import Floats
from fespde.spectral.transforms import AxisMap, AxisRule, Transform, rule_for, transform


@dataclass(frozen=True)
class Span:
    """The span of the products of the first `shape[i]` eigenfunctions of each axis.

    The products are numbered with the last axis running fastest.
    """

    axes: tuple[Axis, ...]
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def half_waves(self) -> list[int]:
        """The number of half waves of the fastest eigenfunction on each axis."""
        return [
            round(axis.wavenumbers(np.array([count - 1]))[0] * axis.length / np.pi)
            for axis, count in zip(self.axes, self.shape, strict=True)
        ]

    def eigenvalues(self, diffusivities: Sequence[float]) -> Floats:
        """The eigenvalues of −Σ ν_i ∂²/∂x_i², with shape (size,)."""
        parts = [
            nu * axis.wavenumbers(np.arange(count)) ** 2
            for nu, axis, count in zip(diffusivities, self.axes, self.shape, strict=True)
        ]
        return reduce(np.add.outer, parts).ravel()

    def expand(self, dofs: Floats, maps: Sequence[AxisMap]) -> Floats:
        """Apply one map along each axis to dofs of shape (paths, size)."""
        array = dofs.reshape(-1, *self.shape)
        for position in range(len(maps), 0, -1):
            array = maps[position - 1](array, position)
        return array


@dataclass(frozen=True, eq=False)
class Grid:
    """A span on the tensor product of one rule for each axis. Values have shape (paths, *shape)."""

    span: Span
    rules: tuple[AxisRule, ...]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(rule.points) for rule in self.rules)

    @cached_property
    def coordinates(self) -> list[Floats]:
        """The coordinates along each axis, shaped to broadcast against values."""
        pairs = zip(self.span.axes, self.rules, strict=True)
        lines = [axis.start + axis.length * rule.points for axis, rule in pairs]
        return list(np.meshgrid(*lines, indexing="ij", sparse=True))

    @cached_property
    def weights(self) -> Floats:
        """The quadrature weights, with shape (points,)."""
        volume = math.prod(axis.length for axis in self.span.axes)
        return volume * reduce(np.multiply.outer, [rule.weights for rule in self.rules]).ravel()

    def points(self) -> Floats:
        """The points of the grid, with shape (points, d)."""
        return np.stack(np.broadcast_arrays(*self.coordinates), -1).reshape(-1, len(self.rules))

    def values(self, dofs: Floats) -> Floats:
        """The values of some series on the grid."""
        return self.span.expand(dofs, [each.values for each in self._transforms])

    def derivative(self, dofs: Floats, direction: int) -> Floats:
        """The values of their derivatives along one axis."""
        maps = [each.values for each in self._transforms]
        maps[direction] = self._derivative_transforms[direction].values
        return self.span.expand(dofs, maps)

    def project(self, values: Floats, direction: int | None = None) -> Floats:
        """The integrals of the values against each eigenfunction, with shape (paths, size).

        With a `direction`, they are taken against the eigenfunction's derivative along that axis.
        """
        for axis, each in enumerate(self._transforms):
            chosen = self._derivative_transforms[axis] if axis == direction else each
            values = chosen.project(values, axis + 1)
        return values.reshape(-1, self.span.size)

    def integrate(self, values: Floats) -> Floats:
        """The integral over the box, for each path."""
        return np.vecdot(values.reshape(-1, len(self.weights)), self.weights)

    @cached_property
    def _transforms(self) -> list[Transform]:
        return list(map(transform, self.span.axes, self.span.shape, self.rules))

    @cached_property
    def _derivative_transforms(self) -> list[Transform]:
        parts = zip(self.span.axes, self.span.shape, self.rules, strict=True)
        return [transform(*part, differentiated=True) for part in parts]


_VALUES_AT_ONCE = 2**22


def determined(span: Span, cells: Sequence[int]) -> bool:
    """Whether the values at the nodes of a uniform grid determine a series in the span."""
    return all(count > fastest for count, fastest in zip(cells, span.half_waves, strict=True))


def from_nodes(span: Span, cells: Sequence[int], values: Floats) -> Floats:
    """The dofs, of shape (n, size), from the values at the nodes, of shape (n, nodes).

    The trapezoidal rule gives them exactly if they are `determined`.
    """
    rules = [
        AxisRule(0, np.linspace(0, 1, n + 1), np.r_[0.5, np.ones(n - 1), 0.5] / n) for n in cells
    ]
    grid = Grid(span, tuple(rules))
    return grid.project(values.reshape(-1, *grid.shape))


def at_points(span: Span, dofs: Floats, points: Floats) -> Floats:
    """The values, of shape (n, points), of series with dofs of shape (n, size) at any points."""
    values, count = np.empty((len(dofs), len(points))), _VALUES_AT_ONCE // span.size + 1
    for first in range(0, len(points), count):
        piece = slice(first, first + count)
        parts = zip(span.axes, span.shape, points[piece].T, strict=True)
        waves = [axis.evaluate(np.arange(modes), x) for axis, modes, x in parts]
        basis = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), waves)
        values[:, piece] = dofs @ basis.T
    return values


@dataclass(frozen=True, eq=False)
class SeriesSites:
    """Evaluates series for observables: at a point, at the nodes, on the sides or in the box."""

    span: Span
    box: Box
    """The box, whose cells have the nodes as their corners."""
    nodal: Callable[[Floats], Floats]
    """The map from dofs to the values at the nodes."""

    def at(self, point: Floats, with_gradients: bool) -> Quadrature:
        locate_inside(Box(self.box.bounds, (1,) * self.box.dimension).triangulation(), point[None])
        axes = self.span.axes
        places = [(x - axis.start) / axis.length for x, axis in zip(point, axes, strict=True)]
        return self._on([self._point(*each) for each in enumerate(places)])

    def nodes(self, with_gradients: bool) -> Quadrature:
        at_nodes = self._on(
            [AxisRule(0, np.linspace(0, 1, n + 1), np.ones(n + 1)) for n in self.box.cells]
        )
        shape = (-1, len(at_nodes.points))
        return replace(
            at_nodes, values=lambda series: self.nodal(series).reshape(len(series), *shape)
        )

    def boundary(self, part: str | None) -> Quadrature:
        sides = {
            name: (number, end)
            for number, axis in enumerate(self.span.axes)
            for end, name in enumerate(SIDES[number])
            if axis.kind is not Kind.PERIODIC
        }
        inner = self._fine_rules()
        rules = [
            self._on([*inner[:number], self._point(number, end), *inner[number + 1 :]])
            for name, (number, end) in sides.items()
            if part in (None, name)
        ]
        if not rules:
            raise no_such_boundary(part, sides)
        return Quadrature(
            np.concatenate([each.points for each in rules]),
            np.concatenate([each.weights for each in rules]),
            lambda dofs: np.concatenate([each.values(dofs) for each in rules], axis=2),
            lambda dofs: np.concatenate([each.gradients(dofs) for each in rules], axis=2),
        )

    def domain(self) -> Quadrature:
        return self._on(self._fine_rules())

    def _fine_rules(self) -> list[AxisRule]:
        """A rule for each axis that integrates a product of three series exactly."""
        return [rule_for(3 * fastest + 16, mirrored=False) for fastest in self.span.half_waves]

    def _point(self, number: int, place: float) -> AxisRule:
        """A rule with one point on an axis, which leaves the weights of a grid unscaled."""
        return AxisRule(0, np.array([float(place)]), np.array([1 / self.span.axes[number].length]))

    def _on(self, rules: Sequence[AxisRule]) -> Quadrature:
        """The quadrature on the tensor product of these rules."""
        grid = Grid(self.span, tuple(rules))
        count, dimension = len(grid.weights), len(rules)

        def gradients(dofs: Floats) -> Floats:
            derivatives = [grid.derivative(dofs, i) for i in range(dimension)]
            return np.stack(derivatives, axis=-1).reshape(len(dofs), -1, count, dimension)

        return Quadrature(
            grid.points(),
            grid.weights,
            lambda dofs: grid.values(dofs).reshape(len(dofs), -1, count),
            gradients,
        )
