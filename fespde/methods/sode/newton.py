"""Safeguarded Newton for F(y) = y − τ b(t, y) − r = 0, on many paths at once.

When τL_b < 1, F is strongly monotone: its Jacobian has a bounded inverse and its norm grows
without bound, so Newton's method with a line search on that norm converges from anywhere.
"""

from dataclasses import dataclass, replace

import numpy as np

from fespde.arrays import Bools, Floats, Ints
from fespde.errors import StepFailure
from fespde.methods.sode.system import System
from fespde.solvers.newton_rule import ROUND_OFF
from fespde.solvers.stepping import Newton

UNDERFLOW = float(np.finfo(float).tiny)
_MOST_HALVINGS = 1100
_PATIENCE = 10
_MOST_MATRIX_ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class ImplicitStep:
    """One step's equations. States have shape (n, paths), and norms are maximum norms."""

    system: System
    step_size: float
    time: float
    """At the end of the step."""
    known: Floats
    """r = Y_k + σ(t_k, Y_k) ΔW_k."""
    sides: Floats | None
    """The signs that the drift's denominators must keep."""
    chord: Floats | None = None
    """(I − τJ)⁻¹ at one fixed state, to try before a Jacobian is formed for each path."""

    def of(self, paths: Ints | Bools) -> "ImplicitStep":
        sides = None if self.sides is None else self.sides[:, paths]
        return replace(self, known=self.known[:, paths], sides=sides)

    def residual(self, states: Floats) -> tuple[Floats, Floats]:
        """F, and the norm of its entries that are above round-off; infinite where F is not."""
        drift = self.system.equation.drift_map(states, self.time)
        scale = self.system.scales(states, self.time) if self.system.scales.parts else abs(drift)
        residual = states - self.known - self.step_size * drift
        noise = ROUND_OFF * (abs(states) + abs(self.known) + self.step_size * scale) + UNDERFLOW
        norm = np.where((abs(residual) < noise) & (noise < np.inf), 0, abs(residual)).max(axis=0)
        if self.sides is not None:
            norm[(self.system.denominators(states, self.time) * self.sides < 0).any(0)] = np.inf
        return residual, np.where(np.isnan(norm), np.inf, norm)

    def correction(self, states: Floats, residual: Floats) -> Floats:
        """Newton's, by LU with pivoting. Where there is none, −F, as for a constant drift."""
        size, paths = states.shape
        result = np.empty_like(states)
        chunk = max(1, _MOST_MATRIX_ENTRIES // size**2)
        for part in (slice(first, first + chunk) for first in range(0, paths, chunk)):
            floor = np.minimum(abs(residual[:, part]).max(axis=0), 1)
            jacobian = self.system.jacobian(states[:, part], self.time, floor)
            matrices = np.eye(size) - self.step_size * jacobian
            result[:, part] = -_solve(matrices, residual[:, part].T).T
        return np.where(np.isfinite(result).all(axis=0) & result.any(axis=0), result, -residual)


def _solve(matrices: Floats, vectors: Floats) -> Floats:
    if matrices.shape[1] == 1:
        return vectors / matrices[:, 0]
    try:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    except np.linalg.LinAlgError:
        matrices[np.linalg.slogdet(matrices).sign == 0] = np.eye(matrices.shape[1])
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]


