"""Brownian motions that are a function of the seed, the path's number, the mode and the time.

docs/brownian.md gives the construction, which is a stored format: no release may change its
numbers. Any stretch of any path can be made without the rest. Everything here is rank-local.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np

from fespde.runtime import philox
from fespde.runtime.arrays import Floats, Ints, PathNumbers
from fespde.runtime.library import Library, aligned_zeros, compile_library

MAX_SEED = 2**64 - 1
MAX_PATHS = 2**32
_CHUNK_NUMBERS, _MOST_NUMBERS = 2**20, 2**24
"""The usual and the largest number of increments that are made ahead of their steps."""
_GROUP = 32
"""The most motions that the kernels write at once. Every output has room for a whole last group."""


@dataclass(frozen=True)
class BrownianPaths:
    """Independent Brownian motions β_k, with their increments between the multiples of a step.

    With step_size = a·2^e and a in [1, 2), β(t) = √a B(t/a), where B is built from dyadic bridges.
    So all step sizes that differ by a power of two see the same motions.
    """

    seed: int
    modes: int
    step_size: float
    only: Ints | None = field(default=None, kw_only=True, compare=False)
    """The numbers of the modes that `stream` draws, or None for all."""

    def stream(self, paths: PathNumbers, first: int = 0, ratio: int = 1) -> Iterator[Floats]:
        """Yield Δβ over each run of `ratio` steps, from run number `first` on, without end.

        An array has shape (modes, paths), and is valid until the next one is asked for.
        """
        doublings = (ratio & -ratio).bit_length() - 1
        terms = ratio >> doublings
        return summed(self._dyadic(paths, first * terms, self._exponent + doublings), terms)

    def at(self, paths: PathNumbers, time: float) -> Floats:
        """Return β at any time, between steps too, with shape (modes, paths)."""
        motions = self.modes * len(paths)
        out = np.empty(motions + _GROUP)
        which = (self.seed, np.ascontiguousarray(paths, np.int64), len(paths), self.modes)
        _kernels().call("values", *which, time / self._unit, math.sqrt(self._unit), out)
        return out[:motions].reshape(self.modes, len(paths))

    def first_after(self, steps: int, step_size: float) -> int:
        """Return the number of the first increment that is independent of so many other steps."""
        exponent = BrownianPaths(self.seed, self.modes, step_size)._exponent
        return math.ceil(math.ldexp(steps, exponent - self._exponent))

    @property
    def _exponent(self) -> int:
        """The e in step_size = a·2^e."""
        # The margin keeps a step one rounding error short of a power of two with that power.
        return math.frexp(self.step_size * (1 + 1e-14))[1] - 1

    @property
    def _unit(self) -> float:
        """The a in step_size = a·2^e."""
        return math.ldexp(self.step_size, -self._exponent)

    def _dyadic(self, paths: PathNumbers, first: int, scale: int) -> Iterator[Floats]:
        """Yield Δβ over B's intervals of length 2^scale, from number `first` on."""
        modes = self.modes if self.only is None else len(self.only)
        numbers = None if self.only is None else np.pad(self.only.astype(np.int64), (0, _GROUP))
        motions = modes * len(paths)
        # A chunk shares one descent from the root. Its rows are an odd number of cache lines
        # long, or they would all fall in one cache set.
        steps = 2 ** min(8, max(4, (_CHUNK_NUMBERS // max(motions, 1)).bit_length() - 1))
        steps = max(steps, 32 * (32 * motions <= _MOST_NUMBERS))
        stride = _GROUP * -(-motions // _GROUP) + 8
        chunk = aligned_zeros((steps, stride))
        rows = [row[:motions].reshape(modes, len(paths)) for row in chunk]
        which = (self.seed, np.array(paths, np.int64), len(paths), modes, scale)
        kernels, factor = _kernels(), math.sqrt(self._unit)
        while True:
            # Chunks grow with the steps taken, so that a short run makes few unused numbers.
            count = min(steps - first % steps, max(first, 4))
            kernels.call("increments", *which, first, count, factor, chunk, stride, numbers)
            yield from rows[:count]
            first += count


def summed(increments: Iterator[Floats], terms: int) -> Iterator[Floats]:
    """Yield the sum of each run of so many increments, from a stream without end."""

    def sums() -> Iterator[Floats]:
        while True:
            total = next(increments).copy()
            for _ in range(terms - 1):
                total += next(increments)
            yield total

    return increments if terms == 1 else sums()


@cache
def _kernels() -> Library:
    return compile_library(philox.HEADER, Path(__file__).with_suffix(".c"))
