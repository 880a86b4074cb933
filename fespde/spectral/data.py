"""Warnings of sources, coefficients and initial data that fall between a grid's points."""

from collections.abc import Sequence

import numpy as np
import sympy

from fespde.diagnostics.narrow_data import (
    MISSED,
    Profile,
    integrate,
    named,
    rough_factors,
    warn_of_missed,
)
from fespde.equations.fields import FieldEquation
from fespde.equations.terms import Term
from fespde.expressions.calculus import replaced
from fespde.expressions.symbols import Increment
from fespde.mesh.box import Box
from fespde.spectral.grid import Grid, Span
from fespde.spectral.integrands import grid_for

_ALLOWED = 0.01
_FIX = "Widen it, use more modes, or use fs.FiniteElements."


def warn_if_missed(profile: Profile, grid: Grid, name: str, allowed: float = _ALLOWED) -> bool:
    """Returns whether it has."""
    bounds = tuple((axis.start, axis.start + axis.length) for axis in grid.span.axes)
    found = integrate(profile, Box(bounds, (4,) * len(bounds)).triangulation())
    values = np.nan_to_num(profile.values(grid.points()), posinf=0, neginf=0)
    total, scale = found.loads.sum(), found.variation + 1e-9 * found.magnitude
    variation = grid.weights @ abs(values - total / grid.weights.sum())
    missed = max(abs(grid.weights @ values - total), 0.7 * found.variation - variation)
    if too_much := bool(missed > allowed * scale > 0):
        warn_of_missed(name, float(missed / scale), found.finest, _FIX)
    return too_much


def warn_of_narrow_coefficients(
    span: Span, equation: FieldEquation, key: str, terms: Sequence[Term], t_end: float
) -> None:
    seen: set[sympy.Expr] = set()
    noises = range(len(equation.noises(len(span.axes))))
    increments = dict.fromkeys(map(Increment, noises), sympy.S.One)
    for term in terms:
        integrand = replaced(term.integrand, increments)
        for written, tested in rough_factors(term, t_end):
            if tested not in seen:
                seen.add(tested)
                grid = grid_for(span, [(integrand, term.axis)], equation.symbols, t_end, [span])
                allowed = _ALLOWED if term.axis is None else MISSED
                if warn_if_missed(Profile.of(tested), grid, named(key, written), allowed):
                    return
