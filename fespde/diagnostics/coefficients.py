"""The functions of position inside an equation's terms, and what to say when they are missed."""

from collections.abc import Iterator

import numpy as np
import sympy

from fespde.equations.terms import Term
from fespde.expressions.calculus import polynomial_degree, replaced
from fespde.expressions.coefficient import Drawn
from fespde.expressions.description import formula
from fespde.expressions.source import shown
from fespde.expressions.symbols import COORDINATES, t
from fespde.runtime.arrays import Floats
from fespde.runtime.messages import warn

MISSED = 0.04
"""The share of a function that may be missed before the user is told."""
_SHARES_OF_THE_TIME = (0.137, 0.5, 1.0)
_POSITION_AND_TIME = frozenset((*COORDINATES, t))


def is_rough(expression: sympy.Expr) -> bool:
    """Whether it varies in space in a way that a quadrature rule could miss."""
    degree = polynomial_degree(expression, COORDINATES)
    return degree is None or degree > 12


def coefficients_of(term: Term, t_end: float) -> Iterator[tuple[sympy.Expr, sympy.Expr]]:
    """Each rough coefficient as it is written, with a function of x alone that tests it."""
    summands = sympy.Add.make_args(term.integrand)
    for written in dict.fromkeys(each for summand in summands for each in _largest(summand)):
        for share in _SHARES_OF_THE_TIME[: None if written.has(t, Drawn) else 1]:
            trial = {each: sympy.Float(each.typical(share)) for each in written.atoms(Drawn)}
            frozen = replaced(written, {t: sympy.Float(share * t_end), **trial})
            yield written, frozen
            if term.axis is not None and _is_layered(frozen):
                yield written, sympy.Pow(frozen, -1, evaluate=False)  # what a thin barrier adds


def warn_of_missed(what: str, share: float, place: Floats, fix: str) -> None:
    at = ", ".join(f"{name} = {value:.3g}" for name, value in zip("xyz", place, strict=False))
    warn(f"{what} is too narrow near {at}: {min(share, 1):.0%} of it is integrated wrongly. {fix}")


def named(key: str, written: sympy.Expr) -> str:
    return f"{shown(formula(written))} in the {key}"


def _is_layered(expression: sympy.Expr) -> bool:
    """Whether it is a choice between numbers of one sign."""
    _, rest = expression.as_coeff_Mul()
    values = [value for value, _ in rest.args] if rest.is_Piecewise else []
    if not values or not all(each.is_number for each in values):
        return False
    return abs(np.sign([float(each) for each in values]).sum()) == len(values)


def _is_data(node: sympy.Basic) -> bool:
    return all(isinstance(each, Drawn) for each in node.free_symbols - _POSITION_AND_TIME)


def _largest(node: sympy.Basic) -> Iterator[sympy.Expr]:
    if node.free_symbols.isdisjoint(COORDINATES):
        return
    if _is_data(node) and not isinstance(node, sympy.Tuple):
        if not isinstance(node, sympy.Expr):  # a condition
            node = sympy.Piecewise((1, node), (0, True), evaluate=False)
        yield from [node] * is_rough(node)
        return
    parts = list(node.args)
    if node.is_Add or node.is_Mul:
        own = [each for each in parts if _is_data(each)]
        parts = [node.func(*own), *(each for each in parts if each not in own)]
    for each in parts:
        yield from _largest(each)
