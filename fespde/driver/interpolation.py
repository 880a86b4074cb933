"""An SODE's numerical solution between grid times."""

from typing import Protocol, runtime_checkable

import numpy as np

from fespde.arrays import Floats


@runtime_checkable
class Interpolable(Protocol):
    """A discretisation whose paths are defined between grid times."""

    def noise_term(self, coefficients: Floats, time: float, increments: Floats) -> Floats:
        """σ(t, Y) ΔW for ΔW of shape (modes, paths), shaped like the coefficients."""


def interpolate(
    discretisation: Interpolable,
    start: float,
    before: Floats,
    after: Floats,
    fraction: float,
    bridge: Floats,
) -> Floats:
    """Y_t = Y_k + (t − t_k) b + σ(t_k, Y_k) (W_t − W_k), with b the drift that the step used.

    `start` is t_k, `before` and `after` are Y_k and Y_{k+1}, `fraction` is θ = (t − t_k)/τ, and
    `bridge` is W_t − W_k − θ ΔW_k, shape (modes, paths). The step's own equation gives τb, so this
    holds for every scheme, and a stiff drift does not magnify what Newton's method left.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        line = before + fraction * (after - before)
        return line + discretisation.noise_term(before, start, bridge)
