"""A drift with integrals I = ∫f(u), whose Jacobian is a sparse matrix plus one of low rank.

The sparse part is the engine's, which solves for w(I) with I held. Newton's method on the few
equations I = ∫f(w(I)) is then the Schur complement of the whole.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fespde.discretisation.observers import Observer
from fespde.equations.integrals import DomainIntegral
from fespde.expressions.coefficient import Context
from fespde.runtime.arrays import Bools, Floats
from fespde.runtime.ranks import Ranks
from fespde.stepping.engine import Engine, Solver
from fespde.stepping.parts import Part
from fespde.stepping.roots import is_positive
from fespde.stepping.stopping import ROUND_OFF, Effort, Failure, Status, reason_for
from fespde.stepping.wrapped import Wrapped

_NUDGE, _MOST_ITERATIONS = 1e-6, 20


@dataclass(frozen=True)
class Integral:
    """∫f, and ∫|f| as its scale."""

    symbol: DomainIntegral
    value: Observer
    magnitude: Observer


class WithIntegrals(Wrapped):
    """An engine whose terms get the integrals' values in their context."""

    def __init__(
        self,
        engine: Engine,
        integrals: Sequence[Integral],
        fields: int,
        tolerance: float,
        team: Ranks | None = None,
    ) -> None:
        super().__init__(engine)
        self.integrals, self.fields, self.tolerance = integrals, fields, tolerance
        self.team = team or Ranks()

    def values(self, dofs: Floats, context: Context) -> Floats:
        """Shape (integrals, paths)."""
        return np.array([each.value(dofs, context) for each in self.integrals])

    def drift(self, part: Part) -> Callable[[Floats, Context], Floats]:
        own, engine = self.engine.drift(part), self.engine
        return lambda u, context: own(
            u, self.holding(context, self.values(engine.dofs(u, sys.maxsize), context))
        )

    def solver(self, part: Part, paths: int) -> Solver:
        return _SchurSolver(self, self.engine.solver(part, paths), paths)

    def holding(self, context: Context, values: Floats) -> Context:
        symbols = (each.symbol for each in self.integrals)
        return context.with_values(dict(zip(symbols, values, strict=True)))


@dataclass(frozen=True)
class _SchurSolver:
    whole: WithIntegrals
    inner: Solver
    paths: int

    def solve(
        self, known: Floats, a: float, context: Context, guess: Floats, effort: Effort
    ) -> tuple[Floats, list[Failure]]:
        whole, engine, failures = self.whole, self.whole.engine, dict[int, Failure]()

        def root(held: Floats, start: Floats) -> Floats:
            state, failed = self.inner.solve(
                known, a, whole.holding(context, held), engine.state(start), effort
            )
            failures.update({each.position: each for each in failed} | failures)
            return engine.dofs(state, self.paths)

        def give_up(paths: Bools, status: Status) -> None:
            reason = reason_for(status, _MOST_ITERATIONS, " on the drift's integrals")
            for path in np.flatnonzero(paths).tolist():
                failures.setdefault(path, Failure(path, status, reason))

        old = engine.dofs(guess, self.paths)
        held, w, going = whole.values(old, context), old, np.ones(self.paths, bool)
        for iteration in range(_MOST_ITERATIONS):
            found = whole.values(w := root(held, w), context)
            if iteration != 1:  # the first Jacobian is good enough for a second step, as a rule
                slopes, inverse, positive = self._linearised(root, held, w, found, context)
                give_up(~positive, Status.INDEFINITE)
            step = np.einsum("pij,jp->ip", inverse, np.nan_to_num(found - held))
            move = np.einsum("ip,ipn->pn", step, slopes)
            held, w = held + step, w + move
            going = ~self._is_negligible(move, w, old)
            going[list(failures)] = False
            if not going.any():
                break
        give_up(going, Status.STALLED)
        return engine.state(w), [failures[path] for path in sorted(failures)]

    def _linearised(
        self,
        root: Callable[[Floats, Floats], Floats],
        held: Floats,
        w: Floats,
        found: Floats,
        context: Context,
    ) -> tuple[Floats, Floats, Bools]:
        """dw/dI from one more solve for each integral, and the inverse of the Schur complement."""
        sizes = np.array([each.magnitude(w, context) for each in self.whole.integrals]) + abs(held)
        sizes, unit = np.where(sizes > 0, sizes, 1), np.eye(len(held))
        nudges = _NUDGE * sizes
        moved = [root(held + each[:, None] * nudges, w) for each in unit]
        slopes = np.nan_to_num((np.array(moved) - w) / nudges[:, :, None])
        changes = np.array([self.whole.values(each, context) - found for each in moved])
        scaled = unit - np.nan_to_num(changes / nudges).T  # in units of the sizes
        inverse = np.linalg.pinv(scaled) * (sizes.T[:, :, None] / sizes.T[:, None])
        return slopes, inverse, is_positive(scaled)

    def _is_negligible(self, move: Floats, w: Floats, old: Floats) -> Bools:
        shape = (self.paths, self.whole.fields, -1)
        own = [abs(each).reshape(shape).max(axis=2) for each in (move, w, w - old)]
        last, size, change = self.whole.team.largest(own)
        allowed = self.whole.tolerance * np.minimum(size, change) + 64 * ROUND_OFF * size
        return np.asarray((last <= allowed).all(axis=1))
