"""Finding points in a mesh, and evaluating P1 functions there."""

from functools import cached_property
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np
import scipy  # its parts load when first used

from fespde.errors import InputError
from fespde.mesh.triangulation import Triangulation, barycentric_gradients
from fespde.runtime.arrays import Floats, Ints

_POINTS_AT_ONCE = 8192
_ROUND_OFF = 1e-11
# How far outside a point may lie, in diameters of the nearest cell. A circle is 0.29 of a side
# away from its inscribed triangle, the coarsest mesh of a disc.
_REACH = 0.3


class _CellIndex:
    """Search trees of the centres of a mesh's cells. It holds no reference to the mesh."""

    def __init__(self, mesh: Triangulation) -> None:
        self.centres = np.asarray(sum(mesh.points[corner] for corner in mesh.cells.T))
        self.centres /= mesh.cells.shape[1]
        self._diameters = mesh.diameters
        # In units of the cells' mean extents, so that the cells of a thin strip are round.
        some = mesh.points[mesh.cells[:: 1 + len(mesh.cells) // 1000]]
        flat = mesh.dimension == mesh.ambient_dimension
        self.scale = np.ptp(some, axis=1).mean(axis=0) if flat else 1.0
        self.tree = _tree(self.centres / self.scale)

    @cached_property
    def by_size(self) -> list[tuple[Ints, "scipy.spatial.KDTree"]]:
        """The cells of each size, with a tree of their centres.

        In one tree for all, a search as wide as a large cell would take in all the small ones.
        """
        sizes = np.floor(np.log2(self._diameters))
        groups = (np.flatnonzero(sizes == size) for size in np.unique(sizes)[::-1])
        return [(members, _tree(self.centres[members])) for members in groups]


# Callers ask for a large mesh's points piece by piece, and each piece would build the trees anew.
_INDICES: WeakKeyDictionary[Triangulation, _CellIndex] = WeakKeyDictionary()


def _tree(points: Floats) -> "scipy.spatial.KDTree":
    return scipy.spatial.KDTree(points, balanced_tree=False, compact_nodes=False)


def interpolation_matrix(mesh: Triangulation, points: Floats) -> "scipy.sparse.csr_array":
    """The matrix, points × nodes, that takes a P1 function's nodal values to those at `points`."""
    cells, weights = locate(mesh, points)
    starts = np.arange(len(cells) + 1) * weights.shape[1]
    shape = (len(cells), len(mesh.points))
    matrix = scipy.sparse.csr_array(
        (weights.ravel(), mesh.cells[cells].ravel(), starts), shape=shape
    )
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix


def locate(mesh: Triangulation, points: Floats) -> tuple[Ints, Floats]:
    """Each point's cell and its barycentric coordinates there, shape (points, vertices).

    A point slightly outside stands for the nearest point of the mesh; one far outside is refused.
    """
    points = np.asarray(points, dtype=float)
    if points.ndim != 2 or points.shape[1] != mesh.ambient_dimension:
        raise InputError(
            f"The points have shape {points.shape}, and the mesh has {mesh.ambient_dimension} "
            f"coordinates. Give shape (points, {mesh.ambient_dimension}).",
            "points",
        )
    if not np.isfinite(points).all():
        raise InputError("A point has a coordinate that is NaN or infinite. Remove it.", "points")
    if mesh not in _INDICES:
        _INDICES[mesh] = _CellIndex(mesh)
    cells, weights, found = _among_nearest_centres(mesh, _INDICES[mesh], points)
    if not found.all():
        rest = ~found
        cells[rest], weights[rest] = _nearest(mesh, _INDICES[mesh], points[rest], cells[rest])
    weights[weights < _ROUND_OFF] = 0
    return cells, weights / weights.sum(axis=1, keepdims=True)


def locate_inside(mesh: Triangulation, points: Floats) -> tuple[Ints, Floats]:
    """Locate points as `locate` does, but refuse any outside a box, which is not curved."""
    if points.shape[1] != mesh.ambient_dimension:
        raise InputError(
            f"a point has {points.shape[1]} coordinate(s), and the domain has "
            f"{mesh.ambient_dimension}. Give one for each axis.",
            "points",
        )
    low, high = mesh.bounds.T
    outside = (np.maximum(low - points, points - high) > 1e-6 * (high - low)).any(axis=1)
    if outside.any() and mesh.fills_bounding_box:
        point = ", ".join(f"{coordinate:g}" for coordinate in points[outside][0])
        box = " × ".join(f"[{a:g}, {b:g}]" for a, b in mesh.bounds)
        raise InputError(
            f"the point ({point}) lies outside the domain. Give one in {box}.", "points"
        )
    return locate(mesh, points)


def _among_nearest_centres(
    mesh: Triangulation, index: _CellIndex, points: Floats
) -> tuple[Ints, Floats, np.ndarray]:
    """Try the cells with the nearest centres, which finds most points quickly.

    Returns the cells, the barycentric coordinates and whether each point was found. A point that
    was not found gets a cell nearby.
    """
    cells = np.zeros(len(points), dtype=np.int64)
    weights = np.zeros((len(points), mesh.dimension + 1))
    found = np.zeros(len(points), dtype=bool)
    for neighbours in ([1], [2, 3, 4], list(range(5, 13))):
        missing = np.flatnonzero(~found) if neighbours[-1] <= len(mesh.cells) else np.arange(0)
        for start in range(0, len(missing), _POINTS_AT_ONCE):
            which = missing[start : start + _POINTS_AT_ONCE]
            candidates = index.tree.query(points[which] / index.scale, k=neighbours)[1].ravel()
            if neighbours == [1]:
                cells[which] = candidates
            which = np.repeat(which, len(neighbours))
            trial, distances = _project(mesh.points[mesh.cells[candidates]], points[which])
            inside = trial.min(axis=1) >= -_ROUND_OFF
            inside &= distances <= _ROUND_OFF * mesh.diameters[candidates]
            hits, first = np.unique(which[inside], return_index=True)
            cells[hits], weights[hits] = candidates[inside][first], trial[inside][first]
            found[hits] = True
    return cells, weights, found


def _nearest(
    mesh: Triangulation, index: _CellIndex, points: Floats, guesses: Ints
) -> tuple[Ints, Floats]:
    """Find each point's nearest cell, by trying every cell that could be nearer than the guess."""
    cells = guesses.copy()
    weights, distances = _nearest_in_simplex(mesh.points[mesh.cells[cells]], points)
    for members, tree in index.by_size:
        radius = mesh.diameters[members].max() * mesh.dimension / (mesh.dimension + 1)
        for start in range(0, len(points), _POINTS_AT_ONCE // 8):
            piece = np.arange(start, min(start + _POINTS_AT_ONCE // 8, len(points)))
            reach = radius + np.minimum(distances[piece], _REACH * mesh.cell_size)
            lists = tree.query_ball_point(points[piece], reach)
            which = np.repeat(piece, [len(near) for near in lists])
            candidates = members[np.concatenate(lists).astype(int)]
            trial, gaps = _nearest_in_simplex(mesh.points[mesh.cells[candidates]], points[which])
            order = np.lexsort((gaps, which))
            best = order[np.unique(which[order], return_index=True)[1]]
            best = best[gaps[best] < distances[which[best]]]
            cells[which[best]], weights[which[best]] = candidates[best], trial[best]
            distances[which[best]] = gaps[best]
    far = distances > _REACH * mesh.diameters[cells]
    if far.any():
        point = ", ".join(f"{coordinate:g}" for coordinate in points[far][0])
        raise InputError(
            f"The point ({point}) lies outside the mesh ({far.sum()} in all do). "
            "Check that both are of the same domain and in the same units.",
            "points",
        )
    return cells, weights


def _project(corners: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Project each point onto its simplex's plane.

    Returns the barycentric coordinates of the foot, and the distance to it.
    """
    offsets = points - corners[:, 0]
    weights = np.zeros(corners.shape[:2])
    if corners.shape[1] > 1:
        weights = np.einsum("cvd,cd->cv", barycentric_gradients(corners), offsets)
    weights[:, 0] += 1
    if corners.shape[1] > corners.shape[2]:
        return weights, np.zeros(len(points))
    feet = np.einsum("cv,cvd->cd", weights, corners - corners[:, :1])
    return weights, np.linalg.norm(offsets - feet, axis=1)


def _nearest_in_simplex(corners: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Find the point of each simplex that is nearest to the given one, by trying all its faces.

    Returns its barycentric coordinates and the distance.
    """
    weights = np.zeros(corners.shape[:2])
    distances = np.full(len(points), np.inf)
    for vertices in range(corners.shape[1], 0, -1):
        for face in combinations(range(corners.shape[1]), vertices):
            trial, gaps = _project(corners[:, face], points)
            better = np.flatnonzero((trial.min(axis=1) >= 0) & (gaps < distances))
            weights[better] = 0
            weights[better[:, None], face] = trial[better]
            distances[better] = gaps[better]
    return weights, distances
