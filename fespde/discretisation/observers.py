"""What the observables and norms of all methods share."""

from collections.abc import Callable

import numpy as np

from fespde.equations.fields import FieldEquation
from fespde.expressions.coefficient import Context
from fespde.runtime.arrays import Floats
from fespde.stepping.engine import Observer


def of_finite_paths(observe: Observer) -> Observer:
    """NaN for a path that blew up, which a bounded observable such as u > 0 would pass off."""

    def guarded(dofs: Floats, context: Context) -> Floats:
        alive = np.isfinite(dofs).all(axis=1)
        if alive.all():
            return np.array(observe(dofs, context), float)
        values = np.full(len(alive), np.nan)
        if alive.any():
            values[alive] = observe(dofs[alive], context.of_paths(alive))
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
