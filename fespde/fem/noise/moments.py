"""The second moments of the noises as they are discretised, at the points of quadrature rules."""

from collections.abc import Sequence

import numpy as np

from fespde.discretisation.motions import acting, infinite_variance, series_moment
from fespde.equations.coefficients import Moment
from fespde.errors import InputError
from fespde.fem.noise.discrete_noise import DiscreteNoise, ProjectedNoise
from fespde.fem.noise.white_noise import CellNoise
from fespde.fem.rules import rule
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats

_ENTRIES_AT_ONCE = 2**21


class Moments:
    """A projected noise has Σ λ_k (P g_k)², which on a coarse mesh is far from Σ λ_k g_k²."""

    def __init__(
        self, noises: Sequence[DiscreteNoise], mesh: Triangulation, modes: int | None = None
    ) -> None:
        self._noises, self._mesh, self._modes = noises, mesh, modes
        self._corners: dict[DiscreteNoise, Floats] = {}

    def of_first(self, modes: int | None) -> "Moments":
        """With only so many modes of each noise, if that is given."""
        return self if modes is None else Moments(self._noises, self._mesh, modes)

    def at_points(self, moment: Moment, degree: int) -> Floats:
        """Shape (cells, points). Collective on the team."""
        mesh, noise = self._mesh.unfolded, self._noises[moment.noise]
        if isinstance(noise, CellNoise):
            raise infinite_variance()
        chosen = rule(mesh.dimension, degree)
        if mesh.dimension < mesh.ambient_dimension and any(
            e.axis is not None for e in moment.factors
        ):
            raise InputError(
                'calculus = "stratonovich" cannot be used with a derivative in the noise term on '
                "a curve or a surface, where the curvature would count. Give the Itô form.",
                "calculus",
            )
        if not isinstance(noise, ProjectedNoise):
            values = series_moment(
                acting([noise.basis], self._modes)[0], moment, chosen.points(mesh)
            )
            return values.reshape(len(mesh.cells), -1)
        first, second = (
            chosen.barycentric if each.axis is None else mesh.gradients[:, None, :, each.axis]
            for each in moment.factors
        )
        values = np.vecdot(first @ self._between_corners(noise), second)
        return np.broadcast_to(values, (len(mesh.cells), len(chosen.weights)))

    def _between_corners(self, noise: ProjectedNoise) -> Floats:
        """The covariances of ΔW at each cell's nodes, shape (cells, vertices, vertices)."""
        if noise not in self._corners:
            cells, modes = self._mesh.cells, len(noise.basis.eigenvalues)
            total, used = np.zeros((*cells.shape, cells.shape[1])), min(self._modes or modes, modes)
            most = max(_ENTRIES_AT_ONCE // (self._mesh.cell_share.total * cells.shape[1]), 8)
            for first in range(0, used, most):
                width = min(most, used - first)
                if noise.streamed:
                    values = noise.field(np.eye(modes, width, -first))[cells]
                else:
                    values = noise.matrix[:, first : first + width][cells]
                total += values @ values.swapaxes(1, 2)
            self._corners[noise] = total
        return self._corners[noise]
