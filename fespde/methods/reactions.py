"""A drift's reaction terms, point by point: their rounding errors and their slopes."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import sympy

from fespde.arrays import Floats
from fespde.equations.terms import Term
from fespde.expressions.calculus import derivative, rounding_scale
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.symbols import COORDINATES, t

type Rows = Sequence[Floats] | Floats


class Reactions:
    """Derivatives of the fields count as 0 here, and so does whatever is not finite."""

    def __init__(self, terms: Iterable[Term], fields: Sequence[sympy.Symbol]) -> None:
        self._fields, self._sources = tuple(fields), [sympy.S.Zero] * len(fields)
        for term in terms:
            if term.is_reaction:
                self._sources[term.field] += term.integrand

    def rounding(self, field: int, values: Rows, time: float, x: Rows) -> Floats:
        """A magnitude such that the field's source errs by a few eps times it."""
        return self._at(rounding_scale(self._sources[field]), values, time, x)

    def slope(self, field: int, other: int, values: Rows, time: float, x: Rows) -> Floats:
        """Of one field's source, in another field."""
        return self._at(self._slopes[field][other], values, time, x)

    @cached_property
    def _slopes(self) -> list[list[sympy.Expr]]:
        return [[derivative(source, field) for field in self._fields] for source in self._sources]

    def _at(self, expression: sympy.Expr, values: Rows, time: float, x: Rows) -> Floats:
        known = (*self._fields, t, *COORDINATES[: len(x)])
        others = sorted(expression.free_symbols.difference(known), key=str)
        found = to_numpy(expression, (*known, *others))(*values, time, *x, *[0.0] * len(others))
        return np.where(np.isfinite(found), found, 0.0)
