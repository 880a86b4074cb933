"""Safeguarded Newton for F(y) = y − a b(t, y) − known = 0, on many paths at once.

When aL_b < 1, F is strongly monotone: its Jacobian has a bounded inverse and its norm grows
without bound, so Newton's method with a line search on that norm converges from anywhere.
"""

from dataclasses import replace

import numpy as np

from fespde.runtime.arrays import Bools, Floats, Ints
from fespde.sode.implicit_step import ImplicitStep
from fespde.stepping import stopping
from fespde.stepping.stopping import (
    EPSILON,
    ROUND_OFF,
    UNDERFLOW,
    Failure,
    Measure,
    Newton,
    Status,
    reason_for,
)

_MOST_HALVINGS = 1100
_PATIENCE = 10
_FREE_ITERATIONS = 8
_EDGE = 1e4 * EPSILON


class _Iterates:
    """Each path's best state so far. Arrays have the shape (n, paths)."""

    def __init__(self, step: ImplicitStep, start: Floats, tolerance: float) -> None:
        self.step, self.start, self.states, self.tolerance = step, start, start.copy(), tolerance
        self.residual, self.noise = step.residual(start)
        self.measures = np.full((len(Measure), *start.shape), np.inf)
        self.units = np.ones_like(start)
        """What each component's residual is measured in, so that its own units do not matter."""
        self.status, self.iterations, self.chord_steps = np.zeros((3, start.shape[1]), int)
        self.merit = _merit(self.residual, self.noise, self.units)

    @property
    def going(self) -> Ints:
        return np.flatnonzero(self.status == Status.GOING)

    def judge(self, paths: Ints, precise: bool) -> None:
        measures, states = self.measures[:, :, paths], self.states[:, paths]
        measures[Measure.RESIDUAL], measures[Measure.SIZE] = (
            abs(self.residual[:, paths]),
            abs(states),
        )
        measures[Measure.CHANGE] = abs(states - self.start[:, paths])
        measures[[Measure.NOISE, Measure.FLOOR]] = self.noise[:, paths]
        solved = stopping.solved(measures, np.full(len(paths), precise), self.tolerance)
        self.status[paths[solved]] = Status.SOLVED

    def depart(self, paths: Ints, direction: Floats) -> None:
        """Note the corrections that are about to be tried."""
        measures, residual = self.measures, abs(self.residual[:, paths])
        measures[Measure.EARLIER][:, paths] = measures[Measure.CORRECTION][:, paths]
        measures[Measure.CORRECTION][:, paths] = abs(direction)
        measures[Measure.PREVIOUS][:, paths] = residual
        noise = self.noise[:, paths]
        self.units[:, paths] = np.maximum(residual, abs(direction)) + noise
        self.merit[paths] = _merit(residual, noise, self.units[:, paths])

    def offer(self, paths: Ints, states: Floats, factor: float = 1.0, free: bool = False) -> Bools:
        """Take the states whose merit is below `factor` times the present one.

        If `free`, it is enough that one component's residual halves: another may have had none.
        """
        residual, noise = self.step.of(paths).residual(states)
        merit = _merit(residual, noise, self.units[:, paths])
        better = (merit < factor * self.merit[paths]) | (merit == 0)
        if free and len(states) > 1:
            before = abs(self.residual[:, paths])
            halved = (abs(residual) < before / 2) & (before > self.noise[:, paths])
            better |= halved.any(axis=0) & (merit < np.inf)
        taken = paths[better]
        self.states[:, taken], self.residual[:, taken] = states[:, better], residual[:, better]
        self.noise[:, taken], self.merit[taken] = noise[:, better], merit[better]
        return better

    def search(self, paths: Ints, direction: Floats, free: bool) -> Bools:
        """Move along `direction`, and return which paths found a smaller residual."""
        base, before = self.states[:, paths], self.merit[paths]
        moved = self.offer(paths, base + direction, 1 - 1e-4, free)
        slow = self.merit[paths] / before
        slow[moved & (slow > 1)] = 0
        # On e^(−y) a full step gains a factor of e and moves y by 1, however far away the root is.
        going, length = np.flatnonzero(moved & (slow > 0.2)), 2.0
        while len(going) and length < np.inf:
            going = going[self.offer(paths[going], base[:, going] + length * direction[:, going])]
            going, length = going[self.merit[paths[going]] > 0], 2 * length
        going = np.flatnonzero(~moved | ((slow > 0) & (self.merit[paths] > 0.5 * before)))
        for length in 0.5 ** np.arange(1, _MOST_HALVINGS):
            if not len(going):
                break
            states = base[:, going] + length * direction[:, going]
            better = self.offer(paths[going], states, 1 - 1e-4 * length)
            again = (better | ~moved[going]) & (states != base[:, going]).any(axis=0)
            moved[going[better]] = True
            going = going[again & (self.merit[paths[going]] > 0)]
        return moved

    def follow_chord(self, chord: Floats) -> None:
        """Newton's method with one matrix for all paths, for as long as it halves the residual."""
        paths = self.going
        while len(paths := paths[self.status[paths] == Status.GOING]):
            self.depart(paths, direction := -chord @ self.residual[:, paths])
            free = self.chord_steps[paths[0]] < 2
            self.chord_steps[paths] += 1
            paths = paths[self.offer(paths, self.states[:, paths] + direction, 0.5, free)]
            self.judge(paths, precise=False)
            paths = paths[self.merit[paths] > 0]

    def shrink(self, paths: Ints) -> None:
        """Cross orders of magnitude at once. On y³, Newton's method gains only a third a step."""
        factor = 0.5
        while len(paths := paths[self.merit[paths] > 0]) and factor:
            paths = paths[self.offer(paths, factor * self.states[:, paths])]
            factor *= factor

    def find_finite(self) -> None:
        """Where the drift overflows or is undefined at the guess, begin somewhere else."""
        for candidate in (self.step.known, 0.0, 1.0, -1.0):
            lost = (self.merit == np.inf) & np.isfinite(self.step.known).all(axis=0)
            if len(paths := np.flatnonzero(lost)):
                self.offer(paths, np.broadcast_to(candidate, self.states.shape)[:, paths])
        self.status[self.merit == np.inf] = Status.NOT_FINITE

    def hold_bracketed(self, paths: Ints) -> Ints:
        """Count a component as solved if its root is within round-off, though its residual is not.

        That is so at a jump, at an infinite slope, and where the root is nearer to a logarithm's
        end than the last double is. Returns the paths on which there is no such component.
        """
        states, residual = self.states[:, paths], self.residual[:, paths]
        data = abs(self.start[:, paths]) + abs(self.step.known[:, paths])
        reach = _EDGE * abs(states) + EPSILON * data + UNDERFLOW
        beyond = self.step.of(paths).residual(states - np.sign(residual) * reach)[0]
        short = self.measures[Measure.CORRECTION][:, paths] <= reach
        held = np.where(np.isinf(beyond), short, np.sign(beyond) == -np.sign(residual)) & (
            residual != 0
        )
        self.step.held[:, paths] |= held
        self.residual[:, paths] *= ~held
        self.merit[paths] = _merit(
            self.residual[:, paths], self.noise[:, paths], self.units[:, paths]
        )
        return paths[~held.any(axis=0)]


