"""One rank's patch of a mesh: the nodes that it owns, and all cells that touch them.

A rank can therefore integrate against its nodes' basis functions without asking another rank. A
cell belongs to the owner of its first node. A rank that owns no node is given a cell all the same,
so that no patch is empty.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fespde.mesh.box import Box, PeriodicTriangulation, joined_counts
from fespde.mesh.triangulation import PatchMap, Triangulation
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.mapped import release, runs
from fespde.runtime.ranks import Ranks
from fespde.runtime.shares import SplitShare


@dataclass(frozen=True, eq=False)
class Blocks:
    """A lattice of nodes, cut into one block for each rank.

    Its methods take nodes as one array of indices for each axis, and those arrays broadcast
    together.
    """

    cuts: tuple[Ints, ...]
    """Along each axis, the first index of each block, and then the number of nodes."""

    @staticmethod
    def of(counts: Sequence[int], ranks: int) -> "Blocks":
        """Cut a lattice into blocks that are as near to cubes as the factors of `ranks` allow."""
        factors, pieces = [], np.ones(len(counts), int)
        for factor in range(2, ranks + 1):
            while ranks % factor == 0:
                factors.append(factor)
                ranks //= factor
        for factor in reversed(factors):
            pieces[np.argmax(np.divide(counts, pieces))] *= factor
        axes = zip(counts, pieces, strict=True)
        return Blocks(tuple(count * np.arange(slices + 1) // slices for count, slices in axes))

    @property
    def counts(self) -> list[int]:
        """The number of nodes along each axis."""
        return [int(cuts[-1]) for cuts in self.cuts]

    def lines(self, rank: int) -> list[Ints]:
        """The indices of a rank's nodes along each axis."""
        places = zip(self.cuts, np.unravel_index(rank, self._shape), strict=True)
        return [np.arange(cuts[k], cuts[k + 1]) for cuts, k in places]

    def owners(self, indices: Sequence[Ints]) -> Ints:
        """The rank whose block has each node."""
        return np.ravel_multi_index(self._places(indices), self._shape)

    def numbers(self, indices: Sequence[Ints]) -> Ints:
        """Each node's number, counting block by block and in the lattice's order within a block."""
        within, sizes = np.zeros((), int), np.ones(1, int)
        for cuts, index, place in zip(self.cuts, indices, self._places(indices), strict=True):
            within = within * np.diff(cuts)[place] + (index - cuts[place])
            sizes = np.outer(sizes, np.diff(cuts)).ravel()
        return (np.cumsum(sizes) - sizes)[self.owners(indices)] + within

    @property
    def _shape(self) -> list[int]:
        return [len(cuts) - 1 for cuts in self.cuts]

    def _places(self, indices: Sequence[Ints]) -> tuple[Ints, ...]:
        """For each axis, the position along it of the block that has each node."""
        axes = zip(self.cuts, indices, strict=True)
        return tuple(np.searchsorted(cuts, index, "right") - 1 for cuts, index in axes)


_SAMPLE_PER_RANK = 4096


def box_patch(
    box: Box, periodic: tuple[int, ...], team: Ranks, whole: Callable[[], Triangulation]
) -> Triangulation:
    """Build this rank's patch of a box, and no more of it. This is rank-local."""
    blocks = Blocks.of(joined_counts(box, periodic), team.size)
    cubes = []
    for axis, (line, count) in enumerate(zip(blocks.lines(team.rank), box.cells, strict=True)):
        near = np.union1d(line - 1, line)
        near = np.unique(near % count) if axis in periodic else near[(near >= 0) & (near < count)]
        cubes.append(near if len(near) else np.arange(1))
    mesh, simplices = box.triangulation(cubes), math.factorial(box.dimension)
    indices = np.ix_(*mesh.lines)
    owners = blocks.owners([index % n for index, n in zip(indices, blocks.counts, strict=True)])
    nodes = np.ravel_multi_index(indices, [count + 1 for count in box.cells]).ravel()
    firsts = simplices * np.ravel_multi_index(np.ix_(*cubes), box.cells)
    cells = np.add.outer(firsts, np.arange(simplices)).ravel()
    owners = owners.ravel().astype(np.int32)
    owned = owners == team.rank
    patch = PatchMap(
        SplitShare(box.node_count, nodes, owned, team=team),
        SplitShare(box.cell_count, cells, owned[mesh.cells[:, 0]], team=team),
        owners,
        lambda: whole().unfolded,
    )
    mesh = replace(mesh, patch=patch)
    return PeriodicTriangulation.of(mesh, periodic, whole) if periodic else mesh


