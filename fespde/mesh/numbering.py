"""Meshes that are the same but for the numbers of their nodes and cells."""

import numpy as np

from fespde.arrays import Floats
from fespde.mesh.triangulation import Triangulation


class GatheredMesh(Triangulation):
    """A DOLFINx mesh. Its numbers may depend on the ranks that made it, as after `refine`."""


def have_the_same_cells(one: Triangulation, other: Triangulation) -> bool:
    return np.array_equal(_sorted_cells(one), _sorted_cells(other))


def _sorted_cells(mesh: Triangulation) -> Floats:
    rows = corner_rows(mesh.points[mesh.cells])
    return rows[np.lexsort(rows.T)]


def corner_rows(corners: Floats) -> Floats:
    """For shape (cells, vertices, d), a row for each cell with its corners in a fixed order."""
    order = np.lexsort(np.moveaxis(corners, 2, 0))
    cells, vertices, axes = corners.shape
    return np.take_along_axis(corners, order[..., None], axis=1).reshape(cells, vertices * axes)
