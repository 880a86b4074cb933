"""What a reader finds in a mesh file, before it is checked and cut into simplices."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from fespde.runtime.arrays import Floats, Ints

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
_TENSOR_ORDERED = {"pixel": (2, [0, 1, 3, 2]), "voxel": (3, [0, 1, 3, 2, 4, 5, 7, 6])}


class MeshFault(Exception):
    """Completes the sentence "The mesh file NAME ...", and says what to do."""


def unsupported(what: str, advice: str) -> MeshFault:
    """For a sound file that cannot be used as it is."""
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
        """From meshio's name of a cell type. Every format lists a cell's corners first."""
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
    """Points as the file has them, used or not, and cells of every dimension."""

    points: Floats
    blocks: Sequence[Block]
    node_sets: Mapping[str, Ints] = field(default_factory=dict)
    notes: Sequence[str] = ()
    """What the reader passed over. Each completes the sentence that a MeshFault does."""
    repeats_are_sheets: bool = False
    """Whether a cell that a surface lists twice is two sheets, rather than one cell."""


def polygon_block(nodes: Ints) -> Block:
    """For the formats whose faces may also be points or lines."""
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


def dimension_of(kind: str) -> int:
    """Of a cell type."""
    shape = _shape(kind)
    return 2 if shape == "polygon" else (_SHAPES | _TENSOR_ORDERED)[shape][0]


def node_count(kind: str) -> int:
    """Of a cell type: 3 for "triangle", 6 for "triangle6"."""
    digits = re.search(r"\d+$", kind)
    return int(digits[0]) if digits else _SHAPES[kind][1]


def kind_with(kind: str, nodes: int) -> str:
    """The second-order type of the same shape that has so many nodes, or else `kind` itself.

    Gmsh and meshio write some such cells under the name of the linear type.
    """
    return f"{kind}{nodes}" if nodes in _SECOND_ORDER.get(kind, ()) else kind


def _shape(kind: str) -> str:
    word = re.sub(r"^vtk_[a-z]+_|\d+$", "", kind.lower())
    shape = _OTHER_NAMES.get(word, word)
    if shape not in (*_SHAPES, *_TENSOR_ORDERED, "polygon"):
        raise MeshFault(
            f"has cells of type {word!r}, which cannot be cut into simplices. "
            "Export it with triangles or tetrahedra."
        )
    return shape
