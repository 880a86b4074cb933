"""The `Operator` that a scheme gets: an engine's work for one batch, with its failures handled."""

import math
from typing import Any

import numpy as np

from fespde.errors import StepFailure
from fespde.expressions.coefficient import Context, Values
from fespde.runtime.arrays import Floats
from fespde.stepping.continuation import follow_root
from fespde.stepping.derived import Derived
from fespde.stepping.engine import Engine, Solver
from fespde.stepping.exponential import SHIFT, by_solves, mode_by_mode
from fespde.stepping.flow import integrated
from fespde.stepping.parts import FLUXES, WHOLE, Part
from fespde.stepping.stepping import Stepping
from fespde.stepping.stopping import Effort, Failure, Status

# With fewer, the user has asked for a quick end, and not for another attempt.
_ITERATIONS_FOR_RETRY = 50
# The error estimate of a flow's substep is that of its lower order, and has the solves' in it.
_FLOW_TOLERANCES = 100


class BatchOperator:
    """Raises StepFailure for a path whose step has no sound root."""

    def __init__(
        self, engine: Engine, derived: Derived, stepping: Stepping, paths: int, drawn: Values
    ) -> None:
        self._drawn, self._context = drawn, Context(math.nan)
        self._engine, self._derived, self._stepping, self._paths = engine, derived, stepping, paths
        self._solvers: dict[tuple[Part, bool], Solver] = {}
        self.history: list[Floats] = []
        """What the last step has left for the next."""
        self.remembered: list[Floats] = []
        self.effort = Effort()

    def mass(self, u: Floats) -> Floats:
        return self._engine.mass(_array(u))

    def drift(self, u: Floats, t: float) -> Floats:
        return self._engine.drift(WHOLE)(_array(u), self._at(t))

    def reaction(self, u: Floats, t: float, taming: float = 0.0) -> Floats:
        part = Part(fluxes=False, reaction=True, taming=float(taming))
        return self._engine.drift(part)(_array(u), self._at(t))

    def noise(self, u: Floats, t: float, dW: Floats, milstein: float = 0.0) -> Floats:
        noise = self._derived.milstein(float(milstein)) if milstein else self._engine.noise
        return noise(_array(u), self._at(t), _array(dW))

    def remember(self, value: Floats) -> Floats | None:
        self.remembered.append(np.array(value, float))
        return self.history.pop(0) if self.history else None

    def flow(self, u: Floats, t: float, tau: float) -> Floats:
        def moved(start: Floats, load: Floats) -> Floats:
            return self.solve_fluxes(self.mass(start) + load, 0, t, start)

        def sizes(state: Floats) -> Floats:
            values = abs(self._engine.dofs(state, self._paths))
            own = values.reshape(self._paths, self._derived.unknowns, -1).max(axis=2)
            return np.asarray(self._derived.team.largest(own))

        if change := self._derived.flow(float(tau)):
            return moved(u, change(_array(u), self._at(t)))
        tolerance = _FLOW_TOLERANCES * self._stepping.newton.tolerance
        return integrated(self.reaction, moved, sizes, u, (t, t + tau), tolerance)

    def propagate(self, u: Floats, t: float, tau: float, source: Floats, noise: Floats) -> Floats:
        if (rates := self._derived.flux_rates) is not None:
            fluxes = self._engine.drift(FLUXES)(_array(u), self._at(t))
            return mode_by_mode(tau * rates, u, tau * (fluxes + source), noise)
        a, known = SHIFT * tau, self.mass(u) + SHIFT * (tau * source + noise)
        first = self.solve_fluxes(known, a, t + tau, u)
        # As a difference of two solves, it is free of the boundary data.
        return by_solves(
            u, first, lambda v: self.solve_fluxes(known + self.mass(v), a, t + tau, first) - first
        )

    def solve(self, known: Floats, a: float, t: float, guess: Floats) -> Floats:
        return self._solve(WHOLE, _array(known), float(a), t, _array(guess))

    def solve_fluxes(self, known: Floats, a: float, t: float, guess: Floats) -> Floats:
        return self._solve(FLUXES, _array(known), float(a), t, _array(guess))

    def _at(self, t: float) -> Context:
        """The context at a scheme's time. A step mostly begins at the time of the last solve."""
        if t != self._context.time:
            self._context = Context(self._stepping.grid.snapped(t), self._drawn)
        return self._context

    def _solve(self, part: Part, known: Floats, a: float, t: float, guess: Floats) -> Floats:
        if (kind := (part, not a)) not in self._solvers:  # changing a solver's a is costly
            self._solvers[kind] = self._engine.solver(part, self._paths)
        context = self._at(t)
        root, failures = self._solvers[kind].solve(known, a, context, guess, self.effort)
        if self._stepping.scheme.may_blow_up:
            failures = [each for each in failures if each.status is not Status.NOT_FINITE]
        if not failures:
            return root
        retried = [Status.STALLED, Status.INDEFINITE]
        if self._stepping.newton.max_iterations >= _ITERATIONS_FOR_RETRY:
            retried.append(Status.OUT_OF_ITERATIONS)
        for each in failures:
            if each.status not in retried:
                raise StepFailure(each.position, each.reason)
        engine, positions = self._engine, [each.position for each in failures]
        roots, knowns, guesses = (engine.dofs(x, self._paths) for x in (root, known, guess))
        roots[positions] = self._continued(
            part, knowns[positions], a, context.of_paths(positions), guesses[positions], failures
        )
        return engine.state(roots)

    def _continued(
        self,
        part: Part,
        known: Floats,
        a: float,
        context: Context,
        guess: Floats,
        failures: list[Failure],
    ) -> Floats:
        """The roots of the paths that have failed, from and to dofs."""
        engine, paths = self._engine, len(failures)
        solver, right = engine.solver(part, paths), engine.state(known)
        root, reached, stopped = follow_root(
            lambda share, start: solver.solve(right, share * a, context, start, self.effort),
            engine.state(guess),
        )
        if not stopped:
            return engine.dofs(root, paths)
        first = failures[stopped[0].position]
        if not reached or Status.INDEFINITE not in (first.status, stopped[0].status):
            raise StepFailure(first.position, first.reason)
        steps = math.floor(self._stepping.grid.steps / reached) + 1
        if math.isfinite(rate := engine.growth_rate()):  # then no state has this trouble
            steps = max(
                steps, self._stepping.grid.steps_for(rate * a / self._stepping.grid.longest_step)
            )
        raise StepFailure(
            first.position,
            f"steps = {self._stepping.grid.steps} is too few: the root that continues from the old "
            f"state ends at {reached:.0%} of the step, and beyond that the step may have no "
            f"solution, or a wrong one. Use at least {steps} steps.",
            too_long=True,
        )


def _array(values: Any) -> Floats:
    return np.ascontiguousarray(values, float)
