"""`integral(f)` in a drift. Each becomes a coefficient, which a solve finds with the fields."""

from collections.abc import Sequence
from typing import Self

import sympy

from fespde.errors import InputError
from fespde.expressions.calculus import replaced
from fespde.expressions.coefficient import Coefficient
from fespde.expressions.description import formula
from fespde.expressions.symbols import integral


class DomainIntegral(Coefficient):
    """The integral of an expression in the fields over the whole domain."""

    by_path = changes = True

    def __new__(cls, number: int, integrand: sympy.Expr) -> Self:
        """`number` is its place among the integrals of its equation."""
        return cls._named(f"integral[{number}]", (integrand,))

    @property
    def integrand(self) -> sympy.Expr:
        """The f of integral(f), as the user wrote it."""
        return self.identity[0]

    def typical(self, share: float) -> float:
        # Its size is not known before the run, and no factor or power leaves this value as it is.
        return 0.6


def integrals_in(*expressions: sympy.Basic) -> tuple[DomainIntegral, ...]:
    """A coefficient for each different integral(f) in the expressions, in a fixed order."""
    found = {each.args[0] for expression in expressions for each in expression.atoms(integral)}
    for each in found:
        if each.has(integral):
            raise InputError(
                f"drift has an integral inside integral({formula(each)}). Multiply it out, as in "
                "integral(u**2) - integral(u)**2.",
                "drift",
            )
    return tuple(DomainIntegral(*each) for each in enumerate(sorted(found, key=formula)))


def with_symbols(expression: sympy.Expr, integrals: Sequence[DomainIntegral]) -> sympy.Expr:
    """The expression with each of these coefficients in place of its integral(f)."""
    return replaced(expression, {integral(each.integrand): each for each in integrals})
