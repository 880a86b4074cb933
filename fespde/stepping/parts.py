"""The parts of a drift that a scheme can ask for, and the values of its reaction at points."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import sympy

from fespde.equations.coefficients import MeshCoefficient, NodalSamples, mesh_coefficients_in
from fespde.equations.fields import Field
from fespde.equations.terms import Term
from fespde.expressions.calculus import derivative, rounding_scale
from fespde.expressions.coefficient import Context, in_context, varying_in
from fespde.expressions.symbols import COORDINATES, t
from fespde.runtime.arrays import Floats


class Part(NamedTuple):
    """A choice among a drift's terms: its fluxes, its reaction, or both.

    An auxiliary field's whole equation counts among the fluxes, since every solve must keep it.
    """

    fluxes: bool
    reaction: bool
    taming: float = 0.0
    """The reaction b counts as b / (1 + taming·|b|)."""

    def of(self, drift: Sequence[Term], fields: Sequence[Field]) -> list[Term]:
        """The terms of this part. With taming, each field's reactions are joined into one."""
        chosen: list[Term] = []
        reactions: dict[int, Term] = {}
        for term in drift:
            if not term.is_reaction or fields[term.field].auxiliary:
                chosen += [term] * self.fluxes
            elif not self.taming:
                chosen += [term] * self.reaction
            else:
                earlier = reactions.get(term.field, term.with_formula(sympy.S.Zero))
                finer = max(earlier, term, key=lambda each: each.degree or 0)
                reactions[term.field] = finer.with_formula(earlier.integrand + term.integrand)
        return chosen + [self._tamed(term) for term in reactions.values()]

    def _tamed(self, term: Term) -> Term:
        size = sympy.Abs(term.integrand, evaluate=False)
        return term.with_formula(term.integrand / (1 + self.taming * size))


WHOLE, FLUXES = Part(fluxes=True, reaction=True), Part(fluxes=True, reaction=False)


type _Arrays = Sequence[Floats] | Floats
"""An array of values for each field, or for each coordinate."""


class Reactions:
    """A drift's reaction terms at points, for a solver's estimates. It is rank-local.

    The fields' gradients count as 0 here, and so does whatever is not finite.
    """

    def __init__(
        self,
        terms: Iterable[Term],
        fields: Sequence[sympy.Symbol],
        samples: NodalSamples | None = None,
    ) -> None:
        self._extremes = samples.extremes() if samples else [{}]
        self._fields, self._sources = tuple(fields), [sympy.S.Zero] * len(fields)
        for term in terms:
            if term.is_reaction:
                self._sources[term.field] += term.integrand

    def rounding(self, field: int, values: _Arrays, context: Context, x: _Arrays) -> Floats:
        """A magnitude such that the field's source errs by a few eps times it."""
        scale = rounding_scale(self._sources[field])
        extremes = self._extremes if mesh_coefficients_in(scale) else [{}]
        return reduce(np.maximum, (self._at(scale, values, context, x, each) for each in extremes))

    def derivative(
        self, field: int, other: int, values: _Arrays, context: Context, x: _Arrays
    ) -> Floats:
        """The derivative of one field's source in another field."""
        return self._at(self._derivatives[field][other], values, context, x)

    @cached_property
    def _derivatives(self) -> list[list[sympy.Expr]]:
        return [[derivative(source, field) for field in self._fields] for source in self._sources]

    def _at(
        self,
        expression: sympy.Expr,
        values: _Arrays,
        context: Context,
        x: _Arrays,
        given: Mapping[MeshCoefficient, float] = {},
    ) -> Floats:
        """Evaluate an expression. Unless there is one path, paths run along the first axis."""
        known, varying = (*self._fields, *given, *COORDINATES[: len(x)]), varying_in(expression)
        others = sorted(expression.free_symbols - {t, *known, *varying}, key=sympy.default_sort_key)
        evaluate = in_context(expression, (*known, *others), values[0].ndim - 1)
        found = evaluate(context, *values, *given.values(), *x, *[0.0] * len(others))
        return np.where(np.isfinite(found), found, 0.0)
