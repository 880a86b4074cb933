"""A drift's reaction terms, point by point: their rounding errors and their slopes."""

from collections.abc import Iterable, Sequence
from functools import cached_property, reduce

import numpy as np
import sympy

from fespde.equations.terms import Term
from fespde.expressions.calculus import derivative, rounding_scale
from fespde.expressions.coefficient import Context, in_context, varying_in
from fespde.expressions.symbols import COORDINATES, MATERIAL, t
from fespde.runtime.arrays import Floats

type Rows = Sequence[Floats] | Floats


class Reactions:
    """Derivatives of the fields count as 0 here, and so does whatever is not finite."""

    def __init__(
        self, terms: Iterable[Term], fields: Sequence[sympy.Symbol], materials: Floats | None = None
    ) -> None:
        self._tags = [0.0] if materials is None else np.unique(materials).tolist()
        self._fields, self._sources = tuple(fields), [sympy.S.Zero] * len(fields)
        for term in terms:
            if term.is_reaction:
                self._sources[term.field] += term.integrand

    def rounding(self, field: int, values: Rows, context: Context, x: Rows) -> Floats:
        """A magnitude such that the field's source errs by a few eps times it."""
        scale = rounding_scale(self._sources[field])
        tags = self._tags if scale.has(MATERIAL) else self._tags[:1]
        return reduce(np.maximum, (self._at(scale, values, context, x, tag) for tag in tags))

    def slope(self, field: int, other: int, values: Rows, context: Context, x: Rows) -> Floats:
        """Of one field's source, in another field."""
        return self._at(self._slopes[field][other], values, context, x)

    @cached_property
    def _slopes(self) -> list[list[sympy.Expr]]:
        return [[derivative(source, field) for field in self._fields] for source in self._sources]

    def _at(
        self, expression: sympy.Expr, values: Rows, context: Context, x: Rows, tag: float = 0.0
    ) -> Floats:
        """The paths are along the first axis of each of the values, unless there is only one."""
        known, given = (
            (*self._fields, MATERIAL, *COORDINATES[: len(x)]),
            varying_in(expression),
        )
        others = sorted(expression.free_symbols - {t, *known, *given}, key=str)
        evaluate = in_context(expression, (*known, *others), values[0].ndim - 1)
        found = evaluate(context, *values, tag, *x, *[0.0] * len(others))
        return np.where(np.isfinite(found), found, 0.0)
