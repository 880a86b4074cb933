"""Reading any format that meshio knows, without its exits, printing and endless loops."""

import io
import re
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from fespde.mesh.formats.contents import Block, Contents, dimension_of, node_count, tag_groups
from fespde.mesh.formats.numbers import BinaryNumbers
from fespde.runtime.arrays import Ints

_NOT_GROUPS = ("gmsh:geometrical", "vtkOriginalCellIds", "vtkGhostType", "GlobalCellIds")
# Types that meshio's tables lack, or name in a way that it then does not know.
_DIMENSIONS = {"wedge15": 3, "pyramid13": 3, "triangle7": 2, "tetra14": 3}
_EXODUS_TYPES = {
    "line": "BAR EDGE2 TRUSS TRUSS2",
    "line3": "BAR3 EDGE3",
    "triangle": "TRISHELL TRISHELL3 SHELL3",
    "tetra": "TET TET4 TETRA4",
    "tetra10": "TET10",
    "pyramid": "PYRAMID5",
    "wedge": "WEDGE6",
    "wedge15": "WEDGE15",
}
_MED_TYPES = {"TR7": "triangle7", "QU9": "quad9", "H27": "hexahedron27", "P18": "wedge18"}


def read_with_meshio(path: Path, format_name: str) -> Contents:
    """The file's cells with their groups. A damaged file can raise any exception."""
    from meshio._helpers import reader_map  # meshio.read would print the error and exit

    _extend_tables()
    source: str | io.StringIO = str(path)
    if format_name == "avsucd":  # meshio fails on values beside cells of several types
        counts = re.compile(r"(?m)^([ \t]*\d+[ \t]+\d+)(?:[ \t]+\d+){3}")
        source = _FiniteString(counts.sub(r"\1 0 0 0", path.read_text("latin-1"), count=1))
    with _contained(), unlocked_hdf5(format_name):
        mesh = reader_map[format_name](source)
    blocks = []
    for number, cells in enumerate(mesh.cells):
        dimension = dimension_of(cells.type)
        if len(cells.data):
            groups = _tag_groups(mesh, number, dimension) | _set_groups(mesh, number)
            blocks.append(Block.of(cells.type, np.asarray(cells.data, dtype=np.int64), groups))
    node_sets = {name: np.asarray(nodes, dtype=int) for name, nodes in mesh.point_sets.items()}
    points = np.asarray(mesh.points, dtype=float)
    if points.ndim not in (1, 2):
        raise EOFError("it has no list of nodes")
    return Contents(points[:, None] if points.ndim == 1 else points, blocks, node_sets)


def first_tags(arrays: Mapping[str, np.ndarray], cells: int) -> tuple[str, Ints | None]:
    """The name and the values of the array that gives a whole number for each cell, if any."""
    fitting = {
        key: values.ravel()
        for key, values in arrays.items()
        if key not in _NOT_GROUPS and values.dtype.kind in "iu" and values.size == cells
    }
    key = "gmsh:physical" if "gmsh:physical" in fitting else next(iter(fitting), "")
    return key, fitting.get(key)


def _tag_groups(mesh: Any, block: int, dimension: int) -> dict[str, Ints]:
    """The groups given by a whole number on each cell, also under their names."""
    arrays = {key: values[block] for key, values in mesh.cell_data.items()}
    key, tags = first_tags(arrays, len(mesh.cells[block]))
    if tags is None:
        return {}
    names = defaultdict(list)
    for name, pair in mesh.field_data.items():
        if np.shape(pair) == (2,) and np.array_equal(pair[1], dimension):
            names[pair[0]].append(name)
    for tag, families in getattr(mesh, "cell_tags", {}).items():  # MED's
        names[tag] += families
    return tag_groups(tags, names, untagged=0 if key == "gmsh:physical" else None)


def _set_groups(mesh: Any, block: int) -> dict[str, Ints]:
    return {
        name: np.asarray(rows[block], dtype=int)
        for name, rows in mesh.cell_sets.items()
        if not name.startswith("gmsh:")
        and block < len(rows)
        and isinstance(rows[block], np.ndarray)
        and len(rows[block])
    }


def _extend_tables() -> None:
    from meshio._mesh import topological_dimension
    from meshio.exodus._exodus import exodus_to_meshio_type
    from meshio.med._med import med_to_meshio_type

    topological_dimension.update(_DIMENSIONS)
    med_to_meshio_type.update(_MED_TYPES)
    for kind, names in _EXODUS_TYPES.items():
        exodus_to_meshio_type.update(dict.fromkeys(names.split(), kind))