def _merit(residual: Floats, noise: Floats, units: Floats) -> Floats:
    """The largest residual that is above round-off, in its units; infinite if one is not finite."""
    above = np.where(abs(residual) <= noise, 0, abs(residual) / (units + UNDERFLOW))
    return np.where(np.isfinite(residual).all(axis=0), np.minimum(above.max(axis=0), 1e308), np.inf)


def solve_step(
    step: ImplicitStep, start: Floats, newton: Newton
) -> tuple[Floats, Ints, list[Failure]]:
    """The roots, each path's iterations, and the paths that have no root so far."""
    with np.errstate(all="ignore"):
        found = _iterate(step.on_the_side_of(start), start, newton)
        stuck = np.flatnonzero(np.isin(found.status, (Status.STALLED, Status.OUT_OF_ITERATIONS)))
        if found.step.sides is not None and len(stuck):
            # A denominator may vanish without a pole, as in sin(y)/y.
            free = _iterate(replace(step.of(stuck), sides=None), start[:, stuck], newton)
            solved = free.status == Status.SOLVED
            found.states[:, stuck[solved]] = free.states[:, solved]
            found.status[stuck[solved]] = Status.SOLVED
    found.states[:, found.status == Status.NOT_FINITE] = np.nan
    unsolved = np.flatnonzero(found.status != Status.SOLVED).tolist()
    failures = [Failure(k, Status(found.status[k]), _reason(found, k, newton)) for k in unsolved]
    return found.states, found.iterations + found.chord_steps, failures


def _iterate(step: ImplicitStep, start: Floats, newton: Newton) -> _Iterates:
    iterates = _Iterates(step, start, newton.tolerance)
    iterates.find_finite()
    iterates.judge(iterates.going, precise=False)
    if step.chord is not None:
        iterates.follow_chord(step.chord)
    for iteration in range(newton.max_iterations):
        if not len(paths := iterates.going):
            break
        if iteration >= _PATIENCE:
            iterates.shrink(paths)
        direction, positive = step.of(paths).correction(
            iterates.states[:, paths], iterates.residual[:, paths]
        )
        iterates.status[paths[~positive]] = Status.INDEFINITE
        paths, direction = paths[positive], direction[:, positive]
        if not len(paths):
            break
        iterates.depart(paths, direction)
        stalled = paths[~iterates.search(paths, direction, iteration < _FREE_ITERATIONS)]
        iterates.iterations[paths] += 1
        stalled = iterates.hold_bracketed(stalled) if len(stalled) else stalled
        if step.system.equation.b is None:
            # The rounding error of a Python function is known only when the residual stops falling.
            sizes = newton.tolerance * abs(iterates.states[:, stalled])
            iterates.noise[:, stalled] += sizes + ROUND_OFF * step.step_size
        iterates.judge(paths, precise=True)
        iterates.status[stalled[iterates.status[stalled] == Status.GOING]] = Status.STALLED
    iterates.status[iterates.going] = Status.OUT_OF_ITERATIONS
    return iterates


def _reason(iterates: _Iterates, path: int, newton: Newton) -> str:
    state = np.array2string(iterates.start[:, path], precision=6, threshold=6, separator=", ")
    status = Status(iterates.status[path])
    if not np.isfinite(iterates.step.known[:, path]).all():
        return (
            f"the diffusion is not finite at the state {state}. Define it for every state, "
            "as in sqrt(max(x, 0)) for sqrt(x)."
        )
    if status is Status.NOT_FINITE:
        return f"the drift is not finite at the state {state}. Define it for every state and time."
    detail = f" at the residual {abs(iterates.residual[:, path]).max():.3g}, from the state {state}"
    given = iterates.step.system.equation.jacobian is not None
    return reason_for(status, newton.max_iterations, detail) + " Check the jacobian too." * given
