"""Meshes and mesh files for tests."""

from contextlib import contextmanager
from pathlib import Path

import meshio
import numpy as np

EXAMPLES = Path(__file__).parents[2] / "meshes"
KINDS = {1: "vertex", 2: "line", 3: "triangle", 4: "tetra"}


@contextmanager
def gmsh_session(**options):
    """A quiet Gmsh, with options such as Binary=1 for Mesh.Binary."""
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield gmsh
    finally:
        gmsh.finalize()


def gmsh_rectangle(path, groups=True, partitions=0, **options):
    """(0, 2) × (0, 1). Its left side is in two groups, and so is its surface."""
    with gmsh_session(MeshSizeMax=0.4, **options) as gmsh:
        gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
        gmsh.model.occ.synchronize()
        if groups:
            gmsh.model.addPhysicalGroup(1, [4], 7, "hot side")
            gmsh.model.addPhysicalGroup(1, [2, 4], 8)
            gmsh.model.addPhysicalGroup(2, [1], 1, "steel")
            gmsh.model.addPhysicalGroup(2, [1], 2, "all")
        gmsh.model.mesh.generate(2)
        if partitions:
            gmsh.model.mesh.partition(partitions)
        gmsh.write(str(path))
    return path


def gmsh_sphere(path, size):
    """The surface of the unit ball."""
    with gmsh_session(MeshSizeMax=size) as gmsh:
        gmsh.model.occ.addSphere(0, 0, 0, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
    return path


def write(path, points, cells, file_format=None, **options):
    """Write simplices, or a list of meshio's blocks, with three coordinates a point."""
    points = np.asarray(points, dtype=float)
    if not isinstance(cells[0], tuple):
        cells = [(KINDS[len(cells[0])], np.asarray(cells, dtype=np.int32))]
    data = {key: options.pop(key) for key in ("cell_data", "point_sets") if key in options}
    mesh = meshio.Mesh(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), cells, **data)
    meshio.write(path, mesh, file_format, **options)
    return path
