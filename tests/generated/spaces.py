"""The dense solver's spaces: P1 on simplices, waves on a box, and the single point of an SODE.

A space gives its basis functions at the points of quadrature rules. The rule of degree `None` is
the finest, whose error is far below the tolerance of a comparison.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from generated.problem import INTERFACE
from scipy.sparse import csr_array
from scipy.special import roots_jacobi

VERTICES = "vertices"
"""In place of a degree, it names the rule of a lumped mass."""
WHITE = "white"
"""In place of a degree, it names the rule whose points each have a Brownian motion."""

_FINEST_DEGREE = {0: 1, 1: 31, 2: 17, 3: 13}
# The motions of a cell belong to points near these of its corners. A seed's path depends on it.
_WHITE_CORNERS = {1: [0, 1], 2: [0, 2, 1], 3: [1, 2, 3, 0]}


@dataclass(frozen=True, eq=False)
class Table:
    """A rule's points and weights, with the basis there and then each of its derivatives."""

    points: np.ndarray
    weights: np.ndarray
    basis: list
    material: np.ndarray | None = None


@cache
def simplex_rule(dimension, degree):
    """The barycentric points and the weights, of sum 1, of a rule of at most this degree."""
    corners = dimension + 1
    if degree == VERTICES or dimension == 0:
        return np.eye(corners), np.full(corners, 1 / corners)
    if degree in (2, WHITE):
        far = (1 - 1 / math.sqrt(corners + 1)) / corners
        points = far + (1 - corners * far) * np.eye(corners)
        return points[_WHITE_CORNERS[dimension]], np.full(corners, 1 / corners)
    # A simplex is a cone over one of a dimension less, so Gauss-Jacobi rules build it up.
    degree = min(degree or math.inf, _FINEST_DEGREE[dimension])
    base, base_weights = simplex_rule(dimension - 1, degree)
    roots, weights = roots_jacobi((degree + 1) // 2, dimension - 1, 0)
    points = [[*(1 - height) * point, height] for height in (1 + roots) / 2 for point in base]
    return np.array(points), np.outer(weights / weights.sum(), base_weights).ravel()


class Elements:
    """Continuous, piecewise linear functions. The nodes of two periodic sides share an unknown."""

    def __init__(self, problem, points, cells):
        self.points, self.cells, self.bounds = points, cells, np.array(problem.bounds, float)
        self.dimension = problem.dimension
        wrapped = points.copy()
        for each in problem.fields[0].boundary:
            if each.kind == "periodic" and each.side % 2:
                wrapped[self._on(each.side), each.side // 2] = self.bounds[each.side // 2, 0]
        self.places, self.unknown = np.unique(wrapped.round(13), axis=0, return_inverse=True)
        self.size = len(self.places)
        # Row i of a cell's inverse holds the constant and the gradient of its i-th hat function.
        corners = np.concatenate([np.ones((*cells.shape, 1)), points[cells]], axis=2)
        self._hats = np.linalg.inv(corners).transpose(0, 2, 1)
        self._volumes = abs(np.linalg.det(corners)) / math.factorial(self.dimension)
        self.table = cache(self._table)
        assert np.isclose(self._volumes.sum(), np.ptp(self.bounds, axis=1).prod())

    def _on(self, side):
        return np.isclose(self.points[:, side // 2], self.bounds[side // 2, side % 2])

    def unknowns_on(self, side):
        return np.unique(self.unknown[self._on(side)])

    def _table(self, degree=None, side=None):
        """The rule of a degree over all cells, or over the facets on one side."""
        if side is None:
            rule, weights = simplex_rule(self.dimension, degree)
            cells = np.repeat(np.arange(len(self.cells)), len(weights))
            barycentric = np.tile(rule, (len(self.cells), 1))
            return self._tabulated(cells, barycentric, np.outer(self._volumes, weights).ravel())
        rule, weights = simplex_rule(self.dimension - 1, degree)
        on_side, pieces = self._on(side)[self.cells], []
        for cell in np.flatnonzero(on_side.sum(axis=1) == self.dimension):
            opposite = on_side[cell].argmin()
            height = 1 / np.linalg.norm(self._hats[cell, opposite, 1:])
            area = self.dimension * self._volumes[cell] / height
            pieces.append(([cell] * len(rule), np.insert(rule, opposite, 0, 1), area * weights))
        return self._tabulated(*map(np.concatenate, zip(*pieces, strict=True)))

    def at(self, points):
        barycentric = self._hats @ np.vstack([np.ones(len(points)), np.transpose(points)])
        cells = barycentric.min(axis=1).argmax(axis=0)
        return self._tabulated(cells, barycentric[cells, :, range(len(cells))], np.ones(len(cells)))

    def _tabulated(self, cells, barycentric, weights):
        nodes = self.cells[cells]
        index = np.repeat(np.arange(len(cells)), nodes.shape[1]), self.unknown[nodes].ravel()
        entries = [barycentric, *self._hats[cells, :, 1:].transpose(2, 0, 1)]
        basis = [csr_array((each.ravel(), index), (len(cells), self.size)) for each in entries]
        (low, high), corners = self.bounds[0], self.points[nodes]
        material = np.where(corners[:, :, 0].mean(axis=1) > low + INTERFACE * (high - low), 2, 1)
        return Table(np.einsum("pc,pcd->pd", barycentric, corners), weights, basis, material)


class Eigenfunctions:
    """The Laplacian's orthonormal eigenfunctions on a box, with so many on each axis.

    Each axis has one kind of condition. The function (1, 2) comes before (2, 1).
    """

    def __init__(self, bounds, kinds, counts):
        axes = [
            [self._wave(kinds[axis], n, high - low) for n in range(count)]
            for axis, ((low, high), count) in enumerate(zip(bounds, counts, strict=True))
        ]
        self._waves = np.array(list(itertools.product(*axes)))
        self.eigenvalues = (self._waves[:, :, 0] ** 2).sum(axis=1)
        self._origin = np.array(bounds)[:, 0]

    @staticmethod
    def _wave(kind, n, length):
        """The k, φ and a of an axis's n-th function, a cos(k s − φ)."""
        half_waves = {"dirichlet": n + 1, "periodic": n + n % 2}.get(kind, n)
        sine = kind == "dirichlet" or (kind == "periodic" and n > 0 and n % 2 == 0)
        height = math.sqrt((2 if half_waves else 1) / length)
        return half_waves * math.pi / length, sine * math.pi / 2, height

    def lowest(self, count):
        """The numbers of so many functions, by rising eigenvalue."""
        return np.argsort(self.eigenvalues.round(8), kind="stable")[:count]

    def at(self, points, numbers=slice(None)):
        """The functions at the points, and then each of their derivatives."""
        k, phase, height = self._waves[numbers].transpose(2, 0, 1)
        angles = (points - self._origin)[:, None] * k - phase
        values, slopes = height * np.cos(angles), -height * k * np.sin(angles)
        derivatives = [np.where(along, slopes, values) for along in np.eye(k.shape[1], dtype=bool)]
        return [each.prod(axis=2) for each in (values, *derivatives)]


class Waves:
    """The span of the Laplacian's first eigenfunctions, with Gauss's rule on each axis."""

    def __init__(self, problem):
        self.bounds, self.modes = problem.bounds, problem.resolution
        self.functions = Eigenfunctions(self.bounds, problem.fields[0].kinds, self.modes)
        self.size, self._tables = math.prod(self.modes), cache(self._table)

    def table(self, degree=None, side=None):
        return self._tables(degree is None, side)

    def _table(self, finest, side):
        # The manual promises a rule for degree 5 with 16 half waves to spare, which the midpoint
        # rule reaches with 3 modes + 8 points. Gauss's rule is less accurate with as many.
        rules = []
        for axis, ((low, high), modes) in enumerate(zip(self.bounds, self.modes, strict=True)):
            count = (6 * modes + 12 + 40 * (len(self.modes) == 1)) if finest else 3 * modes + 8
            roots, weights = np.polynomial.legendre.leggauss(count)
            rules.append((low + (high - low) * (1 + roots) / 2, (high - low) * weights / 2))
            if side is not None and side // 2 == axis:
                rules[-1] = [(low, high)[side % 2]], [1.0]
        points, weights = (np.array(list(itertools.product(*e))) for e in zip(*rules, strict=True))
        return Table(points, weights.prod(axis=1), self.functions.at(points))

    def at(self, points):
        return Table(np.array(points), np.ones(len(points)), self.functions.at(np.array(points)))


class Point:
    """An SODE is a Galerkin method on a single point."""

    size = 1
    _table = Table(np.empty((1, 0)), np.ones(1), [np.ones((1, 1))])

    def table(self, degree=None, side=None):
        return self._table

    def at(self, points):
        return self._table
