"""The constants in the convergence theorems' assumptions, each with the grounds for its value.

They are the drift's one-sided Lipschitz constant L_b, its degree of growth q, and the diffusion's
Lipschitz constant L_σ.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache

import numpy as np
import sympy

from fespde.diagnostics.polynomials import expanded_degree
from fespde.diagnostics.suprema import (
    ROUNDING,
    Jacobian,
    can_jump,
    exact_slope,
    growth_by_terms,
    has_rising_leading_term,
    is_locally_lipschitz,
    jacobian_entries,
    jump_sizes,
    logarithmic_norm,
    numpy_jacobian,
    sampled_slope,
    sampled_supremum,
    spectral_norm,
    steepest_partial,
    surroundings,
    terms_with,
)
from fespde.expressions.algebra import Refusal, constant_value, substitute
from fespde.expressions.calculus import polynomial_degree
from fespde.expressions.symbols import COORDINATES, t, u
from fespde.runtime.arrays import Floats


class Basis(StrEnum):
    """How a value was found, from the firmest grounds to none."""

    PROVED = "proved"
    SAMPLED = "sampled"
    UNKNOWN = "unknown"


@dataclass(frozen=True)
class Bound:
    """A constant, which is infinite where there is none and where it is unknown."""

    value: float
    basis: Basis


def _sampled(value: float) -> Bound:
    """A sampled value as a bound, rounded so that the sampling's last digits do not show."""
    if math.isnan(value):
        return Bound(math.inf, Basis.UNKNOWN)
    return Bound(round(float(f"{value:.12g}"), 25) + 0.0, Basis.SAMPLED)


def largest(bounds: Iterable[Bound]) -> Bound:
    """The largest of some bounds. It is no better founded than the weakest of them."""
    found = list(bounds)
    if Bound(math.inf, Basis.PROVED) in found:
        return Bound(math.inf, Basis.PROVED)
    weakest = max((bound.basis for bound in found), key=list(Basis).index)
    return Bound(max(bound.value for bound in found), weakest)


@lru_cache(maxsize=256)
def _slope(f: sympy.Expr, ranges: tuple[tuple[float, float], ...], t_end: float) -> Bound:
    """The supremum of df/du, for coordinates within `ranges` and times up to `t_end`."""
    box = dict(zip(COORDINATES, ranges, strict=False)) | {t: (0.0, t_end)}
    if (exact := exact_slope(f, u, box)) is not None:
        return Bound(exact, Basis.PROVED)
    return _sampled(math.inf if has_rising_leading_term(f, box) else sampled_slope(f, u, box))


def one_sided_lipschitz(b: sympy.Expr, bounds: Floats, t_end: float) -> Bound:
    """L_b, the supremum of db/du wherever b is defined. An upward jump makes it infinite.

    The coordinates run over `bounds`, of shape (d, 2), and the time runs up to `t_end`.
    """
    return _slope(b, tuple((float(low), float(high)) for low, high in bounds), float(t_end))


def lipschitz(sigma: sympy.Expr, bounds: Floats, t_end: float) -> Bound:
    """The supremum of |dσ/du|. Any jump makes it infinite."""
    return largest(one_sided_lipschitz(f, bounds, t_end) for f in (sigma, -sigma))


def growth_degree(b: sympy.Expr, variables: Sequence[sympy.Symbol] = (u,)) -> Bound:
    """The least q >= 1 with |b(u) - b(v)| <= C (1 + |u|^(q-1) + |v|^(q-1)) |u - v|.

    It is infinite for exponential growth, and for a b that is not locally Lipschitz. For a
    system, take the largest over its components, each with the system's `variables`.
    """
    used = [symbol for symbol in variables if symbol in b.free_symbols]
    if (written := polynomial_degree(b, used)) is not None:
        # The degree as written always serves. A lower one is certain in one variable only.
        expanded = expanded_degree(b, used) if written > 1 else None
        degree = written if expanded is None else expanded
        basis = Basis.PROVED if degree == written or len(used) == 1 else Basis.SAMPLED
        return Bound(float(max(degree, 1)), basis)
    if not all(is_locally_lipschitz(b, symbol) for symbol in used):
        return _sampled(math.inf)
    return _sampled(growth_by_terms(b, used))


def partial_slopes(pairs: Iterable[tuple[sympy.Expr, sympy.Symbol]], t_end: float) -> Bound:
    """A lower bound on a system's constant, from some entries of its Jacobian."""
    return _sampled(steepest_partial(pairs, t_end))


def sampled_one_sided_lipschitz(
    jacobian: Jacobian, size: int, t_end: float, accuracy: float = ROUNDING
) -> Bound:
    """L_b from `jacobian(time, states (k, n)) -> (k, n, n)`, whose relative error is `accuracy`."""
    return _sampled(sampled_supremum(logarithmic_norm, jacobian, size, t_end, accuracy))


