"""A proof from its form that a formula is in H¹₀ of a box."""

import sympy

from fespde.expressions.algebra import number
from fespde.expressions.calculus import polynomial_degree
from fespde.expressions.symbols import COORDINATES
from fespde.runtime.arrays import Floats

_ZERO_AT_ZERO = (sympy.sin, sympy.sinh, sympy.tanh, sympy.atan, sympy.asinh, sympy.erf, sympy.Abs)
_EXTREMA = (sympy.Min, sympy.Max)
_LIPSCHITZ = (*_ZERO_AT_ZERO, *_EXTREMA, sympy.Add, sympy.Mul, sympy.cos, sympy.cosh, sympy.exp)


def is_in_h1_0(f: sympy.Expr, limits: Floats) -> bool:
    """Whether f is seen to be Lipschitz and 0 on every side. False proves nothing."""
    sides = [{x: number(end)} for x, ends in zip(COORDINATES, limits, strict=False) for end in ends]
    return _is_lipschitz(f) and all(_vanishes(f, side) for side in sides)


def _is_lipschitz(node: sympy.Basic) -> bool:
    """On bounded sets."""
    if not node.has(*COORDINATES) or node.is_Symbol:
        return True
    whole_power = node.is_Pow and node.exp.is_Integer and node.exp > 0
    return (whole_power or node.func in _LIPSCHITZ) and all(map(_is_lipschitz, node.args))


def _vanishes(node: sympy.Expr, side: dict[sympy.Symbol, sympy.Expr]) -> bool:
    if node.is_Mul:
        return any(_vanishes(factor, side) for factor in node.args)
    if (value := _on(node, side)) is not None:
        return bool(value.is_zero)
    if node.is_Add:
        return all(_vanishes(term, side) for term in node.args)
    if node.func in (sympy.sin, sympy.cos) and (angle := _on(node.args[0], side)) is not None:
        turns = angle / sympy.pi + (sympy.S.Half if node.func is sympy.cos else 0)
        return bool(turns.is_Integer)
    if node.func in _EXTREMA:
        values = [_on(operand, side) for operand in node.args]
        return all(each is not None and each.is_number for each in values) and bool(
            node.func(*values).is_zero
        )
    keeps_zero = node.func in _ZERO_AT_ZERO or (node.is_Pow and node.exp.is_positive)
    return bool(keeps_zero) and _vanishes(node.args[0], side)


def _on(node: sympy.Expr, side: dict[sympy.Symbol, sympy.Expr]) -> sympy.Expr | None:
    """A polynomial's restriction to the side. SymPy may take for ever over anything else."""
    degree = polynomial_degree(node, node.free_symbols)
    return None if degree is None or degree > 32 else node.xreplace(side)
