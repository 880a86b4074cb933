"""What the observables and norms of all methods share."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fespde.equations.fields import FieldEquation
from fespde.expressions.coefficient import Context, Values
from fespde.runtime.arrays import Floats, Ints

type Observer = Callable[[Floats, Context], Floats]
"""From dofs and a context to one value for each path."""


class Reading:
    """Some paths at one time. It is valid until they take a step."""

    def __init__(
        self,
        time: float,
        dofs: Callable[[], Floats],
        drawn: Values,
        lanes: tuple[Floats, Ints, int] | None = None,
    ) -> None:
        """`lanes` are the batched engine's state, each dof's place in it, and the paths."""
        self.time, self._dofs, self._lanes = time, dofs, lanes
        self._context = Context(time, drawn)
        self.values: dict[str, Floats] = {}
        """What has been measured of it, by formula."""

    @cached_property
    def dofs(self) -> Floats:
        return self._dofs()

    def of(self, observe: Observer) -> Floats:
        """An observer that can work on the engine's own state saves two copies of it."""
        if self._lanes and (in_lanes := getattr(observe, "in_lanes", None)):
            state, position, paths = self._lanes
            return in_lanes(state, position, self._context)[:paths]
        return observe(self.dofs, self._context)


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
