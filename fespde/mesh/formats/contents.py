"""What a reader finds in a mesh file, and how its cells are cut into simplices.

Polygons, hexahedra, wedges and pyramids are cut without adding nodes.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from fespde.runtime.arrays import Bools, Floats, Ints

# The dimension and the number of corners of each shape, by meshio's name for it.
_SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
_SECOND_ORDER = {
    "line": (3,),
    "quad": (8, 9),
    "pyramid": (13, 14),
    "wedge": (15, 18),
    "hexahedron": (20, 27),
}
_OTHER_NAMES = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}
_NOT_GROUPS = ("gmsh:geometrical", "vtkOriginalCellIds", "vtkGhostType", "GlobalCellIds")
_TENSOR_ORDERED = {"pixel": (2, [0, 1, 3, 2]), "voxel": (3, [0, 1, 3, 2, 4, 5, 7, 6])}


class MeshFault(Exception):
    """A fault in a mesh file. Its message completes "The mesh file NAME ...", and gives the fix."""


def unsupported(what: str, advice: str) -> MeshFault:
    """The fault for a file that is sound, but cannot be used as it is."""
    return MeshFault(f"{what}, which is not supported. {advice}")


@dataclass(frozen=True)
class Block:
    """Cells of one shape, by their corners in VTK's order."""

    dimension: int
    corners: Ints
    curved: bool
    groups: Mapping[str, Ints | slice]
    """The rows of `corners` in each named or numbered group."""

    @staticmethod
    def of(kind: str, nodes: Ints, groups: Mapping[str, Ints | slice]) -> "Block":
        """Make a block from meshio's name of a cell type.

        Every format lists a cell's corners first.
        """
        shape = _shape(kind)
        if shape in _TENSOR_ORDERED:
            dimension, order = _TENSOR_ORDERED[shape]
            return Block(dimension, nodes[:, order], False, groups)
        dimension, corners = (2, nodes.shape[1]) if shape == "polygon" else _SHAPES[shape]
        if nodes.shape[1] < max(corners, dimension + 1):
            raise MeshFault(f"has {shape} cells with too few nodes. Export it again.")
        return Block(dimension, nodes[:, :corners], nodes.shape[1] > corners, groups)


@dataclass(frozen=True)
class Contents:
    """What a file holds: all its points, whether used or not, and cells of every dimension."""

    points: Floats
    blocks: Sequence[Block]
    node_sets: Mapping[str, Ints] = field(default_factory=dict)
    notes: Sequence[str] = ()
    """What the reader passed over. Each completes the sentence that a MeshFault does."""
    repeats_are_sheets: bool = False
    """Whether a cell that a surface lists twice is two sheets, rather than one cell."""


def polygon_block(nodes: Ints) -> Block:
    """Make a block of faces, in a format where those may also be points or lines."""
    return Block.of({1: "vertex", 2: "line"}.get(nodes.shape[1], "polygon"), nodes, {})


def tag_groups(
    tags: Ints, names: Mapping[int, Sequence[str]] | None = None, untagged: int | None = None
) -> dict[str, Ints]:
    """The rows that have each tag, under the tag and under its names."""
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    groups: dict[str, Ints] = {}
    for tag, rows in zip(values.tolist(), np.split(order, starts)[1:], strict=True):
        if tag != untagged:
            for name in [*(names or {}).get(tag, []), str(tag)]:
                groups[name] = np.concatenate([groups.get(name, rows[:0]), rows])
    return groups


def first_tags(arrays: Mapping[str, np.ndarray], cells: int) -> tuple[str, Ints | None]:
    """The name and the values of the array that gives a whole number for each cell, if any."""
    fitting = {
        key: values.ravel()
        for key, values in arrays.items()
        if key not in _NOT_GROUPS and values.dtype.kind in "iu" and values.size == cells
    }
    key = "gmsh:physical" if "gmsh:physical" in fitting else next(iter(fitting), "")
    return key, fitting.get(key)


def cell_array_groups(
    arrays: Mapping[str, np.ndarray], cells: int, names: Mapping[int, Sequence[str]]
) -> dict[str, Ints]:
    """The groups given by that one of the arrays on the cells which `first_tags` chooses."""
    key, tags = first_tags(arrays, cells)
    untagged = 0 if key == "gmsh:physical" else None
    return {} if tags is None else tag_groups(tags, names, untagged)


def point_table(coordinates: ArrayLike) -> Floats:
    """The coordinates as a table with one row for each node. A flat list is a 1D mesh's."""
    points = np.asarray(coordinates, dtype=float)
    if points.ndim not in (1, 2):
        raise EOFError("it has no list of nodes")
    return points[:, None] if points.ndim == 1 else points


def dimension_of(kind: str) -> int:
    """The dimension of a cell type, given by meshio's name."""
    shape = _shape(kind)
    return 2 if shape == "polygon" else (_SHAPES | _TENSOR_ORDERED)[shape][0]


def node_count(kind: str) -> int:
    """The number of nodes of a cell type: 3 for "triangle", and 6 for "triangle6"."""
    digits = re.search(r"\d+$", kind)
    return int(digits[0]) if digits else _SHAPES[kind][1]


def kind_with(kind: str, nodes: int) -> str:
    """The second-order type of the same shape that has so many nodes, or else `kind` itself.

    Gmsh and meshio write some such cells under the name of the linear type.
    """
    return f"{kind}{nodes}" if nodes in _SECOND_ORDER.get(kind, ()) else kind


