"""Refusing meshes on which finite elements would give wrong numbers."""

import numpy as np

from fespde.mesh.contents import MeshFault
from fespde.mesh.topology import faces, set_keys, without_repeats
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats

# A height below this share of the coordinates is round-off.
_FLAT = 1e-13


def check_soundness(mesh: Triangulation) -> None:
    """Raise a MeshFault if a cell is flat or overlaps its neighbour."""
    with np.errstate(all="ignore"):
        heights = 1 / np.linalg.norm(mesh.gradients, axis=2).max(axis=1)
    flat = ~(heights > _FLAT * np.abs(mesh.points).max(axis=1)[mesh.cells].max(axis=1))
    if flat.any():
        measure = ("length", "area", "volume")[mesh.dimension - 1]
        raise MeshFault(
            f"has degenerate cells, with no {measure}: {flat.sum()} of {len(flat)}, the first "
            f"at {place(mesh.points[mesh.cells[flat][0]])}. Remove them or mesh it again."
        )
    if mesh.dimension == mesh.ambient_dimension:
        _check_overlaps(mesh)


def hanging_nodes(mesh: Triangulation) -> Floats:
    """The points in the middle of a neighbour's edge, as local refinement leaves them."""
    if mesh.dimension == 1 or not len(mesh.boundary_facets):
        return mesh.points[:0]
    ends = mesh.points[without_repeats(faces(mesh.boundary_facets, 2))]
    nodes = mesh.points[mesh.boundary_nodes]
    # Points are compared on a fine lattice, whose spacing is no round share of any length.
    spacing = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).min() / (1000 * np.pi)
    lattice = np.rint(np.concatenate([nodes, ends.mean(axis=1)]) / spacing) + 0.0
    sites = np.unique(lattice, axis=0, return_inverse=True)[1].ravel()
    return nodes[np.isin(sites[: len(nodes)], sites[len(nodes) :])]


def place(points: Floats) -> str:
    """The centre of some points, for a message."""
    return f"({', '.join(f'{coordinate:.6g}' for coordinate in points.mean(axis=0))})"


def _check_overlaps(mesh: Triangulation) -> None:
    """A facet has at most one cell on each side."""
    cells = np.sort(mesh.cells, axis=1)
    positive = np.linalg.det(mesh.points[cells[:, 1:]] - mesh.points[cells[:, :1]]) > 0
    # Successive facets leave out successive vertices, and so alternate in orientation.
    sides = (positive[:, None] ^ (np.arange(cells.shape[1]) % 2 == 1)).ravel()
    facets = faces(cells, mesh.dimension)
    keys = set_keys(facets)
    for side in (sides, ~sides):
        _, first, counts = np.unique(keys[side], return_index=True, return_counts=True)
        if (counts > 1).any():
            facet = mesh.points[facets[side][first[counts > 1][0]]]
            raise MeshFault(f"has cells that overlap, at {place(facet)}. Mesh it again.")
