"""Backward Euler and the linearly implicit schemes on the coefficients."""

import math
from typing import Any

import numpy as np
import sympy

from fespde.arrays import Floats
from fespde.methods.spectral.grid import Span
from fespde.methods.spectral.loads import Drift, NoiseLoad
from fespde.methods.spectral.newton import ImplicitStep
from fespde.solvers.stepping import Effort, Stepping

_POINTS_PER_BATCH = 2**16


def paths_per_batch(points: int, dimension: int) -> int:
    """Enough to hide Python's overhead, and few enough for the grids to stay in the cache."""
    # In 1D a transform is a matrix product only if there are several paths.
    return min(max(_POINTS_PER_BATCH // points, 8 if dimension == 1 else 1), 1024)


class SpectralStepper:
    """`decay` holds the eigenvalues of −div(ν grad) on the span."""

    def __init__(
        self, span: Span, decay: Floats, b: sympy.Expr, noise: NoiseLoad | None, stepping: Stepping
    ) -> None:
        self.stepping, self.noise = stepping, noise
        self.diagonal = 1 + stepping.step_size * decay
        implicit, explicit = stepping.split(b)
        self.drift = Drift(span, implicit + explicit, stepping.step_size, stepping.t_end)

    @property
    def batch_size(self) -> int:
        shape = self.drift.grid.shape
        return paths_per_batch(math.prod(shape), len(shape))

    def start(self, coefficients: Floats) -> "SpectralBatch":
        return SpectralBatch(self, coefficients)

    def describe(self) -> dict[str, Any]:
        return {"engine": "spectral", "quadrature_points": list(self.drift.grid.shape)}


class SpectralBatch:
    """Paths that advance together."""

    def __init__(self, stepper: SpectralStepper, coefficients: Floats) -> None:
        self.effort = Effort()
        self._stepper, self._state = stepper, np.array(coefficients, dtype=float)
        self._load: Floats | None = None
        """τ P b at the state, left over from the last step, if b does not depend on t."""

    def step(self, index: int, increments: Floats) -> None:
        stepper, state = self._stepper, self._state
        drift, stepping = stepper.drift, stepper.stepping
        start, end = stepping.time(index), stepping.time(index + 1)
        with np.errstate(all="ignore"):
            target = state + stepper.noise(state, start, increments) if stepper.noise else state
            if not stepping.scheme.implicit:
                self._state = (target + drift(state, start)) / stepper.diagonal
                self._state[~np.isfinite(self._state).all(axis=1)] = np.nan
                return
            load = drift(state, end) if self._load is None else self._load
            problem = ImplicitStep(
                drift, stepper.diagonal, stepping.newton, end, state, load, target
            )
            solved = problem.solve(self.effort)
        self._state, self._load = solved.state, solved.load if drift.autonomous else None

    def coefficients(self) -> Floats:
        return self._state.copy()
