"""Symbols for the second moments of a noise, whose values a method supplies as it discretises."""

import re
from typing import NamedTuple

import sympy

from fespde.expressions.calculus import replaced
from fespde.expressions.symbols import gradient_of, increment

_FACTOR = re.compile(r"dW\[(\d+)\](?:_([xyz]))?")


class Factor(NamedTuple):
    """ΔW of one independent noise, or its derivative along an axis."""

    noise: int
    axis: int | None = None

    @property
    def symbol(self) -> sympy.Symbol:
        own = increment(self.noise)
        return own if self.axis is None else gradient_of(own)[self.axis]


class Moment(NamedTuple):
    """The mean of the product of two factors of one noise, at each point and per unit of time."""

    first: Factor
    second: Factor

    @property
    def symbol(self) -> sympy.Symbol:
        return sympy.Symbol(f"E({'*'.join(sorted(each.symbol.name for each in self))})", real=True)


def factors_in(expression: sympy.Basic) -> list[Factor]:
    return [found[0] for found in _parsed(expression) if len(found) == 1]


def moments_in(expression: sympy.Basic) -> list[Moment]:
    return [Moment(*found) for found in _parsed(expression) if len(found) == 2]


def with_moments(expression: sympy.Expr, value: float) -> sympy.Expr:
    """With one number for every moment, as for the Brownian motions of an SODE."""
    return replaced(expression, {each.symbol: sympy.S(value) for each in moments_in(expression)})


def _parsed(expression: sympy.Basic) -> list[list[Factor]]:
    return [
        [Factor(int(k), "xyz".index(axis) if axis else None) for k, axis in _FACTOR.findall(name)]
        for name in sorted(each.name for each in expression.free_symbols)
    ]
