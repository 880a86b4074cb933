"""The projected noise terms P σ(u) ΔW, with all the noise's modes, even those beyond the span."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import sympy

from fespde.discretisation.motions import rows_of
from fespde.equations.terms import Term
from fespde.expressions.calculus import derivative
from fespde.expressions.coefficient import Context, Drawn, in_context
from fespde.expressions.symbols import Increment, t
from fespde.noise.covariance import NoiseBasis
from fespde.noise.laplacian import BoxModes
from fespde.runtime.arrays import Floats
from fespde.spectral.grid import Grid, Span
from fespde.spectral.integrands import grid_for
from fespde.spectral.pointwise import GridFunction, values_of
from fespde.stepping.engine import NoiseLoad

_TABLE_ENTRIES_AT_ONCE = 2**20


def noise_loads(
    span: Span,
    terms: Sequence[Term],
    fields: Sequence[sympy.Symbol],
    bases: Sequence[NoiseBasis],
    t_end: float,
) -> list[tuple[int, NoiseLoad]]:
    """A load for each term and each noise in it, with the field that it acts on."""

    def of_noise(number: int, load: NoiseLoad) -> NoiseLoad:
        rows = rows_of([len(each.eigenvalues) for each in bases])[number]
        return lambda u, context, dW: load(u, context, dW[rows])

    return [
        (term.field, of_noise(number, _load(span, sigma, term.axis, fields, basis, t_end)))
        for term in terms
        for number, basis in enumerate(bases)
        if (sigma := derivative(term.integrand, Increment(number))) != 0
    ]


def _load(
    span: Span,
    sigma: sympy.Expr,
    axis: int | None,
    fields: Sequence[sympy.Symbol],
    basis: NoiseBasis,
    t_end: float,
) -> NoiseLoad:
    if isinstance(basis, BoxModes):
        if (
            sigma.free_symbols <= {t, *sigma.atoms(Drawn)}
            and axis is None
            and basis.axes == span.axes
        ):
            return _diagonal_load(span, sigma, basis)
        grid = grid_for(span, [(sigma, axis)], fields, t_end, [span, _span_of(basis)])
    else:
        grid = grid_for(span, [(sigma, axis)], fields, t_end, [span], basis)
    function, field = GridFunction(grid, sigma, fields), field_on(grid, basis)

    def load(u: Floats, context: Context, increments: Floats) -> Floats:
        state = values_of(grid, u, fields)
        values = state(sigma) if sigma in fields else function(state, len(u), context)
        values *= field(increments)
        return grid.project(values, axis)

    return load


def _diagonal_load(span: Span, sigma: sympy.Expr, basis: BoxModes) -> NoiseLoad:
    """Where σ is constant in space, each mode of the noise drives its own coefficient."""
    inside = np.flatnonzero((basis.numbers < span.shape).all(axis=1))
    places = np.ravel_multi_index(tuple(basis.numbers[inside].T), span.shape)
    roots, strength = np.sqrt(basis.eigenvalues[inside]), in_context(sigma, [], 1)

    def load(u: Floats, context: Context, increments: Floats) -> Floats:
        result = np.zeros((len(u), span.size))
        result[:, places] = increments[inside].T * (strength(context) * roots)
        return result

    return load


def field_on(grid: Grid, basis: NoiseBasis) -> Callable[[Floats], Floats]:
    """From Δβ of shape (modes, paths) to ΔW on the grid."""
    if isinstance(basis, BoxModes):
        return _transformed_field(Grid(_span_of(basis), grid.rules), basis)
    return _tabulated_field(grid, basis)


def _span_of(basis: BoxModes) -> Span:
    return Span(basis.axes, tuple(int(last) + 1 for last in basis.numbers.max(axis=0)))


def _transformed_field(grid: Grid, basis: BoxModes) -> Callable[[Floats], Floats]:
    places = np.ravel_multi_index(tuple(basis.numbers.T), grid.span.shape)
    roots = np.sqrt(basis.eigenvalues)

    def field(increments: Floats) -> Floats:
        coefficients = np.zeros((increments.shape[1], grid.span.size))
        coefficients[:, places] = increments.T * roots
        return grid.values(coefficients)

    return field


def _tabulated_field(grid: Grid, basis: NoiseBasis) -> Callable[[Floats], Floats]:
    points, roots = grid.points(), np.sqrt(basis.eigenvalues)
    table = np.empty((len(points), len(roots)))
    rows = math.ceil(_TABLE_ENTRIES_AT_ONCE / len(roots))
    for start in range(0, len(points), rows):
        table[start : start + rows] = basis.evaluate(points[start : start + rows]) * roots
    return lambda increments: (increments.T @ table.T).reshape(-1, *grid.shape)
