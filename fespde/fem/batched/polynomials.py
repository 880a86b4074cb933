"""The coefficients of a polynomial, where multiplying it out loses nothing that matters."""

import math
from typing import Any

import numpy as np
import sympy

from fespde.expressions.calculus import polynomial_degree

HIGHEST_DEGREE = 9
# How much multiplying out may magnify rounding errors, relative to the state.
_MAGNIFICATION = 1e3


def safe_coefficients(
    expression: sympy.Expr, variable: sympy.Symbol, weight: float, *, slope: bool
) -> list[float]:
    """Those of 1, u, u², …; none for (u − 10⁴)⁵, say, or for what is no polynomial in u alone.

    `weight` times the expression stands beside u, or beside 1 if it is a `slope`.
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
        first = 1 if slope else 2
        spread = (
            weight * np.abs(found[first:]) @ roots.max(initial=0) ** (powers[first:] + 1 - first)
        )
    return found.tolist() if np.isfinite(found).all() and spread < _MAGNIFICATION else []


def _multiplied_out(node: sympy.Expr, variable: np.polynomial.Polynomial) -> Any:
    if not node.free_symbols:
        return float(node)
    if node.is_Symbol:
        return variable
    if node.is_Pow:
        return _multiplied_out(node.base, variable) ** int(node.exp)
    parts = [_multiplied_out(argument, variable) for argument in node.args]
    return sum(parts) if node.is_Add else math.prod(parts)
