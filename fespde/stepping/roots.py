"""Telling the right root of a step from a wrong one, and finding it when Newton's method fails.

The root of mass(w) − a·drift(w) = known that counts is the one that continues from the old state as
a grows from 0. Its Jacobian J = M − aB is *positive*: M⁻¹J has no real eigenvalue of 0 or less, so
that M − saB is regular for every s from 0 to 1. A rotation, however fast, leaves J positive.

`LocalGrowth` is a quick test that clears most roots, and `has_negative_eigenvalue` is the costly
one for the others. `follow_root` finds the right root by continuation in a.
"""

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

# So many waves and values of a field are tried, in a range that is widened by the last share.
_WAVENUMBERS, _VALUES, _MARGIN = 40, 65, 0.25
# Arnoldi's method ignores a start that is smaller than the first, and stops after the second.
_ROUND_OFF, _MOST_VECTORS = 1e-12, 20
_SHORTEST_ADVANCE, _MOST_ATTEMPTS = 2.0**-16, 120


def is_positive(matrices: Floats) -> Bools:
    """Whether each of some finite matrices M⁻¹J, of shape (count, n, n), is positive."""
    diagonals = np.einsum("kii->ki", matrices)
    positive = (2 * diagonals > abs(matrices).sum(axis=2)).all(axis=1)  # See Gershgorin's theorem.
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


