"""MED and Exodus, which keep a mesh as named arrays in an HDF5 or a netCDF file.

meshio is not used, since it lacks several types of cell, fails on MED as Gmsh writes it, and opens
Exodus by name. Both are opened from memory here, because HDF5 locks a file and some file systems
refuse that.
"""

import io
from collections.abc import Iterator

import numpy as np

from fespde.mesh.formats.contents import Block, Contents, cell_array_groups, point_table
from fespde.mesh.formats.numbers import decoded
from fespde.runtime.foreign import Hdf5File, Hdf5Group

_MED_SHAPES = {
    "vertex": "PO1",
    "line": "SE2 SE3",
    "triangle": "TR3 TR6 TR7",
    "quad": "QU4 QU8 QU9",
    "tetra": "TE4 T10",
    "pyramid": "PY5 P13",
    "wedge": "PE6 P15 P18",
    "hexahedron": "HE8 H20 H27",
}
_EXODUS_SHAPES = {
    "vertex": "SPHERE",
    "line": "BAR BAR2 BAR3 BEAM BEAM2 BEAM3 EDGE2 EDGE3 TRUSS TRUSS2",
    "triangle": "SHELL3 TRI TRI3 TRI6 TRI7 TRIANGLE TRISHELL TRISHELL3",
    "quad": "QUAD QUAD4 QUAD5 QUAD8 QUAD9 SHELL SHELL4 SHELL8 SHELL9",
    "tetra": "TET TET4 TET10 TETRA TETRA4 TETRA8 TETRA10 TETRA14",
    "pyramid": "PYRAMID PYRAMID5",
    "wedge": "WEDGE WEDGE6 WEDGE15",
    "hexahedron": "HEX HEX8 HEX9 HEX20 HEX27 HEXAHEDRON",
}


def read_med(data: bytes) -> Contents:
    """Read Salome's format. Each family of cells is a group, under its number and its names."""
    import h5py

    with h5py.File(io.BytesIO(data), "r") as file:
        name = _only_member(file["ENS_MAA"], "meshes")
        mesh = file["ENS_MAA"][name]
        axes = mesh.attrs["ESP"]
        if "NOE" not in mesh:
            mesh = mesh[_only_member(mesh, "time steps")]
        coordinates = mesh["NOE/COO"]
        points = coordinates[()].reshape(axes, coordinates.attrs["NBR"]).T
        families = mesh["FAS"] if "FAS" in mesh else file["FAS"][name]
        names = dict(_family_names(families.get("ELEME", {})))
        blocks = []
        for kind, cells in mesh["MAI"].items():
            shape = _shape_of(kind, _MED_SHAPES)
            if count := cells["NOD"].attrs["NBR"]:
                nodes = cells["NOD"][()].reshape(-1, count).T.astype(np.int64) - 1
                arrays = {"families": cells["FAM"][()]} if "FAM" in cells else {}
                if any(len(values) != count for values in arrays.values()):
                    raise ValueError("its lists of cells and of their families disagree in length")
                arrays |= _cell_fields(file, kind)
                blocks.append(Block.of(shape, nodes, cell_array_groups(arrays, count, names)))
    return Contents(point_table(points), blocks)


def _only_member(group: Hdf5Group, plural: str) -> str:
    if len(group) != 1:
        raise ValueError(f"it has {len(group)} {plural}, and not one")
    return str(next(iter(group)))


def _family_names(families: Hdf5Group) -> Iterator[tuple[int, list[str]]]:
    """The number of each family that is in some group, with the names of those groups."""
    for family in families.values():
        if "GRO" in family:
            rows = family["GRO/NOM"][()].astype(np.uint8)
            names = [decoded(row.tobytes().rstrip(b"\0")).strip() for row in rows]
            yield int(family.attrs["NUM"]), names


def _cell_fields(file: Hdf5File, kind: str) -> Iterator[tuple[str, np.ndarray]]:
    """The first values of each field that is given on all cells of one type. They may be tags."""
    for name, steps in file.get("CHA", {}).items():
        for step in sorted(steps)[:1]:
            if values := steps[step].get(f"MAI.{kind}/MED_NO_PROFILE_INTERNAL/CO"):
                yield name, values[()]


def read_exodus(data: bytes) -> Contents:
    """Read Exodus II. The named sets of nodes become the parts."""
    import netCDF4

    with netCDF4.Dataset("mesh", memory=data) as file:
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
        arrays = file.variables
        if "coord" in arrays:
            points = arrays["coord"][:].T
        else:
            zeros = np.zeros(len(file.dimensions["num_nodes"]))
            points = np.column_stack([arrays.get(f"coord{axis}", zeros)[:] for axis in "xyz"])
        blocks = [
            Block.of(
                _shape_of(array.elem_type.upper(), _EXODUS_SHAPES),
                array[:].astype(np.int64) - 1,
                {},
            )
            for key, array in arrays.items()
            if key.startswith("connect") and len(array)
        ]
        names = arrays["ns_names"][:] if "ns_names" in arrays else []
        node_sets = {
            decoded(b"".join(name)): arrays[f"node_ns{number}"][:].astype(np.int64) - 1
            for number, name in enumerate(names, 1)
            if f"node_ns{number}" in arrays  # An empty set has a name, but no array.
        }
    return Contents(point_table(points), blocks, node_sets)


def _shape_of(kind: str, shapes: dict[str, str]) -> str:
    """The shape under which a format's type of cell is listed. Raises KeyError if there is none."""
    return {name: shape for shape, names in shapes.items() for name in names.split()}[kind]
