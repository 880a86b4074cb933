"""The `Operator` that a scheme gets. It passes each call to an engine, and deals with failures.

A scheme gives plain times. The operator makes the `Context` of each, and adds the drift's integrals
and the extra sources. It tests doubtful roots, and gives a path that has failed a second chance.
All of it is collective on the team.
"""

import math

import numpy as np

from fespde.errors import InputError, StepFailure
from fespde.expressions.coefficient import Context, Values
from fespde.runtime.arrays import Floats
from fespde.stepping.engine import Engine, Solver
from fespde.stepping.flow import SHIFT, by_solves, integrated, mode_by_mode
from fespde.stepping.parts import FLUXES, WHOLE, Part
from fespde.stepping.roots import follow_root, has_negative_eigenvalue
from fespde.stepping.schemes.scheme import Scheme
from fespde.stepping.stepping import Stepping
from fespde.stepping.stopping import Effort, Failure, Status, reason_for

# With fewer iterations than these, the user has asked for a quick end and not for another attempt.
_ITERATIONS_FOR_RETRY = 50
# The error estimate of a flow's substep is that of its lower order, and includes the solves' error.
_FLOW_TOLERANCES = 100
# The test for a wrong root moves the known side by this share of the fields' sizes.
_PERTURBATION = 1e-6


