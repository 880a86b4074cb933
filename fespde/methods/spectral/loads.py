"""The projected terms of the equation, P b(u) and P σ(u) ΔW, for batches of coefficients."""

import math
from collections.abc import Callable

import numpy as np
import sympy

from fespde.arrays import Floats
from fespde.expressions.calculus import derivative, rounding_scale
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.symbols import t, u
from fespde.methods.spectral.grid import Grid, Span
from fespde.methods.spectral.integrands import grid_for
from fespde.methods.spectral.pointwise import compiled
from fespde.noise.basis import NoiseBasis
from fespde.noise.box_modes import BoxModes

type NoiseLoad = Callable[[Floats, float, Floats], Floats]
"""From coefficients, the time and Δβ of shape (modes, paths) to coefficients."""

_TABLE_ENTRIES_AT_ONCE = 2**20


class Drift:
    """τ P b(u), and what Newton's method needs of it."""

    def __init__(self, span: Span, b: sympy.Expr, step_size: float, t_end: float) -> None:
        self.grid = grid = grid_for(span, b, t_end, [span])
        self.autonomous = t not in b.free_symbols
        # NumPy evaluates a function of one coordinate once for a whole line of the grid.
        uniform = b.free_symbols <= {u, t}
        self._function = compiled(b, step_size) if uniform else grid.function(step_size * b)
        self._slope = grid.function(step_size * derivative(b, u))
        self._rounding = grid.function(step_size * rounding_scale(b))

    def __call__(self, coefficients: Floats, time: float) -> Floats:
        return self.grid.project(self._function(self.grid.values(coefficients), time))

    def linearised(self, coefficients: Floats, time: float) -> tuple[Floats, Floats]:
        """τ ∂b/∂u on the grid, and for each path the norm that the rounding errors scale with."""
        values = self.grid.values(coefficients)
        slopes = _finite_part(self._slope(values, time))
        # A transform's rounding errors are as large at a zero of u as anywhere else.
        largest = np.abs(values).max(axis=tuple(range(1, values.ndim)), keepdims=True)
        scale = _finite_part(self._rounding(values, time)) + np.abs(slopes) * largest
        return slopes, _finite_part(np.sqrt(self.grid.integrate(scale**2)))


def _finite_part(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def noise_load(span: Span, sigma: sympy.Expr, basis: NoiseBasis, t_end: float) -> NoiseLoad:
    """P σ(u) ΔW, with all of the noise's modes, also those beyond the span."""
    if isinstance(basis, BoxModes) and basis.axes == span.axes:
        if sigma.free_symbols <= {t}:
            return _diagonal_load(span, sigma, basis)
        own = Span(span.axes, tuple(int(last) + 1 for last in basis.numbers.max(axis=0)))
        grid = grid_for(span, sigma, t_end, [span, own])
        field = _transformed_field(Grid(own, grid.rules), basis)
    else:
        grid = grid_for(span, sigma, t_end, [span], basis)
        field = _tabulated_field(grid, basis)
    function = grid.function(sigma)

    def load(coefficients: Floats, time: float, increments: Floats) -> Floats:
        values = function(grid.values(coefficients), time)
        values *= field(increments)
        return grid.project(values)

    return load


def _diagonal_load(span: Span, sigma: sympy.Expr, basis: BoxModes) -> NoiseLoad:
    """Where σ is constant in space, each mode of the noise drives its own coefficient."""
    inside = np.flatnonzero((basis.numbers < span.shape).all(axis=1))
    places = np.ravel_multi_index(tuple(basis.numbers[inside].T), span.shape)
    roots, strength = np.sqrt(basis.eigenvalues[inside]), to_numpy(sigma, [t])

    def load(coefficients: Floats, time: float, increments: Floats) -> Floats:
        result = np.zeros_like(coefficients)
        result[:, places] = increments[inside].T * (strength(time) * roots)
        return result

    return load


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
