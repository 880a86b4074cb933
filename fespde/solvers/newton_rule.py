"""When a path's implicit equation counts as solved, and what to say when it is not."""

import numpy as np

from fespde.arrays import Floats

ROUND_OFF = 8 * np.finfo(float).eps
# Below this the squares in a norm underflow.
NEGLIGIBLE = 1e-140

NOT_FINITE = (
    "the residual is not finite at the start of the step. Check that the drift, the diffusion "
    "and the boundary data are defined for every value that the solution takes."
)


def residual_target(tolerance: float, first: Floats, state: Floats, rounding: Floats) -> Floats:
    """The residual norm that each path must reach.

    `first` is the residual's norm at the old state. Alone it is too lax a reference: from
    u = 10⁶ a cubic drift makes it 10¹⁸. So `state`, the size of the terms without drift and
    diffusion, caps it. `rounding` is the norm of the sums of the terms' magnitudes.
    """
    floor = ROUND_OFF * rounding + NEGLIGIBLE
    return np.maximum(tolerance * np.minimum(first, state), floor)


def unconverged(cause: str, residual: float, target: float) -> str:
    """The reason for a StepFailure, given what ended Newton's method."""
    return (
        f"{cause}, with the residual at {residual:.3g} where {target:.3g} is needed. "
        "Use more steps, or allow more with max_iterations."
    )


def out_of_iterations(limit: int) -> str:
    return f"Newton's method reached its limit of {limit} iteration{'s' * (limit != 1)}"
