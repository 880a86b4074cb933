"""An equation's drift and noise terms, projected onto a span.

States have the shape (paths, fields, modes). A noise term is projected with all of the noise's
modes, even those beyond the span.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy  # Its parts load when they are first used.
import sympy

from fespde.discretisation.motions import infinite_variance, rows_of, series_moment
from fespde.equations.coefficients import moments_in
from fespde.equations.terms import Term, Terms, is_symmetric, linear_and_other
from fespde.expressions.calculus import derivative
from fespde.expressions.coefficient import Coefficient, Context, Support, in_context, varying_in
from fespde.expressions.symbols import Increment, increments_in, t, with_gradients
from fespde.mesh.box import Kind
from fespde.noise.covariance import NoiseBasis
from fespde.noise.laplacian import BoxModes, LaplacianNoise
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.foreign import SparseMatrix
from fespde.spectral.grid import Grid, Span
from fespde.spectral.integrands import GridFunction, compiled_reaction, grid_for, values_of
from fespde.stepping.engine import (
    Load,
    NoiseLoad,
)
from fespde.stepping.parts import Reactions

type JacobianCoefficients = dict[tuple[int, int | None, int, int | None], Floats]
"""The coefficients of a Jacobian's bilinear form on the grid.

A key has the test function's field and axis, and then the trial function's. The axis is None where
the function is not differentiated.
"""

_TABLE_ENTRIES_AT_ONCE = 2**20

_KIND_OF_DERIVATIVES = {Kind.DIRICHLET: Kind.NEUMANN, Kind.NEUMANN: Kind.DIRICHLET}


@dataclass(frozen=True, eq=False)
class SpanModes(BoxModes):
    """The modes of white noise in a span, with one Brownian motion for each eigenfunction.

    They are all products of the first `shape[i]` eigenfunctions of each axis.
    """

    shape: tuple[int, ...] = ()

    @staticmethod
    def of(span: Span, along: int | None) -> "SpanModes":
        """The modes for a span. For noise in a flux `along` an axis, they span its derivatives."""
        axes, shape = list(span.axes), list(span.shape)
        if along is not None:
            axes[along] = replace(
                axes[along], kind=_KIND_OF_DERIVATIVES.get(axes[along].kind, Kind.PERIODIC)
            )
            shape[along] += 1
        return SpanModes(LaplacianNoise(int(np.prod(shape)), 0), tuple(axes), tuple(shape))

    @cached_property
    def numbers(self) -> Ints:
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    def taken_from(self, finer: "SpanModes") -> SparseMatrix:
        """The matrix that picks these modes from those of a larger span."""
        count, places = len(self.numbers), np.ravel_multi_index(tuple(self.numbers.T), finer.shape)
        entries = (np.ones(count), (np.arange(count), places))
        return scipy.sparse.csr_array(entries, (count, len(finer.numbers)))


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


class SpectralDrift:
    """Some terms of the drift, and their Jacobian.

    Constant multiples of a field or of its Laplacian act mode by mode, through `diagonal`. All
    other terms are evaluated on a grid.
    """

    def __init__(
        self,
        span: Span,
        terms: Sequence[Term],
        fields: Sequence[sympy.Symbol],
        t_end: float,
        bases: Sequence[NoiseBasis] = (),
    ) -> None:
        self.span, self._fields, dimension = span, fields, len(span.axes)
        self._state = with_gradients(fields, dimension)
        self._places = [(k, axis) for k in range(len(fields)) for axis in (None, *range(dimension))]
        self.squares = {
            axis: span.eigenvalues(np.arange(dimension) == axis) for axis in range(dimension)
        }
        """Each mode's squared wavenumber along each axis."""
        self.diagonal = np.zeros((len(fields), len(fields), span.size))
        linear, self._terms = linear_and_other(terms, self._state)
        for term in linear:
            place = next(k for k, symbol in enumerate(self._state) if term.integrand.has(symbol))
            field, axis = self._places[place]
            factor = derivative(term.integrand, self._state[place])
            if factor.is_number and axis == term.axis:
                self.diagonal[term.field, field] += float(factor) * (
                    1 if axis is None else self.squares[axis]
                )
            else:
                self._terms.append(term)
        self.grid = grid_for(
            span,
            [(each.integrand, each.axis) for each in self._terms],
            fields,
            t_end,
            [span],
            bases=bases,
        )
        self.symmetric, self.reactions = is_symmetric(terms, fields), Reactions(terms, fields)
        self.autonomous = not any(
            each.integrand.has(t) or varying_in(each.integrand) for each in self._terms
        )
        self._moments = moments_on(self.grid, self._terms, bases)
        self._functions = [
            GridFunction(self.grid, each.integrand, fields, self._moments) for each in self._terms
        ]
        self._in_one_pass: Callable[[Floats, float], Floats] | None = None
        # A reaction with coordinates stays in NumPy, which evaluates them once for a whole line.
        if len(fields) == len(self._terms) == 1 and (only := self._terms[0]).axis is None:
            uniform = only.integrand.free_symbols <= {fields[0], t}
            self._in_one_pass = compiled_reaction(only.integrand, fields[0]) if uniform else None

    @property
    def is_diagonal(self) -> bool:
        """Whether `diagonal` is the whole Jacobian."""
        return not self._derivatives

    @cached_property
    def is_uncoupled(self) -> bool:
        """Whether the drift only multiplies each dof by a number."""
        rates = np.einsum("ffm->fm", self.diagonal)
        return not self._terms and np.count_nonzero(rates) == np.count_nonzero(self.diagonal)

    @property
    def has_varying_fluxes(self) -> bool:
        """Whether the Jacobian of the terms on the grid has any derivative in space."""
        return any(test is not None or trial is not None for _, test, _, trial in self._derivatives)

    def __call__(self, u: Floats, context: Context) -> Floats:
        out = self.on_grid(u, context)
        if self.diagonal.any():
            out += np.einsum("fgm,pgm->pfm", self.diagonal, u)
        return out

    def on_grid(self, u: Floats, context: Context) -> Floats:
        """The load of the terms that are not in `diagonal`, in the C order that newton.c needs."""
        if self._in_one_pass:
            reaction = self._in_one_pass(self.grid.values(u[:, 0]), context.time)
            return self.grid.project(reaction)[:, None]
        out, values = np.zeros(u.shape), values_of(self.grid, u, self._fields)
        for term, function in zip(self._terms, self._functions, strict=True):
            out[:, term.field] += self.grid.project(function(values, len(u), context), term.axis)
        return out

    def jacobian_coefficients(self, u: Floats, context: Context) -> JacobianCoefficients:
        """The coefficients of the Jacobian of `on_grid` at a state.

        An infinite one, as that of ∛u at 0, is replaced by 0, with which Newton's method does
        better.
        """
        values = values_of(self.grid, u, self._fields)
        found = {place: each(values, len(u), context) for place, each in self._derivatives.items()}
        return {place: np.where(np.isfinite(each), each, 0.0) for place, each in found.items()}

    def linearised(self, coefficients: JacobianCoefficients, direction: Floats) -> Floats:
        """The Jacobian of `on_grid` times a direction."""
        values = values_of(self.grid, direction, self._fields)
        sums: dict[tuple[int, int | None], Floats] = {}
        for (field, test, other, trial), coefficient in coefficients.items():
            product = coefficient * values(self._state[self._places.index((other, trial))])
            sums[field, test] = sums[field, test] + product if (field, test) in sums else product
        out = np.zeros_like(direction)
        for (field, test), product in sums.items():
            out[:, field] += self.grid.project(product, test)
        return out

    def averaged(self, coefficients: JacobianCoefficients, paths: int) -> Floats:
        """The Jacobian with each coefficient replaced by its mean, which acts mode by mode.

        Its shape is (paths, fields, fields, modes).
        """
        means = np.zeros((paths, *self.diagonal.shape))
        for (field, test, other, trial), coefficient in coefficients.items():
            if test == trial:
                mean = self.grid.integrate(coefficient)[:, None] / self.grid.weights.sum()
                means[:, field, other] += mean * (1 if test is None else self.squares[test])
        return means

    @cached_property
    def _derivatives(self) -> dict[tuple[int, int | None, int, int | None], GridFunction]:
        """The formulas for the Jacobian's coefficients, without those that are 0."""
        sums: dict[tuple[int, int | None, int, int | None], sympy.Expr] = {}
        for term in self._terms:
            for symbol, place in zip(self._state, self._places, strict=True):
                key = (term.field, term.axis, *place)
                sums[key] = sums.get(key, 0) + derivative(term.integrand, symbol)
        return {
            key: GridFunction(self.grid, each, self._fields, self._moments)
            for key, each in sums.items()
            if each != 0
        }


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
    """The load of one term σ ΔW, tested with the derivative along `axis` if there is one."""
    if isinstance(basis, BoxModes):
        constant_in_space = all(
            isinstance(symbol, Coefficient) and symbol.support is Support.NUMBER
            for symbol in sigma.free_symbols - {t}
        )
        if constant_in_space and axis is None and basis.axes == span.axes:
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
    """The load for a σ that is constant in space, where each mode of the noise drives one dof."""
    inside = np.flatnonzero((basis.numbers < span.shape).all(axis=1))
    places = np.ravel_multi_index(tuple(basis.numbers[inside].T), span.shape)
    roots, strength = np.sqrt(basis.eigenvalues[inside]), in_context(sigma, [], 1)

    def load(u: Floats, context: Context, increments: Floats) -> Floats:
        result = np.zeros((len(u), span.size))
        result[:, places] = increments[inside].T * (strength(context) * roots)
        return result

    return load