def sampled_lipschitz(
    jacobian: Jacobian, size: int, t_end: float, accuracy: float = ROUNDING
) -> Bound:
    """A Lipschitz constant from `jacobian(time, states (k, n)) -> (k, entries, n)`."""
    return _sampled(sampled_supremum(spectral_norm, jacobian, size, t_end, accuracy))


def _jumps(f: sympy.Expr, variable: sympy.Symbol, t_end: float) -> Floats:
    return jump_sizes(f, variable, surroundings(f, variable, t_end))


def _duration(entries: Iterable[sympy.Expr], t_end: float) -> float:
    """The span of time to sample, which is 0 if no entry depends on the time."""
    return t_end if any(entry.has(t) for entry in entries) else 0.0


def one_sided_lipschitz_system(
    drift: Sequence[sympy.Expr], variables: Sequence[sympy.Symbol], t_end: float
) -> Bound:
    """L_b: the supremum of the largest eigenvalue of the symmetric part of the drift's Jacobian."""
    entries = jacobian_entries(drift, variables)
    for row, column in entries:
        jumps = _jumps(drift[row], variables[column], t_end) if len(variables) > 1 else np.empty(0)
        if any(jump > 0 or row != column for jump in jumps):
            return _sampled(math.inf)
    bound = _linearly_coupled(drift, variables, entries, t_end)
    if bound is not None:
        return bound
    jacobian = numpy_jacobian(drift, variables)
    return sampled_one_sided_lipschitz(jacobian, len(variables), _duration(entries.values(), t_end))


def _linearly_coupled(
    drift: Sequence[sympy.Expr],
    variables: Sequence[sympy.Symbol],
    entries: dict[tuple[int, int], sympy.Expr],
    t_end: float,
) -> Bound | None:
    """The bound for b_i = f_i(x_i) + (Ax)_i, or None for any other drift.

    The eigenvalue rises with each diagonal entry, and these reach their suprema independently.
    """
    matrix = np.zeros((len(variables), len(variables)))
    for (row, column), entry in entries.items():
        if row != column:
            both = (entry + entries.get((column, row), 0)) / 2
            if not both.is_number or not entry.free_symbols <= {t}:
                return None
            matrix[row, column] = matrix[column, row] = constant_value(both)
    if matrix.any() and any(entry.has(t) for (i, j), entry in entries.items() if i == j):
        return None
    diagonal = []
    for f, variable in zip(drift, variables, strict=True):
        diagonal_terms = terms_with(f, variable)
        others = dict.fromkeys(diagonal_terms.free_symbols - {variable, t}, sympy.S.Zero)
        try:
            diagonal.append(
                _slope(substitute(diagonal_terms, others | {variable: u}), (), float(t_end))
            )
        except Refusal:
            return None
    steepest = largest(diagonal)
    # A derivative does not show a jump in another variable, and the search for one may miss it.
    if steepest.basis is Basis.PROVED and any(can_jump(drift[i], variables[j]) for i, j in entries):
        steepest = Bound(steepest.value, Basis.SAMPLED)
    if math.isinf(steepest.value) or not matrix.any():
        return steepest
    matrix += np.diag([bound.value for bound in diagonal])
    return Bound(float(logarithmic_norm(matrix)), steepest.basis)


def lipschitz_system(
    diffusion: sympy.MatrixBase | Sequence[Sequence[sympy.Expr]],
    variables: Sequence[sympy.Symbol],
    t_end: float,
) -> Bound:
    """The diffusion matrix's Lipschitz constant, from the Euclidean norm to the Frobenius norm."""
    unknowns = set(variables)
    varying = [f for f in sympy.flatten(diffusion) if f.free_symbols & unknowns]
    if not varying:
        return Bound(0.0, Basis.PROVED)
    entries = jacobian_entries(varying, variables)
    if len(entries) == len(varying) == len({column for _, column in entries}):
        scalars = {substitute(varying[row], {variables[column]: u}) for row, column in entries}
        return largest(lipschitz(f, np.empty((0, 2)), t_end) for f in scalars)
    if any(len(_jumps(varying[row], variables[column], t_end)) for row, column in entries):
        return _sampled(math.inf)
    jacobian, duration = numpy_jacobian(varying, variables), _duration(entries.values(), t_end)
    if not duration and all(polynomial_degree(f, variables) == 1 for f in varying):
        return Bound(
            float(spectral_norm(jacobian(0, np.zeros((1, len(variables)))))[0]), Basis.PROVED
        )
    pairs = [(sign * varying[i], variables[j]) for i, j in entries for sign in (1, -1)]
    sampled = sampled_lipschitz(jacobian, len(variables), duration)
    return largest([sampled, partial_slopes(pairs, t_end)])
