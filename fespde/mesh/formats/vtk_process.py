"""A program that has VTK read a file, and saves the points, cells and tags for NumPy.

It runs as a process of its own, since VTK can crash or use all memory on a damaged file. It imports
nothing of fespde's, so that it starts quickly. Arguments: the file, the output, the bytes allowed.
"""

import contextlib
import re
import resource
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import psutil

if TYPE_CHECKING:
    from fespde.runtime.foreign import VtkReader


def convert(source: str, target: str, allowed_bytes: int) -> None:
    """Save the arrays of `source` as `target`. If VTK complains, exit with its words, since it
    would go on with what it could read.
    """
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    complaints = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(complaints)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    reader = _reader(source)
    with contextlib.suppress(ValueError, OSError):  # a tighter limit is in force
        limit = psutil.Process().memory_info().vms + allowed_bytes
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    reader.Update()
    if complaints.GetOutput().strip():
        sys.exit(complaints.GetOutput())
    grid = reader.GetOutputDataObject(0)
    if not grid.IsA("vtkUnstructuredGrid"):
        unstructured = vtkAppendFilter()
        unstructured.SetOutputPointsPrecision(1)  # double
        unstructured.AddInputData(grid)
        unstructured.Update()
        grid = unstructured.GetOutput()
    arrays = {}
    if grid.GetNumberOfCells():
        types = getattr(grid, "GetCellTypesArray", None) or grid.GetCellTypes
        arrays = {
            "points": grid.GetPoints().GetData(),
            "types": types(),
            "offsets": grid.GetCells().GetOffsetsArray(),
            "nodes": grid.GetCells().GetConnectivityArray(),
        }
    on_cells = grid.GetCellData()
    for array in map(on_cells.GetArray, range(on_cells.GetNumberOfArrays())):
        if array and array.GetNumberOfComponents() == 1 and not array.IsA("vtkBitArray"):
            arrays[f"data {array.GetName()}"] = array
    np.savez(target, **{name: vtk_to_numpy(array) for name, array in arrays.items()})


def _reader(source: str) -> "VtkReader":
    """Set up VTK's reader for the file, which may be XML or legacy."""
    with open(source, "rb") as file:
        start = file.read(4096)
    if b"<VTKFile" in start:
        from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

        reader = vtkXMLGenericDataObjectReader()
        reader.SetFileName(source)
        return reader
    from vtkmodules.vtkIOLegacy import vtkDataSetReader

    reader = vtkDataSetReader()
    reader.ReadAllScalarsOn()
    if re.search(rb"(?im)^ASCII\s", start):
        # Without a last line end, VTK fills a list that is cut short with whatever is in memory.
        text = Path(source).read_bytes().decode(errors="replace")
        reader.ReadFromInputStringOn()
        reader.SetInputString(text + "\n")
    else:
        reader.SetFileName(source)
    return reader


if __name__ == "__main__":
    convert(sys.argv[1], sys.argv[2], int(sys.argv[3]))
