"""An ensemble in the forms of other programs: xarray, pandas, pyvista, ParaView and CSV.

Nothing here is collective.
"""

from collections.abc import Callable, Iterator
from enum import StrEnum
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from fespde.errors import InputError
from fespde.plotting.stage import VTK_CELL_TYPES, in_space, oriented_cells, pyvista_grid
from fespde.results.ensemble import (
    Ensemble,
    all_paths,
    by_field,
    formula_of,
    frame_at,
    kept_paths,
    kind_of,
    labelled,
    nodal_arrays,
    require_mesh,
    require_observables,
)
from fespde.results.labelled import Variable, data_frame, dataset
from fespde.results.report import csv_text
from fespde.runtime.arrays import Floats
from fespde.runtime.files import FileName, checked_file, is_writer, replacing, write_text
from fespde.runtime.foreign import (
    Communicator,
    Hdf5Dataset,
    PandasFrame,
    PyvistaGrid,
    XarrayDataset,
)
from fespde.runtime.validation import choice


class Rows(StrEnum):
    """What the rows of `to_pandas` stand for."""

    STATISTICS = "statistics"
    PATHS = "paths"


def to_xarray(ensemble: Ensemble) -> XarrayDataset:
    """Return the fields, their statistics and the observables, with labelled axes."""
    kept = "path" if len(ensemble.values) == ensemble.paths else "kept_path"
    numbers = {"path": all_paths(ensemble), kept: kept_paths(ensemble)}
    coordinates = [Variable(n, (n,), np.arange(e.start, e.stop)) for n, e in numbers.items()]
    coordinates.append(Variable("time", ("time",), ensemble.times))
    places, axes, arranged = _places(ensemble)
    variables = [Variable("blown_up", ("time",), ensemble.blown_up)]
    for name, field in ({n: ensemble[n] for n in ensemble.fields} or {"state": ensemble}).items():
        variables.append(Variable(name, (kept, "time", *axes), arranged(field.values)))
        moments = {
            "mean": field.mean,
            "variance": field.variance,
            "standard_error": field.standard_error,
        }
        variables += [
            Variable(f"{name}_{key}", ("time", *axes), arranged(each))
            for key, each in moments.items()
        ]
    if axes == ("node",):
        variables.append(Variable("cells", ("cell", "vertex"), ensemble.cells))
    variables += [
        Variable(name, ("path", "time"), rows, {"formula": formula_of(ensemble, name)})
        for name, rows in ensemble.observables.items()
    ]
    variables += [Variable(name, ("path",), each) for name, each in ensemble.parameters.items()]
    return dataset([*coordinates, *places], variables, ensemble.summary)


def _places(
    ensemble: Ensemble,
) -> tuple[list[Variable], tuple[str, ...], Callable[[Floats], Floats]]:
    """Return the nodes' coordinates, their dimensions, and a map from a last axis to those."""
    if ensemble.components:
        names = np.array(ensemble.components)
        return [Variable("component", ("component",), names)], ("component",), np.asarray
    columns = dict(zip("xyz", ensemble.points.T, strict=False))
    ticks, places = zip(*(np.unique(e, return_inverse=True) for e in columns.values()), strict=True)
    shape = tuple(map(len, ticks))
    if np.prod(shape, dtype=float) == len(ensemble.points):
        lattice = np.ravel_multi_index(places, shape)
        if (np.bincount(lattice) == 1).all():
            order = slice(None) if (np.diff(lattice) > 0).all() else np.argsort(lattice)
            axes = [Variable(name, (name,), e) for name, e in zip(columns, ticks, strict=True)]
            return axes, tuple(columns), lambda a: a[..., order].reshape(*a.shape[:-1], *shape)
    return [Variable(name, ("node",), e) for name, e in columns.items()], ("node",), np.asarray


