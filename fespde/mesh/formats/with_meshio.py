"""The formats that meshio reads, without its exits, its printing and its endless loops.

Nothing of meshio's is replaced. Where one of its readers needs help, it is given a stream or a
mended text in place of the file's name.
"""

import io
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path

import numpy as np

from fespde.mesh.formats.contents import (
    Block,
    Contents,
    cell_array_groups,
    dimension_of,
    point_table,
)
from fespde.runtime.arrays import Ints
from fespde.runtime.foreign import MeshioMesh

_MOST_EMPTY_READS = 100
_AVS_COUNTS = re.compile(rb"(?m)^([ \t]*\d+[ \t]+\d+)(?:[ \t]+\d+){3}")
_SU2_FFD_BOXES = re.compile(rb"(?ms)^FFD_NBOX *=.*?(?=^[ \t]*(?:N[A-Z]+|MARKER_TAG) *=|\Z)")
_NETGEN_SOLIDS = re.compile(rb"(?m)^volumeelements\s[\d\s]*")
_NETGEN_CURVED = re.compile(rb"(?m)^([ \t]*\d+[ \t]+)(13|15)(?=[ \t])")
_NETGEN_CORNERS = {b"13": b"5", b"15": b"6"}


def read_with_meshio(path: Path, data: bytes, format_name: str) -> Contents:
    """The cells of the file at `path`, whose bytes are `data`, with their groups.

    A damaged file can raise any exception.
    """
    mended = _mended(data, format_name)
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        mesh = _read(path, mended, format_name)
    straightened = format_name == "netgen" and mended != data
    blocks = []
    for number, cells in enumerate(mesh.cells):
        dimension = dimension_of(cells.type)
        if len(cells.data):
            groups = _tag_groups(mesh, number, dimension) | _set_groups(mesh, number)
            block = Block.of(cells.type, np.asarray(cells.data, dtype=np.int64), groups)
            blocks.append(replace(block, curved=True) if straightened else block)
    node_sets = {name: np.asarray(nodes, dtype=int) for name, nodes in mesh.point_sets.items()}
    return Contents(point_table(mesh.points), blocks, node_sets)


def _mended(data: bytes, format_name: str) -> bytes:
    """The file without what meshio fails on.

    In AVS UCD that is values beside cells of several types. In Netgen's format and in HMF it is
    wedges and pyramids of second order, which are declared linear: their corners come first.
    """

    def linear_solids(section: re.Match[bytes]) -> bytes:
        return _NETGEN_CURVED.sub(lambda cell: cell[1] + _NETGEN_CORNERS[cell[2]], section[0])

    match format_name:
        case "avsucd":
            return _AVS_COUNTS.sub(rb"\1 0 0 0", data, count=1)
        case "netgen":
            return _NETGEN_SOLIDS.sub(linear_solids, data)
        case "su2":  # meshio would take half a millisecond to warn of each line of these boxes
            return _SU2_FFD_BOXES.sub(b"", data)
        case "hmf":
            return _hmf_with_linear_types(data)
    return data


def _hmf_with_linear_types(data: bytes) -> bytes:
    import h5py

    linear = {"Wedge_15": "Wedge", "Pyramid_13": "Pyramid"}
    with h5py.File(copy := io.BytesIO(data), "r+") as file:
        for array in file["domain/grid"].values():
            if (kind := array.attrs.get("TopologyType")) in linear:
                array.attrs["TopologyType"] = linear[kind]
    return copy.getvalue()


def _read(path: Path, data: bytes, format_name: str) -> MeshioMesh:
    """Call meshio's reader with the kind of source that is safe for it."""
    from meshio._helpers import reader_map  # meshio.read would print the error and exit
    from meshio.flac3d import _flac3d
    from meshio.vtk import _main as legacy_vtk

    read = reader_map[format_name]
    # Several readers hand their stream to NumPy, which needs a real file under it.
    with _file_with(data, path) as real, _FiniteBytes(io.FileIO(real)) as file:
        match format_name:
            case "cgns" | "h5m" | "hmf":  # HDF5 locks a file, which some file systems refuse
                return read(io.BytesIO(data))
            case "avsucd":
                return read(_FiniteText(io.BytesIO(data), encoding="latin-1"))
            case "netgen" | "permas":
                return read(_FiniteText(io.BytesIO(data), encoding="utf-8", errors="replace"))
            case "ansys" | "mdpa":
                return read(file)
            case "vtk":
                return legacy_vtk.read_buffer(file)
            case "flac3d" if b"\0" in data[:8]:
                return _flac3d.read_buffer(file, binary=True)
            case "flac3d" | "su2" | "tecplot":
                with _FiniteText(file, encoding="utf-8", errors="replace") as text:
                    is_flac3d = format_name == "flac3d"
                    return _flac3d.read_buffer(text, binary=False) if is_flac3d else read(text)
    return read(str(path))


@contextmanager
def _file_with(data: bytes, original: Path) -> Iterator[Path]:
    """Yield the original file or, if mending has changed its length, a copy with `data`."""
    if len(data) == original.stat().st_size:
        yield original
        return
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, original.name)).write_bytes(data)
        yield copy


def _tag_groups(mesh: MeshioMesh, block: int, dimension: int) -> dict[str, Ints]:
    """The groups that a whole number on each cell gives, under those numbers and their names."""
    names = defaultdict(list)
    for name, pair in mesh.field_data.items():
        if np.shape(pair) == (2,) and np.array_equal(pair[1], dimension):
            names[pair[0]].append(name)
    arrays = {key: values[block] for key, values in mesh.cell_data.items()}
    return cell_array_groups(arrays, len(mesh.cells[block]), names)


def _set_groups(mesh: MeshioMesh, block: int) -> dict[str, Ints]:
    """The rows of this block that are in each of the file's named sets of cells."""
    return {
        name: np.asarray(rows[block], dtype=int)
        for name, rows in mesh.cell_sets.items()
        if not name.startswith("gmsh:")
        and block < len(rows)
        and isinstance(rows[block], np.ndarray)
        and len(rows[block])
    }


class _EndGuard:
    """Raises EOFError when a stream is read again and again at its end.

    Several of meshio's readers would otherwise loop for ever on a file that is cut short.
    """

    _empty_reads = 0

    def _counted[Data: (bytes, str)](self, data: Data) -> Data:
        self._empty_reads = 0 if data else self._empty_reads + 1
        if self._empty_reads > _MOST_EMPTY_READS:
            raise EOFError("it ends too early")
        return data


class _FiniteBytes(_EndGuard, io.BufferedReader):
    """A binary file with a guard at its end."""

    def read(self, size: int | None = -1, /) -> bytes:
        return self._counted(super().read(size))

    def readline(self, size: int | None = -1, /) -> bytes:
        return self._counted(super().readline(size))


class _FiniteText(_EndGuard, io.TextIOWrapper):
    """A text file with a guard at its end."""

    def read(self, size: int | None = -1, /) -> str:
        return self._counted(super().read(size))

    def readline(self, size: int = -1, /) -> str:  # type: ignore[override]
        return self._counted(super().readline(size))
