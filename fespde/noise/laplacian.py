"""Noise that is diagonal in the Laplacian's eigenfunctions."""

from dataclasses import dataclass
from typing import Any

from fespde.errors import InputError
from fespde.noise.basis import NoiseBasis
from fespde.noise.covariance import Covariance, Domain
from fespde.runtime.arrays import Floats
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
        """λ_k for the Laplacian's eigenvalues μ_k."""
        return (has_zero + laplacian / first_positive) ** -self.decay

    def describe(self) -> dict[str, Any]:
        return {"kind": "laplacian", "modes": self.modes, "decay": self.decay}
