"""The flow of an equation's reaction alone: in closed form where one is known, or by substeps."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import sympy

from fespde.equations.terms import Term
from fespde.errors import StepFailure
from fespde.expressions.calculus import polynomial_degree
from fespde.runtime.arrays import Floats

# The pair of Bogacki and Shampine, of orders 3 and 2. The last stage is the result.
_STAGES = ((1 / 2,), (0, 3 / 4), (2 / 9, 1 / 3, 4 / 9))
_LOWER = (7 / 24, 1 / 4, 1 / 3, 1 / 8)
_MOST_SUBSTEPS, _LARGEST = 20_000, 1e100


def closed_changes(
    reactions: Sequence[Term], fields: Sequence[sympy.Symbol], tau: float
) -> list[Term] | None:
    """Φ_τ(u) − u, if each field's reaction is a·u − c·uⁿ with n odd and c ≥ 0."""
    changes = []
    for number in dict.fromkeys(each.field for each in reactions):
        own, u = [each for each in reactions if each.field == number], fields[number]
        b = sympy.Add(*(each.integrand for each in own))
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
        finest = max(own, key=lambda each: each.degree or 0)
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
    """The end of mass(du) = rate(u, t) dt, by substeps that the paths of a batch share.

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
        errors[~(before.max(axis=1) < _LARGEST)] = 0  # these have blown up already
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