@dataclass(frozen=True, eq=False, repr=False)
class MeshPatch(Triangulation):
    """A patch of a mesh that is not a box's. Its parts have only the facets at an owned node."""

    facets: Ints = field(kw_only=True)
    """The facets on the whole mesh's boundary that have an owned node."""

    @staticmethod
    def of(whole: Triangulation, team: Ranks) -> "MeshPatch":
        """Cut out this rank's patch, reading the mesh a few megabytes at a time.

        This is rank-local.
        """
        step = 1 + len(whole.points) // (_SAMPLE_PER_RANK * team.size)
        sample = np.concatenate([run[::step].copy() for _, run in runs(whole.points)])
        owner_of = _bisection(sample, team.size)
        is_owned = np.concatenate([owner_of(run) == team.rank for _, run in runs(whole.points)])
        numbers, rows = [], []
        for first, run in runs(whole.cells):
            chosen = np.flatnonzero(is_owned[run].any(axis=1))
            numbers.append(first + chosen)
            rows.append(run[chosen])
        cells, corners = np.concatenate(numbers), np.concatenate(rows)
        if not len(cells):
            cells, corners = np.arange(1), whole.cells[:1]
        nodes = np.unique(corners)
        points, owned = whole.points[nodes], is_owned[nodes]
        release(whole.points)

        def local_facets(facets: Ints) -> Ints:
            return np.searchsorted(nodes, facets[is_owned[facets].any(axis=1)])

        def local_cells(region: Ints) -> Ints:
            found = [np.intersect1d(cells, run, assume_unique=True) for _, run in runs(region)]
            return np.searchsorted(cells, np.concatenate([cells[:0], *found]))

        patch = PatchMap(
            SplitShare(len(whole.points), nodes, owned, team=team),
            SplitShare(len(whole.cells), cells, is_owned[corners[:, 0]], team=team),
            owner_of(points),
            lambda: whole,
        )
        return MeshPatch(
            points,
            np.searchsorted(nodes, corners),
            {name: local_facets(facets) for name, facets in whole.parts.items()},
            facets=local_facets(whole.boundary_facets),
            regions={name: local_cells(region) for name, region in whole.regions.items()},
            patch=patch,
        )

    @cached_property
    def boundary_facets(self) -> Ints:
        return self.facets

    @cached_property
    def cell_size(self) -> float:
        return self.whole.cell_size

    @cached_property
    def bounds(self) -> Floats:
        return self.whole.bounds

    @cached_property
    def fills_bounding_box(self) -> bool:
        return self.whole.fills_bounding_box


def _bisection(sample: Floats, parts: int) -> Callable[[Floats], Ints]:
    """Return a function that gives each point's part, by recursive coordinate bisection.

    Each cut goes across the longest side, and divides the sample in proportion to the parts.
    """
    if parts == 1 or not len(sample):
        return lambda points: np.zeros(len(points), np.int32)
    axis, lower = np.ptp(sample, axis=0).argmax(), parts // 2
    cut = np.sort(sample[:, axis])[len(sample) * lower // parts]
    below = sample[:, axis] < cut
    first, second = _bisection(sample[below], lower), _bisection(sample[~below], parts - lower)

    def part_of(points: Floats) -> Ints:
        found, is_below = np.empty(len(points), np.int32), points[:, axis] < cut
        found[is_below], found[~is_below] = (
            first(points[is_below]),
            lower + second(points[~is_below]),
        )
        return found

    return part_of
