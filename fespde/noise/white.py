"""Space-time white noise."""

from dataclasses import dataclass, field
from typing import Any

from fespde.noise.laplacian import LaplacianNoise
from fespde.runtime.validation import whole_number


@dataclass(frozen=True)
class WhiteNoise(LaplacianNoise):
    """The noise with every λ_k = 1.

    Args:
        modes: So many of the Laplacian's eigenfunctions. Without it, the noise is white down to the
            space's own resolution, and a seed's path belongs to that mesh or those sines.

    Raises:
        InputError: For `modes` that is not a positive whole number.
    """

    modes: Any = None
    decay: float = field(default=0.0, init=False, repr=False)

    def __post_init__(self) -> None:
        self.require_modes()

    @property
    def follows_the_space(self) -> bool:
        return self.modes is None

    def require_modes(self) -> None:
        if self.modes is not None:
            object.__setattr__(self, "modes", whole_number(self.modes, "modes", maximum=10**7))

    def describe(self) -> dict[str, Any]:
        return {"kind": "white", "modes": self.modes}
