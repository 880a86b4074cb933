"""The equations F(y) = y − a b(t, y) − known = 0 of many paths, in NumPy."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fespde.expressions.coefficient import Context
from fespde.runtime.arrays import Bools, Floats, Ints
from fespde.sode.system import SodeSystem
from fespde.stepping.roots import is_positive
from fespde.stepping.stopping import ROUND_OFF, UNDERFLOW

_MOST_MATRIX_ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class ImplicitStep:
    """States have the shape (n, paths)."""

    system: SodeSystem
    step_size: float
    context: Context
    known: Floats
    held: Bools
    """The components that count as solved, since their root is within round-off."""
    chord: Floats | None = None
    """(I − aJ)⁻¹ at one fixed state, to try before a Jacobian is formed for each path."""
    sides: Floats | None = None
    """The signs that the drift's denominators must keep."""

    def of(self, paths: Ints) -> "ImplicitStep":
        sides = None if self.sides is None else self.sides[:, paths]
        known, held = self.known[:, paths], self.held[:, paths]
        return replace(
            self, context=self.context.of_paths(paths), known=known, held=held, sides=sides
        )

    def on_the_side_of(self, states: Floats) -> "ImplicitStep":
        """With no root beyond a pole of the drift."""
        denominators = self.system.denominators
        sides = np.sign(denominators(states, self.context)) if denominators.parts else None
        return replace(self, sides=sides)

    def residual(self, states: Floats) -> tuple[Floats, Floats]:
        """F, which is infinite where the drift is undefined, and its rounding error."""
        alive, drift = np.isfinite(states).all(axis=0), np.full_like(states, np.nan)
        if alive.any():
            context = self.context.of_paths(alive)
            drift[:, alive] = self.system.equation.drift_map(states[:, alive], context)
        scale = self.system.scales(states, self.context) if self.system.scales.parts else abs(drift)
        residual = states - self.known - self.step_size * drift
        noise = ROUND_OFF * (abs(states) + abs(self.known) + self.step_size * scale) + UNDERFLOW
        if self.sides is not None:
            residual[
                :, (self.system.denominators(states, self.context) * self.sides < 0).any(0)
            ] = np.inf
        residual = np.where(np.isfinite(residual), residual * ~self.held, np.inf)
        return residual, np.where(np.isfinite(noise), noise, 0)

    def correction(self, states: Floats, residual: Floats) -> tuple[Floats, Bools]:
        """Newton's, and whether its matrix is positive. Where there is none, −F."""
        size, paths = states.shape
        result, positive = np.empty_like(states), np.empty(paths, bool)
        chunk = max(1, _MOST_MATRIX_ENTRIES // size**2)
        for part in (slice(first, first + chunk) for first in range(0, paths, chunk)):
            gaps = np.minimum(abs(residual[:, part]), 1)
            floor = np.where((gaps > 0) | (states[:, part] != 0), gaps, gaps.max(axis=0))
            jacobian = self.system.jacobian(states[:, part], self.context.of_paths(part), floor)
            matrices = np.eye(size) - self.step_size * np.where(np.isfinite(jacobian), jacobian, 0)
            held = self.held[:, part].T[:, :, None]
            matrices = np.where(held, np.eye(size), matrices)
            positive[part] = is_positive(matrices)
            matrices[~positive[part]] = np.eye(size)
            result[:, part] = -_solve(matrices, residual[:, part].T).T
        usable = np.isfinite(result).all(axis=0) & result.any(axis=0)
        return np.where(usable, result, -residual), positive


def _solve(matrices: Floats, vectors: Floats) -> Floats:
    if matrices.shape[1] == 1:
        return vectors / matrices[:, 0]
    with suppress(np.linalg.LinAlgError):
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    matrices[np.linalg.slogdet(matrices).sign == 0] = np.eye(matrices.shape[1])
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]