def field_on(grid: Grid, basis: NoiseBasis) -> Callable[[Floats], Floats]:
    """The map from Brownian increments of shape (modes, paths) to ΔW on the grid."""
    if isinstance(basis, BoxModes):
        return _transformed_field(Grid(_span_of(basis), grid.rules), basis)
    return _tabulated_field(grid, basis)


def _span_of(basis: BoxModes) -> Span:
    """The smallest span that holds all of a noise's modes."""
    return Span(basis.axes, tuple(int(last) + 1 for last in basis.numbers.max(axis=0)))


def _transformed_field(grid: Grid, basis: BoxModes) -> Callable[[Floats], Floats]:
    """The map to ΔW for modes that are eigenfunctions of the box, by the grid's transforms."""
    places = np.ravel_multi_index(tuple(basis.numbers.T), grid.span.shape)
    roots = np.sqrt(basis.eigenvalues)

    def field(increments: Floats) -> Floats:
        coefficients = np.zeros((increments.shape[1], grid.span.size))
        coefficients[:, places] = increments.T * roots
        return grid.values(coefficients)

    return field


def _tabulated_field(grid: Grid, basis: NoiseBasis) -> Callable[[Floats], Floats]:
    """The map to ΔW for any modes, by a table of their values on the grid."""
    points, roots = grid.points(), np.sqrt(basis.eigenvalues)
    table = np.empty((len(points), len(roots)))
    rows = math.ceil(_TABLE_ENTRIES_AT_ONCE / len(roots))
    for start in range(0, len(points), rows):
        table[start : start + rows] = basis.evaluate(points[start : start + rows]) * roots
    return lambda increments: (increments.T @ table.T).reshape(-1, *grid.shape)