def mixed_cells(listed: np.ndarray) -> list[Any]:
    """meshio's blocks for a Mixed topology. Its own function knows no points or curved cells."""
    from meshio import CellBlock
    from meshio.xdmf.common import xdmf_idx_to_meshio_type

    numbers = BinaryNumbers(listed.astype("<i8").tobytes(), 0, "<")
    blocks = []
    while numbers.position < len(numbers.data):
        code, count = numbers.upcoming(["i8"] * 2)
        kind = "polygon" if code == 3 else xdmf_idx_to_meshio_type[code]
        lead = 2 if code <= 3 else 1  # points, lines and polygons give their number of nodes
        width = count if code == 3 else node_count(kind)
        if lead == 2 and not 0 < width == count <= listed.size:
            raise ValueError(f"a {kind} has {count} nodes")
        rows = numbers.alike(["i8"] * (lead + width), range(lead), listed.size)
        blocks.append(CellBlock(kind, rows[:, lead:]))
    return blocks


class _Finite:
    """A file that raises when it is read again and again at its end."""

    empty_reads = 0

    def read(self, *size: Any) -> Any:
        return self._counted(super().read(*size))  # type: ignore[misc]

    def readline(self, *size: Any) -> Any:
        return self._counted(super().readline(*size))  # type: ignore[misc]

    def _counted(self, data: Any) -> Any:
        self.empty_reads = 0 if data else self.empty_reads + 1
        if self.empty_reads > 100:
            raise EOFError("it ends too early")
        return data


class _FiniteBytes(_Finite, io.BufferedReader):
    pass


class _FiniteText(_Finite, io.TextIOWrapper):
    pass


class _FiniteString(_Finite, io.StringIO):
    pass


def _open_finite(path: Any, mode: str = "r", **_: Any) -> Any:
    if "b" in mode:
        return _FiniteBytes(io.FileIO(path))
    return _FiniteText(io.BufferedReader(io.FileIO(path)), encoding="utf-8", errors="replace")


@contextmanager
def _contained() -> Iterator[None]:
    """Silence and mend meshio, and give it files that end: several readers loop on a cut file."""
    from meshio.med import _med
    from meshio.xdmf import main as xdmf

    read_families = _med._read_families

    def families_in_groups(families: Mapping[str, Any]) -> Any:
        """meshio fails on one in no group, as Gmsh writes them."""
        return read_families({key: value for key, value in families.items() if "GRO" in value})

    with ExitStack() as stack:
        _replace(stack, _med, _read_families=families_in_groups)
        _replace(stack, xdmf, translate_mixed_cells=mixed_cells)
        for name, module in list(sys.modules.items()):
            if name.startswith("meshio."):  # each of its warnings takes a millisecond to lay out
                _replace(stack, module, open=_open_finite, warn=lambda *_, **__: None)
        stack.enter_context(redirect_stdout(io.StringIO()))
        stack.enter_context(redirect_stderr(io.StringIO()))
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        yield


def _replace(stack: ExitStack, module: Any, **values: Any) -> None:
    """Set a module's names until the stack closes."""
    for name, value in values.items():
        if hasattr(module, name):
            stack.callback(setattr, module, name, getattr(module, name))
        else:
            stack.callback(delattr, module, name)
        setattr(module, name, value)


_THROUGH_H5PY = ("xdmf", "med", "h5m", "cgns", "hmf")


@contextmanager
def unlocked_hdf5(format_name: str) -> Iterator[None]:
    """The readers open their files by name, with no way to pass an option.

    HDF5_USE_FILE_LOCKING counts only before HDF5 starts, and would unlock the user's files too.
    """
    with ExitStack() as stack:
        if format_name in _THROUGH_H5PY:
            import h5py

            file = h5py.File

            def from_stream(name: str, mode: str) -> Any:
                return stack.enter_context(file(stack.enter_context(Path(name).open("rb")), mode))

            stack.callback(setattr, h5py, "File", file)
            h5py.File = from_stream
        elif format_name == "exodus":
            import netCDF4

            dataset = netCDF4.Dataset
            stack.callback(setattr, netCDF4, "Dataset", dataset)
            vars(netCDF4)["Dataset"] = lambda name: dataset("mesh", memory=Path(name).read_bytes())
        yield
