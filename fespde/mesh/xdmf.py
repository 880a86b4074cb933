"""XDMF files with several grids, as DOLFINx writes a mesh with its tags or a time series."""

import tempfile
from pathlib import Path
from xml.etree import ElementTree

from fespde.mesh.contents import Contents, MeshFault
from fespde.mesh.formats.with_meshio import read_with_meshio
from fespde.mesh.formats.xdmf_items import normalise


def read_xdmf(path: Path) -> Contents:
    """The first grid, with the tags of the grids that borrow its points.

    meshio reads files of one grid, so each is handed to it as a file of its own.
    """
    grids, geometry = grids_of(path)
    read = [read_grid(grid, geometry) for grid in grids]
    return Contents(read[0].points, [block for contents in read for block in contents.blocks])


def grids_of(path: Path) -> tuple[list[ElementTree.Element], ElementTree.Element]:
    """Those grids, and their points."""
    root = ElementTree.parse(path).getroot()
    normalise(root)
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


def read_grid(grid: ElementTree.Element, geometry: ElementTree.Element) -> Contents:
    root = ElementTree.Element("Xdmf", Version="3")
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
