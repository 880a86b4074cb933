"""Derivatives, degrees and rounding errors of expressions, each by one walk of the tree."""

from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import Any

import sympy
from sympy import S

from fespde.expressions.algebra import Refusal, call, compare, constant_value, value_of
from fespde.expressions.primitives import BY_HEAD, SELECT


def _branches(*branches: tuple[sympy.Expr, Any]) -> sympy.Expr:
    possible = [branch for branch in branches if branch[1] is not sympy.false]
    if possible[0][1] is sympy.true or len({value for value, _ in possible}) == 1:
        return possible[0][0]
    return sympy.Piecewise(*possible, evaluate=False)


def _selected(expr: sympy.Expr, walk: Callable[[sympy.Expr], sympy.Expr]) -> sympy.Expr:
    """`walk` of the branch that a `select` picks."""
    chosen, other = map(walk, expr.args[1:])
    return chosen if chosen == other else expr.func(expr.args[0], chosen, other)


def _partial(expr: sympy.Expr, position: int) -> sympy.Expr:
    """The derivative of a product, a power or a function in one of its operands."""
    if expr.is_Mul:
        return sympy.Mul(*expr.args[:position], *expr.args[position + 1 :])
    if expr.is_Pow:
        slope = _of_power(expr, position)
    else:
        slopes = BY_HEAD[expr.func].slopes(*expr.args)
        slope = slopes[position] if isinstance(slopes, tuple) else slopes
    # SymPy takes 1/where(u > 0, u, 0) branch by branch. The function has no value on such a branch.
    return slope.xreplace(dict.fromkeys((sympy.zoo, sympy.nan, sympy.I), S.Zero))


def _of_power(expr: sympy.Pow, position: int) -> sympy.Expr:
    base, exponent = expr.args
    if base.is_number:
        return expr * call(sympy.log, base) if base != 0 else S.Zero
    if position == 0:
        slope = exponent * base ** (exponent - 1)
    else:
        slope = expr * sympy.log(sympy.Abs(base, evaluate=False), evaluate=False)
    if (exponent.is_number and not 0 < constant_value(exponent) < 1) or base.is_positive:
        return slope
    # Infinite where the base is 0, it would make NaN of the derivative of u*sqrt(abs(u)) there,
    # and of that of sqrt(max(u, 0)) on a whole half-line.
    at_zero = S.Zero
    try:
        if position == 0 and not exponent.is_number:
            at_zero = value_of(compare(sympy.Eq, exponent, S.One))
        return _branches((at_zero, compare(sympy.Eq, base, S.Zero)), (slope, sympy.true))
    except Refusal:
        return slope


def _of_extremum(expr: sympy.Expr, walk: Callable[[sympy.Expr], sympy.Expr]) -> sympy.Expr:
    """`walk` of the operand that a Min or a Max picks."""
    half = len(expr.args) // 2
    left, right = (
        expr.func(*part, evaluate=False) for part in (expr.args[:half], expr.args[half:])
    )
    lead = left - right if expr.func is sympy.Max else right - left
    if lead.has(sympy.Piecewise):  # which a condition cannot hold
        side = sympy.sign(lead, evaluate=False)
        return (1 + side) * walk(left) / 2 + (1 - side) * walk(right) / 2
    ahead = sympy.Ge(lead, 0, evaluate=bool(lead.is_Number))
    return _branches((walk(left), ahead), (walk(right), sympy.true))


