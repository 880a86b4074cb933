"""Following one part of the drift accurately over a whole step.

The reaction's flow has a closed form or is found by substeps. Linear fluxes are followed by their
exponential: mode by mode where they are diagonal, and otherwise by a series of solves.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import sympy

from fespde.equations.equation import Equation
from fespde.equations.terms import Term, is_symmetric, linear_and_other
from fespde.errors import InputError, StepFailure
from fespde.expressions.calculus import polynomial_degree, replaced
from fespde.expressions.symbols import with_gradients
from fespde.runtime.arrays import Floats

# Substeps use the pair of Bogacki and Shampine, of orders 3 and 2. The last stage is the result.
_STAGES = ((1 / 2,), (0, 3 / 4), (2 / 9, 1 / 3, 4 / 9))
_LOWER = (7 / 24, 1 / 4, 1 / 3, 1 / 8)
_MOST_SUBSTEPS, _LARGEST = 20_000, 1e100
SHIFT = 1 / 12
"""The weight a of the solves in the exponential's series, as a share of the step."""
_DEGREE = 16


def closed_changes(
    reactions: Sequence[Term], fields: Sequence[sympy.Symbol], tau: float
) -> list[Term] | None:
    """The terms of Φ(u) − u, where Φ is the reactions' flow over the time tau.

    It returns None unless each field's reaction is a·u − c·uⁿ, with n odd and c ≥ 0.
    """
    changes = []
    for number in dict.fromkeys(each.field for each in reactions):
        terms, u = [each for each in reactions if each.field == number], fields[number]
        b = sympy.Add(*(each.integrand for each in terms))
        if b.free_symbols != {u} or (polynomial_degree(b, [u]) or 99) > 15 or b.has(sympy.Function):
            return None
        powers = {n: float(c) for (n,), c in sympy.Poly(b, u).terms()}
        a, (n, c) = powers.pop(1, 0.0), powers.popitem() if powers else (1, 0.0)
        if powers or n % 2 == 0 or c > 0 or a * tau * n > 500:
            return None
        factor = sympy.Float(math.exp(a * tau))
        if c:
            time = math.expm1((n - 1) * a * tau) / a if a else (n - 1) * tau
            factor *= sympy.Pow(1 - c * time * u ** (n - 1), sympy.Rational(-1, n - 1))
        finest = max(terms, key=lambda each: each.degree or 0)
        changes.append(finest.with_formula(u * (factor - 1)))
    return changes


def integrated(
    rate: Callable[[Floats, float], Floats],
    moved: Callable[[Floats, Floats], Floats],
    sizes: Callable[[Floats], Floats],
    u: Floats,
    span: tuple[float, float],
    tolerance: float,
) -> Floats:
    """Integrate mass(du) = rate(u, t) dt over `span`, by substeps that a batch's paths share.

    `moved(u, load)` is the state whose mass is that of u plus the load, and `sizes` gives the
    largest value of each path's unknowns, shape (paths, unknowns). Raises StepFailure.
    """
    (t, end), first = span, rate(u, span[0])
    h, before = end - t, sizes(u)
    for _ in range(_MOST_SUBSTEPS):
        h, rates = min(h, end - t), [first]
        for weights in _STAGES:
            new = moved(u, h * _combined(weights, rates))
            rates.append(rate(new, t + h * sum(weights)))
        after, lower = sizes(new), moved(u, h * _combined(_LOWER, rates))
        scale = np.maximum(before, after)
        scale += 1e-6 * scale.max(axis=1, keepdims=True) + 1e-300
        errors = np.nan_to_num((sizes(new - lower) / scale).max(axis=1), nan=np.inf) / tolerance
        errors[~(before.max(axis=1) < _LARGEST)] = 0  # These have blown up already.
        if (error := errors.max()) <= 1:
            if h == end - t:
                return new
            u, t, first, before = new, t + h, rates[-1], after
        if not (h := h * min(5, max(0.1, 0.9 * (error + 1e-9) ** (-1 / 3)))) + t > t:
            break
    raise StepFailure(
        int(errors.argmax()),
        f"the reaction's flow cannot be followed beyond t = {t:.6g}: it blows up there, is "
        'undefined, or is too stiff for explicit substeps. Use "backward_euler".',
    )


def _combined(weights: Sequence[float], rates: Sequence[Floats]) -> Floats:
    return np.sum([w * each for w, each in zip(weights, rates, strict=True) if w], axis=0)


def _exprel(z: Floats) -> Floats:
    """The function (e^z − 1) / z."""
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
    """An exponential step for diagonal fluxes with the rates λ, where z = τλ.

    `change` is τ times the whole drift at u. Additive noise gets its exact variance.
    """
    return u + _exprel(z) * change + np.sqrt(_exprel(2 * z)) * noise


def by_solves(u: Floats, first: Floats, resolvent: Callable[[Floats], Floats]) -> Floats:
    """An exponential step for any symmetric fluxes A, by a Chebyshev series of solves.

    `first` is a backward Euler step of length a from u, and `resolvent` applies (M − aA)⁻¹M.
    """
    start = resolvent(first - u)
    earlier, later = _SERIES[-1] * start, np.zeros_like(u)
    for coefficient in _SERIES[-2:0:-1]:  # This is Clenshaw's sum in 2x − 1.
        earlier, later = coefficient * start + 4 * resolvent(earlier) - 2 * earlier - later, earlier
    return first + _SERIES[0] * start + 2 * resolvent(earlier) - earlier - later


def require_linear_fluxes(drift: Sequence[Term], equation: Equation) -> None:
    """Raise InputError unless the fluxes are linear, constant in time and symmetric.

    They must be symmetric, since the series holds only for real eigenvalues.
    """
    fields, fault = equation.symbols, ""
    # Each path's operator is fixed, whatever its random parameters are.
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
    """Whether one field's fluxes are symmetric, and depend on no other field."""
    fluxes = [each for each in terms if each.field == number]
    others = with_gradients(each for each in fields if each != fields[number])
    return is_symmetric(fluxes, [fields[number]]) and not any(
        e.integrand.has(*others) for e in fluxes
    )