def statistics(ensemble: Ensemble) -> Iterator[tuple[str, np.ndarray]]:
    """Yield named columns with a row for each time, for each component and observable."""
    yield "time", ensemble.times
    errors = ensemble.standard_error if ensemble.components else np.empty((0, 0))
    for place, name in enumerate(ensemble.components):
        label = f"{name} (component)" if name in ensemble.observables else name
        yield f"{label} mean", ensemble.mean[:, place]
        yield f"{label} standard error", errors[:, place]
    for name, rows in ensemble.observables.items():
        yield from zip(
            (f"{name} mean", f"{name} standard error"), ensemble.expectation(name), strict=True
        )
        if kind_of(ensemble, name).infinite_until_hit:
            yield f"{name} not hit", np.isinf(rows).sum(axis=0)
    if ensemble.blown_up.any():
        yield "paths blown up", ensemble.blown_up


def to_pandas(ensemble: Ensemble, rows: object) -> PandasFrame:
    """Return the observables as a table of statistics, or with a row for each path and time."""
    import pandas

    of_paths = choice(rows, "rows", Rows) is Rows.PATHS
    if not (ensemble.parameters if of_paths else ensemble.components):
        require_observables(ensemble)
    if not of_paths:
        header, columns = zip(*statistics(ensemble), strict=True)
        return data_frame(header, zip(*columns, strict=True), "time")
    levels = [all_paths(ensemble), ensemble.times]
    index = pandas.MultiIndex.from_product(levels, names=["path", "time"])
    by_path = {name: each.ravel() for name, each in ensemble.observables.items()}
    for name, each in ensemble.parameters.items():
        by_path[f"{name} (parameter)" if name in by_path else name] = each.repeat(
            len(ensemble.times)
        )
    return pandas.DataFrame(by_path, index)


# XDMF's names for the simplices, by the number of their vertices.
_XDMF_TYPES = {2: "Polyline", 3: "Triangle", 4: "Tetrahedron"}


def write_vtkhdf(ensemble: Ensemble, file: Path) -> None:
    """Write one VTKHDF file, in which every time refers to the same mesh."""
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
    """Write an XDMF index to `file`, and the arrays to an HDF5 file beside it."""
    import h5py

    if ":" in file.name:
        message = f"file = {file.name!r} has a colon, which XDMF reserves. Choose another name."
        raise InputError(message, "file")
    # The arrays do not go to name.h5, which may be a stored result or a mesh.
    heavy = file.with_name(f"{file.name}.h5")
    count, vertices = ensemble.cells.shape

    def refer(parent: Element, stored: Hdf5Dataset) -> None:
        kind = "Int" if stored.dtype.kind == "i" else "Float"
        shape = " ".join(map(str, stored.shape))
        item = SubElement(parent, "DataItem", Format="HDF", Dimensions=shape, NumberType=kind)
        item.set("Precision", "8")
        item.text = f"{heavy.name}:{stored.name}"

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


def write_csv(ensemble: Ensemble, file: Path) -> None:
    """Write a row for each time, with each component's and observable's mean and error."""
    header, columns = zip(*statistics(ensemble), strict=True)
    write_text(file, csv_text(header, zip(*columns, strict=True)))


_WRITERS = {".vtkhdf": write_vtkhdf, ".xdmf": write_xdmf, ".csv": write_csv}
EXPORT_SUFFIXES = tuple(_WRITERS)


def export(ensemble: Ensemble, file: FileName, comm: Communicator) -> Path | None:
    """Write the format that the suffix names. The first rank writes, and the others return None."""
    target = checked_file(file, EXPORT_SUFFIXES)
    write = _WRITERS[target.suffix.lower()]
    if write is not write_csv:
        require_mesh(ensemble, "a file for ParaView")
    elif not ensemble.components:
        require_observables(ensemble)
    if not is_writer(comm):
        return None
    write(ensemble, target)
    return target


def to_pyvista(ensemble: Ensemble, time: object) -> PyvistaGrid:
    """Return copies of all fields at one time, with the first kept path as active scalars."""
    require_mesh(ensemble, "a pyvista grid")
    frame = frame_at(ensemble, time)
    grid = pyvista_grid(ensemble.points, ensemble.cells)
    for name, values in nodal_arrays(ensemble, frame).items():
        grid.point_data[name] = values.copy()
    grid.field_data["time"] = [ensemble.times[frame]]
    paths = (f"path_{number}" for number in kept_paths(ensemble))
    grid.set_active_scalars(labelled(next(iter(by_field(ensemble))), next(paths, "mean")))
    return grid
