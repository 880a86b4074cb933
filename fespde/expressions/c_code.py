"""Expressions as C on the `vec` type of native/simd.h."""

from collections.abc import Mapping

import sympy

_FUNCTIONS = {"Abs": "abs", "ceiling": "ceil", "Min": "min", "Max": "max"}
_CONNECTIVES = {sympy.And: " & ", sympy.Or: " | "}


def to_c(expression: sympy.Expr, names: Mapping[sympy.Symbol, str]) -> str:
    """C of type `vec`. `names` holds the C for each symbol, of type `vec` or `double`.

    Only those names and numbers are written, so no text of the user's reaches the compiler.
    """

    def vector(node: sympy.Expr) -> str:
        return f"V({code(node)})"

    def code(node: sympy.Expr) -> str:
        if node.is_Symbol:
            return names[node]
        if node.is_number:
            return f"({float(node)!r})".replace("inf", "INFINITY").replace("nan", "NAN")
        if node.is_Add or node.is_Mul:
            return "(" + (" + " if node.is_Add else " * ").join(map(code, node.args)) + ")"
        if node.is_Pow:
            return power(*node.args)
        if isinstance(node, sympy.Piecewise):
            text = "V(NAN)"
            for value, holds in reversed(node.args):
                text = f"where({condition(holds)}, {vector(value)}, {text})"
            return text
        name = type(node).__name__
        text, *others = map(vector, node.args)
        function = f"v_{_FUNCTIONS.get(name, name)}"
        for other in others:
            text = f"{function}({text}, {other})"
        return text if others else f"{function}({text})"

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