class DerivedTerms:
    """Terms that a scheme derives from an equation's, such as Milstein's.

    Their noise terms need not be linear in ΔW, so they are evaluated as a whole on one grid. The
    noises' moments are taken over `duration`.
    """

    def __init__(
        self,
        span: Span,
        terms: Terms,
        fields: Sequence[sympy.Symbol],
        bases: Sequence[NoiseBasis],
        t_end: float,
        duration: float,
    ) -> None:
        self._drift, self._fields = SpectralDrift(span, terms.drift, fields, t_end, bases), fields
        integrands = [(each.integrand, each.axis) for each in terms.noise]
        self._grid = grid = grid_for(span, integrands, fields, t_end, [span], bases=bases)
        moments = {s: duration * each for s, each in moments_on(grid, terms.noise, bases).items()}
        rows = rows_of([len(each.eigenvalues) for each in bases])
        self._noises = {
            each: (field_on(grid, bases[each.noise]), rows[each.noise])
            for each in increments_in(sympy.Tuple(*(term.integrand for term in terms.noise)))
        }
        varying = (*fields, *self._noises)
        self._loads = [(e, GridFunction(grid, e.integrand, varying, moments)) for e in terms.noise]

    def load(self) -> Load:
        return self._drift

    def noise(self, u: Floats, context: Context, dW: Floats) -> Floats:
        out, state = np.zeros_like(u), values_of(self._grid, u, self._fields)
        noises = {symbol: field(dW[rows]) for symbol, (field, rows) in self._noises.items()}
        for term, function in self._loads:
            values = function(lambda s: noises[s] if s in noises else state(s), len(u), context)
            out[:, term.field] += self._grid.project(values, term.axis)
        return out
