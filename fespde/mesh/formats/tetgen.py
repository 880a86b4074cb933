"""The .node and .ele files of Triangle and TetGen. meshio reads only linear tetrahedra."""

from pathlib import Path

import numpy as np

from fespde.mesh.contents import Block, Contents, MeshFault
from fespde.mesh.formats.numbers import (
    DOUBLE,
    INT,
    Labels,
    TextNumbers,
    repeated,
    without_comments,
)

_KINDS = {3: "triangle", 6: "triangle6", 4: "tetra", 10: "tetra10"}


def read_tetgen(path: Path) -> Contents:
    """Given either file of the pair."""
    numbers = _numbers(path.with_suffix(".node"))
    count, axes, attributes, markers = numbers.ints(4)
    nodes = numbers.rows([INT, *repeated(DOUBLE, axes + attributes + markers)], count)
    numbers.finish()
    labels = nodes[:, 0].astype(np.int64)
    if (np.diff(labels) != 1).any():
        raise ValueError("its nodes are not numbered in order")
    numbers = _numbers(path.with_suffix(".ele"))
    count, width, attributes = numbers.ints(3)
    if width not in _KINDS:
        raise ValueError(f"its cells have {width} nodes")
    cells = numbers.rows([INT] * (1 + width) + repeated(DOUBLE, attributes), count)
    numbers.finish()
    places = Labels(labels).places(cells[:, 1 : 1 + width].astype(np.int64))
    return Contents(nodes[:, 1 : 1 + axes], [Block.of(_KINDS[width], places, {})])


def _numbers(path: Path) -> TextNumbers:
    if not path.is_file():
        raise MeshFault(f"needs {path.name!r}, which is missing. Copy it alongside.")
    return TextNumbers(without_comments(path.read_bytes()))
