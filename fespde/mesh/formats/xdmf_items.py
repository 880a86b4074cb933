"""XDMF as PETSc, ParaView and others write it, brought to the one form that meshio reads."""

import re
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from fespde.mesh.contents import node_count, unsupported
from fespde.mesh.formats.numbers import BinaryNumbers

_CONVERT = "Open it in ParaView, apply Merge Blocks and save that as .vtu."
_NODES = {"polyline": 2, "triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}


def normalise(root: Element) -> None:
    """Resolve references, fill in defaults, and drop what says nothing of the mesh."""
    root.set("Version", "3")  # meshio reads less of version 2, which differs in nothing used here
    for item in list(root.iter("DataItem")):
        _resolve(item, root)
        item.attrib.setdefault("Format", "XML")
    for grid in root.iter("Grid"):
        for child in list(grid):
            if _is_unreadable(child):
                grid.remove(child)
            elif child.tag in ("Topology", "Geometry") and "Reference" not in child.attrib:
                _normalise_list(child)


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


def _resolve(item: Element, root: Element) -> None:
    reference = item.get("Reference")
    if reference:
        path = ((item.text or "") if reference == "XML" else reference).strip()
        target = root.find("./" + path.removeprefix("/Xdmf/").lstrip("/"))
        if target is not None:
            item.attrib, item.text = dict(target.attrib), target.text


def _is_unreadable(child: Element) -> bool:
    if child.tag == "Information":
        return not (child.text or "").lstrip().startswith("<main")  # meshio's names for tags
    return child.tag == "Attribute" and (len(child) != 1 or len(child[0]) > 0)


def _normalise_list(holder: Element) -> None:
    key = f"{holder.tag}Type"
    default = "XYZ" if holder.tag == "Geometry" else ""
    kind = holder.attrib.pop("Type", holder.get(key, default))
    holder.set(key, kind.upper() if holder.tag == "Geometry" else kind)
    if re.search("(?i)mesh$|^origin|^vx|^x_y|^polygon|^polyhedron", kind):
        raise unsupported(f"is XDMF with a {holder.tag} of type {kind[:40]}", _CONVERT)
    for item in holder.findall("DataItem"):
        if len(item) or holder.get("BaseOffset", "0") != "0" or holder.get("Order"):
            raise unsupported(f"is XDMF with a {holder.tag} made from other arrays", _CONVERT)
        width = len(kind) if holder.tag == "Geometry" else _NODES.get(kind.lower())
        if width and len(item.get("Dimensions", "").split()) == 1:
            width = int(holder.get("NodesPerElement", width))
            item.set("Dimensions", f"{int(item.attrib['Dimensions']) // width} {width}")
