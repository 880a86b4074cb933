"""XDMF as DOLFINx, PETSc, ParaView and others write it.

A file may have several grids, for a mesh's tags or a time series. Its XML tree is first brought to
one form, with no references and no defaults. Only the names of the cell types come from meshio.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fespde.mesh.formats.contents import (
    Block,
    Contents,
    MeshFault,
    cell_array_groups,
    dimension_of,
    node_count,
    point_table,
    unsupported,
)
from fespde.mesh.formats.numbers import BinaryNumbers
from fespde.runtime.arrays import Ints

_NUMBER_KINDS = {"Float": "f", "Int": "i", "UInt": "u"}
_CONVERT = "Open it in ParaView, apply Merge Blocks and save that as .vtu."
_NODES = {"polyline": 2, "triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}


def read_xdmf(path: Path) -> Contents:
    """Read the first grid, with the tags of the later grids that borrow its points."""
    grids, geometry = grids_of(path)
    if (kind := geometry.attrib["GeometryType"]) not in ("XY", "XYZ"):
        raise ValueError(f'Illegal geometry type "{kind}".')
    blocks = [block for grid in grids for block in grid_blocks(grid)]
    return Contents(point_table(_values(geometry)), blocks)


def grids_of(path: Path) -> tuple[list[Element], Element]:
    """Return the first grid and those that borrow its points, and the element with those points."""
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
    """Make a reference to the file of heavy data absolute, so that it is valid from any folder."""
    name, _, dataset = reference.rpartition(":") if has_dataset else (reference, "", "")
    data = path.absolute().parent / name
    if not data.is_file():
        raise MeshFault(f"keeps its data in {name!r}, which is missing. Copy it alongside.")
    return f"{data}:{dataset}" if has_dataset else str(data)


def grid_blocks(grid: Element) -> Iterator[Block]:
    """The cells of one grid, in the groups that an attribute of whole numbers gives them."""
    runs = [run for topology in grid.findall("Topology") for run in _cell_runs(topology)]
    arrays = {
        attribute.attrib["Name"]: _values(attribute)
        for attribute in grid.findall("Attribute[@Center='Cell']")
    }
    starts = np.cumsum([0, *(len(nodes) for _, nodes in runs)])
    if any(len(values) != starts[-1] for values in arrays.values()):
        raise ValueError("an attribute does not have one value for each cell")
    for (kind, nodes), (start, stop) in zip(runs, pairwise(starts), strict=True):
        names = tag_names(grid, dimension_of(kind))
        if len(nodes):
            on_run = {name: values[start:stop] for name, values in arrays.items()}
            groups = cell_array_groups(on_run, len(nodes), names)
            yield Block.of(kind, nodes.astype(np.int64, copy=False), groups)


def tag_names(grid: Element, dimension: int) -> dict[int, list[str]]:
    """The names of the tags on cells of this dimension, as meshio writes them into a grid."""
    names = defaultdict(list)
    for information in grid.findall("Information")[-1:]:
        for entry in ElementTree.fromstring(information.text or ""):
            if int(entry.attrib["dim"]) == dimension:
                names[int(entry.text or "")].append(entry.attrib["key"])
    return names


def _cell_runs(topology: Element) -> Iterator[tuple[str, Ints]]:
    """The type and the nodes of each run of cells of one type. Only a Mixed one has several."""
    from meshio.xdmf.common import xdmf_idx_to_meshio_type, xdmf_to_meshio_type

    listed, name = _values(topology), topology.attrib["TopologyType"]
    if name != "Mixed":
        yield xdmf_to_meshio_type[name], listed
        return
    numbers = BinaryNumbers(listed.astype("<i8").tobytes(), 0, "<")
    while numbers.position < len(numbers.data):
        code, count = numbers.upcoming(["i8"] * 2)
        kind = "polygon" if code == 3 else xdmf_idx_to_meshio_type[code]
        lead = 2 if code <= 3 else 1  # points, lines and polygons give their number of nodes
        width = count if code == 3 else node_count(kind)
        if lead == 2 and not 0 < width == count <= listed.size:
            raise ValueError(f"a {kind} has {count} nodes")
        yield kind, numbers.alike(["i8"] * (lead + width), range(lead), listed.size)[:, lead:]


def _values(holder: Element) -> np.ndarray:
    """The array of a geometry, a topology or an attribute: from its text, or from another file."""
    (item,) = holder
    text, storage = (item.text or "").strip(), item.attrib["Format"]
    if storage == "HDF":
        import h5py

        name, _, dataset = text.rpartition(":")
        # Given a stream, HDF5 takes no lock, which some file systems would refuse.
        with open(name, "rb") as stream, h5py.File(stream, "r") as file:
            return np.asarray(file[dataset][()])
    kind = item.get("DataType", item.get("NumberType", "Float"))
    dtype = _NUMBER_KINDS[kind] + item.get("Precision", "4")
    if holder.tag == "Attribute" and storage == "XML" and "." not in text:
        dtype = "i8"  # DOLFINx gives its tags no type, and the default is floating point.
    if storage == "Binary":
        values = np.fromfile(text, dtype)
    elif storage == "XML":
        values = np.fromstring(text, dtype, sep=" ")
    else:
        raise ValueError(f"Unknown XDMF Format '{storage}'.")
    return values.reshape([int(length) for length in item.attrib["Dimensions"].split()])


def _normalise(root: Element) -> None:
    """Resolve references, fill in defaults, and drop what says nothing of the mesh."""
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
    """Replace a data item that refers to another by a copy of that one."""
    reference = item.get("Reference")
    if reference:
        path = ((item.text or "") if reference == "XML" else reference).strip()
        target = root.find("./" + path.removeprefix("/Xdmf/").lstrip("/"))
        if target is not None:
            item.attrib, item.text = dict(target.attrib), target.text


def _is_unreadable(child: Element) -> bool:
    """Whether a grid's child is free text, or an attribute that is made from several arrays."""
    if child.tag == "Information":
        return not (child.text or "").lstrip().startswith("<main")  # meshio's names for tags
    return child.tag == "Attribute" and (len(child) != 1 or len(child[0]) > 0)


def _normalise_list(holder: Element) -> None:
    """Give a topology or a geometry its type and its full shape, or refuse it if it is implicit."""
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
