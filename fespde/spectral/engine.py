"""The spectral engine, and an estimate of the memory that it will take."""

import math
from collections.abc import Sequence

import numpy as np

from fespde.discretisation.motions import acting
from fespde.equations.fields import FieldEquation
from fespde.equations.terms import Term
from fespde.expressions.coefficient import Context
from fespde.mesh.box import Box
from fespde.noise.covariance import NoiseBasis
from fespde.noise.laplacian import LaplacianNoise
from fespde.noise.spectrum import SpectrumNoise
from fespde.runtime.arrays import Floats
from fespde.runtime.foreign import JsonObject
from fespde.spectral.grid import Span
from fespde.spectral.integrands import degree
from fespde.spectral.newton import SpectralSolver, kernels
from fespde.spectral.terms import SpectralDrift, noise_loads
from fespde.spectral.transforms import MOST_DENSE_MODES
from fespde.stepping.engine import (
    BoundedCache,
    Engine,
    EngineSettings,
    Load,
    Semidiscrete,
    Solver,
)
from fespde.stepping.parts import FLUXES, Part
from fespde.stepping.roots import LocalGrowth

_GRID_ARRAYS, _COEFFICIENT_ARRAYS = 6, 20

_POINTS_PER_BATCH = 2**17


def paths_per_batch(points: int, dimension: int) -> int:
    """Enough paths to hide Python's overhead, and few enough for the grids to stay in cache."""
    # In 1D a transform fills a vector's lanes only with several paths.
    return min(max(_POINTS_PER_BATCH // points, 8 if dimension == 1 else 1), 1024)


class SpectralEngine(Engine):
    """The engine on states of shape (paths, fields, modes).

    The basis is orthonormal, so the mass matrix is the identity.
    """

    def __init__(
        self,
        system: Semidiscrete,
        settings: EngineSettings,
        span: Span,
        bases: Sequence[NoiseBasis],
        initial: Floats,
    ) -> None:
        super().__init__(system, settings)
        self._span, symbols = span, system.equation.symbols
        self._masses = np.array([not each.auxiliary for each in system.fields], float)
        self._sizes = np.linalg.norm(self.state(initial)[0], axis=1)
        self._loads = noise_loads(span, system.terms.noise, symbols, bases, settings.t_end)
        self._bases = acting(bases, settings.modes)
        self._drifts = BoundedCache[Part, SpectralDrift]()
        self._growths: dict[Part, LocalGrowth] = {}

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

    def compile_drift(self, part: Part) -> Load:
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
        drift, newton = self._drift(part), self.settings.newton
        low_rank = self.low_rank_jacobian(part)
        return SpectralSolver(drift, low_rank, self._masses, self._sizes, paths, newton)

    def may_be_wrong(
        self, part: Part, root: Floats, paths: int, a: float, context: Context
    ) -> bool:
        grid = self._drift(part).grid
        if part not in self._growths:
            self._growths[part] = LocalGrowth(self._terms(part), self.system.fields, grid.points())

        def nodal() -> Floats:
            return grid.values(root.reshape(-1, root.shape[2])).reshape(*root.shape[:2], -1)

        return self.grows_fast(self._growths[part], a, context, nodal)

    def diagonal_flux_rates(self) -> Floats | None:
        symbols = self.system.equation.symbols
        drift = SpectralDrift(self._span, self._terms(FLUXES), symbols, 1.0, self._bases)
        rates = np.einsum("ffm->fm", drift.diagonal)
        uncoupled = np.count_nonzero(rates) == np.count_nonzero(drift.diagonal)
        return rates if drift.is_diagonal and uncoupled else None

    def describe(self) -> JsonObject:
        return {"engine": "spectral", "quadrature_points": list(self._grid_shape)}

    @property
    def _grid_shape(self) -> tuple[int, ...]:
        """The shape of the largest grid that a part of the drift uses so far."""
        shapes = (each.grid.shape for each in self._drifts.values())
        return max(shapes, key=math.prod, default=self._span.shape)

    def _drift(self, part: Part) -> SpectralDrift:
        return self._drifts.made(part, self._new_drift)

    def _new_drift(self, part: Part) -> SpectralDrift:
        symbols, t_end = self.system.equation.symbols, self.settings.t_end
        return SpectralDrift(self._span, self._terms(part), symbols, t_end, self._bases)

    def _terms(self, part: Part) -> list[Term]:
        return part.of(self.system.terms.drift, self.system.fields)


def working_bytes(equation: FieldEquation, nodes: Box, shape: tuple[int, ...]) -> float:
    """An estimate of the bytes for the nodes, the transforms, the noise and one batch.

    It builds none of them, so that a run that is too large can be refused first.
    """
    processes = equation.noises(len(shape))
    modes = sum(each.modes or math.prod(shape) for each in processes)
    lengths = [high - low for low, high in nodes.bounds]
    # Weyl's law bounds the half waves per unit length among the noise's modes.
    density = 1.3 * (modes / math.prod(lengths)) ** (1 / len(shape))
    terms, fields = equation.terms(len(shape)), equation.symbols
    factors = 1 + max([1, *(degree(e.integrand, fields) for e in (*terms.drift, *terms.noise))])
    arrays = _COEFFICIENT_ARRAYS * (1 if equation.is_semilinear else 4)
    lines = [
        0.8 * (factors * count + min(density * length, modes)) + 48 // len(shape)
        for count, length in zip(shape, lengths, strict=True)
    ]
    points = math.prod(lines)
    paths = paths_per_batch(math.ceil(points), len(shape))
    batch = paths * len(fields) * (_GRID_ARRAYS * points + arrays * (math.prod(shape) + modes))
    matrices = 4 * max(lines) * max(count * (count <= MOST_DENSE_MODES) for count in shape)
    table = points * sum(
        e.modes for e in processes if not isinstance(e.covariance, LaplacianNoise | SpectrumNoise)
    )
    geometry = nodes.cell_count * (len(shape) + 1) + nodes.node_count * (len(shape) + 2 * paths)
    basis = sum(each.covariance.basis_bytes for each in processes if not each.white)
    return 8 * (batch + matrices + table + geometry) + basis
