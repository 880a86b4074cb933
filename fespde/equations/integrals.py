"""`integral(f)` in a drift. Each becomes a symbol, whose value a solve finds with the fields."""

from collections.abc import Sequence

import sympy

from fespde.errors import InputError
from fespde.expressions.calculus import replaced
from fespde.expressions.description import formula
from fespde.expressions.instant import INTEGRALS
from fespde.expressions.symbols import integral


def integrands_in(*expressions: sympy.Basic) -> tuple[sympy.Expr, ...]:
    """The f of each integral(f), in a fixed order."""
    found = {each.args[0] for expression in expressions for each in expression.atoms(integral)}
    for each in found:
        if each.has(integral):
            raise InputError(
                f"drift has an integral inside integral({formula(each)}). Multiply it out, as in "
                "integral(u**2) - integral(u)**2.",
                "drift",
            )
    if len(found) > len(INTEGRALS):
        message = f"drift has {len(found)} different integrals. Join them into {len(INTEGRALS)}."
        raise InputError(message, "drift")
    return tuple(sorted(found, key=formula))


def with_symbols(expression: sympy.Expr, integrands: Sequence[sympy.Expr]) -> sympy.Expr:
    """With the symbol of each of these integrals in its place."""
    return replaced(expression, dict(zip(map(integral, integrands), INTEGRALS, strict=False)))
