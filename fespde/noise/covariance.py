"""The contract of a noise: the eigenpairs of its covariance Q on a domain.

They give the Karhunen–Loève expansion of the Q-Wiener process, W = Σ √λ_k g_k β_k.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, is_dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fespde.errors import InputError
from fespde.expressions.description import fingerprint
from fespde.mesh.box import Kind
from fespde.noise.sample import Sample
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.validation import positive_number, whole_number

CLOSED_FORM, COMPUTED = 1e-8, 1e-3
"""Accuracies. A computed mode is costly to evaluate, and smooth only piece by piece."""


class NoiseBasis(Protocol):
    """The first eigenpairs of Q, as functions, so that every mesh and method can share them."""

    @property
    def eigenvalues(self) -> Floats:
        """λ_k, shape (modes,)."""

    @property
    def dropped_trace(self) -> float | None:
        """The share of Σλ_k in the modes left out: 1 if the sum diverges, None if unknown."""

    @property
    def wavenumber(self) -> float:
        """2π over the shortest wavelength in any g_k. It decides the quadrature."""

    @property
    def accuracy(self) -> float:
        """The relative error that is worth reaching in an integral of the last g_k."""

    def evaluate(self, points: Floats) -> Floats:
        """g_k at points (n, d), shape (n, modes)."""


@dataclass(frozen=True)
class Axis:
    """An interval's orthonormal eigenfunctions, numbered from 0 by rising eigenvalue.

    Dirichlet: sin πx, sin 2πx, …  Neumann: 1, cos πx, …  Periodic: 1, cos 2πx, sin 2πx, …
    """

    start: float
    length: float
    kind: Kind

    def wavenumbers(self, numbers: Ints) -> Floats:
        """The square roots of the eigenvalues."""
        half_waves = {
            Kind.DIRICHLET: numbers + 1,
            Kind.NEUMANN: numbers,
            Kind.PERIODIC: numbers + numbers % 2,
        }[self.kind]
        return half_waves.astype(np.float64) * (np.pi / self.length)

    def evaluate(self, numbers: Ints, x: Floats) -> Floats:
        """Shape (len(x), len(numbers))."""
        wavenumbers = self.wavenumbers(numbers)
        angles = np.multiply.outer(x - self.start, wavenumbers)
        if self.kind is Kind.PERIODIC:
            angles -= np.pi / 2 * ((numbers > 0) & (numbers % 2 == 0))
        waves = np.sin(angles) if self.kind is Kind.DIRICHLET else np.cos(angles)
        return waves * np.sqrt(np.where(wavenumbers > 0, 2, 1) / self.length)


class Domain(Protocol):
    """What a method tells a noise of the place where it acts."""

    def sample(self, count: int) -> Sample:
        """About so many points, which do not depend on the mesh."""

    def box_axes(self) -> tuple[Axis, ...] | None:
        """Each `Axis` of a box whose Laplacian has modes in closed form; None elsewhere."""

    def laplacian_modes(self, noise: Any) -> NoiseBasis:
        """A `LaplacianNoise`'s basis, under the field's boundary conditions."""


class Covariance:
    """The base of every noise W = Σ √λ_k g_k β_k. Your own needs `modes` and `eigenpairs`.

    It then works with every method, under MPI, and in studies::

        @dataclass(frozen=True)
        class Bridge(fs.Covariance):
            modes: int

            def eigenpairs(self, points):
                k = np.pi * np.arange(1, self.modes + 1)
                return 1 / k**2, np.sqrt(2) * np.sin(points[:, :1] * k)
    """

    modes: int
    """The number of Brownian motions."""

    @property
    def follows_the_space(self) -> bool:
        """Whether it is white down to the space's resolution, and has no `modes` of its own."""
        return False

    def eigenpairs(self, points: Floats) -> tuple[ArrayLike, ArrayLike]:
        """The terms of the series, which a subclass gives.

        Args:
            points: Places in the domain, shape (n, d).

        Returns:
            The λ_k, shape (modes,), and the g_k at the points, shape (n, modes).

        Raises:
            InputError: If a subclass has not written it.
        """
        raise InputError(
            f"noise = {type(self).__name__} has no eigenpairs. Give it a method "
            "eigenpairs(self, points) that returns the λ_k and the g_k at the points.",
            "noise",
        )

    def basis(self, domain: Domain) -> NoiseBasis:
        """The same for every mesh of the domain and every method. Rank-local."""
        sample = domain.sample(4096)
        eigenvalues = self.checked_pairs(sample.points[:2])[0]
        return GivenModes.on(sample, eigenvalues, lambda points: self.checked_pairs(points)[1])

    def describe(self) -> dict[str, Any]:
        """JSON-ready data that tells it from other noises."""
        code = fingerprint(self.eigenpairs)
        return {"kind": type(self).__name__, "modes": self.modes, "code": code}

    @property
    def basis_bytes(self) -> int:
        """The memory that `basis` takes at its peak, whatever the mesh."""
        return 0

    def with_parameter(self, name: str, value: float) -> "Covariance | None":
        """With a new value of one of its `parameters`; None if it has none of that name."""
        own: Any = self
        given = getattr(self, "parameters", None)
        if not (is_dataclass(type(self)) and isinstance(given, Mapping) and name in given):
            return None
        return replace(own, parameters={**getattr(given, "sources", given), name: value})

    def require_modes(self) -> None:
        """Raise InputError unless it says how many it has."""
        whole_number(getattr(self, "modes", None), "modes", maximum=10**7)

    def checked_pairs(self, points: Floats) -> tuple[Floats, Floats]:
        start = f"noise = {type(self).__name__}: eigenpairs"
        try:
            eigenvalues, values = (
                np.asarray(each, float) for each in self.eigenpairs(points.copy())
            )
        except InputError:
            raise
        except Exception as error:
            reason = f"raised {type(error).__name__} for points of shape {points.shape}: {error}"
            raise InputError(f"{start} {reason}", "noise") from error
        wanted = (self.modes,), (len(points), self.modes)
        if (eigenvalues.shape, values.shape) != wanted:
            found = f"the shapes {eigenvalues.shape} and {values.shape}"
            raise InputError(
                f"{start} returned {found}. Return {wanted[0]} and {wanted[1]}.", "noise"
            )
        if not (np.isfinite(values).all() and np.all((eigenvalues >= 0) & (eigenvalues < np.inf))):
            reason = (
                "returned a negative λ_k, or a value that is not finite. The λ_k are variances."
            )
            raise InputError(f"{start} {reason}", "noise")
        return eigenvalues, values


