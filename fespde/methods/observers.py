"""What the observables and norms of all methods share."""

from collections.abc import Callable

import numpy as np

from fespde.arrays import Floats
from fespde.equations.fields import FieldEquation

type Observer = Callable[[Floats, float], Floats]
"""From coefficients and the time to one value for each path."""


def of_finite_paths(observe: Observer) -> Observer:
    """NaN for a path that blew up, which a bounded observable such as u > 0 would pass off."""

    def guarded(coefficients: Floats, time: float) -> Floats:
        alive = np.isfinite(coefficients).all(axis=1)
        values = np.full(len(alive), np.nan)
        if alive.any():
            values[alive] = observe(coefficients[alive], time)
        return values

    return guarded


def summed_over_fields(
    distances: Callable[[Floats, Floats], Floats], equation: FieldEquation
) -> Callable[[Floats, Floats], Floats]:
    """From one field's squared distances to their sum over the fields that evolve."""
    evolving = [number for number, field in enumerate(equation.unknowns) if not field.auxiliary]

    def summed(*states: Floats) -> Floats:
        first, second = (each.reshape(len(each), len(equation.unknowns), -1) for each in states)
        return np.sum(
            [distances(first[:, number], second[:, number]) for number in evolving], axis=0
        )

    return summed
