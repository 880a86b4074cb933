"""Which rank of a team has which cells and nodes. Every rank works it out alone, and all agree."""

from dataclasses import dataclass

import numpy as np

from fespde.arrays import Ints
from fespde.mesh.box import BoxTriangulation
from fespde.mesh.triangulation import Triangulation


@dataclass(frozen=True, eq=False)
class Part:
    """One rank's cells. A node belongs to the lowest rank that has a cell at it."""

    cells: Ints
    nodes: Ints
    """The owned nodes, then the ghosts."""
    ghosts: Ints
    """Their numbers when the ranks' owned nodes are counted one rank after another."""
    ghost_owners: Ints

    @staticmethod
    def of(mesh: Triangulation, rank: int, ranks: int) -> "Part":
        cells = _bisected(mesh, np.arange(len(mesh.cells)), ranks)
        owners = np.empty(len(mesh.points), np.int32)
        for owner in reversed(range(ranks)):
            owners[mesh.cells[cells[owner]]] = owner
        nearby = _nearby_together(mesh)
        by_owner = nearby[np.argsort(owners[nearby], kind="stable")]
        numbers = np.argsort(by_owner)
        own_cells = cells[rank]
        if not isinstance(mesh, BoxTriangulation):
            own_cells = own_cells[np.argsort(numbers[mesh.cells[own_cells, 0]], kind="stable")]
        touched = np.zeros(len(mesh.points), bool)
        touched[mesh.cells[own_cells]] = True
        ghosts = np.flatnonzero(touched & (owners != rank))
        nodes = np.concatenate([by_owner[owners[by_owner] == rank], ghosts])
        return Part(own_cells, nodes, numbers[ghosts], owners[ghosts])


def _bisected(mesh: Triangulation, cells: Ints, parts: int) -> list[Ints]:
    """Equal shares, by cutting across the longest side again and again."""
    if parts == 1 or not len(cells):
        return [cells] * parts
    corners = mesh.points[mesh.cells[cells, 0]]
    order = np.argsort(corners[:, np.ptp(corners, axis=0).argmax()], kind="stable")
    lower = parts // 2
    first, second = map(np.sort, np.split(cells[order], [len(cells) * lower // parts]))
    return _bisected(mesh, first, lower) + _bisected(mesh, second, parts - lower)


def _nearby_together(mesh: Triangulation) -> Ints:
    """An order of the nodes that is kind to the cache."""
    if isinstance(mesh, BoxTriangulation):
        return np.arange(len(mesh.points))
    from scipy.spatial import KDTree

    return np.asarray(KDTree(mesh.points, leafsize=1).indices)
