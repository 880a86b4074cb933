"""The `Operator` that a scheme gets: an engine's work for one batch, with its failures handled."""

import math
from typing import Any

import numpy as np

from fespde.arrays import Floats
from fespde.errors import InputError, StepFailure
from fespde.methods.contract import Engine, Solver
from fespde.methods.parts import FLUXES, WHOLE, Part
from fespde.schemes.stepping import Stepping
from fespde.solvers.continuation import follow_root
from fespde.solvers.failures import Effort, Failure, Status

# With fewer, the user has asked for a quick end, and not for another attempt.
_ITERATIONS_FOR_RETRY = 50


class BatchOperator:
    """Raises StepFailure for a path whose step has no sound root."""

    def __init__(self, engine: Engine, stepping: Stepping, paths: int) -> None:
        self._engine, self._stepping, self._paths = engine, stepping, paths
        self._solvers: dict[Part, Solver] = {}
        self.effort = Effort()

    def mass(self, u: Floats) -> Floats:
        return self._engine.mass(_array(u))

    def drift(self, u: Floats, t: float) -> Floats:
        return self._engine.drift(WHOLE)(_array(u), self._stepping.on_grid(t))

    def reaction(self, u: Floats, t: float, taming: float = 0.0) -> Floats:
        part = Part(fluxes=False, reaction=True, taming=float(taming))
        return self._engine.drift(part)(_array(u), self._stepping.on_grid(t))

    def noise(self, u: Floats, t: float, dW: Floats) -> Floats:
        return self._engine.noise(_array(u), self._stepping.on_grid(t), _array(dW))

    def solve(self, known: Floats, a: float, t: float, guess: Floats) -> Floats:
        return self._solve(WHOLE, _array(known), float(a), t, _array(guess))

    def solve_fluxes(self, known: Floats, a: float, t: float, guess: Floats) -> Floats:
        return self._solve(FLUXES, _array(known), float(a), t, _array(guess))

    def _solve(self, part: Part, known: Floats, a: float, t: float, guess: Floats) -> Floats:
        if part not in self._solvers:
            self._solvers[part] = self._engine.solver(part, self._paths)
        t = self._stepping.on_grid(t)
        root, failures = self._solvers[part].solve(known, a, t, guess, self.effort)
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
        roots, knowns, guesses = (engine.coefficients(x, self._paths) for x in (root, known, guess))
        roots[positions] = self._continued(
            part, knowns[positions], a, t, guesses[positions], failures
        )
        return engine.state(roots)

    def _continued(
        self, part: Part, known: Floats, a: float, t: float, guess: Floats, failures: list[Failure]
    ) -> Floats:
        """The roots of the paths that have failed, from and to coefficients."""
        engine, paths = self._engine, len(failures)
        solver, right = engine.solver(part, paths), engine.state(known)
        root, reached, stopped = follow_root(
            lambda share, start: solver.solve(right, share * a, t, start, self.effort),
            engine.state(guess),
        )
        if not stopped:
            return engine.coefficients(root, paths)
        first = failures[stopped[0].position]
        if not reached or Status.INDEFINITE not in (first.status, stopped[0].status):
            raise StepFailure(first.position, first.reason)
        steps = math.floor(self._stepping.steps / reached) + 1
        if math.isfinite(rate := engine.growth_rate()):  # then no state has this trouble
            steps = max(steps, self._stepping.steps_for(rate * a / self._stepping.step_size))
        raise StepFailure(
            first.position,
            f"steps = {self._stepping.steps} is too few: the root that continues from the old "
            f"state ends at {reached:.0%} of the step, and beyond that the step may have no "
            f"solution, or a wrong one. Use at least {steps} steps.",
            too_long=True,
        )


class Preparation:
    """An operator that computes nothing, but has the engine compile what a scheme asks for."""

    def __init__(self, engine: Engine, paths: int, state: Floats) -> None:
        self._engine, self._paths, self._state = engine, paths, state

    def mass(self, u: Floats) -> Floats:
        return self._like(u, "mass")

    def drift(self, u: Floats, t: float) -> Floats:
        self._engine.drift(WHOLE)
        return self._like(u, "drift")

    def reaction(self, u: Floats, t: float, taming: float = 0.0) -> Floats:
        self._engine.drift(Part(fluxes=False, reaction=True, taming=float(taming)))
        return self._like(u, "reaction")

    def noise(self, u: Floats, t: float, dW: Floats) -> Floats:
        return self._like(u, "noise")

    def solve(self, known: Floats, a: float, t: float, guess: Floats) -> Floats:
        return self._solve(WHOLE, known, a, guess)

    def solve_fluxes(self, known: Floats, a: float, t: float, guess: Floats) -> Floats:
        return self._solve(FLUXES, known, a, guess)

    def _solve(self, part: Part, known: Floats, a: float, guess: Floats) -> Floats:
        self._like(known, "solve")
        if np.ndim(a) or not 0 <= a < math.inf:
            message = (
                f"the scheme gives op.solve a = {a}. Give one number of 0 or more, such as tau."
            )
            raise InputError(message, "scheme")
        self._engine.prepare(part, float(a))
        return self._like(guess, "solve")

    def _like(self, u: Any, name: str) -> Floats:
        if np.shape(u) != self._state.shape:
            raise InputError(
                f"the scheme gives op.{name} an array of shape {np.shape(u)}, where u has the "
                f"shape {self._state.shape}. Combine whole states and results of op.",
                "scheme",
            )
        return self._state.copy()


def _array(values: Any) -> Floats:
    return np.ascontiguousarray(values, float)
