"""A series at a point, at the nodes and on the sides of its box."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fespde.discretisation.geometry import Quadrature, no_such_boundary
from fespde.mesh.box import SIDES, Box, Kind
from fespde.mesh.transfer import locate_inside
from fespde.runtime.arrays import Floats
from fespde.spectral.grid import Grid, Span
from fespde.spectral.rules import Rule, rule_for


@dataclass(frozen=True, eq=False)
class SeriesSites:
    span: Span
    box: Box
    """Its cells' corners are the nodes."""
    nodal: Callable[[Floats], Floats]

    def at(self, point: Floats, slopes: bool) -> Quadrature:
        locate_inside(Box(self.box.bounds, (1,) * self.box.dimension).triangulation(), point[None])
        axes = self.span.axes
        places = [(x - axis.start) / axis.length for x, axis in zip(point, axes, strict=True)]
        return self._on([self._point(*each) for each in enumerate(places)])

    def nodes(self, slopes: bool) -> Quadrature:
        own = self._on([Rule(0, np.linspace(0, 1, n + 1), np.ones(n + 1)) for n in self.box.cells])
        shape = (-1, len(own.points))
        return replace(own, values=lambda series: self.nodal(series).reshape(len(series), *shape))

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
            lambda own: np.concatenate([each.values(own) for each in rules], axis=2),
            lambda own: np.concatenate([each.gradients(own) for each in rules], axis=2),
        )

    def domain(self) -> Quadrature:
        return self._on(self._fine_rules())

    def _fine_rules(self) -> list[Rule]:
        return [rule_for(3 * own + 16, mirrored=False) for own in self.span.half_waves]

    def _point(self, number: int, place: float) -> Rule:
        """It adds no factor to the weights of a grid."""
        return Rule(0, np.array([float(place)]), np.array([1 / self.span.axes[number].length]))

    def _on(self, rules: Sequence[Rule]) -> Quadrature:
        grid = Grid(self.span, tuple(rules))
        count, dimension = len(grid.weights), len(rules)

        def gradients(dofs: Floats) -> Floats:
            slopes = [grid.slopes(dofs, i) for i in range(dimension)]
            return np.stack(slopes, axis=-1).reshape(len(dofs), -1, count, dimension)

        return Quadrature(
            grid.points(),
            grid.weights,
            lambda own: grid.values(own).reshape(len(own), -1, count),
            gradients,
        )
