"""From an expression to UFL."""

import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import sympy
import ufl

from fespde.expressions.primitives import BY_HEAD

_FOLDED: dict[Any, Callable[..., Any]] = {
    sympy.Add: operator.add,
    sympy.Mul: operator.mul,
    sympy.Min: ufl.min_value,
    sympy.Max: ufl.max_value,
    sympy.And: ufl.And,
    sympy.Or: ufl.Or,
}
_RELATIONS = {"<": ufl.lt, "<=": ufl.le, ">": ufl.gt, ">=": ufl.ge, "==": ufl.eq, "!=": ufl.ne}


def to_ufl(node: sympy.Basic, values: Mapping[sympy.Symbol, Any]) -> Any:
    """An expression with the given UFL objects for its symbols."""
    if node.is_Symbol:
        return values[node]
    if node in (sympy.true, sympy.false):
        return ufl.eq(0, int(node == sympy.false))
    if getattr(node, "is_number", False):
        return ufl.as_ufl(float(node))
    if node.func in (sympy.ITE, sympy.Xor):
        return to_ufl(node.to_nnf(), values)
    if node.is_Piecewise:
        pieces = [(to_ufl(value, values), holds) for value, holds in node.args]
        result = pieces.pop()[0]
        for value, holds in reversed(pieces):
            result = ufl.conditional(to_ufl(holds, values), value, result)
        return result
    parts = [to_ufl(argument, values) for argument in node.args]
    if node.is_Pow:
        return _power(node.exp, *parts)
    if node.is_Relational:
        return _RELATIONS[node.rel_op](*parts)
    if node.func is sympy.Not:
        return ufl.Not(*parts)
    if node.func in _FOLDED:
        return reduce(_FOLDED[node.func], parts)
    row = BY_HEAD[node.func]
    return row.in_ufl(ufl, *parts) if row.in_ufl else getattr(ufl, row.name)(*parts)


def _power(exponent: sympy.Expr, base: Any, raised_to: Any) -> Any:
    if exponent.is_Integer and abs(exponent) <= 16:  # products, since FFCx would call pow()
        product = reduce(operator.mul, [base] * abs(int(exponent)), 1)
        return product if exponent > 0 else 1 / product
    power = ufl.sqrt(base) if exponent is sympy.S.Half else base**raised_to
    if exponent.is_number and 0 < exponent < 1 and ufl.algorithms.extract_coefficients(base):
        # The slope is infinite at 0, and would make NaN of that of √max(u, 0) for all u < 0.
        return ufl.conditional(ufl.eq(base, 0), 0.0, power)
    return power
