"""Exact arithmetic on polynomials with rational coefficients, which loses nothing to rounding."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np
import sympy
from numpy.typing import NDArray

from fespde.expressions.algebra import constant_value
from fespde.expressions.calculus import polynomial_degree

type Polynomial = NDArray[np.object_]
"""The coefficients by rising power, as an array of fractions."""

_MAX_EXPANDED_DEGREE = 128
_ACCURACY = Fraction(1, 2**50)


def coefficients(expr: sympy.Expr, values: Mapping[sympy.Symbol, Sequence[float]]) -> Polynomial:
    """The polynomial in one variable that `expr` becomes when its symbols are such polynomials.

    `values` has the coefficients of each symbol's polynomial.
    """
    if expr in values:
        return np.array([Fraction(each) for each in values[expr]])
    if expr.is_number:
        exact = Fraction(expr.p, expr.q) if expr.is_Rational else Fraction(constant_value(expr))
        return np.array([exact])
    polynomial = np.polynomial.polynomial
    if expr.is_Pow:
        return polynomial.polypow(coefficients(expr.base, values), int(expr.exp))
    result, *others = (coefficients(part, values) for part in expr.args)
    for other in others:
        result = (polynomial.polyadd if expr.is_Add else polynomial.polymul)(result, other)
    return result


def expanded_degree(expr: sympy.Expr, variables: Sequence[sympy.Symbol]) -> int | None:
    """The degree along a generic line, after terms have cancelled, or None if it is unknown."""
    written = polynomial_degree(expr, variables)
    if written is None or written > _MAX_EXPANDED_DEGREE or expr.has(sympy.Piecewise):
        return None
    if not expr.free_symbols <= set(variables):
        return None
    direction = np.random.default_rng(0).integers(2**20, 2**21, len(variables)).tolist()
    line = {symbol: (0, slope) for symbol, slope in zip(variables, direction, strict=True)}
    return len(coefficients(expr, line)) - 1


def maximum(series: Polynomial) -> float:
    """The supremum of a polynomial over the real line."""
    degree = len(series) - 1
    if degree == 0:
        return float(series[0])
    if degree % 2 or series[-1] > 0:
        return math.inf
    if degree == 2:
        return float(series[0] - series[1] ** 2 / (4 * series[2]))
    # Roots of very different sizes defeat floating point, so Sturm's theorem has the last word.
    low = _height_at_critical_points(series)
    gap = (abs(low) or Fraction(1, 2**200)) * _ACCURACY
    if not _reaches(series, low + gap):
        return float(low)
    while _reaches(series, low + gap):
        low, gap = low + gap, gap * 2**16
    high = low + gap
    while high - low > max(abs(low) * _ACCURACY, Fraction(1, 2**200)):
        middle = (low + high) / 2
        low, high = (middle, high) if _reaches(series, middle) else (low, middle)
    return float(high)


def _height_at_critical_points(series: Polynomial) -> Fraction:
    """A value that the polynomial takes, and nearly always its largest."""
    degree = len(series) - 1
    # Centred on the mean of its roots, a polynomial such as (u - 1e6)**4 keeps them apart.
    centre = np.array([-series[-2] / (degree * series[-1]), Fraction(1)])
    centred = series[-1:]
    for coefficient in series[-2::-1]:
        centred = np.polynomial.polynomial.polymul(centred, centre)
        centred[0] += coefficient
    critical = np.roots([float(k * centred[k] / centred[-1]) for k in range(degree, 0, -1)])
    roots = np.array([Fraction(root) for root in critical.real])
    return max(np.polyval(centred[::-1], roots).max(), series[0])


def _reaches(series: Polynomial, height: Fraction) -> bool:
    """Whether the polynomial takes this value, by the signs of its Sturm chain at ±∞."""
    polynomial = np.polynomial.polynomial
    chain = [polynomial.polysub(series, [height]), series[1:] * np.arange(1, len(series))]
    while (remainder := polynomial.polydiv(*chain[-2:])[1]).any():
        chain.append(-remainder / abs(remainder[-1]))
    right = np.array([1 if each[-1] > 0 else -1 for each in chain])
    left = right * [(-1) ** (len(each) - 1) for each in chain]
    return bool(np.count_nonzero(np.diff(left)) > np.count_nonzero(np.diff(right)))
