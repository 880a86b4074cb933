"""Tests of whether the root that a solve has found is the right one."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import sympy

from fespde.equations.coefficients import NodalSamples
from fespde.equations.fields import Field
from fespde.equations.terms import Term
from fespde.expressions.calculus import derivative, polynomial_degree, replaced
from fespde.expressions.coefficient import Context, varying_in
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.symbols import COORDINATES, gradient_of, t
from fespde.runtime.arrays import Bools, Floats, Ints
from fespde.runtime.ranks import Ranks
from fespde.stepping.stopping import Failure


def is_positive(matrices: Floats) -> Bools:
    """For finite matrices M⁻¹J of shape (count, n, n)."""
    diagonals = np.einsum("kii->ki", matrices)
    positive = (2 * diagonals > abs(matrices).sum(axis=2)).all(axis=1)  # by Gershgorin's theorem
    if matrices.shape[1] == 1 or not len(doubtful := matrices[~positive]):
        return positive
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(doubtful + doubtful.mT)
        return np.ones(len(matrices), bool)
    eigenvalues = np.linalg.eigvals(doubtful)
    # Rounding splits a repeated eigenvalue into a complex pair.
    real = abs(eigenvalues.imag) <= 1e-4 * abs(eigenvalues.real)
    positive[~positive] = ~(real & (eigenvalues.real <= 0)).any(axis=1)
    return positive


_WAVENUMBERS, _VALUES, _MARGIN = 40, 65, 0.25


class LocalGrowth:
    """Along axis i, the wave of number k sees the matrix sources + k²·fluxes[i]."""

    def __init__(
        self,
        terms: Sequence[Term],
        fields: Sequence[Field],
        points: Floats,
        samples: NodalSamples | None = None,
        whole: tuple[int, float] | None = None,
    ) -> None:
        """`samples` has the values at the points of the coefficients that live on the mesh.

        If the points are a part of a mesh, `whole` has its number of nodes and its longest side.
        """
        symbols, dimension = [each.symbol for each in fields], points.shape[1]
        self._evolves = np.array([not each.auxiliary for each in fields])
        self._drawn = varying_in(*(term.integrand for term in terms))
        self._x, variables = points.T, (*symbols, *self._drawn, t, *COORDINATES[:dimension])
        self._nodes: Ints | slice = slice(None)
        if samples is not None:
            self._nodes, variables = samples.nodes, (*variables, *samples.values)
            self._x = np.vstack([points[self._nodes].T, *samples.values.values()])
        slopes: dict[tuple[int, int, int], sympy.Expr] = {}
        used: set[sympy.Symbol] = set()
        for term in (each for each in terms if each.facets is None):
            for column, symbol in enumerate(symbols):
                by = symbol if term.axis is None else gradient_of(symbol)[term.axis]
                slope = derivative(term.integrand, by)
                used |= slope.free_symbols
                others = dict.fromkeys(slope.free_symbols.difference(variables), sympy.S.Zero)
                place = (0 if term.axis is None else 1 + term.axis, term.field, column)
                slopes[place] = slopes.get(place, 0) + replaced(slope, others)
        slopes = {place: each for place, each in slopes.items() if each.is_finite is not False}
        self._slopes = {place: to_numpy(each, variables) for place, each in slopes.items()}
        growing = [p for p, each in slopes.items() if each != 0 and (not p[0] or p[1] != p[2])]
        self.impossible = not growing
        """Whether each field only diffuses or is carried along."""
        self._watched = [
            p for p, e in slopes.items() if (p in growing and e.free_symbols) or varying_in(e)
        ]
        self._safe: tuple[float, Floats] | None = None
        self.sole_field = next((k for k, each in enumerate(symbols) if used <= {each}), None)
        """The field on which alone the coefficients depend, if it is as a polynomial."""
        if self._drawn or any(polynomial_degree(each, symbols) is None for each in slopes.values()):
            self.sole_field = None
        self._polynomials = [each for each in slopes.values() if each.free_symbols]
        self._tried: tuple[float, float, float, bool] | None = None
        count, longest = whole or (len(points), float(np.ptp(points, axis=0).max()))
        squares = np.geomspace(1, (2 * count) ** 2, _WAVENUMBERS) * (math.pi / longest) ** 2
        self._squares = np.append(0, squares)[:, None, None]

    def is_slow_between(self, low: float, high: float, a: float) -> bool:
        """For all values of the `sole_field` in this range. False says nothing."""
        if self._tried and self._tried[0] == a:
            _, least, most, slow = self._tried
            if not slow or (least <= low and high <= most):
                return slow
            low, high = min(low, least), max(high, most)
        if not np.isfinite(margin := _MARGIN * (high - low)):
            return False
        low, high = low - margin, high + margin
        own = np.append(np.linspace(low, high, _VALUES), self._critical_values.clip(low, high))
        values = np.tile(own, (len(self._evolves), 1))
        slow = self._waves_are_slow(values, a, 0.0, np.zeros((len(self._x), len(own))))
        self._tried = a, low, high, slow
        return slow

    @cached_property
    def _critical_values(self) -> Floats:
        """Of the `sole_field`. Evenly spaced values may miss a coefficient's peak."""
        slopes = (sympy.Poly(each, *each.free_symbols).diff() for each in self._polynomials)
        roots = (np.roots(np.array(each.all_coeffs(), float)).real for each in slopes)
        return np.concatenate([np.zeros(0), *roots])

    def is_slow(self, values: Floats, a: float, context: Context) -> bool:
        """For the fields at the nodes, shape (paths, fields, nodes). False is only a suspicion."""
        values, time = values[:, :, self._nodes], context.time
        drawn = np.reshape(context.stacked(self._drawn), (len(self._drawn), len(values)))
        places, ranges = [0], np.zeros((len(self._watched), 2))
        for row, place in enumerate(self._watched):
            slope = self._slopes[place](*values.swapaxes(0, 1), *drawn[..., None], time, *self._x)
            slope = np.broadcast_to(slope, (len(values), values.shape[2])).ravel()
            if not np.isfinite(slope[ends := [slope.argmin(), slope.argmax()]]).all():
                slope = np.nan_to_num(slope, posinf=0, neginf=0)
                ends = [slope.argmin(), slope.argmax()]
            places, ranges[row] = [*places, *map(int, ends)], slope[ends] * (-1, 1)
        if self._safe and self._safe[0] == a and (ranges <= self._safe[1]).all():
            return True
        paths, nodes = np.divmod(places, values.shape[2])
        chosen = np.vstack([values[paths, :, nodes].T, drawn[:, paths]])
        if slow := self._waves_are_slow(chosen, a, time, self._x[:, nodes]):
            seen = self._safe[1] if self._safe and self._safe[0] == a else ranges
            self._safe = a, np.maximum(ranges, seen)
        return slow

    def _waves_are_slow(self, values: Floats, a: float, time: float, x: Floats) -> bool:
        """`values` has a row for each field, and then for each random parameter."""
        own, size = self._evolves, len(self._evolves)
        frozen = np.zeros((1 + len(x), values.shape[1], 1, size, size))
        for (kind, row, column), slope in self._slopes.items():
            frozen[kind, :, 0, row, column] = slope(*values, time, *x)
        frozen = np.nan_to_num(frozen, posinf=0, neginf=0)
        rates = (frozen[0] + self._squares * frozen[1:]).reshape(-1, size, size)
        first, second = rates[:, own], rates[:, ~own]
        rates = first[:, :, own]
        if not own.all():
            rates = (
                rates - first[:, :, ~own] @ np.linalg.pinv(second[:, :, ~own]) @ second[..., own]
            )
        matrices = np.eye(own.sum()) - a * rates
        return bool(np.isfinite(matrices).all() and is_positive(matrices).all())


