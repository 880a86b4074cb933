"""The basis of a `LaplacianNoise` from eigenpairs computed on a mesh."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fespde.mesh.transfer import interpolation_matrix
from fespde.mesh.triangulation import Triangulation
from fespde.noise.basis import COMPUTED
from fespde.noise.laplacian import LaplacianNoise
from fespde.runtime.arrays import Floats, Ints

FIXED = "dirichlet"
"""The part of an eigenproblem's mesh on which the eigenfunctions vanish."""

_UNIT_BALLS = (1, 2, math.pi, 4 * math.pi / 3)


@dataclass(frozen=True, eq=False)
class MeshModes:
    """P1 eigenfunctions, which any other mesh of the domain can evaluate."""

    noise: LaplacianNoise
    mesh: Triangulation
    laplacian: Floats
    """μ_k, up to one beyond the last mode and at least to the first that is not exactly zero."""
    values: Floats
    """Shape (nodes, modes)."""
    accuracy = COMPUTED

    @cached_property
    def eigenvalues(self) -> Floats:
        return self.noise.variances(
            self.laplacian[: self.noise.modes], self._first_positive, self.laplacian[0] == 0
        )

    @property
    def wavenumber(self) -> float:
        return math.sqrt(self.laplacian[self.noise.modes - 1])

    @cached_property
    def dropped_trace(self) -> float:
        from scipy.special import hyp2f1

        decay = self.noise.decay
        if decay <= self.mesh.dimension / 2:
            return 1.0
        # ∫ λ dN beyond the last mode, with N from Weyl's law. On a thin domain that law is far
        # off, so it is stretched to meet the computed eigenvalues, which are up to 20% too large.
        count, modes = weyl_count(self.mesh), self.noise.modes
        start = weyl_wavenumber(self.mesh, modes)
        last, following = self.laplacian[modes - 1 : modes + 1]
        ratio = min(max(start**2, last / 1.2), following or math.inf) / self._first_positive
        shift = float(self.laplacian[0] == 0)
        tail = 0.0
        for power, coefficient in list(enumerate(count.coef.tolist()))[1:]:
            excess = decay - power / 2
            correction = hyp2f1(decay, 1, excess + 1, shift / (shift + ratio))
            tail += coefficient * start**power * power / (2 * excess) * correction
        tail *= (shift + ratio) ** -decay
        return float(tail / (tail + self.eigenvalues.sum()))

    def evaluate(self, points: Floats) -> Floats:
        return interpolation_matrix(self.mesh, points) @ self.values

    @property
    def _first_positive(self) -> float:
        return float(self.laplacian[self.laplacian > 0][0])


def weyl_count(mesh: Triangulation) -> np.polynomial.Polynomial:
    """About how many eigenvalues lie below κ², as a polynomial in κ: Weyl's two terms."""
    d = mesh.dimension

    def measure(facets: Ints) -> float:
        return len(facets) if d == 1 else Triangulation(mesh.points, facets).measures.sum()

    free_less_fixed = measure(mesh.boundary_facets) - 2 * measure(mesh.parts[FIXED])
    surface = _UNIT_BALLS[d - 1] / (2 * math.pi) ** (d - 1) * free_less_fixed / 4
    volume = _UNIT_BALLS[d] / (2 * math.pi) ** d * mesh.measures.sum()
    return np.polynomial.Polynomial([*[0] * (d - 1), surface, volume])


def weyl_wavenumber(mesh: Triangulation, modes: int) -> float:
    """The κ at which that count reaches `modes`."""
    size = mesh.measures.sum() ** (1 / mesh.dimension)
    scaled = weyl_count(mesh)(np.polynomial.Polynomial([0, 1 / size]))
    return float((scaled - modes).roots().real.max() / size)
