"""The terms of an equation in UFL, which is what the finite elements solve.

A formula becomes UFL once, in `as_form`. A `WeakForm`'s terms are UFL from the start. From then on
a term is only transformed: it is split into summands, or it is differentiated.
"""

import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Self

import sympy
import ufl

from fespde.equations.terms import Term
from fespde.expressions.calculus import polynomial_degree
from fespde.expressions.primitives import OTHER_SIDE
from fespde.expressions.symbols import gradient_of, with_gradients
from fespde.expressions.ufl_code import (
    Placeholders,
    directional_derivative,
    from_ufl,
    has_singular_operation,
    in_placeholders,
    summands_of,
    to_ufl,
)
from fespde.runtime.foreign import UflExpression

_TRIAL = sympy.Symbol("trial()", real=True)


@dataclass(frozen=True, kw_only=True)
class FormTerm(Term):
    """A term that is a UFL expression times a test function, or a derivative of that.

    The engines integrate `factor`. The `integrand` is the same function as a formula, for code
    that asks about a term: its degree, its symmetry or its value at a point.
    """

    factor: UflExpression = field(compare=False, repr=False)
    placeholders: Placeholders = field(compare=False, repr=False)
    """Those that `factor` is written in."""

    def with_factor(self, factor: UflExpression) -> Self:
        """A term with the same test function and measure."""
        return self._with(factor, from_ufl(factor))

    def with_values(self, values: Mapping[sympy.Symbol, sympy.Expr]) -> Self:
        """The term with numbers or other symbols in place of some symbols."""
        return self.with_factor(in_placeholders(self.factor, self.placeholders, values))

    def summands(self) -> list[Self]:
        return [self.with_factor(each) for each in summands_of(self.factor)]

    def sum_of(self, summands: Sequence[Self]) -> Self:
        factor = reduce(operator.add, (each.factor for each in summands), ufl.zero())
        return self._with(factor, sympy.Add(*(each.integrand for each in summands)))

    def without(self, symbols: Iterable[sympy.Symbol]) -> Self:
        return self.with_values(dict.fromkeys(symbols, sympy.S.Zero))

    def linear_part(self, symbol: sympy.Symbol) -> Self:
        number, order = divmod(with_gradients(self.placeholders.fields).index(symbol), 4)
        values = dict.fromkeys(trials := with_gradients([_TRIAL]), sympy.S.Zero)
        return self._along(self._derivative(number), values | {trials[order]: symbol})

    def jacobian(self) -> Iterator["JacobianTerm"]:
        """The terms of its derivative in each field, which UFL works out."""
        trials: dict[tuple[int | None, bool], sympy.Expr] = {(None, False): _TRIAL}
        for k, symbol in enumerate(gradient_of(_TRIAL)):
            trials |= {(k, False): symbol, (k, True): OTHER_SIDE.inert(symbol)}
        zeros = dict.fromkeys(trials.values(), sympy.S.Zero)
        for column, unknown in enumerate(self.placeholders.fields):
            if not self.integrand.has(unknown, *gradient_of(unknown)):
                continue
            derivative = self._derivative(column)
            for (axis, other_side), symbol in trials.items():
                by = unknown if axis is None else gradient_of(unknown)[axis]
                if self.integrand.has(by) and (self.is_interior or not other_side):
                    term = self._along(derivative, zeros | {symbol: sympy.S.One})
                    if term.integrand != 0:
                        yield JacobianTerm(term, column, axis, other_side)

    def _with(self, factor: UflExpression, integrand: sympy.Expr) -> Self:
        """The term with this factor and its formula.

        A formula may be a polynomial only because something has cancelled, as in u·∇ln u. Code that
        sees a polynomial evaluates the factor at 0, so the factor must have cancelled too.
        """
        degree = polynomial_degree(integrand, with_gradients(self.placeholders.fields))
        if degree is not None and has_singular_operation(factor):
            factor = to_ufl(integrand, self.placeholders)
        return replace(self, factor=factor, integrand=integrand)

    def _derivative(self, column: int) -> UflExpression:
        return directional_derivative(self.factor, self.placeholders.fields[column], _TRIAL)

    def _along(self, derivative: UflExpression, trials: Mapping[sympy.Expr, sympy.Expr]) -> Self:
        """The term that a derivative becomes with these values for its trial function."""
        return self.with_factor(in_placeholders(derivative, self.placeholders, trials))


@dataclass(frozen=True)
class JacobianTerm:
    """A term that is multiplied by a trial function too, or by a derivative of that."""

    term: FormTerm
    field: int
    """The field of the trial function."""
    axis: int | None
    other_side: bool = False

    @property
    def block(self) -> tuple[int, int]:
        """The fields of the test and the trial function."""
        return self.term.field, self.field


def as_form(term: Term, placeholders: Placeholders) -> FormTerm:
    """A term in UFL. One that is in UFL already stays as it is."""
    if isinstance(term, FormTerm):
        return term
    factor = to_ufl(term.integrand, placeholders)
    return FormTerm(**vars(term), factor=factor, placeholders=placeholders)


def jacobian_of(terms: Iterable[FormTerm]) -> list[JacobianTerm]:
    """The terms of the derivative of a sum of terms."""
    return [each for term in terms for each in term.jacobian()]
