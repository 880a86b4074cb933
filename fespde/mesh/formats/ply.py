"""PLY, as text or in binary.

meshio misreads a face with more than one property, and VTK rounds points to single precision.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fespde.mesh.contents import Contents, polygon_block, unsupported
from fespde.mesh.formats.numbers import BinaryNumbers, Numbers, TextNumbers, filled_lines, repeated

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
class _Element:
    name: str
    count: int
    properties: dict[str, list[str]] = field(default_factory=dict)
    """The kind of a number, or the kinds of a list's length and of its entries."""


def read_ply(data: bytes) -> Contents:
    """The vertices and the faces."""
    end = re.search(rb"[\r\n][ \t]*end_header[ \t]*(\r\n|\n|\r)", data)
    if not end:
        raise EOFError("it has no end_header")
    order, elements = _header(data[: end.start()])
    numbers = BinaryNumbers(data, end.end(), order) if order else TextNumbers(data[end.end() :])
    points, blocks = [], []
    for element in elements:
        if element.name == "tristrips":
            raise unsupported("has triangle strips", "Save it with faces, in MeshLab for one.")
        for run in _runs(numbers, element):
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


def _header(text: bytes) -> tuple[str | None, list[_Element]]:
    order, elements = None, []
    for word, *rest in ([word.decode("latin-1") for word in line] for line in filled_lines(text)):
        if word == "format":
            order = _BYTE_ORDERS[rest[0]]
        elif word == "element":
            elements.append(_Element(rest[0], int(rest[1])))
        elif word == "property":
            types = [np.dtype(_OLD_TYPES.get(name, name)) for name in rest[:-1] if name != "list"]
            elements[-1].properties[rest[-1]] = [dtype.str[1:] for dtype in types]
    return order, elements


def _runs(numbers: Numbers, element: _Element) -> Iterator[dict[str, np.ndarray]]:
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
