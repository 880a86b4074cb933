"""Meshes that are the same but for the numbers of their nodes and cells."""

import numpy as np

from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats, Ints


class GatheredMesh(Triangulation):
    """A mesh gathered from DOLFINx.

    Its numbering may depend on the ranks that made it, as it does after `dolfinx.mesh.refine`.
    """

    @staticmethod
    def of(mesh: Triangulation) -> "GatheredMesh":
        """Take over `mesh`, with each part's facets in an order that no partition changes."""
        parts = {name: np.unique(np.sort(facets), axis=0) for name, facets in mesh.parts.items()}
        return GatheredMesh(mesh.points, mesh.cells, parts, regions=mesh.regions)

    def numbered_as(self, other: Triangulation) -> "GatheredMesh":
        """Carry this mesh's parts and regions over to another numbering of the same cells."""
        (these_cells, these_nodes), (other_cells, other_nodes) = _by_place(self), _by_place(other)
        nodes, cells = np.empty(len(self.points), np.int64), np.empty(len(self.cells), np.int64)
        nodes[these_nodes], cells[these_cells] = other_nodes, other_cells
        parts = {name: nodes[facets] for name, facets in self.parts.items()}
        regions = {name: np.sort(cells[rows]) for name, rows in self.regions.items()}
        return self.of(Triangulation(other.points, other.cells, parts, regions=regions))


def _by_place(mesh: Triangulation) -> tuple[Ints, Ints]:
    """The cells and their nodes, in an order that their coordinates decide."""
    corners = mesh.points[mesh.cells]
    order = np.lexsort(corner_rows(corners).T)
    return order, np.take_along_axis(mesh.cells, np.lexsort(np.moveaxis(corners, 2, 0)), 1)[order]


def have_the_same_cells(one: Triangulation, other: Triangulation) -> bool:
    """Whether two meshes have cells at the same places, however they are numbered."""
    return np.array_equal(_sorted_cells(one), _sorted_cells(other))


def _sorted_cells(mesh: Triangulation) -> Floats:
    rows = corner_rows(mesh.points[mesh.cells])
    return rows[np.lexsort(rows.T)]


def corner_rows(corners: Floats) -> Floats:
    """Turn corners of shape (cells, vertices, d) into one row for each cell, in a fixed order."""
    order = np.lexsort(np.moveaxis(corners, 2, 0))
    cells, vertices, axes = corners.shape
    return np.take_along_axis(corners, order[..., None], axis=1).reshape(cells, vertices * axes)
