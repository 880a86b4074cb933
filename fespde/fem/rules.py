"""Quadrature rules on simplices, and the degree that an integrand needs."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import basix
import numpy as np
import sympy
from scipy.sparse import csr_array

from fespde.equations.coefficients import moments_in
from fespde.equations.terms import VERTEX_RULE, Term
from fespde.expressions.calculus import polynomial_degree, replaced
from fespde.expressions.coefficient import Support, coefficients_in
from fespde.expressions.symbols import COORDINATES, increments_in
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats

_CELL_TYPES = (None, basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)
_HIGHEST_POLYNOMIAL, _HIGHEST_OTHER = 30, 8
# The least degree for a flux whose coefficient is a function of x.
_VARYING_FLUX_DEGREE = 6


@dataclass(frozen=True, eq=False)
class Rule:
    """Basix's default rule of a degree, which is also the one that UFL's `dx(degree=…)` means."""

    degree: int
    barycentric: Floats
    """The points' barycentric coordinates, with shape (points, vertices)."""
    weights: Floats
    """The points' weights, which sum to 1."""

    def points(self, mesh: Triangulation, cells: slice = slice(None)) -> Floats:
        """The coordinates of the points, cell by cell, shape (cells × points, d)."""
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
def exact_rule(dimension: int, degree: int) -> Rule:
    """The very rule that UFL's `dx(degree=…)` means, or the one at the vertices."""
    if degree == VERTEX_RULE or dimension == 0:
        return Rule(degree, np.eye(dimension + 1), np.full(dimension + 1, 1 / (dimension + 1)))
    points, weights = basix.make_quadrature(_CELL_TYPES[dimension], degree)
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    return Rule(degree, barycentric, weights / weights.sum())


def rule(dimension: int, degree: int) -> Rule:
    """The lowest rule of at least this degree with positive weights, which keep b monotone."""
    found = exact_rule(dimension, degree)
    return found if found.weights.min() > 0 else rule(dimension, degree + 1)


def facet_rule(dimension: int, degree: int) -> Rule:
    """The `exact_rule` on the facet of a cell that lies opposite its last corner."""
    on_facet = exact_rule(dimension - 1, degree)
    return Rule(degree, np.pad(on_facet.barycentric, ((0, 0), (0, 1))), on_facet.weights)


def with_rule[T: Term](term: T, dimension: int, fields: Sequence[sympy.Symbol], lumped: bool) -> T:
    """The term with the degree of the rule that it is integrated by, on cells of this dimension."""
    if term.prescribed:
        return term
    # Each moment counts as its product, to a factor that keeps it from cancelling that.
    products = {each: sympy.pi * sympy.Mul(*each.factors) for each in moments_in(term.integrand)}
    integrand, degree = replaced(term.integrand, products), term.degree
    linear = [*fields, *(each for each in increments_in(integrand) if each.axis is None)]
    if degree is None and lumped and term.axis is None:
        degree = VERTEX_RULE
    elif (
        degree is None
        and term.estimated_degree is not None
        and not _is_polynomial(integrand, linear)
    ):
        return replace(term, degree=term.estimated_degree)
    elif degree is None and term.axis is None:
        degree = integrand_degree(integrand, linear, 1)
    elif degree is None:
        varies = integrand.has(*linear, *_at_the_nodes(integrand))
        degree = integrand_degree(integrand, linear, 0) if varies else 0
        if integrand.has(*COORDINATES):
            degree = max(degree, _VARYING_FLUX_DEGREE)
    return replace(term, degree=rule(dimension - (term.facets is not None), degree).degree)


def _at_the_nodes(expression: sympy.Expr) -> list[sympy.Symbol]:
    """The expression's coefficients that are P1 functions."""
    return [each for each in coefficients_in(expression) if each.support is Support.NODES]


def _is_polynomial(expression: sympy.Expr, linear: Sequence[sympy.Symbol]) -> bool:
    """Whether the expression is a polynomial in the coordinates within each cell."""
    symbols = [*linear, *_at_the_nodes(expression), *COORDINATES]
    return polynomial_degree(expression, symbols) is not None


def integrand_degree(expression: sympy.Expr, linear: Iterable[sympy.Symbol], factors: int) -> int:
    """The degree for `expression` times so many P1 functions: exact if it is a polynomial.

    `linear` are the fields and increments in it. Any function that is no polynomial counts as two
    degrees above its argument, as in UFL.
    """
    polynomial, varying = True, (*linear, *_at_the_nodes(sympy.S(expression)), *COORDINATES)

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
