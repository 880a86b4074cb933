"""Time series of fields in the two formats that ParaView reads."""

from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from fespde.errors import InputError
from fespde.plotting.stage import VTK_CELL_TYPES, in_space, oriented_cells
from fespde.results.selection import nodal_arrays
from fespde.run.frames import Ensemble
from fespde.runtime.files import replacing

# By the number of a cell's vertices.
_XDMF_TYPES = {2: "Polyline", 3: "Triangle", 4: "Tetrahedron"}


def write_vtkhdf(ensemble: Ensemble, file: Path) -> None:
    """One file, in which every time refers to the same mesh."""
    import h5py

    (count, vertices), frames = ensemble.cells.shape, len(ensemble.times)
    nodes = len(ensemble.points)
    with replacing(file) as draft, h5py.File(draft, "w", locking=False) as store:
        root = store.create_group("VTKHDF")
        root.attrs["Version"] = (2, 0)
        root.attrs["Type"] = np.bytes_("UnstructuredGrid")
        root["NumberOfPoints"], root["NumberOfCells"] = [nodes], [count]
        root["NumberOfConnectivityIds"] = [count * vertices]
        root["Offsets"] = vertices * np.arange(count + 1)
        root["Types"] = np.full(count, VTK_CELL_TYPES[vertices], dtype=np.uint8)
        root["Points"] = in_space(ensemble.points)
        root["Connectivity"] = oriented_cells(ensemble.points, ensemble.cells).ravel()
        steps = root.create_group("Steps")
        steps.attrs["NSteps"] = frames
        steps["Values"] = ensemble.times
        steps["NumberOfParts"] = np.ones(frames, dtype=np.int64)
        for offsets in ("PartOffsets", "PointOffsets", "CellOffsets", "ConnectivityIdOffsets"):
            steps[offsets] = np.zeros(frames, dtype=np.int64)
        for name in nodal_arrays(ensemble, 0):
            root.create_dataset(f"PointData/{name}", (frames * nodes,), np.float64)
            steps[f"PointDataOffsets/{name}"] = nodes * np.arange(frames)
        for frame in range(frames):
            for name, values in nodal_arrays(ensemble, frame).items():
                root[f"PointData/{name}"][frame * nodes : (frame + 1) * nodes] = values


def write_xdmf(ensemble: Ensemble, file: Path) -> None:
    """An index in `file`, and the arrays beside it."""
    import h5py

    if ":" in file.name:
        message = f"file = {file.name!r} has a colon, which XDMF reserves. Choose another name."
        raise InputError(message, "file")
    # Not name.h5, which may be a stored result or a mesh.
    heavy = file.with_name(f"{file.name}.h5")
    count, vertices = ensemble.cells.shape

    def refer(parent: Element, dataset: Any) -> None:
        kind = "Int" if dataset.dtype.kind == "i" else "Float"
        shape = " ".join(map(str, dataset.shape))
        item = SubElement(parent, "DataItem", Format="HDF", Dimensions=shape, NumberType=kind)
        item.set("Precision", "8")
        item.text = f"{heavy.name}:{dataset.name}"

    root = Element("Xdmf", Version="3.0")
    domain = SubElement(root, "Domain")
    series = SubElement(domain, "Grid", GridType="Collection", CollectionType="Temporal")
    with (
        replacing(file) as index,
        replacing(heavy) as draft,
        h5py.File(draft, "w", locking=False) as store,
    ):
        store["points"] = in_space(ensemble.points)
        store["cells"] = oriented_cells(ensemble.points, ensemble.cells)
        for frame, time in enumerate(ensemble.times):
            grid = SubElement(series, "Grid", Name="solution", GridType="Uniform")
            SubElement(grid, "Time", Value=repr(float(time)))
            sizes = {"NumberOfElements": str(count), "NodesPerElement": str(vertices)}
            topology = SubElement(grid, "Topology", sizes, TopologyType=_XDMF_TYPES[vertices])
            refer(topology, store["cells"])
            refer(SubElement(grid, "Geometry", GeometryType="XYZ"), store["points"])
            for name, values in nodal_arrays(ensemble, frame).items():
                attribute = SubElement(grid, "Attribute", Name=name, Center="Node")
                refer(attribute, store.create_dataset(f"{name}/{frame}", data=values))
        indent(root)
        ElementTree(root).write(index, encoding="utf-8", xml_declaration=True)