class BatchOperator:
    """The operator for one batch of paths. `Operator` documents its public methods.

    It raises StepFailure for a path whose step has no root that can be trusted.
    """

    def __init__(self, engine: Engine, stepping: Stepping, paths: int, values: Values) -> None:
        """`values` are those of the coefficients that differ from path to path."""
        self._engine, self._stepping, self._paths = engine, stepping, paths
        self._values, self._context = values, Context(math.nan)
        self._has_sources = bool(engine.system.sources)
        self._solvers: dict[tuple[Part, bool], Solver] = {}
        self.history: list[Floats] = []
        """What `remember` was given in the last step, and has not yet handed back."""
        self.remembered: list[Floats] = []
        """What `remember` has been given in this step."""
        self.effort = Effort()

    def mass(self, u: Floats) -> Floats:
        return self._engine.mass(_array(u))

    def drift(self, u: Floats, t: float, part: Part = WHOLE) -> Floats:
        engine, u, context = self._engine, _array(u), self._at(t)
        if engine.system.integrals:
            context = engine.with_integrals(u, self._paths, context)
        load = engine.drift(part)(u, context)
        # The extra sources are bounded, and so are never tamed.
        if self._has_sources and part.reaction:
            return load + engine.source_load(context.time)
        return load

    def reaction(self, u: Floats, t: float, taming: float = 0.0) -> Floats:
        return self.drift(u, t, Part(fluxes=False, reaction=True, taming=float(taming)))

    def noise(self, u: Floats, t: float, dW: Floats, milstein: float = 0.0) -> Floats:
        noise = self._engine.milstein_noise(float(milstein)) if milstein else self._engine.noise
        return noise(_array(u), self._at(t), _array(dW))

    def remember(self, value: Floats) -> Floats | None:
        self.remembered.append(np.array(value, float))
        return self.history.pop(0) if self.history else None

    def solve(self, known: Floats, a: float, t: float, guess: Floats, part: Part = WHOLE) -> Floats:
        known, a, context, guess = _array(known), float(a), self._at(t), _array(guess)
        # A solve with a = 0 has a solver of its own, since its matrix is unlike any other.
        if (solver := self._solvers.get((part, not a))) is None:
            solver = self._solvers[part, not a] = self._engine.solver(part, self._paths)
        right = self._with_sources(part, known, a, context) if self._has_sources else known
        root, failures = solver.solve(right, a, context, guess, self.effort)
        if a and not solver.rejects_wrong_roots:
            attempt = (part, right, a, context, guess)
            failures = self._with_wrong_roots(solver, self._paths, *attempt, root, failures)
        if failures:
            return self._recovered(part, known, a, context, guess, root, failures)
        return root

    def solve_fluxes(self, known: Floats, a: float, t: float, guess: Floats) -> Floats:
        return self.solve(known, a, t, guess, FLUXES)

    def flow(self, u: Floats, t: float, tau: float) -> Floats:
        def moved(start: Floats, load: Floats) -> Floats:
            return self.solve_fluxes(self.mass(start) + load, 0, t, start)

        def sizes(state: Floats) -> Floats:
            return self._field_sizes(self._engine.dofs(state, self._paths))

        if change := self._engine.closed_flow(float(tau)):
            return moved(u, change(_array(u), self._at(t)))
        tolerance = _FLOW_TOLERANCES * self._engine.settings.newton.tolerance
        return integrated(self.reaction, moved, sizes, u, (t, t + tau), tolerance)

    def propagate(self, u: Floats, t: float, tau: float, source: Floats, noise: Floats) -> Floats:
        if (rates := self._engine.flux_rates) is not None:
            return mode_by_mode(tau * rates, u, tau * (self.drift(u, t, FLUXES) + source), noise)
        a, known = SHIFT * tau, self.mass(u) + SHIFT * (tau * source + noise)
        first = self.solve_fluxes(known, a, t + tau, u)
        # The resolvent is a difference of two solves, so that the boundary data cancel.
        return by_solves(
            u, first, lambda v: self.solve_fluxes(known + self.mass(v), a, t + tau, first) - first
        )

    def _at(self, t: float) -> Context:
        """The context at a scheme's time. A step mostly begins at the time of the last solve."""
        if t != self._context.time:
            self._context = Context(self._stepping.grid.snapped(t), self._values)
        return self._context

    def _with_sources(self, part: Part, known: Floats, a: float, context: Context) -> Floats:
        """The known side with the extra sources, which do not depend on the root."""
        if self._has_sources and part.reaction:
            return known + a * self._engine.source_load(context.time)
        return known

    def _field_sizes(self, dofs: Floats) -> Floats:
        """The largest magnitude in each field or variable, with shape (paths, fields)."""
        system = self._engine.system
        by_field = abs(dofs).reshape(len(dofs), len(system.equation.symbols), -1)
        return np.asarray(system.team.largest(by_field.max(axis=2)))

    def _with_wrong_roots(
        self,
        solver: Solver,
        paths: int,
        part: Part,
        known: Floats,
        a: float,
        context: Context,
        guess: Floats,
        root: Floats,
        failures: list[Failure],
    ) -> list[Failure]:
        """The failures of a solve, together with the paths whose Jacobian is not positive.

        With J the Jacobian at the root, a small change Mv in the known side moves the root by
        J⁻¹Mv. So the eigenvalues of J⁻¹M are found by solves alone, whatever the solver is. The
        search starts from the step's own change, since a wave that is not in that does no harm.
        """
        engine = self._engine
        at_root = (
            engine.with_integrals(root, paths, context) if engine.system.integrals else context
        )
        if not engine.may_be_wrong(part, root, paths, a, at_root):
            return failures
        old, new = engine.dofs(guess, paths), engine.dofs(root, paths)
        sizes = self._field_sizes(np.maximum(abs(old), abs(new)))
        units = np.repeat(np.where(sizes > 0, sizes, 1), new.shape[1] // sizes.shape[1], axis=1)

        def response(vectors: Floats) -> Floats:
            perturbed = known + engine.mass(engine.state(_PERTURBATION * units * vectors))
            moved = solver.solve(perturbed, a, context, root, Effort())[0]
            return np.nan_to_num((engine.dofs(moved, paths) - new) / (_PERTURBATION * units))

        start = np.nan_to_num((new - old) / units)
        wrong = has_negative_eigenvalue(response, start, engine.system.team)
        wrong[[failure.position for failure in failures]] = False
        reason = reason_for(Status.INDEFINITE, 0, "")
        found = [Failure(int(path), Status.INDEFINITE, reason) for path in np.flatnonzero(wrong)]
        return sorted(failures + found, key=lambda failure: failure.position)

    def _recovered(
        self,
        part: Part,
        known: Floats,
        a: float,
        context: Context,
        guess: Floats,
        root: Floats,
        failures: list[Failure],
    ) -> Floats:
        """The root, in which each path that has failed is found again from a shorter step."""
        if self._stepping.scheme.may_blow_up:
            failures = [failure for failure in failures if failure.status is not Status.NOT_FINITE]
        if not failures:
            return root
        engine, retried = self._engine, [Status.STALLED, Status.INDEFINITE]
        if engine.settings.newton.max_iterations >= _ITERATIONS_FOR_RETRY:
            retried.append(Status.OUT_OF_ITERATIONS)
        for failure in failures:
            if failure.status not in retried:
                raise StepFailure(failure.position, failure.reason)
        rows = [failure.position for failure in failures]
        known, guess = (engine.state(engine.dofs(x, self._paths)[rows]) for x in (known, guess))
        solver, context = engine.solver(part, len(rows)), context.of_paths(rows)

        def solve_share(share: float, start: Floats) -> tuple[Floats, list[Failure]]:
            problem = (self._with_sources(part, known, share * a, context), share * a, context)
            found, failed = solver.solve(*problem, start, self.effort)
            if a and not solver.rejects_wrong_roots:
                attempt = (part, *problem, start)
                failed = self._with_wrong_roots(solver, len(rows), *attempt, found, failed)
            return found, failed

        followed, reached, stopped = follow_root(solve_share, guess)
        if stopped:
            raise self._step_failure(failures[stopped[0].position], stopped[0].status, reached, a)
        dofs = engine.dofs(root, self._paths)
        dofs[rows] = engine.dofs(followed, len(rows))
        return engine.state(dofs)

    def _step_failure(self, first: Failure, last: Status, reached: float, a: float) -> StepFailure:
        """The error for a path whose root could only be followed up to the share `reached` of a.

        `first` is how its solve failed, and `last` is how the following ended.
        """
        if not reached or Status.INDEFINITE not in (first.status, last):
            return StepFailure(first.position, first.reason)
        grid = self._stepping.grid
        steps = math.floor(grid.steps / reached) + 1
        if math.isfinite(rate := self._engine.system.growth_rate()):
            # With so many steps, no state at all has this trouble.
            steps = max(steps, grid.steps_for(rate * a / grid.longest_step))
        return StepFailure(
            first.position,
            f"steps = {grid.steps} is too few: the root that continues from the old "
            f"state ends at {reached:.0%} of the step, and beyond that the step may have no "
            f"solution, or a wrong one. Use at least {steps} steps.",
            too_long=True,
        )


def _array(values: Floats) -> Floats:
    """What a scheme has passed, in the form that a kernel reads."""
    return np.ascontiguousarray(values, float)


def dry_run(engine: Engine, scheme: Scheme, dofs: Floats, modes: int) -> None:
    """Have the engine compile and factorise what the scheme asks for in a typical step.

    `dofs` are those of one path. It is collective on the team, and raises InputError for a scheme
    that misuses the operator or does not suit the equation.
    """
    state, increments = engine.state(dofs), np.zeros((modes, 1))
    # The usual step goes before the first one, since the summary describes what is prepared first.
    for first in (False, True):
        operator = _DryOperator(engine, state, first)
        with np.errstate(all="ignore"):
            result = scheme.step(operator, state, 0.0, engine.settings.step_size, increments)
        if np.shape(result) != state.shape:
            raise InputError(
                f"scheme = {scheme.label} returns no state from its step. Return the "
                "new u, as in return op.solve(known, tau, t + tau, guess=u).",
                "scheme",
            )
        if not operator.remembers:
            break


class _DryOperator:
    """An operator that computes nothing, but checks its arguments and has the engine prepare."""

    def __init__(self, engine: Engine, state: Floats, first: bool) -> None:
        """`first` says whether it stands for the first step, which has no history."""
        self._engine, self._state, self._first = engine, state, first
        self.remembers = False

    def mass(self, u: Floats) -> Floats:
        return self._like(u, "mass")

    def drift(self, u: Floats, t: float) -> Floats:
        self._engine.drift(WHOLE)
        return self._like(u, "drift")

    def reaction(self, u: Floats, t: float, taming: float = 0.0) -> Floats:
        self._engine.drift(Part(fluxes=False, reaction=True, taming=float(taming)))
        return self._like(u, "reaction")

    def noise(self, u: Floats, t: float, dW: Floats, milstein: float = 0.0) -> Floats:
        if milstein:
            self._engine.milstein_noise(float(milstein))
        return self._like(u, "noise")

    def remember(self, value: Floats) -> Floats | None:
        self.remembers, earlier = True, self._like(value, "remember")
        return None if self._first else earlier

    def flow(self, u: Floats, t: float, tau: float) -> Floats:
        if not self._engine.closed_flow(float(tau)):
            self.reaction(u, t)
        self._engine.prepare(FLUXES, 0.0)
        return self._like(u, "flow")

    def propagate(self, u: Floats, t: float, tau: float, source: Floats, noise: Floats) -> Floats:
        if self._engine.flux_rates is None:
            self._engine.prepare(FLUXES, SHIFT * tau)
        else:
            self._engine.drift(FLUXES)
        return [self._like(each, "propagate") for each in (source, noise, u)][-1]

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
        self._engine.low_rank_jacobian(part)
        return self._like(guess, "solve")

    def _like(self, u: Floats, name: str) -> Floats:
        """A stand-in for the result of `op.name`, once its argument `u` has the right shape."""
        if np.shape(u) != self._state.shape:
            raise InputError(
                f"the scheme gives op.{name} an array of shape {np.shape(u)}, where u has the "
                f"shape {self._state.shape}. Combine whole states and results of op.",
                "scheme",
            )
        return self._state.copy()
