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

from fespde.mesh.contents import Block, Contents, dimension_of, tag_groups
from fespde.mesh.formats.xdmf_items import mixed_cells
from fespde.mesh.unlocked_hdf5 import unlocked_hdf5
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
