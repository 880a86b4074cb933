"""Expressions in the fields, at the points of a grid."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path

import numpy as np
import sympy

from fespde.discretisation.motions import infinite_variance, series_moment
from fespde.equations.coefficients import moments_in
from fespde.equations.terms import Term
from fespde.expressions.c_code import Numbers, to_c
from fespde.expressions.coefficient import Context, in_context, varying_in
from fespde.expressions.symbols import COORDINATES, t, with_gradients
from fespde.noise.covariance import NoiseBasis
from fespde.runtime import library
from fespde.runtime.arrays import Floats
from fespde.spectral.grid import Grid
from fespde.spectral.white_noise import SpanModes

type Values = Callable[[sympy.Symbol], Floats]
"""From a field or one of its derivatives to its values on a grid."""


def values_of(grid: Grid, dofs: Floats, fields: Sequence[sympy.Symbol]) -> Values:
    """For dofs (paths, fields, modes). Each transform is made when it is first needed."""
    state = with_gradients(fields)

    @cache
    def values(symbol: sympy.Symbol) -> Floats:
        field, order = divmod(state.index(symbol), 4)
        own = dofs[:, field]
        return grid.derivative(own, order - 1) if order else grid.values(own)

    return values


def moments_on(
    grid: Grid, terms: Sequence[Term], bases: Sequence[NoiseBasis]
) -> dict[sympy.Symbol, Floats]:
    """The values of the noises' moments that are in the terms."""
    moments = moments_in(sympy.Tuple(*(term.integrand for term in terms)))
    if any(isinstance(bases[each.noise], SpanModes) for each in moments):
        raise infinite_variance()
    return {
        each: series_moment(bases[each.noise], each, grid.points()).reshape(grid.shape)
        for each in moments
    }


class GridFunction:
    """An expression in some fields, their derivatives, x, t and `given` values on the grid."""

    def __init__(
        self,
        grid: Grid,
        expression: sympy.Expr,
        fields: Sequence[sympy.Symbol],
        given: Mapping[sympy.Symbol, Floats] = {},
    ) -> None:
        self._grid, self._used = (
            grid,
            [each for each in with_gradients(fields) if expression.has(each)],
        )
        self._fixed = dict(zip(COORDINATES, grid.coordinates, strict=False)) | dict(given)
        self._by_path = bool(self._used) or bool(varying_in(expression))
        self._evaluate = in_context(expression, (*self._used, *self._fixed), len(grid.rules))

    def __call__(self, values: Values, paths: int, context: Context) -> Floats:
        """Shape (paths, *grid)."""
        found = self._evaluate(context, *map(values, self._used), *self._fixed.values())
        return found if self._by_path else np.repeat(found[None], paths, axis=0)


def compiled(b: sympy.Expr, u: sympy.Symbol) -> Callable[[Floats, float], Floats]:
    """From the values of u, which it may overwrite, and the time to b(u, t), in one pass."""
    numbers = Numbers()
    code = to_c(numbers.taken_from(b), {u: "u", t: "t"} | numbers.names("number[{}]"))
    function = f"INLINE vec b(vec u, double t, const double *number) {{ return {code}; }}"
    kernel = library.compile_library(function, Path(__file__).with_suffix(".c"))
    apply = kernel.bind("apply", np.array([*numbers.values.values()]))

    def evaluate(values: Floats, time: float) -> Floats:
        values = np.ascontiguousarray(values)
        apply(library.to_c(float(time)), library.to_c(values), library.to_c(values.size))
        return values

    return evaluate