def _shape(kind: str) -> str:
    """The shape of a cell type of any order. Raises a MeshFault if it cannot be cut up."""
    word = re.sub(r"^vtk_[a-z]+_|\d+$", "", kind.lower())
    shape = _OTHER_NAMES.get(word, word)
    if shape not in (*_SHAPES, *_TENSOR_ORDERED, "polygon"):
        raise MeshFault(
            f"has cells of type {word!r}, which cannot be cut into simplices. "
            "Export it with triangles or tetrahedra."
        )
    return shape


# The faces of each solid, by its number of corners.
FACES = {
    4: [[0, 1, 2], [0, 1, 3], [1, 2, 3], [2, 0, 3]],
    5: [[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    6: [[0, 1, 2], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    8: [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}
_MOST_CORNERS = 3000  # the time to split a polygon grows as their square


def split_cells(corners: Ints, dimension: int, points: Floats) -> Ints:
    """Cut cells into simplices that meet those of their neighbours face to face."""
    if corners.shape[1] == dimension + 1:
        return corners
    if dimension == 2:
        return _split_polygons(corners, points)
    # Each solid is a cone from its lowest-numbered node. That cuts the faces at this node
    # as `split_facets` does, so both solids at a face agree on its diagonal.
    apex = corners.min(axis=1)
    cones = []
    for face in FACES[corners.shape[1]]:
        opposite = (corners[:, face] != apex[:, None]).all(axis=1)
        bases = corners[opposite][:, face]
        cones.append(_fan(bases, bases.argmin(axis=1), apex[opposite]))
    return np.concatenate(cones)


def split_facets(corners: Ints) -> Ints:
    """Cut facets into the same simplices that `split_cells` makes of them."""
    return corners if corners.shape[1] <= 3 else _fan(corners, corners.argmin(axis=1))


def _split_polygons(corners: Ints, points: Floats) -> Ints:
    """Cut each polygon into a fan from a corner that sees all of it, or else into ears."""
    if corners.shape[1] > _MOST_CORNERS:
        raise unsupported(f"has a polygon of {corners.shape[1]} corners", "Mesh its inside first.")
    apex, sees_all = _best_apex(points[corners])
    distinct = (np.diff(np.sort(corners, axis=1), axis=1) > 0).all(axis=1)
    winding = ~sees_all & distinct & (corners.shape[1] > 4)
    fans = _fan(corners[~winding], apex[~winding])
    return np.concatenate([fans, *(_ears(polygon, points) for polygon in corners[winding])])


def _ears(polygon: Ints, points: Floats) -> Ints:
    """Cut ears off a polygon one by one. This is for one that no corner sees the whole of."""
    spatial = np.pad(points[polygon] - points[polygon[0]], [(0, 0), (0, 3 - points.shape[1])])
    normal = np.cross(spatial, np.roll(spatial, -1, axis=0)).sum(axis=0)
    round_off = 1e-12 * normal @ normal
    left, triangles = list(range(len(polygon))), []
    while len(left) > 2:
        for k in range(len(left)):
            ear = [left[k - 2], left[k - 1], left[k]]
            starts = spatial[ear]
            sides = np.roll(starts, -1, axis=0) - starts
            others = spatial[[corner for corner in left if corner not in ear]]
            inward = np.cross(sides, others[:, None] - starts) @ normal
            convex = np.cross(sides[0], sides[1]) @ normal > round_off
            if convex and not (inward >= -round_off).all(axis=1).any():
                triangles.append(ear)
                # The search goes on from here, past the corners that it has just tried.
                left = [corner for corner in left[k:] + left[:k] if corner != ear[1]]
                break
        else:
            raise MeshFault("has a polygon that is flat or crosses itself. Mesh it again.")
    return polygon[triangles]


def _fan(polygons: Ints, first: Ints, apex: Ints | None = None) -> Ints:
    """The triangles from each polygon's corner `first`, or the cones over them from `apex`."""
    count = polygons.shape[1]
    turned = np.take_along_axis(polygons, (first[:, None] + np.arange(count)) % count, axis=1)
    triangles = turned[:, [[0, k, k + 1] for k in range(1, count - 1)]].reshape(-1, 3)
    simplices = triangles
    if apex is not None:
        simplices = np.column_stack([np.repeat(apex, count - 2), triangles])
    # Some tools write a triangle as a quadrilateral with one node twice, and solids likewise.
    return simplices[(np.diff(np.sort(simplices, axis=1), axis=1) > 0).all(axis=1)]


def _best_apex(polygons: Floats) -> tuple[Ints, Bools]:
    """Find the corner of each polygon whose fan has the largest smallest triangle.

    That is a dent, if there is one. The second value tells whether that triangle has an area.
    """
    polygons = np.pad(polygons, [(0, 0), (0, 0), (0, 3 - polygons.shape[2])])
    smallest = []
    for first in range(polygons.shape[1]):
        rays = np.roll(polygons, -first, axis=1)[:, 1:] - polygons[:, first, None]
        areas = np.cross(rays[:, :-1], rays[:, 1:])
        smallest.append(np.einsum("ptd,pd->pt", areas, areas.sum(axis=1)).min(axis=1))
    # Ties go to the first corner, so that round-off does not choose a rectangle's diagonal.
    best = np.max(smallest, axis=0)
    return np.argmax(np.array(smallest) >= best - 1e-6 * np.abs(best), axis=0), best > 0
