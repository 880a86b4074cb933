"""VTK's formats, legacy and XML: by meshio where it can, since that is quicker, and else by VTK."""

import math
import re
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from fespde.mesh.contents import Contents, MeshFault
from fespde.mesh.formats.numbers import decoded
from fespde.mesh.formats.vtk_cells import blocks_of
from fespde.mesh.formats.with_meshio import first_tags, read_with_meshio
from fespde.runtime.limits import usable_bytes

_CELL_COUNT = re.compile(rb"CELL_TYPES\s+(\d+)|NumberOfCells=[\"']\s*(\d+)")
_GRID_SIZE = re.compile(rb"(?i)DIMENSIONS((?:\s+\d+){3})|WholeExtent=[\"']([-\d\s]+)")
_CONNECTIVITY = re.compile(rb'Name="(connectivity|offsets)"[^>]*>([\d\s]+)</')
_BYTES_A_GRID_NODE = 2000


def read_vtk(path: Path, data: bytes) -> Contents:
    """Parts come from the first array of whole numbers on the cells."""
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
    """Of a structured grid, which a few bytes can make as large as they like."""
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
    """None if meshio fails, or leaves out cells of a type that it does not know."""
    listed = {name: text.split() for name, text in _CONNECTIVITY.findall(data) if text.strip()}
    if len(listed) == 2 and len(listed[b"connectivity"]) != int(listed[b"offsets"][-1]):
        raise ValueError("its lists of cells disagree in length")
    try:
        contents = read_with_meshio(path, "vtu" if is_xml else "vtk")
    except Exception:  # VTK decides whether the file is at fault
        return None
    announced = _CELL_COUNT.search(data)
    found = sum(len(block.corners) for block in contents.blocks)
    return None if announced and found != int(announced[1] or announced[2]) else contents


def _by_vtk(path: Path, allowed_bytes: int, seconds: float) -> Contents:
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
    blocks = list(blocks_of(types, arrays["offsets"], arrays["nodes"], tags))
    return Contents(arrays["points"].astype(float), blocks)


def _complaint(output: str) -> Exception:
    if missing := re.search(r"(?m)^(?:ModuleNotFound|Import)Error: .*", output):
        return MeshFault(f"needs VTK to be read ({missing[0]}): pip install vtk")
    # VTK's first line is its own source file's, and the next may begin with an object's address.
    said = re.search(r"line \d+\n(?:\w+ \(\w+\): *)?(.+)", output)
    return ValueError(f"VTK says: {said[1]}" if said else "VTK fails on it")


def _joined(contents: Contents) -> Contents:
    """Pieces, as a parallel run writes them, each repeat the nodes at their seams."""
    _, first, place = np.unique(contents.points + 0, axis=0, return_index=True, return_inverse=True)
    if any(block.corners.min(initial=0) < 0 for block in contents.blocks):
        raise ValueError("a cell has a node with a negative number")
    same = first[place.ravel()]
    blocks = [replace(block, corners=same[block.corners]) for block in contents.blocks]
    note = "is in several pieces; nodes at the same place are joined, which closes any slit."
    return Contents(contents.points, blocks, notes=[note])
