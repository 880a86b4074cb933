"""Newton's method with safeguards for F(y) = y − a b(t, y) − known = 0, in NumPy.

It works on many paths at once. When aL_b < 1, F is strongly monotone: its Jacobian has a bounded
inverse and its norm grows without bound. Newton's method with a line search on that norm then
converges from anywhere.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fespde.expressions.coefficient import Context
from fespde.runtime.arrays import Bools, Floats, Ints
from fespde.sode.system import SodeSystem
from fespde.stepping import stopping
from fespde.stepping.roots import is_positive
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

_MOST_MATRIX_ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class ImplicitStep:
    """The equations of one implicit step on some paths. States have the shape (n, paths)."""

    system: SodeSystem
    step_size: float
    context: Context
    known: Floats
    bracketed: Bools
    """The components that count as solved, since their root is within round-off."""
    chord: Floats | None = None
    """The matrix (I − aJ)⁻¹ at one fixed state, which is tried before each path's Jacobian."""
    pole_signs: Floats | None = None
    """The signs that the drift's denominators must keep."""

    def of(self, paths: Ints) -> "ImplicitStep":
        """The equations of some of its paths."""
        pole_signs = None if self.pole_signs is None else self.pole_signs[:, paths]
        known, bracketed = self.known[:, paths], self.bracketed[:, paths]
        return replace(
            self,
            context=self.context.of_paths(paths),
            known=known,
            bracketed=bracketed,
            pole_signs=pole_signs,
        )

    def on_the_side_of(self, states: Floats) -> "ImplicitStep":
        """The same equations, restricted to the side of each pole on which these states lie."""
        denominators = self.system.denominators
        pole_signs = np.sign(denominators(states, self.context)) if denominators.parts else None
        return replace(self, pole_signs=pole_signs)

    def residual(self, states: Floats) -> tuple[Floats, Floats]:
        """The residual F and its rounding error. F is infinite where the drift is undefined."""
        alive, drift = np.isfinite(states).all(axis=0), np.full_like(states, np.nan)
        if alive.any():
            context = self.context.of_paths(alive)
            drift[:, alive] = self.system.equation.drift_map(states[:, alive], context)
        scale = self.system.scales(states, self.context) if self.system.scales.parts else abs(drift)
        residual = states - self.known - self.step_size * drift
        noise = ROUND_OFF * (abs(states) + abs(self.known) + self.step_size * scale) + UNDERFLOW
        if self.pole_signs is not None:
            residual[
                :, (self.system.denominators(states, self.context) * self.pole_signs < 0).any(0)
            ] = np.inf
        residual = np.where(np.isfinite(residual), residual * ~self.bracketed, np.inf)
        return residual, np.where(np.isfinite(noise), noise, 0)

    def correction(self, states: Floats, residual: Floats) -> tuple[Floats, Bools]:
        """Newton's correction, and whether its matrix is positive.

        Where Newton's method gives no usable correction, it is −F.
        """
        size, paths = states.shape
        result, positive = np.empty_like(states), np.empty(paths, bool)
        chunk = max(1, _MOST_MATRIX_ENTRIES // size**2)
        for part in (slice(first, first + chunk) for first in range(0, paths, chunk)):
            gaps = np.minimum(abs(residual[:, part]), 1)
            floor = np.where((gaps > 0) | (states[:, part] != 0), gaps, gaps.max(axis=0))
            jacobian = self.system.jacobian(states[:, part], self.context.of_paths(part), floor)
            matrices = np.eye(size) - self.step_size * np.where(np.isfinite(jacobian), jacobian, 0)
            bracketed = self.bracketed[:, part].T[:, :, None]
            matrices = np.where(bracketed, np.eye(size), matrices)
            positive[part] = is_positive(matrices)
            matrices[~positive[part]] = np.eye(size)
            result[:, part] = -_solve(matrices, residual[:, part].T).T
        usable = np.isfinite(result).all(axis=0) & result.any(axis=0)
        return np.where(usable, result, -residual), positive


def _solve(matrices: Floats, vectors: Floats) -> Floats:
    """Solve one linear system for each path. A singular matrix is replaced by the identity."""
    if matrices.shape[1] == 1:
        return vectors / matrices[:, 0]
    with suppress(np.linalg.LinAlgError):
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    matrices[np.linalg.slogdet(matrices).sign == 0] = np.eye(matrices.shape[1])
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


_MOST_HALVINGS = 1100
_PATIENCE = 10
"""After so many iterations, a state is suspected of being orders of magnitude too large."""
_FREE_ITERATIONS = 8
_EDGE = 1e4 * EPSILON


class _SodeIterates:
    """Each path's best state so far. Arrays have the shape (n, paths)."""

    def __init__(self, step: ImplicitStep, start: Floats, tolerance: float) -> None:
        self.step, self.start, self.states, self.tolerance = step, start, start.copy(), tolerance
        self.residual, self.noise = step.residual(start)
        self.measures = np.full((len(Measure), *start.shape), np.inf)
        self.units = np.ones_like(start)
        """The scale of each component's residual, which makes its physical units irrelevant."""
        self.status, self.iterations, self.chord_steps = np.zeros((3, start.shape[1]), int)
        self.merit = _merit(self.residual, self.noise, self.units)

    @property
    def going(self) -> Ints:
        """The paths that are neither solved nor given up."""
        return np.flatnonzero(self.status == Status.GOING)

    def judge(self, paths: Ints, precise: bool) -> None:
        """Mark those of the paths as solved that meet the stopping rule."""
        measures, states = self.measures[:, :, paths], self.states[:, paths]
        measures[Measure.RESIDUAL], measures[Measure.SIZE] = (
            abs(self.residual[:, paths]),
            abs(states),
        )
        measures[Measure.CHANGE] = abs(states - self.start[:, paths])
        measures[[Measure.NOISE, Measure.FLOOR]] = self.noise[:, paths]
        solved = stopping.solved(measures, np.full(len(paths), precise), self.tolerance)
        self.status[paths[solved]] = Status.SOLVED

    def record_correction(self, paths: Ints, direction: Floats) -> None:
        """Record the corrections that are about to be tried, and rescale the merit to them."""
        measures, residual = self.measures, abs(self.residual[:, paths])
        measures[Measure.EARLIER][:, paths] = measures[Measure.CORRECTION][:, paths]
        measures[Measure.CORRECTION][:, paths] = abs(direction)
        measures[Measure.PREVIOUS][:, paths] = residual
        noise = self.noise[:, paths]
        self.units[:, paths] = np.maximum(residual, abs(direction)) + noise
        self.merit[paths] = _merit(residual, noise, self.units[:, paths])

    def offer(self, paths: Ints, states: Floats, factor: float = 1.0, free: bool = False) -> Bools:
        """Accept the states whose merit is below `factor` times the present one, and return which.

        If `free`, it is enough that one component's residual halves, since another component may
        have had no residual before.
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
            self.record_correction(paths, direction := -chord @ self.residual[:, paths])
            free = self.chord_steps[paths[0]] < 2
            self.chord_steps[paths] += 1
            paths = paths[self.offer(paths, self.states[:, paths] + direction, 0.5, free)]
            self.judge(paths, precise=False)
            paths = paths[self.merit[paths] > 0]

    def shrink(self, paths: Ints) -> None:
        """Scale the states towards 0 by ever larger factors, for as long as that helps.

        This crosses orders of magnitude at once. On y³, Newton's method gains only a third in a
        step.
        """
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

    def accept_bracketed(self, paths: Ints) -> Ints:
        """Count a component as solved if its root is within round-off, though its residual is not.

        That happens at a jump, at an infinite derivative, and where the root is nearer to the end
        of a logarithm's domain than any double is. Returns the paths that have no such component.
        """
        states, residual = self.states[:, paths], self.residual[:, paths]
        data = abs(self.start[:, paths]) + abs(self.step.known[:, paths])
        reach = _EDGE * abs(states) + EPSILON * data + UNDERFLOW
        beyond = self.step.of(paths).residual(states - np.sign(residual) * reach)[0]
        short = self.measures[Measure.CORRECTION][:, paths] <= reach
        bracketed = np.where(np.isinf(beyond), short, np.sign(beyond) == -np.sign(residual)) & (
            residual != 0
        )
        self.step.bracketed[:, paths] |= bracketed
        self.residual[:, paths] *= ~bracketed
        self.merit[paths] = _merit(
            self.residual[:, paths], self.noise[:, paths], self.units[:, paths]
        )
        return paths[~bracketed.any(axis=0)]


def _merit(residual: Floats, noise: Floats, units: Floats) -> Floats:
    """The largest scaled residual that is above round-off, or infinity if one is not finite."""
    above = np.where(abs(residual) <= noise, 0, abs(residual) / (units + UNDERFLOW))
    return np.where(np.isfinite(residual).all(axis=0), np.minimum(above.max(axis=0), 1e308), np.inf)


def solve_step(
    step: ImplicitStep, start: Floats, newton: Newton
) -> tuple[Floats, Ints, list[Failure]]:
    """The roots, each path's number of iterations, and the paths on which no root was found."""
    with np.errstate(all="ignore"):
        found = _iterate(step.on_the_side_of(start), start, newton)
        stuck = np.flatnonzero(np.isin(found.status, (Status.STALLED, Status.OUT_OF_ITERATIONS)))
        if found.step.pole_signs is not None and len(stuck):
            # A denominator may vanish without a pole, as in sin(y)/y.
            free = _iterate(replace(step.of(stuck), pole_signs=None), start[:, stuck], newton)
            solved = free.status == Status.SOLVED
            found.states[:, stuck[solved]] = free.states[:, solved]
            found.status[stuck[solved]] = Status.SOLVED
    found.states[:, found.status == Status.NOT_FINITE] = np.nan
    unsolved = np.flatnonzero(found.status != Status.SOLVED).tolist()
    failures = [Failure(k, Status(found.status[k]), _reason(found, k, newton)) for k in unsolved]
    return found.states, found.iterations + found.chord_steps, failures


def _iterate(step: ImplicitStep, start: Floats, newton: Newton) -> _SodeIterates:
    """Iterate from `start` until each path is solved or has failed."""
    iterates = _SodeIterates(step, start, newton.tolerance)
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
        iterates.record_correction(paths, direction)
        stalled = paths[~iterates.search(paths, direction, iteration < _FREE_ITERATIONS)]
        iterates.iterations[paths] += 1
        stalled = iterates.accept_bracketed(stalled) if len(stalled) else stalled
        if step.system.equation.b is None:
            # The rounding error of a Python function is known only when the residual stops falling.
            sizes = newton.tolerance * abs(iterates.states[:, stalled])
            iterates.noise[:, stalled] += sizes + ROUND_OFF * step.step_size
        iterates.judge(paths, precise=True)
        iterates.status[stalled[iterates.status[stalled] == Status.GOING]] = Status.STALLED
    iterates.status[iterates.going] = Status.OUT_OF_ITERATIONS
    return iterates


def _reason(iterates: _SodeIterates, path: int, newton: Newton) -> str:
    """The explanation for the user of why a path has no root."""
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
