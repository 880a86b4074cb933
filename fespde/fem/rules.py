"""Quadrature rules on simplices, and the degree that an integrand needs."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache

import basix
import numpy as np
import sympy
from scipy.sparse import csr_array

from fespde.equations.terms import VERTEX_RULE
from fespde.expressions.symbols import COORDINATES
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats

_CELL_TYPES = (None, basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)
_HIGHEST_POLYNOMIAL, _HIGHEST_OTHER = 30, 8


@dataclass(frozen=True, eq=False)
class Rule:
    """Basix's default rule of a degree, which is also the one that UFL's `dx(degree=…)` means."""

    degree: int
    barycentric: Floats
    """Shape (points, vertices): the P1 basis at the points."""
    weights: Floats
    """They sum to 1."""

    def points(self, mesh: Triangulation, cells: slice = slice(None)) -> Floats:
        """Cell by cell, shape (cells × points, d)."""
        corners = mesh.points[mesh.cells[cells]]
        return (self.barycentric @ corners).reshape(-1, mesh.ambient_dimension)

    def evaluation(self, mesh: Triangulation, cells: slice = slice(None)) -> csr_array:
        """The matrix from nodal values to those at `points`."""
        columns = np.repeat(mesh.cells[cells], len(self.weights), axis=0)
        values = np.tile(self.barycentric, (len(mesh.cells[cells]), 1))
        starts = np.arange(len(columns) + 1) * columns.shape[1]
        shape = (len(columns), len(mesh.points))
        return csr_array((values.ravel(), columns.ravel(), starts), shape=shape)

    def add_load(self, load: Floats, mesh: Triangulation, cells: slice, values: Floats) -> None:
        """Add (f, φ_i) over `cells` to `load` (nodes, n), from f's values (points, n) there."""
        per_cell = values.reshape(-1, len(self.weights), values.shape[1])
        corners = (self.weights * self.barycentric.T) @ per_cell
        nodes, rows = np.unique(mesh.cells[cells], return_inverse=True)
        measures = np.repeat(mesh.measures[cells], mesh.dimension + 1)
        scatter = csr_array((measures, (rows.ravel(), np.arange(len(measures)))))
        load[nodes] += scatter @ corners.reshape(len(measures), -1)

    def pieces(self, mesh: Triangulation, columns: int = 1) -> Iterator[slice]:
        """Runs of cells small enough to hold `columns` values at each point in the cache."""
        size = max(1, 2**19 // (len(self.weights) * max(columns, 4)))
        return (slice(start, start + size) for start in range(0, len(mesh.cells), size))


@cache
def rule(dimension: int, degree: int) -> Rule:
    """The lowest rule of at least this degree with positive weights, which keep b monotone."""
    if degree == VERTEX_RULE or dimension == 0:
        return Rule(degree, np.eye(dimension + 1), np.full(dimension + 1, 1 / (dimension + 1)))
    points, weights = basix.make_quadrature(_CELL_TYPES[dimension], degree)
    if weights.min() <= 0:
        return rule(dimension, degree + 1)
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    return Rule(degree, barycentric, weights / weights.sum())


def facet_rule(dimension: int, degree: int) -> Rule:
    """On the facet of a cell of this dimension that lies opposite its last corner."""
    own = rule(dimension - 1, degree)
    return Rule(own.degree, np.pad(own.barycentric, ((0, 0), (0, 1))), own.weights)


def integrand_degree(expression: sympy.Expr, linear: Iterable[sympy.Symbol], factors: int) -> int:
    """The degree for `expression` times so many P1 functions: exact if it is a polynomial.

    `linear` are the P1 functions in it. Any other function counts as two degrees above its
    argument, as in UFL.
    """
    polynomial, varying = True, (*linear, *COORDINATES)

    def degree(node: sympy.Basic) -> int:
        nonlocal polynomial
        if node.free_symbols.isdisjoint(varying):
            return 0
        if node.is_Symbol:
            return 1
        parts = [degree(argument) for argument in node.args]
        if node.is_Pow and node.exp.is_number and float(node.exp).is_integer() and node.exp > 0:
            return parts[0] * int(node.exp)
        if node.is_Add or node.is_Mul:
            return max(parts) if node.is_Add else sum(parts)
        polynomial = False
        return max(parts) + 2

    total = degree(sympy.S(expression)) + factors
    return max(2, min(total, _HIGHEST_POLYNOMIAL if polynomial else _HIGHEST_OTHER))


def wave_degree(phase: float, accuracy: float = 1e-8) -> int:
    """The degree of a polynomial that matches a wave with this change of phase over a cell."""
    degree = 1
    while phase > 0 and degree * math.log(phase / 4) - math.lgamma(degree + 1) > math.log(accuracy):
        degree += 1
    return degree - 1
