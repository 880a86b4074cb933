"""The values of u at which an expression may jump, peak or blow up.

A feature narrower than any grid still sits where something inside the expression changes sign:
u - 3 in tanh(1e6*(u - 3)), or the derivative of the exponent in exp(-1e6*(u*u - 6*u + 9)).
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import sympy

from fespde.expressions.calculus import derivative, polynomial_degree
from fespde.expressions.evaluation import to_numpy
from fespde.runtime.arrays import Floats

_HALF_LINE = np.unique(np.concatenate([np.logspace(-30, 30, 361), np.logspace(-2, 3, 400)]))
LINE = np.concatenate([-_HALF_LINE[::-1], [0.0], _HALF_LINE])

_MAX_INDICATORS = 48
_MAX_ZEROS = 64
_EDGED = (sympy.asin, sympy.acos, sympy.atanh, sympy.acosh)
_STEPS = (sympy.sign, sympy.floor, sympy.ceiling, sympy.tan, sympy.atan2, sympy.Rel)


def can_jump(f: sympy.Expr, u: sympy.Symbol) -> bool:
    """Whether f has a step, a choice or a denominator that depends on u."""
    denominators = (node.base for node in f.atoms(sympy.Pow) if not node.exp.is_positive)
    return any(node.has(u) for node in (*f.atoms(*_STEPS), *denominators))


def can_be_singular(f: sympy.Expr, u: sympy.Symbol) -> bool:
    """Whether f can jump, or has a root or a logarithm whose slope may be infinite somewhere."""
    roots = (node.base for node in f.atoms(sympy.Pow) if not node.exp.is_Integer)
    return can_jump(f, u) or any(node.has(u) for node in (*f.atoms(*_EDGED, sympy.log), *roots))


def _indicators(node: sympy.Basic, u: sympy.Symbol) -> Iterator[sympy.Expr]:
    """Expressions whose changes of sign matter to one node."""
    if node.is_Relational:
        yield node.lhs - node.rhs
    elif node.func in (sympy.Min, sympy.Max):
        yield from (left - right for left, right in pairwise(node.args))
    elif node.func in (sympy.floor, sympy.ceiling):
        yield sympy.sin(sympy.pi * node.args[0], evaluate=False)
    elif node.func is sympy.tan:
        yield sympy.cos(node.args[0], evaluate=False)
    elif node.func in _EDGED:
        yield from (node.args[0] - 1, node.args[0] + 1)
    elif node.is_Pow or (node.is_Function and not (node.is_Piecewise or node.is_Boolean)):
        for operand in node.args:
            yield operand
            if operand.is_Add and polynomial_degree(operand, [u]) != 1:
                yield derivative(operand, u)


def breakpoints(f: sympy.Expr, symbols: tuple[sympy.Symbol, ...], places: Floats) -> Floats:
    """Points (len(symbols), k): u, the first symbol, at a breakpoint, and the others at a place."""
    u = symbols[0]
    found = (each for node in sympy.preorder_traversal(f) for each in _indicators(node, u))
    indicators = [each for each in dict.fromkeys(found) if each.has(u) and each != u]
    zero = np.vstack([np.zeros(places.shape[1]), places])
    zeros = [_zeros(each, symbols, places) for each in indicators[:_MAX_INDICATORS]]
    return np.hstack([zero, *zeros])


def _zeros(indicator: sympy.Expr, symbols: tuple[sympy.Symbol, ...], places: Floats) -> Floats:
    evaluate = to_numpy(indicator, symbols)
    signs = np.sign(evaluate(LINE, *places[:, :, None])).reshape(-1, len(LINE))
    place, left = np.nonzero(np.abs(np.diff(signs, axis=1)) > 0)
    nearest = np.argsort(np.abs(LINE[left]), kind="stable")[:_MAX_ZEROS]
    place, left = place[nearest], left[nearest]
    low, high, rows = LINE[left], LINE[left + 1], np.arange(len(left))
    for _ in range(9 if len(left) else 0):
        cuts = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, 65)
        changed = np.sign(evaluate(cuts, *places[:, place, None])) != signs[place, left, None]
        changed[:, 0], changed[:, -1] = False, True
        first = np.argmax(changed, axis=1)
        low, high = cuts[rows, first - 1], cuts[rows, first]
    return np.vstack([np.where(np.abs(high) <= 1e-30, 0.0, high), places[:, place]])
