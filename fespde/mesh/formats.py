"""Reading any format that meshio knows, without its exits, printing and endless loops."""

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from fespde.arrays import Ints
from fespde.mesh.contents import Block, Contents, MeshFault, dimension_of
from fespde.mesh.unlocked_hdf5 import unlocked_hdf5

_NOT_GROUPS = ("gmsh:geometrical", "vtkOriginalCellIds", "vtkGhostType", "GlobalCellIds")
# Plane-strain and heat-transfer elements, which meshio's table of Abaqus types lacks.
_ABAQUS_TYPES = {
    "line": "DC1D2",
    "triangle": "CPE3 CPE3H CPE3T CPS3T DC2D3 DS3 M3D3",
    "triangle6": "CPS6 CPS6M CPE6H CPE6M DC2D6 DS6",
    "quad": "CPE4 CPE4H CPE4I CPE4R CPE4T CPS4I CPS4T DC2D4 DS4 M3D4",
    "quad8": "CPE8 CPE8R CPS8 CPS8R DC2D8 DS8",
    "quad9": "M3D9",
    "tetra": "C3D4H C3D4T DC3D4",
    "tetra10": "DC3D10",
    "wedge": "DC3D6",
    "hexahedron": "C3D8T DC3D8",
    "hexahedron20": "DC3D20",
}


def format_of(path: Path, start: bytes) -> str:
    """meshio's name for the format, from the suffix and, where two share one, the first bytes."""
    from meshio import extension_to_filetypes

    if b"$MeshFormat" in start:
        return "gmsh"
    if path.suffix.lower() == ".msh":
        return "ansys" if start.lstrip().startswith(b"(") else "gmsh"
    for suffix, formats in extension_to_filetypes.items():
        if path.name.lower().endswith(suffix) and formats[0] != "svg":
            return formats[0]
    if path.suffix.lower() in (".geo", ".step", ".stp", ".iges", ".igs", ".brep"):
        raise MeshFault(f"is a geometry, not a mesh. Mesh it first: gmsh -3 {path.name}")
    known = " ".join(sorted(set(extension_to_filetypes) - {".svg"}))
    raise MeshFault(f"has no suffix of a known format. Use one of: {known}")


def read_with_meshio(path: Path, format_name: str) -> Contents:
    """The file's cells with their groups. A damaged file can raise any exception."""
    from meshio._helpers import reader_map  # meshio.read would print the error and exit

    if format_name == "abaqus":
        _extend_abaqus_types()
    source: str | io.StringIO = str(path)
    if format_name == "nastran" and "BEGIN BULK" not in (deck := path.read_text("latin-1")):
        source = _FiniteString("BEGIN BULK\n" + deck)  # Gmsh writes the bulk data alone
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
    return Contents(points[:, None] if points.ndim == 1 else points, blocks, node_sets)


def _tag_groups(mesh: Any, block: int, dimension: int) -> dict[str, Ints]:
    """The groups given by a whole number on each cell, also under their names."""
    arrays = {
        key: tags[block].ravel()
        for key, tags in mesh.cell_data.items()
        if key not in _NOT_GROUPS
        and tags[block].dtype.kind in "iu"
        and tags[block].size == len(mesh.cells[block])
    }
    if not arrays:
        return {}
    key = "gmsh:physical" if "gmsh:physical" in arrays else next(iter(arrays))
    order = np.argsort(arrays[key], kind="stable")
    tags, starts = np.unique(arrays[key][order], return_index=True)
    groups: dict[str, Ints] = {}
    for tag, rows in zip(tags.tolist(), np.split(order, starts[1:]), strict=True):
        names = [n for n, pair in mesh.field_data.items() if np.array_equal(pair, [tag, dimension])]
        names += getattr(mesh, "cell_tags", {}).get(tag, [])  # MED's families
        if tag != 0 or key != "gmsh:physical":
            for name in [*names, str(tag)]:
                groups[name] = np.concatenate([groups.get(name, rows[:0]), rows])
    return groups


def _set_groups(mesh: Any, block: int) -> dict[str, Ints]:
    return {
        name: np.asarray(rows[block], dtype=int)
        for name, rows in mesh.cell_sets.items()
        if not name.startswith("gmsh:")
        and block < len(rows)
        and isinstance(rows[block], np.ndarray)
        and len(rows[block])
    }


def _extend_abaqus_types() -> None:
    from meshio.abaqus._abaqus import abaqus_to_meshio_type

    for kind, names in _ABAQUS_TYPES.items():
        abaqus_to_meshio_type.update(dict.fromkeys(names.split(), kind))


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
    """Silence meshio, and give it files that end: several of its readers loop on a cut file."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("meshio.")]
    for module in modules:
        vars(module)["open"] = _open_finite
    try:
        with (
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
            warnings.catch_warnings(action="ignore"),
        ):
            yield
    finally:
        for module in modules:
            vars(module).pop("open", None)
