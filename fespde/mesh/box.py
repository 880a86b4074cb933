"""Uniform meshes of intervals, rectangles and cuboids, whose opposite sides may be joined."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from itertools import permutations
from typing import TypeGuard

import numpy as np

from fespde.errors import InputError
from fespde.mesh.triangulation import PatchMap, Triangulation
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.shares import SplitShare
from fespde.runtime.validation import finite_number, whole_number


class Kind(StrEnum):
    """The kinds of boundary condition that a side of a domain can have."""

    DIRICHLET = "dirichlet"
    NEUMANN = "neumann"
    PERIODIC = "periodic"


type Bounds = tuple[tuple[float, float], ...]

SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))


@dataclass(frozen=True)
class Box:
    """A box with the number of cubes along each axis. It holds no arrays."""

    bounds: Bounds
    cells: tuple[int, ...]

    @property
    def dimension(self) -> int:
        return len(self.bounds)

    @property
    def node_count(self) -> int:
        return math.prod(count + 1 for count in self.cells)

    @property
    def cell_count(self) -> int:
        """The number of simplices."""
        return math.prod(self.cells) * math.factorial(self.dimension)

    def triangulation(self, cubes: Sequence[Ints] | None = None) -> "BoxTriangulation":
        """Cut each cube into simplices by Kuhn's subdivision.

        Values at the nodes reshape to (nx+1, ny+1, nz+1). If `cubes` gives rising indices along
        each axis, only the cubes with those indices are built.
        """
        cubes = cubes or [np.arange(count) for count in self.cells]
        lines = tuple(np.union1d(indices, indices + 1) for indices in cubes)
        firsts = [
            np.searchsorted(line, indices) for line, indices in zip(lines, cubes, strict=True)
        ]
        axes = [
            np.linspace(low, high, count + 1)[line]
            for (low, high), count, line in zip(self.bounds, self.cells, lines, strict=True)
        ]
        points = np.stack(np.meshgrid(*axes, indexing="ij", copy=False), axis=-1)
        grid, parts = np.arange(points[..., 0].size).reshape(points.shape[:-1]), {}
        for axis, (line, count) in enumerate(zip(lines, self.cells, strict=True)):
            for name, end, index in zip(SIDES[axis], (0, -1), (0, count), strict=True):
                side = np.asarray(grid.take(end, axis=axis))
                facets = _kuhn_simplices(side, firsts[:axis] + firsts[axis + 1 :])
                parts[name] = facets if line[end] == index else facets[:0]
        points = points.reshape(-1, self.dimension)
        return BoxTriangulation(points, _kuhn_simplices(grid, firsts), parts, box=self, lines=lines)


@dataclass(frozen=True, eq=False, repr=False)
class BoxTriangulation(Triangulation):
    """The mesh of a box, or a patch of it.

    Its cubes are all alike, which saves work on each cell.
    """

    box: Box = field(kw_only=True)
    lines: tuple[Ints, ...] = field(kw_only=True)
    """The indices of its nodes along each of the box's axes."""

    @property
    def is_box(self) -> bool:
        return True

    @cached_property
    def cube(self) -> Triangulation:
        """The first cube alone, moved to the origin."""
        sides = zip(self.box.bounds, self.box.cells, strict=True)
        bounds = tuple((0.0, (high - low) / count) for (low, high), count in sides)
        alone = Box(bounds, (1,) * self.dimension).triangulation()
        return Triangulation(alone.points, alone.cells)

    @cached_property
    def measures(self) -> Floats:
        return np.full(len(self.cells), self.cube.measures[0])

    @cached_property
    def cell_size(self) -> float:
        return self.cube.cell_size

    @cached_property
    def bounds(self) -> Floats:
        return np.array(self.box.bounds)

    @cached_property
    def fills_bounding_box(self) -> bool:
        return True

    @cached_property
    def boundary_facets(self) -> Ints:
        return np.concatenate(list(self.parts.values()))


def _kuhn_simplices(grid: Ints, firsts: Sequence[Ints]) -> Ints:
    """The simplices of the cubes whose first corners are at `firsts` in a grid of node numbers.

    Each simplex is a walk from a cube's first corner to its last, one axis at a time.
    """
    if grid.ndim == 0:
        return grid.reshape(1, 1)
    origin = grid.flat[0]
    strides = [grid[tuple(step)] - origin for step in np.eye(grid.ndim, dtype=int)]
    walks = np.array([np.cumsum([0, *order]) for order in permutations(strides)])
    first_corners = grid[np.ix_(*firsts)].reshape(-1, 1, 1)
    return (first_corners + walks).reshape(-1, grid.ndim + 1)


