"""The surface formats OBJ and OFF.

meshio fails on an OBJ file with texture coordinates, colours or relative indices, and on an OFF
file with anything but triangles.
"""

import re
from collections.abc import Iterable
from itertools import groupby, pairwise

import numpy as np

from fespde.mesh.contents import Block, Contents, polygon_block, unsupported
from fespde.mesh.formats.numbers import filled_lines, without_comments


def read_obj(data: bytes) -> Contents:
    """The faces or, if there are none, the lines."""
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
    """Colours, normals and texture coordinates are passed over."""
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
