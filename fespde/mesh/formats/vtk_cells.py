"""From VTK's arrays of cells to blocks of one shape."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from fespde.mesh.contents import Block, tag_groups, unsupported
from fespde.runtime.arrays import Ints

_POLYLINE, _STRIP = 4, 6
# VTK's types of each shape. The first has no other nodes than its corners.
_TYPES = {
    "vertex": (1, 2),
    "line": (3, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "polygon": (7,),
    "pixel": (8,),
    "quad": (9, 23, 28, 30, 70, 77),
    "tetra": (10, 24, 71, 78),
    "voxel": (11,),
    "hexahedron": (12, 25, 29, 33, 72, 79),
    "wedge": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
}
_SHAPES = {code: shape for shape, codes in _TYPES.items() for code in codes}
_NODES = {1: 1, 3: 2, 5: 3, 8: 4, 9: 4, 10: 4, 11: 8, 12: 8, 13: 6, 14: 5}


def blocks_of(types: Ints, offsets: Ints, nodes: Ints, tags: Ints | None) -> Iterator[Block]:
    """One for each run of cells of one type and size."""
    sizes = np.diff(offsets)
    if len(sizes) != len(types) or sizes.min() < 0 or offsets[-1] != len(nodes):
        raise ValueError("its lists of cells disagree in length")
    changes = np.flatnonzero((np.diff(sizes) != 0) | (types[1:] != types[:-1])) + 1
    for start, stop in pairwise([0, *changes, len(types)]):
        code, size = int(types[start]), int(sizes[start])
        if code == 0:  # an empty cell
            continue
        if _NODES.get(code, size) != size:
            raise ValueError(f"a cell of VTK's type {code} has {size} nodes")
        rows = nodes[offsets[start] : offsets[stop]].reshape(stop - start, size).astype(np.int64)
        shape, cells, sources = _plain(code, rows)
        yield Block.of(shape, cells, {} if tags is None else tag_groups(tags[start:stop][sources]))


def _plain(code: int, rows: Ints) -> tuple[str, Ints, Ints]:
    """A shape, the cells with chains taken apart, and the row that each came from."""
    if code in _SHAPES:
        return _SHAPES[code], rows, np.arange(len(rows))
    if code not in (_POLYLINE, _STRIP):
        what = "polyhedra" if code in (41, 42) else f"cells of VTK's type {code}"
        raise unsupported(f"has {what}", "Apply ParaView's Tetrahedralize, and save that as .vtu.")
    width = 2 if code == _POLYLINE else 3
    links = np.lib.stride_tricks.sliding_window_view(rows, width, axis=1)
    sources = np.repeat(np.arange(len(rows)), links.shape[1])
    cells = links.reshape(-1, width)
    # A strip turns a corner by repeating a node.
    proper = (np.diff(np.sort(cells, axis=1), axis=1) > 0).all(axis=1)
    return "line" if code == _POLYLINE else "triangle", cells[proper], sources[proper]
