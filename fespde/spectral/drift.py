"""A part of the drift, projected onto a span. States have the shape (paths, fields, modes)."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import sympy

from fespde.equations.terms import Term, is_symmetric, linear_and_other
from fespde.expressions.calculus import derivative
from fespde.expressions.coefficient import Context, varying_in
from fespde.expressions.symbols import t, with_gradients
from fespde.noise.covariance import NoiseBasis
from fespde.runtime.arrays import Floats
from fespde.spectral.grid import Span
from fespde.spectral.integrands import grid_for
from fespde.spectral.pointwise import GridFunction, compiled, moments_on, values_of
from fespde.stepping.parts import Reactions

type JacobianCoefficients = dict[tuple[int, int | None, int, int | None], Floats]
"""A Jacobian's coefficients on the grid, by the test's field and axis and the trial's."""


class SpectralDrift:
    """Constant coefficients of u or of its Laplacian act mode by mode, and the rest on a grid."""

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
            (field, axis), factor = (
                self._places[place],
                derivative(term.integrand, self._state[place]),
            )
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
        # NumPy evaluates a function of one coordinate once for a whole line of the grid.
        if len(fields) == len(self._terms) == 1 and (only := self._terms[0]).axis is None:
            uniform = only.integrand.free_symbols <= {fields[0], t}
            self._in_one_pass = compiled(only.integrand, fields[0]) if uniform else None

    @property
    def is_diagonal(self) -> bool:
        """Whether its Jacobian is `diagonal`."""
        return not self._derivatives

    @cached_property
    def is_uncoupled(self) -> bool:
        """Whether it only multiplies each coefficient by a number."""
        own = np.einsum("ffm->fm", self.diagonal)
        return not self._terms and np.count_nonzero(own) == np.count_nonzero(self.diagonal)

    @property
    def has_varying_fluxes(self) -> bool:
        return any(test is not None or trial is not None for _, test, _, trial in self._derivatives)

    def __call__(self, u: Floats, context: Context) -> Floats:
        out = self.on_grid(u, context)
        if self.diagonal.any():
            out += np.einsum("fgm,pgm->pfm", self.diagonal, u)
        return out

    def on_grid(self, u: Floats, context: Context) -> Floats:
        """The terms that are not in `diagonal`. In C's order, so that newton.c needs no copy."""
        if self._in_one_pass:
            return self.grid.project(self._in_one_pass(self.grid.values(u[:, 0]), context.time))[
                :, None
            ]
        out, values = np.zeros(u.shape), values_of(self.grid, u, self._fields)
        for term, function in zip(self._terms, self._functions, strict=True):
            out[:, term.field] += self.grid.project(function(values, len(u), context), term.axis)
        return out

    def jacobian_coefficients(self, u: Floats, context: Context) -> JacobianCoefficients:
        """Where one is infinite, as for ∛u at 0, Newton does better with 0."""
        values = values_of(self.grid, u, self._fields)
        found = {place: each(values, len(u), context) for place, each in self._derivatives.items()}
        return {place: np.where(np.isfinite(each), each, 0.0) for place, each in found.items()}

    def linearised(self, coefficients: JacobianCoefficients, direction: Floats) -> Floats:
        """The Jacobian of `on_grid` times a direction."""
        values, sums = (
            values_of(self.grid, direction, self._fields),
            dict[tuple[int, int | None], Floats](),
        )
        for (field, test, other, trial), coefficient in coefficients.items():
            product = coefficient * values(self._state[self._places.index((other, trial))])
            sums[field, test] = sums[field, test] + product if (field, test) in sums else product
        out = np.zeros_like(direction)
        for (field, test), product in sums.items():
            out[:, field] += self.grid.project(product, test)
        return out

    def averaged(self, coefficients: JacobianCoefficients, paths: int) -> Floats:
        """What `linearised` would be mode by mode if each slope were its mean: (paths, f, g, m)."""
        means = np.zeros((paths, *self.diagonal.shape))
        for (field, test, other, trial), coefficient in coefficients.items():
            if test == trial:
                mean = self.grid.integrate(coefficient)[:, None] / self.grid.weights.sum()
                means[:, field, other] += mean * (1 if test is None else self.squares[test])
        return means

    @cached_property
    def _derivatives(self) -> dict[tuple[int, int | None, int, int | None], GridFunction]:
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
