"""The XML format of the old DOLFIN.

meshio fails on intervals and beside a file of facet markers, and makes up a vertex that is missing.
"""

from xml.etree import ElementTree

import numpy as np

from fespde.mesh.contents import Block, Contents, MeshFault, node_count, unsupported

_KINDS = {"interval": "line", "triangle": "triangle", "tetrahedron": "tetra"}


def read_dolfin_xml(data: bytes) -> Contents:
    """The vertices and the cells; markers are not read."""
    mesh = next(ElementTree.fromstring(data.lstrip()).iter("mesh"), None)
    if mesh is None:
        raise MeshFault("holds no <mesh>. Give the file of the mesh, not one of markers or values.")
    shape = mesh.attrib["celltype"]
    if shape not in _KINDS:
        raise unsupported(f"is DOLFIN XML with {shape[:40]} cells", "Write it as XDMF.")
    axes = "xyz"[: int(mesh.attrib["dim"])]
    corners = [f"v{corner}" for corner in range(node_count(_KINDS[shape]))]
    points = _table(mesh, "vertices", list(axes)).astype(float)
    cells = _table(mesh, "cells", corners).astype(np.int64)
    return Contents(points, [Block.of(_KINDS[shape], cells, {})])


def _table(mesh: ElementTree.Element, name: str, columns: list[str]) -> np.ndarray:
    """The attributes of a list's entries, in the order of their indices."""
    entries = mesh.find(name)
    if entries is None:
        raise ValueError(f"it has no <{name}>")
    indices = np.array([int(entry.attrib["index"]) for entry in entries])
    order = np.argsort(indices)
    if len(indices) != int(entries.attrib["size"]) or (indices[order] != range(len(order))).any():
        raise ValueError(f"<{name}> does not list as many as its size says")
    rows = [[entry.attrib[column] for column in columns] for entry in entries]
    return np.array(rows).reshape(-1, len(columns))[order]
