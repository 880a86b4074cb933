"""Coefficients, which are the named data in a formula, and the context that brings their values.

A material, a random parameter, an integral in a drift, a noise's moment and a user's Function are
all coefficients. Code that evaluates a formula need not know which of these it has. It asks where
the values live, and whether they differ from path to path or change in time.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import ClassVar, Self

import numpy as np
import sympy

from fespde.expressions.evaluation import to_numpy
from fespde.expressions.symbols import TypedSymbol, t
from fespde.runtime.arrays import Bools, Floats, Ints

type Rows = list[int] | Ints | Bools | slice
"""A choice among the paths of a batch."""


class Support(Enum):
    """Where a coefficient's values live."""

    NUMBER = auto()
    """There is one value for the whole domain."""
    CELLS = auto()
    """There is one value in each cell."""
    NODES = auto()
    """There is one value at each node, and the coefficient is linear in each cell."""
    POINTS = auto()
    """There is one value at each point of a quadrature rule."""


class Coefficient(TypedSymbol):
    """A symbol whose values come from outside the formula that it stands in.

    The values of a coefficient that `varies` come with each call, in a `Context`. Those of any
    other are computed once, when the equation is discretised.
    """

    support: ClassVar[Support] = Support.NUMBER
    by_path: ClassVar[bool] = False
    """Whether its values differ from path to path."""
    changes: ClassVar[bool] = False
    """Whether its values change during a run."""
    is_indicator: ClassVar[bool] = False
    """Whether it is 1 in a region and 0 outside, where what it multiplies need not be defined."""

    @property
    def varies(self) -> bool:
        """Whether its values differ from path to path or change during a run."""
        return self.by_path or self.changes

    def typical(self, share: float) -> float:
        """A value that about this share of its values lie below.

        It stands in for the coefficient wherever one choice is made for all paths and times, such
        as that of a quadrature grid. A kind that knows nothing of its values may leave it at 1.
        """
        return 1.0


def coefficients_in(*expressions: sympy.Basic) -> tuple[Coefficient, ...]:
    """The coefficients in the expressions, in the order of their names."""
    found = {s for each in expressions for s in each.free_symbols if isinstance(s, Coefficient)}
    return tuple(sorted(found, key=lambda each: (each.name, each.identity)))


def varying_in(*expressions: sympy.Basic) -> tuple[Coefficient, ...]:
    """The coefficients in the expressions whose values a `Context` must bring."""
    return tuple(each for each in coefficients_in(*expressions) if each.varies)


type Values = Mapping[Coefficient, Floats]
"""The values of some coefficients. The first axis of each array runs over a batch's paths."""


@dataclass(frozen=True, eq=False, slots=True)
class Context:
    """What a formula needs besides the state: the time, and the coefficients that vary."""

    time: float
    values: Values = field(default_factory=dict)

    def with_values(self, values: Values) -> Self:
        """The same time, with these values added or replaced."""
        return type(self)(self.time, {**self.values, **values}) if values else self

    def same_as(self, other: "Context") -> bool:
        """Whether what was evaluated in the other context surely holds in this one too."""
        return self is other or (self.time == other.time and not (self.values or other.values))

    def of_paths(self, rows: Rows) -> Self:
        """The context of some of its paths."""
        if not self.values:
            return self
        return type(self)(self.time, {key: each[rows] for key, each in self.values.items()})

    def stacked(self, numbers: Sequence[Coefficient]) -> Floats:
        """The values of some coefficients that are numbers, with shape (coefficients, paths)."""
        return np.array([self.values[each] for each in numbers]) if numbers else np.zeros((0, 1))


def in_context(
    expression: sympy.Expr, symbols: Sequence[sympy.Symbol], axes_after_paths: int
) -> Callable[..., Floats]:
    """The expression as a NumPy function of a `Context` and of one array for each symbol.

    In those arrays, `axes_after_paths` axes follow the axis that runs over the paths.
    """
    numbers = [each for each in varying_in(sympy.S(expression)) if each not in symbols]
    evaluate = to_numpy(expression, (t, *numbers, *symbols))
    shape = (-1, *[1] * axes_after_paths)
    return lambda context, *arguments: evaluate(
        context.time, *(context.values[each].reshape(shape) for each in numbers), *arguments
    )


class Drawn(Coefficient):
    """A random parameter. Its `trials` are its values on the first paths of seed 0."""

    by_path = True
    sorts_as_plain_symbol = False

    def __new__(cls, name: str, trials: tuple[float, ...]) -> Self:
        return cls._named(name, trials)

    @property
    def trials(self) -> tuple[float, ...]:
        return self.identity

    def typical(self, share: float) -> float:
        return sorted(self.trials)[round(share * (len(self.trials) - 1))]
