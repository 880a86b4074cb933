"""A box's mesh with opposite sides joined."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fespde.mesh.box import SIDES, Box, BoxTriangulation
from fespde.mesh.triangulation import Patch, Triangulation
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.shares import SplitShare

FEWEST_CELLS = 3
"""Along a periodic axis. With fewer, two edges would have the same ends."""


def joined_counts(box: Box, axes: tuple[int, ...]) -> list[int]:
    """The nodes along each axis, if those given are periodic."""
    return [count + (axis not in axes) for axis, count in enumerate(box.cells)]


@dataclass(frozen=True, eq=False, repr=False)
class PeriodicTriangulation(Triangulation):
    """Its cells are the box's, in their order. Their corners' places are those of `unfolded`."""

    plain: BoxTriangulation = field(kw_only=True)
    axes: tuple[int, ...] = field(kw_only=True)
    numbers: Ints = field(kw_only=True)
    """This mesh's number of each of the box's nodes."""
    _originals: Ints = field(kw_only=True)

    @staticmethod
    def of(
        plain: BoxTriangulation,
        axes: tuple[int, ...],
        whole: Callable[[], Triangulation] | None = None,
    ) -> "PeriodicTriangulation":
        """`whole` gives the joined mesh of which this is a patch, if it is one."""
        shape, patch = joined_counts(plain.box, axes), None
        among_all = np.ravel_multi_index(np.ix_(*plain.lines), shape, "wrap").ravel()
        nodes, originals, numbers = np.unique(among_all, return_index=True, return_inverse=True)
        joined = {side for axis in axes for side in SIDES[axis]}
        parts = {
            name: numbers[facets] for name, facets in plain.parts.items() if name not in joined
        }
        if whole and (own := plain.patch):
            share = SplitShare(math.prod(shape), nodes, own.nodes.owned[originals], team=plain.team)
            patch = Patch(share, own.cells, own.owners[originals], whole)
        points, cells = plain.points[originals], numbers[plain.cells]
        return PeriodicTriangulation(
            points,
            cells,
            parts,
            patch=patch,
            plain=plain,
            axes=axes,
            numbers=numbers,
            _originals=originals,
        )

    @property
    def unfolded(self) -> Triangulation:
        return self.plain

    def unfold(self, values: Floats) -> Floats:
        by_field = values.reshape(len(values), -1, len(self.points))
        return by_field[:, :, self.numbers].reshape(len(values), -1)

    def fold(self, loads: Floats) -> Floats:
        folded = loads[self.originals]
        np.add.at(folded, self.numbers[self._copies], loads[self._copies])
        return folded

    @cached_property
    def originals(self) -> Ints:
        return self._originals

    @cached_property
    def _copies(self) -> Ints:
        return np.delete(np.arange(len(self.numbers)), self.originals)

    @cached_property
    def measures(self) -> Floats:
        return self.plain.measures

    @cached_property
    def bounds(self) -> Floats:
        return self.plain.bounds

    @cached_property
    def boundary_facets(self) -> Ints:
        return np.concatenate([self.cells[:0, 1:], *self.parts.values()])
