"""An ensemble in the file formats of other programs."""

from pathlib import Path
from typing import Any

from fespde.plotting.stage import pyvista_grid
from fespde.results.ensemble_arrays import statistics
from fespde.results.paraview import write_vtkhdf, write_xdmf
from fespde.results.selection import (
    by_field,
    frame_at,
    kept_paths,
    labelled,
    nodal_arrays,
    require_mesh,
    require_observables,
)
from fespde.results.text import csv_text
from fespde.run.frames import Ensemble
from fespde.runtime.files import FileName, checked_file, is_writer, write_text


def write_csv(ensemble: Ensemble, file: Path) -> None:
    """A row for each time, with the mean and standard error of each component and observable."""
    header, columns = zip(*statistics(ensemble), strict=True)
    write_text(file, csv_text(header, zip(*columns, strict=True)))


_WRITERS = {".vtkhdf": write_vtkhdf, ".xdmf": write_xdmf, ".csv": write_csv}
EXPORT_SUFFIXES = tuple(_WRITERS)


def export(ensemble: Ensemble, file: FileName, comm: Any) -> Path | None:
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


def to_pyvista(ensemble: Ensemble, time: object) -> Any:
    """Copies of all fields at one time, with the first kept path as the active scalars."""
    require_mesh(ensemble, "a pyvista grid")
    frame = frame_at(ensemble, time)
    grid = pyvista_grid(ensemble.points, ensemble.cells)
    for name, values in nodal_arrays(ensemble, frame).items():
        grid.point_data[name] = values.copy()
    grid.field_data["time"] = [ensemble.times[frame]]
    paths = (f"path_{number}" for number in kept_paths(ensemble))
    grid.set_active_scalars(labelled(next(iter(by_field(ensemble))), next(paths, "mean")))
    return grid
