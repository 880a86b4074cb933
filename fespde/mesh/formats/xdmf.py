"""XDMF as DOLFINx, PETSc, ParaView and others write it.

A file may have several grids, for a mesh's tags or a time series. Each grid is brought to the one
form that meshio reads.
"""

import re
import tempfile
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from fespde.mesh.formats.contents import Contents, MeshFault, unsupported
from fespde.mesh.formats.with_meshio import read_with_meshio


def read_xdmf(path: Path) -> Contents:
    """The first grid, with the tags of the grids that borrow its points.

    meshio reads files of one grid, so each is handed to it as a file of its own.
    """
    grids, geometry = grids_of(path)
    read = [read_grid(grid, geometry) for grid in grids]
    return Contents(read[0].points, [block for contents in read for block in contents.blocks])


def grids_of(path: Path) -> tuple[list[Element], Element]:
    """Those grids, and their points."""
    root = ElementTree.parse(path).getroot()
    _normalise(root)
    for item in root.iter("DataItem"):
        if item.get("Format") in ("HDF", "Binary"):
            item.text = _beside(path, (item.text or "").strip(), item.get("Format") == "HDF")
    for topology in root.iterfind(".//Topology[@TopologyType]"):
        topology.set("TopologyType", topology.attrib["TopologyType"].title())  # PolyLine
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    if not grids or grids[0].find("Geometry") is None:
        raise MeshFault("has no grid with points and cells. Write the mesh into it.")
    geometry = grids[0].findall("Geometry")[0]
    tagged = [grid for grid in grids[1:] if grid.find("Geometry") is None]
    for collection in root.iterfind(".//Grid[@GridType='Collection']"):
        spatial = collection.get("CollectionType", "Spatial") == "Spatial"
        if spatial and len(collection.findall("Grid/Geometry")) > 1:
            raise MeshFault("holds a mesh in several pieces. Merge them into one grid.")
    return [grids[0], *tagged], geometry


def _beside(path: Path, reference: str, has_dataset: bool) -> str:
    """A reference to the file of heavy data that holds from any folder."""
    name, _, dataset = reference.rpartition(":") if has_dataset else (reference, "", "")
    data = path.absolute().parent / name
    if not data.is_file():
        raise MeshFault(f"keeps its data in {name!r}, which is missing. Copy it alongside.")
    return f"{data}:{dataset}" if has_dataset else str(data)


def read_grid(grid: Element, geometry: Element) -> Contents:
    root = Element("Xdmf", Version="3")
    alone = ElementTree.SubElement(ElementTree.SubElement(root, "Domain"), "Grid")
    tags = grid.findall("Attribute[@Center='Cell']")
    alone.extend([geometry, *grid.findall("Topology"), *grid.findall("Information"), *tags])
    for item in (item for attribute in tags for item in attribute):
        # DOLFINx leaves the type of its tags unsaid, which means floating point.
        if item.get("Format") == "XML" and "." not in (item.text or ""):
            item.attrib = {"Dimensions": item.attrib["Dimensions"], "Format": "XML"}
            item.attrib |= {"DataType": "Int", "Precision": "8"}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "grid.xdmf"
        ElementTree.ElementTree(root).write(path)
        return read_with_meshio(path, "xdmf")


_CONVERT = "Open it in ParaView, apply Merge Blocks and save that as .vtu."
_NODES = {"polyline": 2, "triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}


def _normalise(root: Element) -> None:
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
