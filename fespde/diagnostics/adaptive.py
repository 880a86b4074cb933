"""The integrals of a function against each cell's linear basis, by bisecting cells where needed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np
import sympy

from fespde.expressions.enclosure import enclosure
from fespde.expressions.evaluation import at_points
from fespde.expressions.symbols import COORDINATES
from fespde.mesh.box import Box
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats, Ints

# A piece is done when its error is below this share of the function's whole variation.
_SHARE_OF_A_PIECE = 1e-6
_FEWEST_FOR_SAMPLING, _MOST_AT_ONCE, _MOST_PIECES, _MOST_ROUNDS = 4096, 2**14, 200_000, 120
_FINE_MESH, _TRIAL_CELLS = 20_000, 8


@dataclass(frozen=True, eq=False)
class Profile:
    """A function of points (n, d), with its formula in the coordinates if it has one."""

    values: Callable[[Floats], Floats]
    formula: sympy.Expr | None = None

    @staticmethod
    def of(formula: sympy.Expr) -> "Profile":
        return Profile(lambda points: at_points(formula, points), formula)


@dataclass(frozen=True, eq=False)
class Integrals:
    """Values that are not finite count as 0."""

    loads: Floats
    """Shape (cells, vertices)."""
    magnitude: float
    """∫|f|."""
    variation: float
    """∫|f − its mean|."""
    error: float
    """An estimate of what is still missed."""
    finest: Floats
    """The middle of the smallest piece that matters."""
    shortest: float
    """The size of that piece."""


def is_resolved(profile: Profile, mesh: Triangulation) -> bool:
    """A cheap test for a fine mesh: whether the function is smooth on much larger cells."""
    if mesh.cell_share.total < _FINE_MESH or mesh.dimension < mesh.ambient_dimension:
        return False
    if profile.formula is None:  # which may not be asked for values outside the domain
        return False
    trial = Box(tuple(map(tuple, mesh.bounds.tolist())), (_TRIAL_CELLS,) * mesh.dimension)
    return integrate(profile, trial.triangulation()).shortest > mesh.cell_size / 2


def integrate(profile: Profile, mesh: Triangulation) -> Integrals:
    """Collective on the team. Without a formula, a feature can hide between some 50,000 points."""
    team, vertices = mesh.team, mesh.dimension + 1
    volume, counted = team.total(mesh.volume), np.zeros(len(mesh.cells), bool)
    cells: Ints = np.arange(len(mesh.cells))
    counted[mesh.cell_share.own(cells)], share = True, 1.0
    pieces: Floats = np.broadcast_to(np.eye(vertices), (len(cells), vertices, vertices))
    while profile.formula is None and mesh.cell_share.total / share < _FEWEST_FOR_SAMPLING:
        cells, pieces, share = *_bisected(mesh, cells, pieces), share / 2
    loads, done, budget = np.zeros(mesh.cells.shape), list[Floats](), _MOST_PIECES
    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        means, errors = np.empty((len(cells), vertices)), np.empty(len(cells))
        with team.together():
            for first in range(0, len(cells), _MOST_AT_ONCE):
                run = slice(first, first + _MOST_AT_ONCE)
                corners = pieces[run] @ mesh.points[mesh.cells[cells[run]]]
                means[run], errors[run] = _assessed(profile, corners)
        measures, owned = share * mesh.measures[cells], counted[cells]
        table = np.stack([owned * measures, means.sum(axis=1), owned * measures * errors])
        weights, values, _ = np.concatenate([*done, table], axis=1)
        variation = float(team.total(weights @ abs(values - team.total(weights @ values) / volume)))
        magnitude = float(team.total(weights @ abs(values)))
        # Where only bounds say that there is something, all pieces go on until it is found.
        going = measures * errors > _SHARE_OF_A_PIECE * variation + 1e-14 * magnitude
        halves = 2 * team.total((going & owned).sum())
        if last := not rounds_left or not 0 < halves <= budget:
            going[:] = False
        own = measures[:, None] * np.einsum("pb,pba->pa", means, pieces)
        np.add.at(loads, cells[~going], own[~going])
        done.append(table[:, ~going])
        if last:
            break
        cells, pieces, share = *_bisected(mesh, cells[going], pieces[going]), share / 2
        budget -= halves
    largest, corners = -1.0, np.empty(0)
    if len(cells):
        worst = int(table[2].argmax())
        largest, corners = table[2, worst], pieces[worst] @ mesh.points[mesh.cells[cells[worst]]]
    corners = team.best(largest, corners)[1]
    error = team.total(sum(float(each[2].sum()) for each in done))
    size = float(np.ptp(corners, axis=0).max())
    return Integrals(loads, magnitude, variation, error, corners.mean(axis=0), size)


def _assessed(profile: Profile, corners: Floats) -> tuple[Floats, Floats]:
    """The means of the function times each piece's own basis, and the error in their sum."""
    count, vertices, axes = corners.shape
    (points, weights), (fewer, rougher) = _gauss(vertices - 1, 3), _gauss(vertices - 1, 2)
    inner = np.eye(vertices) * (1 - 1e-9) + 1e-9 / vertices  # a jump may lie along an edge
    places = np.concatenate([points, fewer, inner]) @ corners
    values = profile.values(places.reshape(-1, axes)).reshape(count, -1)
    values = np.where(np.isfinite(values), values, 0.0)
    fine, rough = values[:, : len(points)], values[:, len(points) : -vertices]
    low, high = values.min(axis=1), values.max(axis=1)
    if profile.formula is not None:
        ends = places[:, -vertices:].min(axis=1).T, places[:, -vertices:].max(axis=1).T
        boxes = dict(zip(COORDINATES, zip(*ends, strict=True), strict=False))
        low, high = (
            np.where(np.isfinite(bound), bound, seen)
            for bound, seen in zip(enclosure(profile.formula, boxes), (low, high), strict=True)
        )
    hidden = np.maximum(high - low - 8 * np.ptp(fine, axis=1), 0)
    return fine @ (weights[:, None] * points), abs(fine @ weights - rough @ rougher) + hidden / 8


