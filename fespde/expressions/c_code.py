"""Expressions as C on the `vec` type of native/simd.h."""

from collections.abc import Mapping
from functools import reduce

import sympy

from fespde.expressions.primitives import BY_HEAD, Primitive
from fespde.runtime.library import has_vector_function

_EXTREMES = {sympy.Min: "v_min", sympy.Max: "v_max"}
_CONNECTIVES = {sympy.And: " & ", sympy.Or: " | "}


def to_c(expression: sympy.Expr, names: Mapping[sympy.Symbol, str], cast: str = "") -> str:
    """C of type `vec`. `names` holds the C for each symbol, of type `vec` or `double`.

    Only those names and numbers are written, so no text of the user's reaches the compiler.
    `cast` goes before each number.
    """

    def vector(node: sympy.Expr) -> str:
        return f"V({code(node)})"

    def code(node: sympy.Expr) -> str:
        if node.is_Symbol:
            return names[node]
        if node.is_number:
            return f"({cast}{float(node)!r})".replace("inf", "INFINITY").replace("nan", "NAN")
        if node.is_Add or node.is_Mul:
            return "(" + (" + " if node.is_Add else " * ").join(map(code, node.args)) + ")"
        if node.is_Pow:
            return power(*node.args)
        if isinstance(node, sympy.Piecewise):
            text = "V(NAN)"
            for value, holds in reversed(node.args):
                text = f"where({condition(holds)}, {vector(value)}, {text})"
            return text
        arguments = [vector(each) for each in node.args]
        if node.func in _EXTREMES:
            return reduce(f"{_EXTREMES[node.func]}({{}}, {{}})".format, arguments)
        return _template(BY_HEAD[node.func]).format(*arguments)

    def power(base: sympy.Expr, exponent: sympy.Expr) -> str:
        halves = 2 * float(exponent) if exponent.is_number else 0.0
        if not halves.is_integer() or not 0 < abs(halves) <= 128:
            return f"v_pow({vector(base)}, {vector(exponent)})"
        if halves % 2:
            text = f"v_power(v_sqrt({vector(base)}), {abs(int(halves))})"
        else:
            text = f"v_power({vector(base)}, {abs(int(halves)) // 2})"
        return text if halves > 0 else f"(1.0 / {text})"

    def condition(node: sympy.Basic) -> str:
        if node in (sympy.true, sympy.false):
            return f"(V(0.0) {'==' if node == sympy.true else '!='} 0)"
        if node.is_Relational:
            return f"({vector(node.lhs)} {node.rel_op} {vector(node.rhs)})"
        if isinstance(node, sympy.Not):
            return f"(~{condition(node.args[0])})"
        if type(node) not in _CONNECTIVES:
            return condition(node.to_nnf())
        return "(" + _CONNECTIVES[type(node)].join(map(condition, node.args)) + ")"

    return vector(sympy.S(expression))


def _template(row: Primitive) -> str:
    if row.in_c is not None:
        return row.in_c
    if has_vector_function(row.name):
        return f"v_{row.name}({', '.join(['{}'] * row.arguments)})"
    return f"({{{{ vec a_ = {{}}; EACH_LANE a_[lane] = {row.name}(a_[lane]); a_; }}}})"
