"""The range of an expression over boxes, to find features that fall between sample points.

Sums, products and comparisons follow interval arithmetic. Other functions are sampled at the ends
of their arguments' ranges and nearest to 0, which is exact for those that make peaks and fronts.
"""

from collections.abc import Mapping
from functools import reduce
from itertools import product

import numpy as np
import sympy

from fespde.expressions.evaluation import OPERATIONS
from fespde.runtime.arrays import Floats

type Range = tuple[Floats, Floats]
"""For a condition: 1 and 1 if it holds throughout, 0 and 0 if nowhere, and otherwise 0 and 1."""


def enclosure(expression: sympy.Basic, boxes: Mapping[sympy.Symbol, Range]) -> Range:
    """The least and the greatest value on each box; NaN where nothing is known."""
    with np.errstate(all="ignore"):
        return _range(expression, dict(boxes))


def _range(node: sympy.Basic, known: dict[sympy.Basic, Range]) -> Range:
    if node not in known:
        known[node] = _worked_out(node, known)
    return known[node]


def _worked_out(node: sympy.Basic, known: dict[sympy.Basic, Range]) -> Range:
    if node.is_Atom:
        value = np.array(float(bool(node)) if node.is_Boolean else float(node))
        return value, value
    if node.is_Piecewise:
        return _of_branches([(_range(a, known), _range(b, known)) for a, b in node.args])
    parts = [_range(each, known) for each in node.args]
    if node.is_Relational and node.rel_op in ("==", "!="):
        value = np.array(float(node.rel_op == "!="))
        return value, value
    operation = OPERATIONS[node.func]

    def sampled(*ranges: Range) -> Range:
        places = (
            (low,) if low is high else (low, high, np.clip(0.0, low, high)) for low, high in ranges
        )
        values = [1.0 * operation(*each) for each in product(*places)]
        return reduce(np.fmin, values), reduce(np.fmax, values)

    folded = node.is_Add or node.is_Mul or node.func in (sympy.Min, sympy.Max, sympy.And, sympy.Or)
    return reduce(sampled, parts) if folded else sampled(*parts)


def _of_branches(branches: list[tuple[Range, Range]]) -> Range:
    low, high, reached = np.array(np.nan), np.array(np.nan), np.array(True)
    for (least, greatest), (always, sometimes) in branches:
        possible = reached & (sometimes > 0)
        low = np.where(possible, np.fmin(low, least), low)
        high = np.where(possible, np.fmax(high, greatest), high)
        reached = reached & (always == 0)
    return low, high