def _bisected(mesh: Triangulation, cells: Ints, pieces: Floats) -> tuple[Ints, Floats]:
    """Along the longest edge. A piece has its corners in its cell's barycentric coordinates."""
    corners = pieces @ mesh.points[mesh.cells[cells]]
    edges = np.array([*combinations(range(pieces.shape[1]), 2)])
    lengths = np.square(corners[:, edges[:, 0]] - corners[:, edges[:, 1]]).sum(axis=2)
    rows, ends = np.arange(len(cells)), edges[lengths.argmax(axis=1)].T
    halves = np.array([pieces, pieces])
    halves[0, rows, ends[0]] = halves[1, rows, ends[1]] = pieces[rows, ends].mean(axis=0)
    return np.tile(cells, 2), halves.reshape(-1, *pieces.shape[1:])


@cache
def _gauss(dimension: int, count: int) -> tuple[Floats, Floats]:
    """Barycentric points and weights of Stroud's conical product rule. Basix may be absent."""
    points, weights = np.ones((1, 1)), np.ones(1)
    for power in range(dimension):
        roots, own = _gauss_jacobi(count, power)
        height = np.repeat((1 + roots) / 2, len(points))[:, None]
        points = np.hstack([np.tile(points, (count, 1)) * (1 - height), height])
        weights = np.outer(own, weights).ravel()
    return points, weights


def _gauss_jacobi(count: int, power: int) -> tuple[Floats, Floats]:
    """For the weight (1 − x)^power on (−1, 1), scaled to total 1, by Golub and Welsch's method.

    SciPy has it too, in a module that takes longer to import than a small case to solve.
    """
    k = np.arange(1, count)
    s = 2 * k + power
    diagonal = np.append(-power / (power + 2), -(power**2) / (s * (s + 2)))
    below = 2 * k * (k + power) / (s * np.sqrt(s**2 - 1))
    roots, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(below, -1))
    return roots, vectors[0] ** 2