class _Iterates:
    """Each path's best state so far."""

    def __init__(self, step: ImplicitStep, start: Floats) -> None:
        self.step, self.states = step, start.copy()
        self.residual, self.norm = step.residual(start)
        self.first = self.norm.copy()
        self.iterations, self.chord_steps = np.zeros((2, len(self.norm)), dtype=int)

    def solved(self, tolerance: float) -> Bools:
        return self.norm <= tolerance * np.minimum(self.first, abs(self.states).max(axis=0))

    def offer(self, paths: Ints, states: Floats, factor: Floats | float = 1.0) -> Bools:
        """Take the states whose residual is below `factor` times the present one."""
        residual, norm = self.step.of(paths).residual(states)
        better = norm < factor * self.norm[paths]
        taken = paths[better]
        self.states[:, taken], self.residual[:, taken] = states[:, better], residual[:, better]
        self.norm[taken] = norm[better]
        return better

    def search(self, paths: Ints, direction: Floats) -> Bools:
        """Move along `direction`, and return which paths found a smaller residual."""
        base, before = self.states[:, paths], self.norm[paths]
        moved = self.offer(paths, base + direction, 1 - 1e-4)
        # On e^(−y) a full step gains a factor of e and moves y by 1, however far away the root is.
        going, length = np.flatnonzero(moved & (self.norm[paths] > 0.2 * before)), 2.0
        while len(going):
            going = going[self.offer(paths[going], base[:, going] + length * direction[:, going])]
            length *= 2
        going, length = np.flatnonzero(self.norm[paths] > 0.5 * before), 0.5
        for _ in range(_MOST_HALVINGS):
            if not len(going):
                break
            states = base[:, going] + length * direction[:, going]
            better = self.offer(paths[going], states, 1 - 1e-4 * length)
            again = (better | ~moved[going]) & (states != base[:, going]).any(axis=0)
            moved[going[better]] = True
            going, length = going[again], length / 2
        return moved

    def follow_chord(self, chord: Floats, tolerance: float) -> None:
        """Newton's method with one matrix for all paths, for as long as it halves the residual."""
        going = self.norm < np.inf
        while len(paths := np.flatnonzero(going & ~self.solved(tolerance))):
            states = self.states[:, paths] - chord @ self.residual[:, paths]
            going[paths] = self.offer(paths, states, 0.5)
            self.chord_steps[paths] += 1

    def shrink(self, paths: Ints) -> None:
        """Cross orders of magnitude at once. On y³, Newton's method gains only a third a step."""
        factor = 0.5
        while len(paths) and factor:
            paths = paths[self.offer(paths, factor * self.states[:, paths])]
            factor *= factor

    def find_finite(self) -> None:
        """Where the drift overflows or is undefined at the old state, begin somewhere else."""
        for candidate in (self.step.known, 0.0, 1.0, -1.0):
            if len(paths := np.flatnonzero(self.norm == np.inf)):
                self.offer(paths, np.broadcast_to(candidate, self.states.shape)[:, paths])


def solve_step(step: ImplicitStep, start: Floats, newton: Newton) -> tuple[Floats, Ints]:
    """The new states, from the old ones, and each path's iterations. Raises StepFailure."""
    with np.errstate(all="ignore"):
        iterates, solved = _iterate(step, start, newton)
        if step.sides is not None and not solved.all():
            # A denominator may vanish without a pole, as in sin(y)/y.
            left = ~solved
            free = replace(step.of(left), sides=None)
            others, solved[left] = _iterate(free, start[:, left], newton)
            iterates.states[:, left] = others.states
    if not solved.all():
        path = int(np.argmin(solved))
        raise StepFailure(path, _reason(iterates, path, start, newton))
    return iterates.states, iterates.iterations + iterates.chord_steps


def _iterate(step: ImplicitStep, start: Floats, newton: Newton) -> tuple[_Iterates, Bools]:
    iterates = _Iterates(step, start)
    iterates.find_finite()
    if step.chord is not None:
        iterates.follow_chord(step.chord, newton.tolerance)
    stalled = iterates.norm == np.inf
    for iteration in range(newton.max_iterations):
        if not len(paths := np.flatnonzero(~iterates.solved(newton.tolerance) & ~stalled)):
            break
        if iteration >= _PATIENCE:
            iterates.shrink(paths)
        direction = step.correction(iterates.states[:, paths], iterates.residual[:, paths])
        stalled[paths] = ~iterates.search(paths, direction)
        iterates.iterations[paths] += 1
    # The rounding error of a Python function is known only when the residual stops falling.
    size = abs(iterates.states).max(axis=0)
    negligible = iterates.norm <= newton.tolerance * size + ROUND_OFF * step.step_size
    return iterates, iterates.solved(newton.tolerance) | (stalled & negligible)


def _reason(iterates: _Iterates, path: int, start: Floats, newton: Newton) -> str:
    state = np.array2string(start[:, path], precision=6, threshold=6, separator=", ")
    norm, iterations = iterates.norm[path], iterates.iterations[path]
    if not np.isfinite(iterates.step.known[:, path]).all():
        return (
            f"the diffusion is not finite at the state {state}. Define it for every state, "
            "as in sqrt(max(x, 0)) for sqrt(x)."
        )
    if norm == np.inf:
        return f"the drift is not finite at the state {state}. Define it for every state and time."
    if iterations == newton.max_iterations:
        return (
            f"Newton's method reached max_iterations = {iterations} with the residual {norm:.3g}, "
            f"from the state {state}. Raise max_iterations, or use more steps."
        )
    given = iterates.step.system.equation.jacobian is not None
    return (
        f"Newton's method stalled at the residual {norm:.3g}, from the state {state}, so the step "
        f"may have no solution. {'Check the jacobian, use' if given else 'Use'} more steps, or "
        "smooth the drift if it jumps."
    )
