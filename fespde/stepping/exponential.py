"""The exact solution over one step of an equation that has only linear fluxes and given loads."""

from collections.abc import Callable, Sequence

import numpy as np
import sympy

from fespde.equations.equation import Equation
from fespde.equations.terms import Term, is_symmetric, linear_and_other
from fespde.errors import InputError
from fespde.expressions.calculus import replaced
from fespde.expressions.symbols import with_gradients
from fespde.runtime.arrays import Floats

SHIFT = 1 / 12
"""The a of the solves, as a share of the step."""
_DEGREE = 16


def _exprel(z: Floats) -> Floats:
    """(e^z − 1) / z."""
    return np.divide(np.expm1(z), z, out=np.ones_like(z), where=z != 0)


def _series() -> Floats:
    """With x = 1/(1 − aλ), the Chebyshev coefficients of ((1 − e^(τλ))/(1 − x) − 1)/x on (0, 1).

    They are exact at x = 1, so that the scheme's limit is the equation itself.
    """
    nodes = np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
    x = (1 + nodes[:-1]) / 2
    values = (_exprel((1 - 1 / x) / SHIFT) / (SHIFT * x) - 1) / x
    return np.polynomial.chebyshev.chebfit(nodes, [*values, 1], _DEGREE)


_SERIES = _series()


def mode_by_mode(z: Floats, u: Floats, change: Floats, noise: Floats) -> Floats:
    """For z = τλ, and τ times the whole drift at u. Additive noise gets its exact variance."""
    return u + _exprel(z) * change + np.sqrt(_exprel(2 * z)) * noise


def by_solves(u: Floats, first: Floats, resolvent: Callable[[Floats], Floats]) -> Floats:
    """From a backward Euler step of length a, `first`, and the map (M − aA)⁻¹M."""
    start = resolvent(first - u)
    earlier, later = _SERIES[-1] * start, np.zeros_like(u)
    for coefficient in _SERIES[-2:0:-1]:  # Clenshaw's sum in 2x − 1
        earlier, later = coefficient * start + 4 * resolvent(earlier) - 2 * earlier - later, earlier
    return first + _SERIES[0] * start + 2 * resolvent(earlier) - earlier - later


def require_linear_fluxes(drift: Sequence[Term], equation: Equation) -> None:
    """Symmetric too, since the series is for real eigenvalues. Raises InputError."""
    fields, fault = equation.symbols, ""
    # Each path's own operator is fixed, whatever its random parameters are.
    trial = {s: sympy.Float(s.trials[0] or 1) for s in equation.parsed_parameters.random.values()}
    fluxes = [e.with_formula(replaced(e.integrand, trial)) for e in drift if not e.is_reaction]
    linear, other = linear_and_other(fluxes, state := with_gradients(fields))
    if any(each.integrand.has(*state) for each in other):
        fault = "a flux is not linear in the fields, or its coefficient depends on t"
    elif not all(_is_diffusion(linear, k, fields) for k in {each.field for each in linear}):
        fault = "a flux is not a diffusion of its own field"
    if auxiliary := equation.auxiliary_symbols:
        fault = f"the field {auxiliary[0]} is auxiliary"
    if fault:
        raise InputError(
            f"the exponential scheme cannot be used: {fault}, so there is no fixed, symmetric "
            'operator to take the exponential of. Use "backward_euler" or "bdf2".',
            "scheme",
        )


def _is_diffusion(terms: Sequence[Term], number: int, fields: Sequence[sympy.Symbol]) -> bool:
    own = [each for each in terms if each.field == number]
    others = with_gradients(each for each in fields if each != fields[number])
    return is_symmetric(own, [fields[number]]) and not any(e.integrand.has(*others) for e in own)