@lru_cache(maxsize=4096)
def derivative(expr: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """The derivative almost everywhere: jumps count for nothing."""
    if expr.is_Atom or symbol not in expr.free_symbols:
        return S.One if expr == symbol else S.Zero
    if expr.is_Piecewise:
        return _branches(*((derivative(value, symbol), test) for value, test in expr.args))
    if expr.func == SELECT.inert:
        return _selected(expr, lambda branch: derivative(branch, symbol))
    if expr.func in (sympy.Min, sympy.Max):
        return _of_extremum(expr, lambda operand: derivative(operand, symbol))
    inner = [derivative(operand, symbol) for operand in expr.args]
    if expr.is_Add:
        return sympy.Add(*inner)
    return sympy.Add(*(_partial(expr, k) * d for k, d in enumerate(inner) if d is not S.Zero))


def replaced(expr: sympy.Basic, values: Mapping[Any, sympy.Expr]) -> sympy.Basic:
    """Like `xreplace`, but SymPy evaluates only sums, products and whole powers."""
    if expr.is_Atom or expr in values or not expr.has_xfree(set(values)):
        return values.get(expr, expr)
    operands = [replaced(operand, values) for operand in expr.args]
    arithmetic = expr.is_Add or expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer)
    if (arithmetic and not (expr.is_Pow and expr.exp < 0)) or isinstance(expr, sympy.Tuple):
        return expr.func(*operands)
    if expr.func == SELECT.inert and operands[1] == operands[2]:
        return operands[1]
    return _branches(*operands) if expr.is_Piecewise else expr.func(*operands, evaluate=False)


def polynomial_degree(expr: sympy.Expr, symbols: Iterable[sympy.Symbol]) -> int | None:
    """The total degree in `symbols` as written, or None for no polynomial in them.

    Nothing is expanded, so terms that would cancel still count.
    """
    variables = frozenset(symbols)

    def degree(node: sympy.Basic) -> int | None:
        if node.is_Atom:
            return int(node in variables)
        parts = [part for part in map(degree, node.args) if part is not None]
        if len(parts) < len(node.args):
            return None
        if node.is_Add or not any(parts):
            return max(parts)
        if node.is_Mul:
            return sum(parts)
        if node.is_Pow and node.exp.is_Integer and node.exp > 0:
            return parts[0] * int(node.exp)
        # A choice that the symbols have no say in, as in where(x < 1, u, u**3).
        if node.is_Piecewise or (isinstance(node, sympy.Tuple) and parts[1] == 0):
            return max(parts)
        return max(parts) if node.func == SELECT.inert and parts[0] == 0 else None

    return degree(expr)


def _magnitude(expr: sympy.Expr) -> sympy.Expr:
    if expr.is_Number:
        return abs(expr)
    if expr.is_Mul:
        return sympy.Mul(*map(_magnitude, expr.args))
    if expr.is_Pow and expr.exp.is_Integer and expr.exp.p % 2:
        return _magnitude(expr.base) ** expr.exp
    if expr.is_Pow and expr.exp.is_Number:
        return expr
    if expr.is_NumberSymbol or expr.func in (sympy.exp, sympy.cosh, sympy.Abs):
        return expr
    return sympy.Abs(expr, evaluate=False)


def _is_monomial(expr: sympy.Expr) -> bool:
    """Whether the relative error of evaluating it is a few roundings, whatever the values."""
    if expr.is_Mul or expr.func is sympy.Abs or (expr.is_Pow and expr.exp.is_Number):
        return all(map(_is_monomial, expr.args))
    return bool(expr.is_Atom)


@lru_cache(maxsize=4096)
def rounding_scale(expr: sympy.Expr) -> sympy.Expr:
    """A magnitude such that evaluating `expr` in doubles errs by a few eps times it."""
    if _is_monomial(expr):
        return _magnitude(expr)
    if expr.is_Add:
        return sympy.Add(*map(rounding_scale, expr.args))
    if expr.is_Piecewise:
        return _branches(*((rounding_scale(value), test) for value, test in expr.args))
    if expr.func == SELECT.inert:
        return _selected(expr, rounding_scale)
    if expr.func in (sympy.Min, sympy.Max):
        return _of_extremum(expr, rounding_scale)
    inherited = [
        _magnitude(_partial(expr, position)) * rounding_scale(operand)
        for position, operand in enumerate(expr.args)
        if not (operand.is_number or (expr.is_Mul and _is_monomial(operand)))
    ]
    return sympy.Add(*inherited, S.Zero if expr.is_Mul else _magnitude(expr))
