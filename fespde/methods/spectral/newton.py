"""Solve D c − τ P b(c) = r for each path of a batch, with D diagonal and no matrix formed.

An easy step needs no more than the preconditioner: each path first iterates with that alone, for as
long as its residual falls fast. The paths that are left go on with Newton's method, conjugate
gradients and a line search.
"""

from dataclasses import dataclass

import numpy as np

from fespde.arrays import Bools, Floats, Ints
from fespde.errors import StepFailure
from fespde.methods.spectral.krylov import conjugate_gradients
from fespde.methods.spectral.loads import Drift
from fespde.solvers.newton_rule import NOT_FINITE, ROUND_OFF, out_of_iterations
from fespde.solvers.stepping import Effort, Newton

_FAST_CONTRACTION = 0.25
_MOST_HALVINGS = 100


def _norms(rows: Floats) -> Floats:
    return np.sqrt(np.vecdot(rows, rows))


@dataclass(eq=False)
class Iterate:
    """Some paths' coefficients, with τ P b and the residual there."""

    state: Floats
    load: Floats
    residual: Floats
    norm: Floats

    def accept(self, rows: Ints, trial: "Iterate", chosen: Bools) -> None:
        """Take over the chosen rows of `trial`, which holds the paths in `rows`."""
        if len(rows) == len(self.norm) and chosen.all():
            vars(self).update(vars(trial))
            return
        for name, array in vars(self).items():
            array[rows[chosen]] = getattr(trial, name)[chosen]


class ImplicitStep:
    """One step of one batch. `drift` is τ P b, and `load` its value at `state`."""

    def __init__(
        self,
        drift: Drift,
        diagonal: Floats,
        rule: Newton,
        time: float,
        state: Floats,
        load: Floats,
        target: Floats,
    ) -> None:
        self._drift, self._diagonal, self._rule = drift, diagonal, rule
        self._time, self._target = time, target
        residual = diagonal * state - load - target
        self._now = Iterate(state.copy(), load.copy(), residual, _norms(residual))
        self._first = self._now.norm.copy()
        self._floor = ROUND_OFF * _norms(target)
        self._iterations = np.zeros(len(state), int)

    def solve(self, effort: Effort) -> Iterate:
        """Raises StepFailure for a path that cannot be solved."""
        everyone = np.arange(len(self._first))
        self._require(everyone, np.isfinite(self._first), NOT_FINITE)
        self._relax(self._unsolved(everyone))
        effort.linear_iterations += self._newton(self._unsolved(everyone))
        effort.newton_iterations += int(self._iterations.sum())
        most = int(self._iterations.max())
        effort.most_newton_iterations = max(effort.most_newton_iterations, most)
        return self._now

    def _relax(self, rows: Ints) -> None:
        now, shift = self._now, np.zeros((len(rows), 1))
        # These count as iterations, but may not use up what Newton's method could need.
        for _ in range(self._rule.max_iterations // 4):
            if not len(rows):
                return
            own = self._view(rows)
            change = now.residual[own] / (shift - self._diagonal)
            trial = self._evaluate(rows, now.state[own] + change)
            fast = trial.norm <= _FAST_CONTRACTION * now.norm[own]
            now.accept(rows, trial, fast)
            self._iterations[own] += fast
            # The shift becomes the mean of τ ∂b/∂u along the last change, by the secant rule.
            shift -= (np.vecdot(trial.residual, change) / np.vecdot(change, change))[:, None]
            going = fast & (trial.norm > self._goals(rows))
            rows, shift = rows[going], shift[going]

    def _newton(self, rows: Ints) -> int:
        now, linear_iterations = self._now, 0
        forcing, least = np.full(len(now.norm), 0.03), now.norm.copy()
        while len(rows):
            slopes, scale = self._drift.linearised(now.state[rows], self._time)
            scale += _norms(self._target[rows]) + _norms(self._diagonal * now.state[rows])
            self._floor[rows] = ROUND_OFF * scale
            goals = self._goals(rows)
            going = now.norm[rows] > goals
            rows, slopes, goals = rows[going], slopes[going], goals[going]
            if not len(rows):
                break
            allowed = self._iterations[rows] < self._rule.max_iterations
            cause = out_of_iterations(self._rule.max_iterations)
            self._require(rows, allowed, f"{cause}. Use more steps, or raise max_iterations.")
            before = now.norm[rows]
            goals = np.maximum(forcing[rows] * before, 0.3 * goals)
            direction, count = conjugate_gradients(
                self._drift.grid, self._diagonal, slopes, -now.residual[rows], goals
            )
            linear_iterations += count
            self._search(rows, direction, least)
            self._iterations[rows] += 1
            # Eisenstat and Walker's second choice: solve more exactly as convergence sets in.
            forcing[rows] = np.minimum((now.norm[rows] / before) ** 2, 0.03)
            least = np.minimum(least, now.norm)
            self._floor[rows] = ROUND_OFF * _norms(self._target[rows])
            rows = self._unsolved(rows)
        return linear_iterations

    def _search(self, rows: Ints, direction: Floats, least: Floats) -> None:
        """Halve each path's step until it is sure to make progress.

        The residual is the gradient of an energy, which is convex if the step has one solution. So
        a step that still points downhill at its end has lowered the energy. One that overshoots
        must halve the least residual so far, which cannot go on for ever without convergence.
        """
        for _ in range(_MOST_HALVINGS):
            trial = self._evaluate(rows, self._now.state[rows] + direction)
            downhill = np.vecdot(trial.residual, direction) <= 0
            good = np.isfinite(trial.norm) & (downhill | (trial.norm <= 0.5 * least[rows]))
            self._now.accept(rows, trial, good)
            if good.all():
                return
            rows, direction = rows[~good], 0.5 * direction[~good]
        self._require(rows, np.zeros(len(rows), bool), "the line search failed. Use more steps.")

    def _evaluate(self, rows: Ints, state: Floats) -> Iterate:
        load = self._drift(state, self._time)
        residual = self._diagonal * state
        residual -= load
        residual -= self._target[self._view(rows)]
        return Iterate(state, load, residual, _norms(residual))

    def _goals(self, rows: Ints) -> Floats:
        own = self._view(rows)
        reference = np.minimum(self._first[own], _norms(self._now.state[own]))
        return np.maximum(self._rule.tolerance * reference, self._floor[own])

    def _unsolved(self, rows: Ints) -> Ints:
        return rows[self._now.norm[rows] > self._goals(rows)]

    def _view(self, rows: Ints) -> Ints | slice:
        """An index that copies nothing while all paths are still at work."""
        return slice(None) if len(rows) == len(self._first) else rows

    def _require(self, rows: Ints, holds: Bools, reason: str) -> None:
        if not holds.all():
            raise StepFailure(int(rows[np.argmin(holds)]), reason)
