"""Terms that are derived from an equation's, whose noise terms need not be linear in ΔW."""

from collections.abc import Sequence

import numpy as np
import sympy

from fespde.discretisation.motions import rows_of
from fespde.equations.terms import Terms
from fespde.expressions.coefficient import Context
from fespde.expressions.symbols import increments_in
from fespde.noise.covariance import NoiseBasis
from fespde.runtime.arrays import Floats
from fespde.spectral.drift import SpectralDrift
from fespde.spectral.grid import Span
from fespde.spectral.integrands import grid_for
from fespde.spectral.loads import field_on
from fespde.spectral.pointwise import GridFunction, moments_on, values_of
from fespde.stepping.engine import (
    Load,
)


class DerivedTerms:
    """On states of shape (paths, fields, modes). The drift has no parts."""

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