class LocalGrowth:
    """A quick test of whether a drift can amplify some wave too fast for an implicit step.

    The drift's derivatives are frozen at the nodes where they are most extreme, and plane waves are
    tried there. Along axis i, the wave of number k grows by the matrix S + k²Fᵢ, where S is the
    derivative of the sources and Fᵢ is that of the fluxes along the axis. It is rank-local.
    """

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
        self._coefficients = varying_in(*(term.integrand for term in terms))
        self._x, variables = points.T, (*symbols, *self._coefficients, t, *COORDINATES[:dimension])
        self._nodes: Ints | slice = slice(None)
        if samples is not None:
            self._nodes, variables = samples.nodes, (*variables, *samples.values)
            self._x = np.vstack([points[self._nodes].T, *samples.values.values()])
        derivatives: dict[tuple[int, int, int], sympy.Expr] = {}
        used: set[sympy.Symbol] = set()
        for term in (each for each in terms if each.facets is None):
            for column, symbol in enumerate(symbols):
                by = symbol if term.axis is None else gradient_of(symbol)[term.axis]
                rate = derivative(term.integrand, by)
                used |= rate.free_symbols
                others = dict.fromkeys(rate.free_symbols.difference(variables), sympy.S.Zero)
                place = (0 if term.axis is None else 1 + term.axis, term.field, column)
                derivatives[place] = derivatives.get(place, 0) + replaced(rate, others)
        derivatives = {
            place: each for place, each in derivatives.items() if each.is_finite is not False
        }
        self._derivatives = {
            place: to_numpy(each, variables) for place, each in derivatives.items()
        }
        growing = [p for p, each in derivatives.items() if each != 0 and (not p[0] or p[1] != p[2])]
        self.impossible = not growing
        """Whether no wave can grow, since each field only diffuses or is carried along."""
        self._watched = [
            p for p, e in derivatives.items() if (p in growing and e.free_symbols) or varying_in(e)
        ]
        self._safe: tuple[float, Floats] | None = None
        self.sole_field = next((k for k, each in enumerate(symbols) if used <= {each}), None)
        """The number of the field in which alone all derivatives are polynomials, if any."""
        if self._coefficients or any(
            polynomial_degree(each, symbols) is None for each in derivatives.values()
        ):
            self.sole_field = None
        self._polynomials = [each for each in derivatives.values() if each.free_symbols]
        self._tried: tuple[float, float, float, bool] | None = None
        count, longest = whole or (len(points), float(np.ptp(points, axis=0).max()))
        squares = np.geomspace(1, (2 * count) ** 2, _WAVENUMBERS) * (math.pi / longest) ** 2
        self._squares = np.append(0, squares)[:, None, None]

    def is_slow_between(self, low: float, high: float, a: float) -> bool:
        """Whether all waves are slow while `sole_field` is in this range. False proves nothing."""
        if self._tried and self._tried[0] == a:
            _, least, most, slow = self._tried
            if not slow or (least <= low and high <= most):
                return slow
            low, high = min(low, least), max(high, most)
        if not np.isfinite(margin := _MARGIN * (high - low)):
            return False
        low, high = low - margin, high + margin
        tried = np.append(np.linspace(low, high, _VALUES), self._critical_values.clip(low, high))
        values = np.tile(tried, (len(self._evolves), 1))
        slow = self._waves_are_slow(values, a, 0.0, np.zeros((len(self._x), len(tried))))
        self._tried = a, low, high, slow
        return slow

    @cached_property
    def _critical_values(self) -> Floats:
        """The values of `sole_field` at the derivatives' peaks, which even spacing may miss."""
        derivatives = (sympy.Poly(each, *each.free_symbols).diff() for each in self._polynomials)
        roots = (np.roots(np.array(each.all_coeffs(), float)).real for each in derivatives)
        return np.concatenate([np.zeros(0), *roots])

    def is_slow(self, values: Floats, a: float, context: Context) -> bool:
        """Whether all waves are slow at these values, of shape (paths, fields, nodes).

        False is only a suspicion.
        """
        values, time = values[:, :, self._nodes], context.time
        numbers = np.reshape(
            context.stacked(self._coefficients), (len(self._coefficients), len(values))
        )
        places, ranges = [0], np.zeros((len(self._watched), 2))
        for row, place in enumerate(self._watched):
            rate = self._derivatives[place](
                *values.swapaxes(0, 1), *numbers[..., None], time, *self._x
            )
            rate = np.broadcast_to(rate, (len(values), values.shape[2])).ravel()
            if not np.isfinite(rate[ends := [rate.argmin(), rate.argmax()]]).all():
                rate = np.nan_to_num(rate, posinf=0, neginf=0)
                ends = [rate.argmin(), rate.argmax()]
            places, ranges[row] = [*places, *map(int, ends)], rate[ends] * (-1, 1)
        if self._safe and self._safe[0] == a and (ranges <= self._safe[1]).all():
            return True
        paths, nodes = np.divmod(places, values.shape[2])
        chosen = np.vstack([values[paths, :, nodes].T, numbers[:, paths]])
        if slow := self._waves_are_slow(chosen, a, time, self._x[:, nodes]):
            seen = self._safe[1] if self._safe and self._safe[0] == a else ranges
            self._safe = a, np.maximum(ranges, seen)
        return slow

    def _waves_are_slow(self, values: Floats, a: float, time: float, x: Floats) -> bool:
        """Try the waves at some states. `values` has rows for the fields and the coefficients."""
        evolves, size = self._evolves, len(self._evolves)
        frozen = np.zeros((1 + len(x), values.shape[1], 1, size, size))
        for (kind, row, column), rate in self._derivatives.items():
            frozen[kind, :, 0, row, column] = rate(*values, time, *x)
        frozen = np.nan_to_num(frozen, posinf=0, neginf=0)
        rates = (frozen[0] + self._squares * frozen[1:]).reshape(-1, size, size)
        first, second = rates[:, evolves], rates[:, ~evolves]
        rates = first[:, :, evolves]
        if not evolves.all():  # The auxiliary fields are eliminated.
            rates = (
                rates
                - first[:, :, ~evolves]
                @ np.linalg.pinv(second[:, :, ~evolves])
                @ second[..., evolves]
            )
        matrices = np.eye(evolves.sum()) - a * rates
        return bool(np.isfinite(matrices).all() and is_positive(matrices).all())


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
"""A solve, from a share of a and a guess to the root and the paths that have failed."""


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