_ROUND_OFF, _MOST_VECTORS = 1e-12, 20


def has_negative_eigenvalue(
    multiply: Callable[[Floats], Floats], start: Floats, team: Ranks
) -> Bools:
    """Whether Arnoldi's method finds one for each path's matrix, from the path's row of `start`.

    It is collective on the team. A node that several ranks have is counted by each of them, which
    gives as good an inner product as any.
    """

    def inner(left: Floats, right: Floats) -> Floats:
        return np.asarray(team.total(np.vecdot(left, right)))

    paths, basis = len(start), list[Floats]()
    hessenberg = np.zeros((paths, _MOST_VECTORS + 1, _MOST_VECTORS))
    vectors, norms = start, np.sqrt(inner(start, start))
    going, found = norms > _ROUND_OFF * np.sqrt(team.total(start.shape[1])), np.zeros(paths, bool)
    while going.any() and (size := len(basis) + 1) <= _MOST_VECTORS:
        basis.append(np.where(going[:, None], vectors / norms[:, None], 0))
        vectors = multiply(basis[-1])
        for row, earlier in enumerate(basis):
            hessenberg[:, row, size - 1] = along = inner(vectors, earlier)
            vectors = vectors - along[:, None] * earlier
        hessenberg[:, size, size - 1] = norms = np.sqrt(inner(vectors, vectors))
        eigenvalues, eigenvectors = np.linalg.eig(hessenberg[:, :size, :size])
        errors = norms[:, None] * abs(eigenvectors[:, -1]) + abs(eigenvalues.imag)
        found |= going & (eigenvalues.real < -1e-3 - 100 * errors).any(axis=1)
        going &= ~found & (norms > 1e-4)
    return found


type Attempt = Callable[[float, Floats], tuple[Floats, list[Failure]]]
"""From a share of a and a guess to the root, and the paths on which it was not found."""

_SHORTEST_ADVANCE, _MOST_ATTEMPTS = 2.0**-16, 120


def follow_root(attempt: Attempt, guess: Floats) -> tuple[Floats, float, list[Failure]]:
    """The root as far as it can be followed, the share of a that was reached, and what ended it.

    Newton's method gives up where its Jacobian is not positive, so it cannot jump to another
    branch across a fold. It is then tried again with a shorter advance.
    """
    reached, advance = 0.0, 0.25
    stopped: list[Failure] = []
    for _ in range(_MOST_ATTEMPTS):
        share = min(reached + advance, 1.0)
        root, failures = attempt(share, guess)
        if not failures and share == 1:
            return root, share, []
        if not failures:
            guess, reached, advance = root, share, 2 * (share - reached)
            continue
        stopped, advance = failures, (share - reached) / 4
        if advance < _SHORTEST_ADVANCE:
            break
    return guess, reached, stopped
