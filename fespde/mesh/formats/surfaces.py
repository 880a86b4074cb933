"""The formats of surfaces: PLY, OBJ, OFF and well-known text.

meshio is not used. It misreads a PLY face with more than one property, and fails on OBJ with
texture coordinates, colours or relative indices, and on OFF with anything but triangles. Its
pattern for well-known text never ends on a number such as 1e-16. VTK would round PLY's points to
single precision.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby, pairwise

import numpy as np

from fespde.mesh.formats.contents import Block, Contents, polygon_block, unsupported
from fespde.mesh.formats.numbers import (
    BinaryNumbers,
    NumberReader,
    TextNumbers,
    filled_lines,
    repeated,
    without_comments,
)

_OLD_TYPES = {
    "char": "int8",
    "uchar": "uint8",
    "short": "int16",
    "ushort": "uint16",
    "int": "int32",
    "uint": "uint32",
    "float": "float32",
    "double": "float64",
}
_BYTE_ORDERS = {"ascii": None, "binary_little_endian": "<", "binary_big_endian": ">"}


@dataclass(frozen=True)
class _PlyElement:
    """One list that a PLY header announces, such as that of the vertices."""

    name: str
    count: int
    properties: dict[str, list[str]] = field(default_factory=dict)
    """The kind of a number, or the kinds of a list's length and of its entries."""


def read_ply(data: bytes) -> Contents:
    """Read the vertices and the faces of a PLY file, as text or in binary."""
    end = re.search(rb"[\r\n][ \t]*end_header[ \t]*(\r\n|\n|\r)", data)
    if not end:
        raise EOFError("it has no end_header")
    order, elements = _ply_header(data[: end.start()])
    numbers = BinaryNumbers(data, end.end(), order) if order else TextNumbers(data[end.end() :])
    points, blocks = [], []
    for element in elements:
        if element.name == "tristrips":
            raise unsupported("has triangle strips", "Save it with faces, in MeshLab for one.")
        for run in _ply_runs(numbers, element):
            if element.name == "vertex":
                # As text too, a coordinate has the precision that is declared.
                axes = [axis for axis in "xyz" if axis in run or axis != "z"]
                points.append(np.hstack([run[x].astype(element.properties[x][0]) for x in axes]))
            elif element.name == "face":
                nodes = run["vertex_indices" if "vertex_indices" in run else "vertex_index"]
                blocks.append(polygon_block(nodes.astype(np.int64)))
    if isinstance(numbers, TextNumbers):
        numbers.finish()
    elif data[numbers.position :].strip():
        raise ValueError("a list is longer than its count says")
    # PLY's own tools keep a repeated face. Stored results rely on its being merged in the files
    # that version 0.1 read, which are all but the binary ones with further properties of faces.
    sheets = bool(order) and any(e.name == "face" and len(e.properties) > 1 for e in elements)
    return Contents(np.concatenate(points).astype(float), blocks, repeats_are_sheets=sheets)


def _ply_header(text: bytes) -> tuple[str | None, list[_PlyElement]]:
    """Return the byte order, which is None for text, and the lists that are announced."""
    order, elements = None, []
    for word, *rest in ([word.decode("latin-1") for word in line] for line in filled_lines(text)):
        if word == "format":
            order = _BYTE_ORDERS[rest[0]]
        elif word == "element":
            elements.append(_PlyElement(rest[0], int(rest[1])))
        elif word == "property":
            types = [np.dtype(_OLD_TYPES.get(name, name)) for name in rest[:-1] if name != "list"]
            elements[-1].properties[rest[-1]] = [dtype.str[1:] for dtype in types]
    return order, elements


def _ply_runs(numbers: NumberReader, element: _PlyElement) -> Iterator[dict[str, np.ndarray]]:
    """The properties, for each run of rows whose lists have the same lengths."""
    left = element.count if element.properties else 0
    while left > 0:
        kinds: list[str] = []
        lengths, columns = [], {}
        for name, (*length_kind, kind) in element.properties.items():
            length = 1
            if length_kind:
                lengths.append(len(kinds))
                kinds += length_kind
                length = numbers.upcoming(kinds)[-1]
            columns[name] = slice(len(kinds), len(kinds) + length)
            kinds += repeated(kind, length)
        rows = numbers.alike(kinds, lengths, left) if lengths else numbers.rows(kinds, left)
        left -= len(rows)
        yield {name: rows[:, where] for name, where in columns.items()}


