"""States at which a formula has no real value."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy

from fespde.diagnostics.theory.breakpoints import LINE, breakpoints
from fespde.diagnostics.theory.slopes import lattice, surroundings
from fespde.expressions.evaluation import to_numpy
from fespde.runtime.arrays import Bools, Floats

_OUTSIDE: dict[Any, Callable[[Floats], Bools]] = {
    sympy.Pow: lambda a: a < 0,
    sympy.log: lambda a: a < 0,
    sympy.asin: lambda a: abs(a) > 1,
    sympy.acos: lambda a: abs(a) > 1,
    sympy.atanh: lambda a: abs(a) > 1,
    sympy.acosh: lambda a: a < 1,
}


def _is_partial(node: sympy.Basic) -> bool:
    return node.func in _OUTSIDE and not (node.is_Pow and node.exp.is_Integer)


def is_total(f: sympy.Expr, variables: Sequence[sympy.Symbol]) -> bool:
    """Whether its form shows a value at every state: it has no root, logarithm or denominator."""
    return not any(
        (_is_partial(node) or node.func is sympy.tan or (node.is_Pow and node.exp.is_negative))
        and node.args[0].has(*variables)
        for node in sympy.preorder_traversal(f)
    )


def undefined_at(
    f: sympy.Expr, variables: Sequence[sympy.Symbol], t_end: float
) -> dict[sympy.Symbol, tuple[str, float]]:
    """Relations such as x < 0 that describe states without a value; empty if none is found."""
    used = [symbol for symbol in variables if symbol in f.free_symbols]
    for variable in [] if is_total(f, used) else used:
        box = surroundings(f, variable, t_end)
        symbols, places = (variable, *box), lattice(box, 16)
        edges = breakpoints(f, symbols, places)
        line = np.vstack([np.tile(LINE, places.shape[1]), np.repeat(places, len(LINE), axis=1)])
        sides = [np.vstack([edges[0] * factor, edges[1:]]) for factor in (1 - 1e-9, 1 + 1e-9)]
        points = np.hstack([line, *sides])
        outside = _outside(f, symbols, points)
        # What fails for every state is no fault of the state's, but of a place or a time.
        if not outside.any() or (outside.all() and len(f.free_symbols) > len(used)):
            continue
        if f.free_symbols == {variable} and not outside.all():
            bad, good = points[0, outside], points[0, ~outside]
            if bad.max() < good.min():
                return {variable: ("<", float(good.min()))}
            if bad.min() > good.max():
                return {variable: (">", float(good.max()))}
        at_edge = np.arange(len(outside)) >= line.shape[1]
        plainest = np.argmin(np.where(outside, abs(abs(points[0]) - 3) + 1e9 * at_edge, np.inf))
        found = dict(zip(symbols, points[:, plainest].tolist(), strict=True))
        return {symbol: ("=", found[symbol]) for symbol in used}
    return {}


def _outside(node: sympy.Basic, symbols: tuple[sympy.Symbol, ...], points: Floats) -> Bools:
    """Where an operand is out of its function's domain. A NaN may be no more than an overflow."""
    found = np.zeros(points.shape[1], bool)
    if node.is_Piecewise:
        for value, condition in reversed(node.args):
            chosen = to_numpy(condition, symbols)(*points) != 0
            found = np.where(chosen, _outside(value, symbols, points), found)
        return found
    for operand in node.args:
        found |= _outside(operand, symbols, points)
    if _is_partial(node):
        found |= _OUTSIDE[node.func](to_numpy(node.args[0], symbols)(*points))
    return found
