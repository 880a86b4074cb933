"""The contract of a noise: the eigenpairs of its covariance Q on a domain.

They give the Karhunen–Loève expansion of the Q-Wiener process, W = Σ √λ_k g_k β_k.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, is_dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from fespde.errors import InputError
from fespde.expressions.description import fingerprint
from fespde.expressions.parameters import Parameters
from fespde.mesh.box import Kind
from fespde.noise.sample import Sample
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.foreign import JsonObject
from fespde.runtime.validation import positive_number, whole_number

CLOSED_FORM, COMPUTED = 1e-8, 1e-3
"""The `accuracy` of each kind of basis. A computed mode is costly, and only piecewise smooth."""


class NoiseBasis(Protocol):
    """The first eigenpairs of Q, as functions, so that every mesh and method can share them."""

    @property
    def eigenvalues(self) -> Floats:
        """The eigenvalues λ_k, shape (modes,)."""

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
        """Evaluate the g_k at points of shape (n, d). The result has shape (n, modes)."""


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
        """Evaluate these eigenfunctions at x. The result has shape (len(x), len(numbers))."""
        wavenumbers = self.wavenumbers(numbers)
        angles = np.multiply.outer(x - self.start, wavenumbers)
        if self.kind is Kind.PERIODIC:
            angles -= np.pi / 2 * ((numbers > 0) & (numbers % 2 == 0))
        waves = np.sin(angles) if self.kind is Kind.DIRICHLET else np.cos(angles)
        return waves * np.sqrt(np.where(wavenumbers > 0, 2, 1) / self.length)


class PowerLaw(Protocol):
    """Variances λ_k that fall as a power of the Laplacian's eigenvalues μ_k."""

    @property
    def modes(self) -> int:
        """How many eigenfunctions are kept."""

    @property
    def decay(self) -> float:
        """The power."""

    def variances(self, laplacian: Floats, first_positive: float, has_zero: bool) -> Floats:
        """The λ_k for these μ_k, given the least positive μ and whether 0 is one too."""


class Domain(Protocol):
    """What a method tells a noise of the place where it acts."""

    def sample(self, count: int) -> Sample:
        """A quadrature rule of about `count` points, which do not depend on the mesh."""

    def box_axes(self) -> tuple[Axis, ...] | None:
        """The axes, if this is a box whose Laplacian has modes in closed form, and else None."""

    def laplacian_modes(self, noise: PowerLaw) -> NoiseBasis:
        """The basis of a `LaplacianNoise`, under the field's boundary conditions."""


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
        """Whether it is white down to the space's resolution, and so has no number of `modes`."""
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
        """Compute the basis, which is the same for every mesh of the domain and every method.

        This is rank-local.
        """
        sample = domain.sample(4096)
        eigenvalues = self.checked_pairs(sample.points[:2])[0]
        return GivenModes.on(sample, eigenvalues, lambda points: self.checked_pairs(points)[1])

    @property
    def has_python_code(self) -> bool:
        """Whether code of the user's decides it, so that a result directory must probe that."""
        return True

    def describe(self) -> JsonObject:
        """Return data for JSON that tells this noise from others."""
        code = fingerprint(self.eigenpairs)
        return {"kind": type(self).__name__, "modes": self.modes, "code": code}

    @property
    def basis_bytes(self) -> int:
        """The memory that `basis` takes at its peak, whatever the mesh."""
        return 0

    def with_parameter(self, name: str, value: float) -> "Covariance | None":
        """Return a copy with a new value of one of its `parameters`, or None if it lacks that."""
        given = getattr(self, "parameters", None)  # a user's subclass need not have any
        if not (is_dataclass(self) and isinstance(given, Mapping) and name in given):
            return None
        sources = given.sources if isinstance(given, Parameters) else given
        return replace(self, parameters={**sources, name: value})

    def require_modes(self) -> None:
        """Raise InputError unless `modes` is a positive whole number."""
        whole_number(getattr(self, "modes", None), "modes", maximum=10**7)

    def checked_pairs(self, points: Floats) -> tuple[Floats, Floats]:
        """Call `eigenpairs`, and raise InputError if it fails or returns what cannot be right."""
        start = f"noise = {type(self).__name__}: eigenpairs"
        try:
            eigenvalues, values = (
                np.asarray(array, float) for array in self.eigenpairs(points.copy())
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
    """The basis of a series that the user gives in full, so that no mode is dropped."""

    eigenvalues: Floats
    function: Callable[[Floats], Floats]
    wavenumber: float
    dropped_trace = 0.0
    accuracy = CLOSED_FORM

    @staticmethod
    def on(
        sample: Sample, eigenvalues: Floats, function: Callable[[Floats], Floats]
    ) -> "GivenModes":
        """Make the basis, estimating its highest wavenumber at the sample's points."""
        return GivenModes(eigenvalues, function, sample.wavenumber(function))

    def evaluate(self, points: Floats) -> Floats:
        return self.function(points)


type Lengths = float | tuple[float, ...]
"""A correlation length: one for all axes, or one for each axis."""


def checked_lengths(length: object) -> Lengths:
    """Return `length` as one positive number or a tuple of them, or raise InputError."""
    if isinstance(length, np.ndarray):
        length = length.tolist()
    if not isinstance(length, list | tuple):
        return positive_number(length, "length")
    if not 1 <= len(length) <= 3:
        message = f"length has {len(length)} entries. Give one number, or one for each axis."
        raise InputError(message, "length")
    return tuple(positive_number(entry, "length") for entry in length)


def along_axes(length: Lengths, dimension: int) -> Floats:
    """Return one length for each axis. Raises InputError for a list of another size."""
    if isinstance(length, tuple) and len(length) != dimension:
        raise InputError(
            f"length = {list(length)} is for {len(length)}D, but the domain is {dimension}D. "
            "Give one number, or one for each axis.",
            "length",
        )
    return np.broadcast_to(np.array(length), dimension)


def described_lengths(length: Lengths) -> float | list[float]:
    """Return the lengths as JSON holds them."""
    return list(length) if isinstance(length, tuple) else length
