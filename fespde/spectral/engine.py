"""An equation's terms and solves on dofs of shape (paths, fields, modes)."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fespde.discretisation.motions import acting
from fespde.equations.fields import FieldEquation
from fespde.equations.terms import Terms
from fespde.expressions.coefficient import Context
from fespde.noise.covariance import NoiseBasis
from fespde.runtime.arrays import Floats
from fespde.spectral.drift import SpectralDrift
from fespde.spectral.grid import Span
from fespde.spectral.loads import noise_loads
from fespde.spectral.newton import SpectralSolver, kernels
from fespde.stepping.engine import Solver
from fespde.stepping.parts import Part
from fespde.stepping.roots import LocalGrowth
from fespde.stepping.sound_roots import SoundRoots
from fespde.stepping.stepping import Stepping

_POINTS_PER_BATCH = 2**17


def paths_per_batch(points: int, dimension: int) -> int:
    """Enough to hide Python's overhead, and few enough for the grids to stay in the cache."""
    # In 1D a transform fills a vector's lanes only with several paths.
    return min(max(_POINTS_PER_BATCH // points, 8 if dimension == 1 else 1), 1024)


class SpectralEngine:
    """The basis is orthonormal, so the mass matrix is the identity."""

    def __init__(
        self,
        span: Span,
        equation: FieldEquation,
        terms: Terms,
        bases: Sequence[NoiseBasis],
        initial: Floats,
        stepping: Stepping,
        growth_rate: Callable[[], float],
    ) -> None:
        self._span, self._equation, self._terms = span, equation, terms
        self._stepping, self.growth_rate = stepping, growth_rate
        self._masses = np.array([not each.auxiliary for each in equation.unknowns], float)
        self._sizes = np.linalg.norm(self.state(initial)[0], axis=1)
        self._loads = noise_loads(span, terms.noise, equation.symbols, bases, stepping.grid.end)
        self._bases = acting(bases, stepping.modes)
        self._drifts: dict[Part, SpectralDrift] = {}

    @property
    def batch_size(self) -> int:
        return paths_per_batch(
            len(self._masses) * math.prod(self._grid_shape), len(self._span.axes)
        )

    def state(self, dofs: Floats) -> Floats:
        return np.array(dofs, float).reshape(len(dofs), len(self._masses), -1)

    def dofs(self, state: Floats, paths: int) -> Floats:
        return state.reshape(len(state), -1).copy()

    def mass(self, u: Floats) -> Floats:
        return u * self._masses[:, None]

    def noise(self, u: Floats, context: Context, dW: Floats) -> Floats:
        out = np.zeros_like(u)
        for field, load in self._loads:
            out[:, field] += load(u, context, dW)
        return out

    def drift(self, part: Part) -> Callable[[Floats, Context], Floats]:
        drift = self._drift(part)
        return (
            drift
            if self._masses.all()
            else lambda u, context: self._masses[:, None] * drift(u, context)
        )

    def prepare(self, part: Part, a: float) -> None:
        self._drift(part)
        kernels()

    def solver(self, part: Part, paths: int) -> Solver:
        drift, fields = self._drift(part), self._equation.unknowns
        solver = SpectralSolver(drift, self._masses, self._sizes, paths, self._stepping.newton)
        if drift.symmetric:
            return solver  # its conjugate gradients meet any negative curvature
        growth = LocalGrowth(part.of(self._terms.drift, fields), fields, drift.grid.points())

        def nodal(state: Floats) -> Floats:
            return drift.grid.values(state.reshape(-1, state.shape[2])).reshape(
                *state.shape[:2], -1
            )

        return SoundRoots(solver, self, growth, paths, nodal)

    def describe(self) -> dict[str, Any]:
        return {"engine": "spectral", "quadrature_points": list(self._grid_shape)}

    @property
    def _grid_shape(self) -> tuple[int, ...]:
        shapes = (each.grid.shape for each in self._drifts.values())
        return max(shapes, key=math.prod, default=self._span.shape)

    def _drift(self, part: Part) -> SpectralDrift:
        if part not in self._drifts:
            equation = self._equation
            terms = part.of(self._terms.drift, equation.unknowns)
            self._drifts[part] = SpectralDrift(
                self._span, terms, equation.symbols, self._stepping.grid.end, self._bases
            )
        return self._drifts[part]