@dataclass(frozen=True, eq=False)
class GivenModes:
    """The basis of a series that is whole as it is given."""

    eigenvalues: Floats
    function: Callable[[Floats], Floats]
    wavenumber: float
    dropped_trace = 0.0
    accuracy = CLOSED_FORM

    @staticmethod
    def on(
        sample: Sample, eigenvalues: Floats, function: Callable[[Floats], Floats]
    ) -> "GivenModes":
        return GivenModes(eigenvalues, function, sample.wavenumber(function))

    def evaluate(self, points: Floats) -> Floats:
        return self.function(points)


type Lengths = float | tuple[float, ...]


def checked_lengths(length: object) -> Lengths:
    if isinstance(length, np.ndarray):
        length = length.tolist()
    if not isinstance(length, list | tuple):
        return positive_number(length, "length")
    if not 1 <= len(length) <= 3:
        message = f"length has {len(length)} entries. Give one number, or one for each axis."
        raise InputError(message, "length")
    return tuple(positive_number(each, "length") for each in length)


def along_axes(length: Lengths, dimension: int) -> Floats:
    """Shape (dimension,). Raises InputError for a list of another size."""
    if isinstance(length, tuple) and len(length) != dimension:
        raise InputError(
            f"length = {list(length)} is for {len(length)}D, but the domain is {dimension}D. "
            "Give one number, or one for each axis.",
            "length",
        )
    return np.broadcast_to(np.array(length), dimension)


def described_lengths(length: Lengths) -> float | list[float]:
    return list(length) if isinstance(length, tuple) else length
