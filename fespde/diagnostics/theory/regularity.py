"""What sampling a whole formula would miss: cusps far from 0, and terms with a small factor."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import sympy

from fespde.diagnostics.theory.breakpoints import breakpoints, can_be_singular
from fespde.diagnostics.theory.jacobians import growth_exponent
from fespde.diagnostics.theory.polynomials import expanded_degree
from fespde.diagnostics.theory.slopes import (
    ROUNDING,
    Box,
    exact_slope,
    lattice,
    sampled_slope,
    surroundings,
    terms_with,
)
from fespde.expressions.algebra import substitute
from fespde.expressions.calculus import derivative, polynomial_degree, rounding_scale
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.symbols import t, u


def growth_by_terms(f: sympy.Expr, variables: Sequence[sympy.Symbol]) -> float:
    """The degree q of the fastest term, whatever its factor; NaN if sampling cannot tell."""
    terms = [term.as_coeff_Mul()[1] for term in sympy.Add.make_args(f) if term.has(*variables)]
    powers = [polynomial_degree(e, variables) or growth_exponent(e, variables) for e in terms]
    return float(np.max([1, *powers]))


def has_rising_leading_term(f: sympy.Expr, box: Box) -> bool:
    """Whether f's polynomial terms outgrow the others, and have a slope with no upper bound."""
    terms = sympy.Add.make_args(f)
    polynomial = sympy.Add(*(term for term in terms if polynomial_degree(term, [u])))
    if exact_slope(polynomial, u, box) != math.inf:
        return False
    return growth_by_terms(f - polynomial, [u]) < (expanded_degree(polynomial, [u]) or 0) - 0.25


def is_locally_lipschitz(f: sympy.Expr, variable: sympy.Symbol) -> bool:
    if not can_be_singular(f, variable):
        return True
    box = surroundings(f, variable, 1.0)
    slopes = (sampled_slope(side, variable, box, limit=20) for side in (f, -f))
    return math.inf not in slopes and not _has_cusp(f, variable, box)


def steepest_partial(pairs: Iterable[tuple[sympy.Expr, sympy.Symbol]], t_end: float) -> float:
    """The largest slope of some functions, each in one variable, with the others near 0.

    A line in one variable meets the cusps and narrow peaks that rays from the origin pass by.
    """
    steepest = -math.inf
    for f in {_renamed(f, variable) for f, variable in pairs}:
        box = surroundings(f, u, t_end)
        if has_rising_leading_term(f, box):
            return math.inf
        if polynomial_degree(f, f.free_symbols) is None:
            steepest = float(np.fmax(steepest, sampled_slope(f, u, box)))
    return steepest


def _renamed(f: sympy.Expr, variable: sympy.Symbol) -> sympy.Expr:
    """With u for `variable` and the others numbered, so that a lattice's rows are judged once."""
    f = terms_with(f, variable)
    others = sorted(f.free_symbols - {variable, t}, key=str)
    names = {symbol: sympy.Symbol(f"#{k}", real=True) for k, symbol in enumerate(others)}
    return substitute(f, names | {variable: u})


def _has_cusp(f: sympy.Expr, u: sympy.Symbol, box: Box) -> bool:
    """Whether |slope| grows without bound towards a breakpoint, wherever that lies."""
    box = {symbol: box[symbol] for symbol in box if symbol in f.free_symbols}
    slope, symbols = derivative(f, u), (u, *box)
    at, *others = breakpoints(f, symbols, lattice(box, 16))
    gaps = np.multiply.outer([-1, 1], [[1e-9], [1e-11], [1e-13]])
    near = at + gaps * np.where(at == 0, 1e-30, np.abs(at))
    function, value, scale = (
        to_numpy(e, symbols)(near, *others) for e in (f, slope, rounding_scale(slope))
    )
    with np.errstate(all="ignore"):
        sharp = (ROUNDING * scale < 0.1 * np.abs(value)) & ~np.isnan(function)
        first, second, third = np.where(sharp, np.abs(value), np.nan).swapaxes(0, 1)
        return bool(np.any((second > 1.02 * first) & (third - second > 0.5 * (second - first))))
