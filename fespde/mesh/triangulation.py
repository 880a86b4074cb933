"""A mesh of simplices as plain arrays, with its geometry, its topology and its materials."""

import hashlib
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations

import numpy as np

from fespde.errors import InputError
from fespde.runtime.arrays import Bools, Floats, Ints
from fespde.runtime.mapped import is_mapped, release, runs
from fespde.runtime.ranks import Ranks
from fespde.runtime.shares import Share, SplitShare

_CELLS_AT_ONCE = 16384
# Of a side's length. Many formats hold coordinates in single precision or to seven digits.
_ON_A_SIDE = 1e-6


@dataclass(frozen=True, eq=False)
class PatchMap:
    """Where one rank's patch of a split mesh lies in the whole mesh."""

    nodes: SplitShare
    cells: SplitShare
    owners: Ints
    """The rank in the team that owns each node of the patch."""
    whole: Callable[[], "Triangulation"]
    """Builds the whole mesh, which takes the memory that splitting saves."""


@dataclass(frozen=True, eq=False, repr=False)
class Triangulation:
    """A mesh of intervals, triangles or tetrahedra. Results list their nodes in its order.

    With a `patch` it is one rank's part of a mesh. Its bounds, its cell size and its boundary are
    then those of the whole domain. All its members are rank-local.
    """

    points: Floats
    """The nodes' coordinates, shape (nodes, d). Every node belongs to a cell."""
    cells: Ints
    """The cells' nodes, shape (cells, vertices per cell), in either orientation."""
    parts: Mapping[str, Ints] = field(default_factory=dict)
    """Groups of facets, by physical name and by tag written as text.

    Each has shape (facets, vertices per facet).
    """
    regions: Mapping[str, Ints] = field(default_factory=dict, kw_only=True)
    """Groups of cells, named as the parts are.

    Each lists its cells' numbers in rising order. They are no part of the fingerprint.
    """
    patch: PatchMap | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        kind = ("intervals", "triangles", "tetrahedra")[self.dimension - 1]
        return f"<Triangulation of {len(self.points)} nodes and {len(self.cells)} {kind}>"

    @property
    def dimension(self) -> int:
        """The dimension of the cells, which is 2 for a surface in space."""
        return int(self.cells.shape[1]) - 1

    @property
    def ambient_dimension(self) -> int:
        """The number of coordinates."""
        return int(self.points.shape[1])

    @property
    def is_box(self) -> bool:
        """Whether it was made from a `Box`, so that all its cubes are alike. It may be periodic."""
        return False

    @property
    def periodic_axes(self) -> tuple[int, ...]:
        """The axes along which opposite sides are joined."""
        return ()

    @property
    def is_mapped(self) -> bool:
        """Whether its arrays lie in files that a host's ranks share, and not in their memory."""
        return is_mapped(self.cells)

    @property
    def node_share(self) -> Share:
        """Which of the whole mesh's nodes this rank has, and which it owns."""
        return self.patch.nodes if self.patch else Share(len(self.points))

    @property
    def cell_share(self) -> Share:
        """Which of the whole mesh's cells this rank has, and which it owns."""
        return self.patch.cells if self.patch else Share(len(self.cells))

    @property
    def team(self) -> Ranks:
        """The ranks that have the mesh between them."""
        return self.node_share.team

    @property
    def whole(self) -> "Triangulation":
        """The mesh of which this is a patch, or else itself.

        It takes the memory that splitting saves.
        """
        return self.patch.whole() if self.patch else self

    @property
    def unfolded(self) -> "Triangulation":
        """The mesh with the same cells, in which no sides are joined.

        It is this mesh itself unless that is periodic. Only its points give the cells' true shapes.
        """
        return self

    def unfold(self, values: Floats) -> Floats:
        """Turn nodal values, shape (paths, fields × nodes), into those on `unfolded`."""
        return values

    def fold(self, loads: Floats) -> Floats:
        """Turn load vectors on `unfolded`, shape (nodes, …), into those on this mesh."""
        return loads

    @cached_property
    def originals(self) -> Ints:
        """The number in `unfolded` of each node."""
        return np.arange(len(self.points))

    @cached_property
    def measures(self) -> Floats:
        """Each cell's length, area or volume."""
        return self._per_cell(_measures)

    @cached_property
    def gradients(self) -> Floats:
        """The gradients of the barycentric coordinates, shape (cells, vertices, d).

        On a surface they are tangential.
        """
        return self._per_cell(barycentric_gradients)

    @cached_property
    def diameters(self) -> Floats:
        """Each cell's longest edge."""
        return self._per_cell(_diameters)

    @cached_property
    def cell_size(self) -> float:
        """The longest edge, h."""
        return float(self.diameters.max())

    @cached_property
    def volume(self) -> float:
        """The measure of the cells that this rank owns."""
        return float(self.cell_share.owned_rows(self.measures).sum())

    @cached_property
    def bounds(self) -> Floats:
        """The least and the greatest value of each coordinate, shape (d, 2)."""
        return np.stack([self.points.min(axis=0), self.points.max(axis=0)], axis=1)

    @cached_property
    def boundary_facets(self) -> Ints:
        """The facets that belong to only one cell, shape (facets, vertices per facet)."""
        compact = self.cells.astype(np.min_scalar_type(-len(self.points)))
        facets = faces(compact, self.dimension)
        return facets[occurs_once(facets)].astype(np.int64)

    @cached_property
    def boundary_nodes(self) -> Ints:
        """The nodes on the boundary, in rising order. A closed surface has none."""
        return np.unique(self.boundary_facets)

    @cached_property
    def fills_bounding_box(self) -> bool:
        """Whether the domain is a box. One with a slit is not, though it has a box's measure."""
        if self.dimension != self.ambient_dimension:
            return False
        sides = self.bounds[:, 1] - self.bounds[:, 0]
        if not math.isclose(self.volume, sides.prod(), rel_tol=10 * _ON_A_SIDE):
            return False
        gaps = np.abs(self.points[self.boundary_facets][..., None] - self.bounds)
        release(self.points)
        return bool((gaps <= _ON_A_SIDE * sides[:, None]).all(axis=1).any(axis=(1, 2)).all())

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the points, the cells and the parts."""
        digest = hashlib.sha256(repr((self.points.shape, self.cells.shape)).encode())
        for array, kind in ((self.points, "<f8"), (self.cells, "<i8")):
            for _, run in runs(array):
                digest.update(np.ascontiguousarray(run, kind).data)
        for name, facets in sorted(self.parts.items()):
            digest.update(repr((name, facets.shape)).encode() + facets.astype("<i8").tobytes())
        return digest.hexdigest()[:32]

    def _per_cell(self, of_corners: Callable[[Floats], Floats]) -> Floats:
        """Apply a function to each cell's corners, in pieces that fit the processor's cache."""
        shape = of_corners(self.points[self.cells[:1]]).shape[1:]
        values = np.empty((len(self.cells), *shape))
        for start in range(0, len(self.cells), _CELLS_AT_ONCE):
            piece = slice(start, start + _CELLS_AT_ONCE)
            values[piece] = of_corners(self.points.take(self.cells[piece], axis=0))
        return values


def barycentric_gradients(corners: Floats) -> Floats:
    """The gradients of the barycentric coordinates in simplices of shape (simplices, vertices, d).

    The result has the same shape.
    """
    frame = _frame(corners)
    normals = np.cross(frame[:, [1, 2, 0]], frame[:, [2, 0, 1]])
    volumes = np.einsum("cd,cd->c", frame[:, 0], normals[:, 0])
    dual = normals[:, : corners.shape[1] - 1, : corners.shape[2]] / volumes[:, None, None]
    return np.concatenate([-dual.sum(axis=1, keepdims=True), dual], axis=1)


def _frame(corners: Floats) -> Floats:
    """The edges from the first corner, completed to a basis of space by unit normals."""
    count, vertices, axes = corners.shape
    frame = np.zeros((count, 3, 3))
    frame[:, : vertices - 1, :axes] = corners[:, 1:] - corners[:, :1]
    if vertices == 2:
        least_aligned = np.eye(3)[np.abs(frame[:, 0]).argmin(axis=1)]
        frame[:, 1] = _unit(np.cross(frame[:, 0], least_aligned))
    if vertices <= 3:
        frame[:, 2] = _unit(np.cross(frame[:, 0], frame[:, 1]))
    return frame


def _unit(vectors: Floats) -> Floats:
    lengths = np.sqrt(np.einsum("cd,cd->c", vectors, vectors))
    return vectors / np.where(lengths > 0, lengths, 1.0)[:, None]


def _measures(corners: Floats) -> Floats:
    frame = _frame(corners)
    volumes = np.einsum("cd,cd->c", frame[:, 0], np.cross(frame[:, 1], frame[:, 2]))
    return np.abs(volumes) / math.factorial(corners.shape[1] - 1)


def _diameters(corners: Floats) -> Floats:
    edges = (corners[:, i] - corners[:, j] for i, j in combinations(range(corners.shape[1]), 2))
    return np.sqrt(np.max([np.einsum("cd,cd->c", edge, edge) for edge in edges], axis=0))


def faces(simplices: Ints, vertices: int) -> Ints:
    """Every face with so many vertices, simplex by simplex, in the order of `combinations`."""
    corners = list(combinations(range(simplices.shape[1]), vertices))
    return simplices[:, corners].reshape(-1, vertices)


def set_keys(rows: Ints) -> Ints:
    """Give each row a number, which is equal for rows that hold the same set of nodes.

    Numbers from different calls cannot be compared.
    """
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in np.sort(rows, axis=1).T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys *= base
        keys += column
    return keys


def occurs_once(rows: Ints) -> Bools:
    """For each row, whether no other row holds the same set of nodes."""
    keys = set_keys(rows)
    order = np.argsort(keys)
    keys = keys[order]
    differs = np.concatenate([[True], keys[1:] != keys[:-1], [True]])
    once = np.empty(len(rows), dtype=bool)
    once[order] = differs[1:] & differs[:-1]
    return once


def without_repeats(rows: Ints) -> Ints:
    """Keep the first row with each set of nodes, in the given order."""
    return rows[np.sort(np.unique(set_keys(rows), return_index=True)[1])]


def is_among(rows: Ints, known: Ints) -> Bools:
    """For each row, whether some row of `known` holds the same set of nodes."""
    keys = set_keys(np.concatenate([rows, known]))
    return np.isin(keys[: len(rows)], keys[len(rows) :])


_LARGEST_TAG = 2**24  # up to which single precision tells whole numbers apart


def materials_of(mesh: Triangulation) -> Floats:
    """Each cell's tag, or 0 if it has none.

    Raises InputError if no cell has one, or one has two.
    """
    tags, tagged = np.zeros(len(mesh.cells)), np.zeros(len(mesh.cells), bool)
    numbered = {int(n): cells for n, cells in mesh.regions.items() if re.fullmatch(r"-?\d+", n)}
    if not numbered:
        raise InputError(
            "materials are used, but the mesh has no cell tags. Give a Gmsh file with physical "
            "groups of cells, or a DOLFINx mesh with cell_tags; or write where(x < ..., a, b).",
            "mesh",
        )
    for tag, cells in numbered.items():
        if abs(tag) > _LARGEST_TAG:
            message = f"the mesh has the cell tag {tag}. Number materials up to {_LARGEST_TAG}."
            raise InputError(message, "mesh")
        if tagged[cells].any():
            other = tags[cells][tagged[cells]][0]
            raise InputError(
                f"materials are used, but some cells of the mesh have both the tags {other:.0f} "
                f"and {tag}. Put each cell into one physical group.",
                "mesh",
            )
        tags[cells], tagged[cells] = tag, True
    return tags


def regions_fingerprint(mesh: Triangulation) -> str:
    """A hash of the mesh's regions, which its own fingerprint leaves out."""
    digest = hashlib.sha256()
    for name, cells in sorted(mesh.regions.items()):
        digest.update(repr((name, len(cells))).encode())
        for _, run in runs(cells):
            digest.update(run.astype("<i8").tobytes())
    return digest.hexdigest()[:32]
