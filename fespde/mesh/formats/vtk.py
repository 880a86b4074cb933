"""VTK's formats, legacy and XML.

They are read by meshio where it can, since that is quicker, and otherwise by VTK itself.
"""

import math
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from fespde.mesh.formats.contents import (
    Block,
    Contents,
    MeshFault,
    first_tags,
    tag_groups,
    unsupported,
)
from fespde.mesh.formats.numbers import decoded
from fespde.mesh.formats.with_meshio import read_with_meshio
from fespde.runtime.arrays import Ints
from fespde.runtime.limits import usable_bytes

_CELL_COUNT = re.compile(rb"CELL_TYPES\s+(\d+)|NumberOfCells=[\"']\s*(\d+)")
_GRID_SIZE = re.compile(rb"(?i)DIMENSIONS((?:\s+\d+){3})|WholeExtent=[\"']([-\d\s]+)")
_CONNECTIVITY = re.compile(rb'Name="(connectivity|offsets)"[^>]*>([\d\s]+)</')
_BYTES_A_GRID_NODE = 2000


def read_vtk(path: Path, data: bytes) -> Contents:
    """Read a VTK file. The first array of whole numbers on its cells gives the groups."""
    is_xml = b"<VTKFile" in data[:4096]
    if is_xml and b"</VTKFile" not in data[-4096:]:
        raise EOFError("it has no </VTKFile>")
    if b"DATASET UNSTRUCTURED_GRID" in data[:4096] and not re.search(rb"(?i)CELL_TYPES", data):
        raise EOFError("it has no CELL_TYPES")
    if b"<Piece" not in data and re.search(rb"<DataSet\s", data):
        raise MeshFault("is a list of other VTK files. Give one of those.")
    grid_bytes = _BYTES_A_GRID_NODE * _grid_nodes(data)
    if grid_bytes > usable_bytes():
        raise MemoryError
    pieces = len(re.findall(rb"<Piece\s", data))
    if pieces <= 1 and (contents := _by_meshio(path, data, is_xml)):
        return contents
    sources = [path.parent / decoded(name) for name in re.findall(rb'Source="([^"]*)"', data)]
    for source in sources:
        if not source.is_file():
            raise MeshFault(f"has a piece in {source.name!r}, which is missing. Copy it alongside.")
    size = len(data) + sum(source.stat().st_size for source in sources)
    contents = _by_vtk(path, 2**29 + 1000 * size + grid_bytes, seconds=60 + size / 1e5)
    return _joined(contents) if pieces > 1 else contents


def _grid_nodes(data: bytes) -> int:
    """Count the nodes of a structured grid, which a few bytes can make as large as they like."""
    found = _GRID_SIZE.search(data[:4096])
    if not found:
        return 0
    if found[1]:
        return math.prod(map(int, found[1].split()))
    ends = [int(end) for end in found[2].split()]
    return math.prod(
        abs(last - first) + 1 for first, last in zip(ends[::2], ends[1::2], strict=True)
    )


def _by_meshio(path: Path, data: bytes, is_xml: bool) -> Contents | None:
    """Read with meshio. Return None if it fails, or leaves out cells of a type that it lacks."""
    listed = {name: text.split() for name, text in _CONNECTIVITY.findall(data) if text.strip()}
    if len(listed) == 2 and len(listed[b"connectivity"]) != int(listed[b"offsets"][-1]):
        raise ValueError("its lists of cells disagree in length")
    try:
        contents = read_with_meshio(path, data, "vtu" if is_xml else "vtk")
    except Exception:  # VTK decides whether the file is at fault
        return None
    announced = _CELL_COUNT.search(data)
    found = sum(len(block.corners) for block in contents.blocks)
    return None if announced and found != int(announced[1] or announced[2]) else contents


def _by_vtk(path: Path, allowed_bytes: int, seconds: float) -> Contents:
    """Read with VTK, in a process that is limited in memory and in time."""
    program = Path(__file__).with_name("vtk_process.py")
    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder) / "mesh.npz"
        # With -P, the files beside the program hide no package of the same name.
        command = [sys.executable, "-P", str(program), str(path), str(saved), str(allowed_bytes)]
        try:
            run = subprocess.run(
                command, stdin=subprocess.DEVNULL, capture_output=True, timeout=seconds
            )
        except subprocess.TimeoutExpired:
            raise ValueError(f"VTK had not read it after {seconds:.0f} s") from None
        if run.returncode:
            raise _complaint(decoded(run.stderr))
        with np.load(saved) as file:
            arrays = dict(file)
    if "types" not in arrays:
        raise EOFError("it has no cells")
    types = arrays["types"]
    on_cells = {name[5:]: values for name, values in arrays.items() if name.startswith("data ")}
    _, tags = first_tags(on_cells, len(types))
    blocks = list(_blocks_of(types, arrays["offsets"], arrays["nodes"], tags))
    return Contents(arrays["points"].astype(float), blocks)


def _complaint(output: str) -> Exception:
    """Turn what that process wrote to stderr into an exception."""
    if missing := re.search(r"(?m)^(?:ModuleNotFound|Import)Error: .*", output):
        return MeshFault(f"needs VTK to be read ({missing[0]}): pip install vtk")
    # VTK's first line is its own source file's, and the next may begin with an object's address.
    said = re.search(r"line \d+\n(?:\w+ \(\w+\): *)?(.+)", output)
    return ValueError(f"VTK says: {said[1]}" if said else "VTK fails on it")


def _joined(contents: Contents) -> Contents:
    """Merge nodes at the same place.

    The pieces of a parallel run each repeat those at the seams.
    """
    _, first, place = np.unique(contents.points + 0, axis=0, return_index=True, return_inverse=True)
    if any(block.corners.min(initial=0) < 0 for block in contents.blocks):
        raise ValueError("a cell has a node with a negative number")
    same = first[place.ravel()]
    blocks = [replace(block, corners=same[block.corners]) for block in contents.blocks]
    note = "is in several pieces; nodes at the same place are joined, which closes any slit."
    return Contents(contents.points, blocks, notes=[note])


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


def _blocks_of(types: Ints, offsets: Ints, nodes: Ints, tags: Ints | None) -> Iterator[Block]:
    """Yield a block for each run of VTK's cells of one type and size."""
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
    """Take polylines and strips apart.

    Returns the shape, the cells, and the row that each cell came from.
    """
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
