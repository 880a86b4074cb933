"""A time together with the values of the drift's integrals, which differ from path to path."""

from typing import Any, Self

import numpy as np

from fespde.arrays import Floats

_NONE = np.zeros((0, 1))


class Instant(float):
    """It equals no other time, so that an engine keeps nothing from the last evaluation."""

    integrals: Floats
    """Shape (integrals, paths)."""

    def __new__(cls, time: float, integrals: Floats) -> Self:
        instant = super().__new__(cls, time)
        instant.integrals = integrals
        return instant

    def __eq__(self, other: object) -> bool:
        return self is other

    def __ne__(self, other: object) -> bool:
        return self is not other

    __hash__ = float.__hash__


def integrals_at(time: float) -> Floats:
    """Shape (integrals, paths), with no rows at a plain time."""
    return time.integrals if isinstance(time, Instant) else _NONE


def on_paths(time: float, rows: Any) -> float:
    """For a list or a slice of the paths."""
    return Instant(time, time.integrals[:, rows]) if isinstance(time, Instant) else time
