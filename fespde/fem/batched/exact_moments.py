"""C for the integrals of a polynomial in one field, which need no quadrature.

Over a simplex, uⁿ times some basis functions integrates to a constant times the sum of all products
of n of these values: u's at the corners, and once more at each basis function's corner. Horner's
scheme adds one value to all such sums at once. It is linear, so a patch's cells are added up first.

A polynomial p may have a weight. One that is constant in each cell scales the constants. One that
is linear in each cell is a direction: with P′ = p, the integral of k p(u) is the derivative of that
of P(u + εk) at ε = 0, and Horner's scheme carries that derivative along.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import sympy
from sympy import S

from fespde.equations.terms import VERTEX_RULE
from fespde.expressions.c_code import outline
from fespde.expressions.calculus import derivative, polynomial_degree, replaced
from fespde.expressions.coefficient import Support, coefficients_in
from fespde.expressions.primitives import SELECT
from fespde.fem.batched.integrands import (
    CellGroup,
    KernelSetting,
    Summand,
    has_fixed,
    is_cellwise,
    is_fixed,
)
from fespde.fem.cell_code import CellTable

HIGHEST_DEGREE = 9
# How much multiplying out may magnify rounding errors, relative to the state.
_MAGNIFICATION = 1e3
# With more weights than this, quadrature is cheaper.
_MOST_WEIGHTS = 3


class Polynomial(NamedTuple):
    """A polynomial in one field, times a weight and perhaps an increment."""

    field: int
    noise: int | None
    """The number of the ΔW that it is multiplied by."""
    weight: sympy.Expr
    """1, or a fixed expression that is constant or linear in each cell."""
    constants: list[float]
    """The factors of the sums of products of 0, 1, 2, … values."""


def polynomials_in(summand: Summand, setting: KernelSetting) -> list[Polynomial]:
    """The polynomials that a summand is the sum of; none unless it is such a sum."""
    factor, noise = summand.factor, None
    if summand.derivatives or summand.degree == VERTEX_RULE:
        return []
    field = next((k for k, each in enumerate(setting.fields) if factor.has(each)), 0)
    if factor.has(*setting.increments):
        noise = next(k for k, each in enumerate(setting.increments) if factor.has(each))
        increment = setting.increments[noise]
        # Milstein's term has parts of degree 0 and 2 in the increment.
        linear = (
            polynomial_degree(factor, [increment]) == 1
            and replaced(factor, {increment: S.Zero}) == 0
        )
        if setting.at_points[noise] or not linear:
            return []
        factor = derivative(factor, increment)
    by_weight = _by_weight(factor)
    if not by_weight or not all(map(_is_simple, by_weight)):
        return []
    found, d = [], setting.dimension
    bases = 2 if summand.trial or noise is not None else 1
    for weight in sorted(by_weight, key=outline):
        size = (
            1.0 if weight == 1 else abs(setting.values.at(weight, slice(None), np.eye(d + 1))).max()
        )
        powers = safe_coefficients(
            by_weight[weight],
            setting.fields[field],
            setting.weight * size,
            in_jacobian=bool(summand.trial),
        )
        if powers and not is_cellwise(weight):
            powers = [0.0, *(c / (n + 1) for n, c in enumerate(powers))]
        if not powers or len(powers) - 1 + bases > summand.degree:
            return []
        constants = [
            c * math.factorial(d) * math.factorial(n) / math.factorial(n + d + bases)
            for n, c in enumerate(powers)
        ]
        found.append(Polynomial(field, noise, weight, constants))
    return found


def _by_weight(node: sympy.Expr) -> dict[sympy.Expr, sympy.Expr]:
    """The expression as a sum of fixed weights, each times what has nothing fixed; or empty."""
    if not has_fixed(node):
        return {S.One: node}
    if is_fixed(node):
        number, weight = node.as_coeff_Mul()
        return {weight: number}
    pairs: list[tuple[sympy.Expr, sympy.Expr]] = []
    if node.func == SELECT.inert and is_fixed(holds := node.args[0]):
        chosen, other = parts = [_by_weight(each) for each in node.args[1:]]
        pairs += [(SELECT.inert(holds, weight, S.Zero), rest) for weight, rest in chosen.items()]
        pairs += [(SELECT.inert(holds, S.Zero, weight), rest) for weight, rest in other.items()]
    elif node.is_Add:
        parts = [_by_weight(each) for each in node.args]
        pairs += [pair for each in parts for pair in each.items()]
    elif node.is_Mul:
        parts = [_by_weight(each) for each in node.args]
        if math.prod(map(len, parts)) > _MOST_WEIGHTS:
            return {}
        for choice in product(*(each.items() for each in parts)):
            weights, rests = zip(*choice, strict=True)
            pairs.append((sympy.Mul(*weights), sympy.Mul(*rests)))
    else:
        return {}
    sums: dict[sympy.Expr, sympy.Expr] = {}
    for weight, rest in pairs:
        if rest != 0:
            sums[weight] = sums.get(weight, S.Zero) + rest
    return sums if all(parts) and len(sums) <= _MOST_WEIGHTS else {}


def _is_simple(weight: sympy.Expr) -> bool:
    """Whether a weight is constant in each cell, or is continuous and linear in each cell."""
    continuous = all(each.support is Support.NODES for each in coefficients_in(weight))
    return is_cellwise(weight) or (
        continuous and polynomial_degree(weight, weight.free_symbols) == 1
    )


def safe_coefficients(
    expression: sympy.Expr, variable: sympy.Symbol, weight: float, *, in_jacobian: bool
) -> list[float]:
    """The coefficients of 1, u, u², …; none for (u − 10⁴)⁵, say, or for no polynomial in u.

    `weight` times the expression stands beside u, or beside 1 if it is `in_jacobian`.
    """
    degree = polynomial_degree(expression, (variable,))
    if degree is None or degree > HIGHEST_DEGREE or expression.free_symbols - {variable}:
        return []
    if expression.atoms(sympy.Function):
        return []
    identity = np.polynomial.Polynomial([0, 1])
    with np.errstate(all="ignore"):
        found = (0 * identity + _multiplied_out(expression, identity)).trim().coef
        powers = np.arange(len(found))
        roots = np.abs(found[:-1] / found[-1]) ** (1 / powers[:0:-1])  # their size, within 2
        first = 1 if in_jacobian else 2
        spread = (
            weight * np.abs(found[first:]) @ roots.max(initial=0) ** (powers[first:] + 1 - first)
        )
    return found.tolist() if np.isfinite(found).all() and spread < _MAGNIFICATION else []


def _multiplied_out(
    node: sympy.Expr, variable: np.polynomial.Polynomial
) -> np.polynomial.Polynomial | float:
    if not node.free_symbols:
        return float(node)
    if node.is_Symbol:
        return variable
    if node.is_Pow:
        return _multiplied_out(node.base, variable) ** int(node.exp)
    parts = [_multiplied_out(argument, variable) for argument in node.args]
    return sum(parts) if node.is_Add else math.prod(parts)


def moments_code(
    summand: Summand,
    polynomial: Polynomial,
    constants: Sequence[str],
    group: CellGroup,
    table: CellTable,
    symmetric: bool,
) -> str:
    """A block that adds to the patch's residual or Jacobian. `constants` are C for its own."""
    sums, row = _HornerScheme(group, polynomial, constants, table), summand.test[0]
    if summand.trial:
        for a, b in group.pairs(symmetric):
            entry = f"m{row}_{summand.trial[0]}[{a}][{b}]"
            sums.lines.append(f"{entry} += (scalar){1 + (a == b)} * {sums.at(a, b)};")
    elif polynomial.noise is None:
        for a in group.nodes:
            sums.lines.append(f"r{row}[{a}] += {sums.at(a)};")
    else:
        for a, b in group.pairs(symmetric=True):
            for test, other in ((a, b), (b, a)):
                term = f"{sums.at(a, b)} * w{polynomial.noise}[{other}]"
                sums.lines.append(f"r{row}[{test}] += {term};")
    return "\n".join(["{", *sums.lines, "}"])


