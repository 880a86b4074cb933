"""A time together with the values that differ from path to path.

Those are the random parameters and the drift's integrals. Whatever passes a time on passes them.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import sympy

from fespde.expressions.coefficient import Coefficient, varying_in
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.symbols import t
from fespde.runtime.arrays import Floats

type PathValues = Mapping[sympy.Symbol, Floats]
"""Each of shape (paths,)."""

_NONE = np.zeros((0, 1))


class Instant(float):
    """It equals no other time, so that an engine keeps nothing from the last evaluation."""

    values: PathValues

    def __new__(cls, time: float, values: PathValues) -> Self:
        instant = super().__new__(cls, time)
        instant.values = values
        return instant

    def __eq__(self, other: object) -> bool:
        return self is other

    def __ne__(self, other: object) -> bool:
        return self is not other

    __hash__ = float.__hash__


def with_values(time: float, values: PathValues) -> float:
    """With these besides those that it has. With none it stays a plain time."""
    return Instant(time, {**values_of(time), **values}) if values else time


def values_of(time: float) -> PathValues:
    return time.values if isinstance(time, Instant) else {}


def values_at(time: float, symbols: Sequence[sympy.Symbol]) -> Floats:
    """Shape (symbols, paths)."""
    return np.array([values_of(time)[each] for each in symbols]) if symbols else _NONE


def on_paths(time: float, rows: Any) -> float:
    """For a list, a mask or a slice of the paths."""
    if not isinstance(time, Instant):
        return time
    return Instant(time, {symbol: each[rows] for symbol, each in time.values.items()})


def path_values_in(expressions: Iterable[sympy.Basic]) -> tuple[sympy.Symbol, ...]:
    """In a fixed order."""
    return varying_in(*expressions)


def at_instants(
    expression: sympy.Expr, symbols: Sequence[sympy.Symbol], after_paths: int
) -> Callable[..., Floats]:
    """As `to_numpy`, of the time and then the symbols. So many axes follow that of the paths."""
    held = path_values_in([sympy.S(expression)])
    evaluate, shape = to_numpy(expression, (t, *held, *symbols)), (-1, *[1] * after_paths)
    if not held:
        return evaluate
    return lambda time, *arguments: evaluate(
        time, *(each.reshape(shape) for each in values_at(time, held)), *arguments
    )


class _DomainIntegral(Coefficient):
    by_path = changes = True

    def __new__(cls, number: int) -> Self:
        return cls._named(f"integral[{number}]")


INTEGRALS = tuple(map(_DomainIntegral, range(8)))
"""The values of a drift's integrals over the domain."""
