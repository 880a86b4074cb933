"""Mesh files."""

from os import PathLike

import numpy as np

from fespde.mesh.triangulation import Triangulation


def read_mesh(path: str | PathLike[str]) -> Triangulation:
    """The mesh in a file. Rank-local."""
    import meshio

    mesh = meshio.read(path)
    kind = next(kind for kind in ("tetra", "triangle", "line") if kind in mesh.cells_dict)
    used, cells = np.unique(mesh.cells_dict[kind], return_inverse=True)
    points = mesh.points[used].astype(float)
    while np.ptp(points[:, -1]) == 0:
        points = points[:, :-1]
    return Triangulation(np.ascontiguousarray(points), cells)
