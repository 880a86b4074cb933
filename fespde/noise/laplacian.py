"""Noise that is diagonal in the Laplacian's eigenfunctions, white noise included.

On a box the eigenfunctions have a closed form. Elsewhere they are computed on a mesh.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fespde.errors import InputError
from fespde.mesh.box import Kind
from fespde.mesh.transfer import interpolation_matrix
from fespde.mesh.triangulation import Triangulation
from fespde.noise.covariance import (
    CLOSED_FORM,
    COMPUTED,
    Axis,
    Covariance,
    Domain,
    NoiseBasis,
    PowerLaw,
)
from fespde.noise.sample import Sample
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.foreign import JsonObject
from fespde.runtime.validation import finite_number, whole_number


@dataclass(frozen=True)
class LaplacianNoise(Covariance):
    """The Laplacian's first `modes` eigenfunctions, under the equation's boundary conditions.

    With its eigenvalues μ_k, λ_k = (μ_k/μ₁)^(−decay), or (1 + μ_k/μ₂)^(−decay) where μ₁ = 0.

    Args:
        modes: How many eigenfunctions are kept.
        decay: A larger one makes the noise smoother. The full series is of trace class above d/2.

    Raises:
        InputError: For `modes` that is not a positive whole number, or a negative `decay`.
    """

    modes: int
    decay: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "modes", whole_number(self.modes, "modes", maximum=10**7))
        object.__setattr__(self, "decay", finite_number(self.decay, "decay"))
        if self.decay < 0:
            raise InputError(
                f"decay = {self.decay:g} would make λ_k grow. Give 0 or more: the noise is of "
                "trace class when decay is above half the dimension.",
                "decay",
            )

    def basis(self, domain: Domain) -> NoiseBasis:
        return domain.laplacian_modes(self)

    def variances(self, laplacian: Floats, first_positive: float, has_zero: bool) -> Floats:
        """The λ_k for these μ_k, given the least positive μ and whether 0 is one too."""
        return (has_zero + laplacian / first_positive) ** -self.decay

    @property
    def has_python_code(self) -> bool:
        return False

    def describe(self) -> JsonObject:
        return {"kind": "laplacian", "modes": self.modes, "decay": self.decay}


@dataclass(frozen=True)
class WhiteNoise(LaplacianNoise):
    """The noise with every λ_k = 1.

    Args:
        modes: So many of the Laplacian's eigenfunctions. Without it, the noise is white down to the
            space's own resolution, and a seed's path belongs to that mesh or those sines.

    Raises:
        InputError: For `modes` that is not a positive whole number.
    """

    modes: int | None = None  # type: ignore[assignment]  # see `follows_the_space`
    decay: float = field(default=0.0, init=False, repr=False)

    def __post_init__(self) -> None:
        self.require_modes()

    @property
    def follows_the_space(self) -> bool:
        return self.modes is None

    def require_modes(self) -> None:
        if self.modes is not None:
            object.__setattr__(self, "modes", whole_number(self.modes, "modes", maximum=10**7))

    def describe(self) -> JsonObject:
        return {"kind": "white", "modes": self.modes}


@dataclass(frozen=True, eq=False)
class BoxModes:
    """The basis of a `LaplacianNoise` on a box: products of the axes' eigenfunctions."""

    noise: PowerLaw
    axes: tuple[Axis, ...]
    accuracy = CLOSED_FORM

    @staticmethod
    def on(noise: PowerLaw, bounds: Floats, kind: Kind) -> "BoxModes":
        """Make the basis on a box that has one kind of condition on all its sides."""
        return BoxModes(noise, tuple(Axis(low, high - low, kind) for low, high in bounds))

    @cached_property
    def numbers(self) -> Ints:
        """The number of each mode's eigenfunction on each axis, shape (modes, d)."""
        return self._lowest(self.noise.modes)

    @cached_property
    def eigenvalues(self) -> Floats:
        return self._covariance(self._laplacian(self.numbers))

    @cached_property
    def wavenumber(self) -> float:
        return math.sqrt(self._laplacian(self.numbers).max())

    @cached_property
    def dropped_trace(self) -> float | None:
        dimension = len(self.axes)
        if self.noise.decay <= dimension / 2:
            return 1.0
        # Sum far beyond the truncation, then follow Weyl's law: μ_k grows like k^(2/d).
        count = max(4 * self.noise.modes, 20_000)
        terms = self._covariance(self._laplacian(self._lowest(count)))
        tail = terms[-1] * (count / (2 * self.noise.decay / dimension - 1) - 0.5)
        return float((terms[self.noise.modes :].sum() + tail) / (terms.sum() + tail))

    def evaluate(self, points: Floats) -> Floats:
        values = np.ones((len(points), self.noise.modes))
        for axis, numbers, x in zip(self.axes, self.numbers.T, points.T, strict=False):
            values *= axis.evaluate(np.arange(numbers.max() + 1), x)[:, numbers]
        return values

    def _laplacian(self, numbers: Ints) -> Floats:
        """The Laplacian's eigenvalues μ for the modes with these numbers."""
        return np.sum([axis.wavenumbers(numbers[:, i]) ** 2 for i, axis in enumerate(self.axes)], 0)

    def _covariance(self, laplacian: Floats) -> Floats:
        """The noise's eigenvalues λ for the Laplacian's eigenvalues μ."""
        first, second = self._laplacian(self._lowest(2))
        return self.noise.variances(laplacian, first or second, has_zero=first == 0)

    def _lowest(self, count: int) -> Ints:
        """The first `count` modes by rising eigenvalue; (1, 2) comes before (2, 1)."""
        lengths = np.array([axis.length for axis in self.axes])
        ground = self._laplacian(np.zeros((1, len(lengths)), int))[0]
        reach = np.pi / lengths.max()
        while True:  # until the ball of this reach above the ground state holds enough modes
            sizes = (reach * lengths / np.pi).astype(int) + 3
            numbers = np.indices(tuple(sizes)).reshape(len(sizes), -1).T
            laplacian = self._laplacian(numbers)
            if np.count_nonzero(laplacian - ground <= reach**2) >= count:
                break
            reach *= 1.5
        order = np.argsort(laplacian)
        # Eigenvalues that differ by round-off alone are ties, and go by their numbers.
        tier = np.cumsum(np.diff(laplacian[order], prepend=0) > 1e-12 * laplacian[order])
        return numbers[order[np.lexsort((order, tier))][:count]]