def read_obj(data: bytes) -> Contents:
    """Read the faces of an OBJ file or, if it has none, its lines."""
    points: list[list[float]] = []
    faces: list[list[int]] = []
    lines: list[tuple[int, int]] = []
    for word, *values in filled_lines(re.sub(rb"\\\r?\n", b" ", without_comments(data))):
        if word == b"v":  # a weight or a colour may follow
            points.append([float(value) for value in values[:3]])
        elif word in (b"f", b"l"):
            labels = [int(value.partition(b"/")[0]) for value in values]
            nodes = [label - 1 if label >= 0 else len(points) + label for label in labels]
            if word == b"f":
                faces.append(nodes)
            else:
                lines += pairwise(nodes)
        elif word == b"surf":
            raise unsupported("has free-form surfaces", "Export it with triangles.")
    if len(set(map(len, points))) > 1:
        raise ValueError("a vertex lacks a coordinate")
    if faces and min(map(len, faces)) < 3:
        raise ValueError("a face has fewer than three corners")
    return Contents(np.array(points), _blocks(faces or map(list, lines)))


def read_off(data: bytes) -> Contents:
    """Read an OFF file. Colours, normals and texture coordinates are passed over."""
    text = without_comments(data)
    header = re.match(rb"\s*(?:(?:ST)?C?N?(4?n?)OFF)?[ \t]*(BINARY)?", text)
    assert header  # all of it is optional
    if header[1] or header[2]:
        raise unsupported("is binary or n-dimensional OFF", "Save it as PLY, in MeshLab for one.")
    counts, *rows = filled_lines(text[header.end() :])
    nodes, cells = map(int, counts[:2])
    if min(nodes, cells) < 0:
        raise ValueError("a count is negative")
    if len(rows) < nodes + cells:
        raise EOFError(f"it has {len(rows)} of its {nodes + cells} lines of vertices and faces")
    edges = rows[nodes + cells :]
    if any(len(row) != 2 for row in edges):
        raise ValueError("a list is longer than its count says")
    if {len(row) for row in rows[:nodes]} != {max(3, len(rows[0]))}:
        raise ValueError("a vertex lacks a coordinate")
    points = np.array([[float(value) for value in row[:3]] for row in rows[:nodes]])
    faces = rows[nodes : nodes + cells]
    notes = []
    if 0 < sum(len(row) == int(row[0]) + 2 for row in faces) < cells:
        notes.append("has a number after only some faces, taken as a colour. Check those faces.")
    return Contents(points, _blocks(map(_counted, faces)), notes=notes)


def _counted(row: list[bytes]) -> list[int]:
    """Read an OFF face, whose first number counts its corners."""
    count = int(row[0])
    if not 0 < count < len(row):
        raise EOFError("a face lacks a corner")
    corners = [int(value) for value in row[1 : 1 + count]]
    # A colour may follow, which would hide a number too many or too few.
    if len(row) > 1 + count and len(set(corners)) < max(count, 3):
        raise ValueError("a face does not have as many corners as it says")
    return corners


def _blocks(faces: Iterable[list[int]]) -> list[Block]:
    return [polygon_block(np.array(list(run), dtype=np.int64)) for _, run in groupby(faces, len)]


_TRIANGLE = re.compile(rb"\(\s*\(([^()]*)\)\s*\)")


def read_wkt(data: bytes) -> Contents:
    """Read a TIN in well-known text. Corners at the same place become one node."""
    if re.match(rb"\s*(MULTI|POLY|LINE|POINT|GEOMETRY)", data):
        raise unsupported("is well-known text other than a TIN", "Triangulate it first.")
    if not re.fullmatch(rb"\s*TIN\s*Z?\s*\([\s,]*\)\s*", _TRIANGLE.sub(b"", data)):
        raise EOFError("its brackets are not those of a TIN")
    numbers: dict[tuple[float, ...], int] = {}
    cells = []
    for ring in _TRIANGLE.findall(data):
        corners = [tuple(map(float, corner.split())) for corner in ring.split(b",")]
        if len(corners) != 4 or corners[0] != corners[3]:
            raise ValueError("a triangle does not close after three corners")
        cells.append([numbers.setdefault(corner, len(numbers)) for corner in corners[:3]])
    triangles = np.array(cells, dtype=int).reshape(-1, 3)
    return Contents(np.array(list(numbers)), [Block.of("triangle", triangles, {})])