class _HornerSum(NamedTuple):
    """C for one of Horner's sums, and for any derivative of it in the weight's direction."""

    value: str
    derivative: str | None = None


class _HornerScheme:
    """Writes each value once, so that cells share the work for the corners that they share."""

    def __init__(
        self, group: CellGroup, polynomial: Polynomial, constants: Sequence[str], table: CellTable
    ) -> None:
        self.lines: list[str] = []
        self._names: dict[str, str] = {}
        self._values, weight = f"u{polynomial.field}", polynomial.weight
        self._direction: dict[int, str] = {}
        for place, cell in enumerate(() if is_cellwise(weight) else group.cells):
            for corner in (k for k, node in enumerate(cell) if node not in self._direction):
                self._direction[cell[corner]] = table.at_corner(weight, place, corner)
        self._of_cells = {}
        for place, cell in enumerate(group.cells):
            scale = "" if weight == 1 or self._direction else f" * {table.in_cell(weight, place)}"
            start = [_HornerSum(f"V({each}{scale})") for each in constants]
            self._of_cells[cell] = self._with(start, sorted(cell))

    def at(self, *nodes: int) -> str:
        """The integral with these nodes' basis functions; half of it for one node twice."""
        around = [sums for cell, sums in self._of_cells.items() if {*nodes} <= {*cell}]
        totals = [self._total(terms) for terms in zip(*around, strict=True)]
        result = self._with(totals, sorted(nodes))[0]
        return result.derivative or result.value

    def _total(self, terms: Sequence[_HornerSum]) -> _HornerSum:
        derivatives = " + ".join(each.derivative for each in terms if each.derivative)
        value = self._named(" + ".join(each.value for each in terms))
        return _HornerSum(value, self._named(derivatives) if derivatives else None)

    def _with(self, given: Sequence[_HornerSum], nodes: Sequence[int]) -> list[_HornerSum]:
        sums = list(given)
        for node in nodes:
            u = f"{self._values}[{node}]"
            for n in reversed(range(len(sums) - 1)):
                lower, higher, derivative = sums[n], sums[n + 1], None
                if self._direction:
                    terms = [lower.derivative, higher.derivative and f"{u} * {higher.derivative}"]
                    terms.append(f"{self._direction[node]} * {higher.value}")
                    derivative = self._named(" + ".join(filter(None, terms)))
                sums[n] = _HornerSum(
                    self._named(f"{lower.value} + {u} * {higher.value}"), derivative
                )
        return sums

    def _named(self, value: str) -> str:
        if value not in self._names:
            self._names[value] = f"s{len(self._names)}"
            self.lines.append(f"vec {self._names[value]} = {value};")
        return self._names[value]
