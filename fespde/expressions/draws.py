"""A path's own random numbers, besides its Brownian motions."""

from collections.abc import Sequence

import numpy as np
import sympy

from fespde.expressions.symbols import as_draw
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.philox import path_numbers


def draws(expr: sympy.Basic) -> tuple[sympy.Symbol, ...]:
    """The `normal(k)` and `uniform(k)` in an expression, in a fixed order."""
    found = {drawn: symbol for symbol in expr.free_symbols if (drawn := as_draw(symbol))}
    return tuple(found[drawn] for drawn in sorted(found))


def sample_draws(symbols: Sequence[sympy.Symbol], seed: int, paths: Ints, first: int = 0) -> Floats:
    """The values (len(symbols), paths) on these paths, with draws numbered from `first` on."""
    values = np.empty((len(symbols), len(paths)))
    for row, symbol in zip(values, symbols, strict=True):
        drawn = as_draw(symbol)
        if drawn is None:
            raise ValueError(f"{symbol} is not a draw")
        normal, uniform = path_numbers(seed, np.asarray(paths), first + drawn[1])
        row[:] = normal if drawn[0] == "normal" else uniform
    return values


def path_generator(seed: int, path: int, stream: int = 0) -> np.random.Generator:
    """A new generator whose numbers depend on the seed, the path and the stream alone."""
    key, counter = np.array([seed, path], np.uint64), np.array([0, 0, 0, stream], np.uint64)
    return np.random.Generator(np.random.Philox(key=key, counter=counter))