@dataclass(frozen=True, eq=False)
class BoxDomain:
    """A box with one kind of condition on all sides, as the `Domain` of a noise.

    It gives every mesh and every method the same basis.
    """

    bounds: Floats
    kind: Kind

    def sample(self, count: int) -> Sample:
        return Sample.of_box(self.bounds, count)

    def box_axes(self) -> tuple[Axis, ...]:
        return tuple(Axis(low, high - low, self.kind) for low, high in self.bounds)

    def laplacian_modes(self, noise: PowerLaw) -> BoxModes:
        return BoxModes(noise, self.box_axes())


FIXED = "dirichlet"
"""The name of the part of an eigenproblem's mesh on which the eigenfunctions vanish."""

_UNIT_BALLS = (1, 2, math.pi, 4 * math.pi / 3)


@dataclass(frozen=True, eq=False)
class MeshModes:
    """The basis of a `LaplacianNoise` as P1 functions, which any other mesh can evaluate."""

    noise: PowerLaw
    mesh: Triangulation
    laplacian: Floats
    """The Laplacian's eigenvalues μ_k, up to one beyond the last mode.

    They go at least as far as the first that is not exactly zero.
    """
    values: Floats
    """The eigenfunctions at the nodes, shape (nodes, modes)."""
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
    """The wavenumber κ at which `weyl_count` reaches `modes`."""
    size = mesh.measures.sum() ** (1 / mesh.dimension)
    scaled = weyl_count(mesh)(np.polynomial.Polynomial([0, 1 / size]))
    return float((scaled - modes).roots().real.max() / size)