def box(bounds: Sequence[Sequence[float]], cells: int | Sequence[int]) -> Box:
    """A uniform mesh of an interval, a rectangle or a cuboid.

    Args:
        bounds: The (low, high) of each of 1 to 3 axes.
        cells: The intervals along an axis: one number, or one per axis.

    Returns:
        A mesh for `FiniteElements`, whose sides are named "left" and "right" (x), "bottom" and
        "top" (y), "front" and "back" (z).

    Raises:
        InputError: For empty bounds, or `cells` that do not match them.
    """
    limits = checked_bounds(bounds, "box")
    counts = cells if _is_list(cells) else [cells] * len(limits)
    if len(counts) != len(limits):
        raise InputError(
            f"cells = {cells!r} does not match the box, which is {len(limits)}D. "
            f"Give one number, or one per axis like {[32] * len(limits)}.",
            "cells",
        )
    return Box(limits, tuple(whole_number(count, "cells") for count in counts))


def checked_bounds(bounds: object, key: str) -> Bounds:
    """Return `bounds` as one to three rising pairs of floats, or raise InputError."""
    entries = bounds if _is_list(bounds) else []
    given = [pair for pair in entries if _is_list(pair) and len(pair) == 2]
    if not 1 <= len(given) == len(entries) <= 3:
        raise InputError(
            f"{key} = {bounds!r} is not a list of one to three [low, high] pairs. "
            "Write [[0, 1]] for an interval and [[0, 1], [0, 1]] for a square.",
            key,
        )
    pairs = tuple((finite_number(low, key), finite_number(high, key)) for low, high in given)
    for axis, (low, high) in zip("xyz", pairs, strict=False):
        if not low < high:
            raise InputError(
                f"{key} has {axis} from {low:g} to {high:g}, which is empty. "
                "Give the lower end first, as in [0, 1].",
                key,
            )
    return pairs


def _is_list(value: object) -> TypeGuard[Sequence[object]]:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


FEWEST_CELLS = 3
"""The fewest cubes along a periodic axis. With fewer, two edges would have the same ends."""


def joined_counts(box: Box, axes: tuple[int, ...]) -> list[int]:
    """The number of nodes along each of the box's axes, if the given axes are periodic."""
    return [count + (axis not in axes) for axis, count in enumerate(box.cells)]


@dataclass(frozen=True, eq=False, repr=False)
class PeriodicTriangulation(Triangulation):
    """A box's mesh in which some opposite sides are joined.

    Its cells are the box's, in the same order. A cell at a joined side wraps round, so the places
    of its corners must be taken from `unfolded`.
    """

    plain: BoxTriangulation = field(kw_only=True)
    _axes: tuple[int, ...] = field(kw_only=True)
    numbers: Ints = field(kw_only=True)
    """This mesh's number of each of the box's nodes."""
    _originals: Ints = field(kw_only=True)

    @staticmethod
    def of(
        plain: BoxTriangulation,
        axes: tuple[int, ...],
        whole: Callable[[], Triangulation] | None = None,
    ) -> "PeriodicTriangulation":
        """Join the sides across `axes`. If `plain` is a patch, `whole` builds the whole joined
        mesh.
        """
        shape, patch = joined_counts(plain.box, axes), None
        among_all = np.ravel_multi_index(np.ix_(*plain.lines), shape, "wrap").ravel()
        nodes, originals, numbers = np.unique(among_all, return_index=True, return_inverse=True)
        joined = {side for axis in axes for side in SIDES[axis]}
        parts = {
            name: numbers[facets] for name, facets in plain.parts.items() if name not in joined
        }
        if whole and (unjoined := plain.patch):
            share = SplitShare(
                math.prod(shape), nodes, unjoined.nodes.owned[originals], team=plain.team
            )
            patch = PatchMap(share, unjoined.cells, unjoined.owners[originals], whole)
        points, cells = plain.points[originals], numbers[plain.cells]
        return PeriodicTriangulation(
            points,
            cells,
            parts,
            patch=patch,
            plain=plain,
            _axes=axes,
            numbers=numbers,
            _originals=originals,
        )

    @property
    def is_box(self) -> bool:
        return True

    @property
    def periodic_axes(self) -> tuple[int, ...]:
        return self._axes

    @property
    def unfolded(self) -> BoxTriangulation:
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
        """The nodes of `unfolded` that are images of others across a joined side."""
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
