"""A TIN in well-known text. meshio's pattern never ends on a number such as 1e-16."""

import re

import numpy as np

from fespde.mesh.contents import Block, Contents, unsupported

_TRIANGLE = re.compile(rb"\(\s*\(([^()]*)\)\s*\)")


def read_wkt(data: bytes) -> Contents:
    """Corners at the same place are one node."""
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
