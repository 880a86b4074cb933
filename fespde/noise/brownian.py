"""Brownian increments: from a seed, or the user's own."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from fespde.errors import InputError
from fespde.runtime import philox
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.library import Library, aligned_zeros, compile_library

MAX_SEED = 2**64 - 1
MAX_PATHS = 2**32
_CHUNK_NUMBERS, _MOST_NUMBERS = 2**20, 2**24
_GROUP = 32  # the most motions that the kernels write at once


class Increments(Protocol):
    """Independent Brownian motions β_k on a grid of equal steps."""

    def stream(self, paths: range, first: int = 0, ratio: int = 1) -> Iterator[Floats]:
        """Δβ, shape (modes, paths), over each run of `ratio` steps, from run number `first` on.

        An array is C-contiguous and valid until the next one is asked for. Do not write to it.
        """


@dataclass(frozen=True)
class BrownianPaths:
    """Brownian motions that are a function of seed, path, mode and time.

    With step_size = a·2^e and a in [1, 2), β(t) = √a B(t/a), where B is built from dyadic bridges.
    So all step sizes that differ by a power of two see the same motions.
    """

    seed: int
    modes: int
    step_size: float
    only: Ints | None = field(default=None, kw_only=True, compare=False)
    """The modes that `stream` draws, if not all."""

    def stream(self, paths: range, first: int = 0, ratio: int = 1) -> Iterator[Floats]:
        doublings = (ratio & -ratio).bit_length() - 1
        terms = ratio >> doublings
        parts = self._dyadic(paths, first * terms, self._exponent + doublings)
        return parts if terms == 1 else _sums(parts, terms)

    def at(self, paths: range, time: float) -> Floats:
        """β(time), shape (modes, paths), at any time, on the grid or off it."""
        motions = self.modes * len(paths)
        out = np.empty(motions + _GROUP)
        where = (self.seed, paths.start, len(paths), self.modes, time / self._unit)
        _kernels().call("values", *where, math.sqrt(self._unit), out)
        return out[:motions].reshape(self.modes, len(paths))

    def first_after(self, steps: int, step_size: float) -> int:
        """The first increment that is independent of so many steps of any other size."""
        exponent = BrownianPaths(self.seed, self.modes, step_size)._exponent
        return math.ceil(math.ldexp(steps, exponent - self._exponent))

    @property
    def _exponent(self) -> int:
        # The margin keeps a step one rounding error short of a power of two with that power.
        return math.frexp(self.step_size * (1 + 1e-14))[1] - 1

    @property
    def _unit(self) -> float:
        return math.ldexp(self.step_size, -self._exponent)

    def _dyadic(self, paths: range, first: int, scale: int) -> Iterator[Floats]:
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
        which = (self.seed, paths.start, len(paths), modes, scale)
        kernels, factor = _kernels(), math.sqrt(self._unit)
        while True:
            # Chunks grow with the steps taken, so that a short run makes few unused numbers.
            count = min(steps - first % steps, max(first, 4))
            kernels.call("increments", *which, first, count, factor, chunk, stride, numbers)
            yield from rows[:count]
            first += count


@dataclass(frozen=True)
class LaterPaths(BrownianPaths):
    """The motions from increment number `first` on, for a grid that begins at `t_start`."""

    first: int
    t_start: float

    def stream(self, paths: range, first: int = 0, ratio: int = 1) -> Iterator[Floats]:
        steps = super().stream(paths, self.first + first * ratio)
        return steps if ratio == 1 else _sums(steps, ratio)

    def at(self, paths: range, time: float) -> Floats:
        return super().at(paths, time + (self.first * self.step_size - self.t_start))


@dataclass(frozen=True, eq=False)
class GivenIncrements:
    """The user's own Δβ, shape (paths, steps, modes), for the paths from `first_path` on."""

    values: Floats
    first_path: int

    @staticmethod
    def checked(values: Any, paths: range, steps: int, modes: int) -> "GivenIncrements":
        shape, key = (len(paths), steps, modes), "increments"
        advice = f"Give real numbers in an array of shape (paths, steps, modes) = {shape}."
        try:
            array = np.asarray(values).astype(float, casting="same_kind", copy=False)
        except (TypeError, ValueError):
            raise InputError(f"increments is not an array of numbers. {advice}", key) from None
        if array.shape != shape:
            raise InputError(f"increments has shape {array.shape}. {advice}", key)
        if not np.isfinite(array).all():
            place = np.argwhere(~np.isfinite(array))[0].tolist()
            raise InputError(f"increments{place} is {array[tuple(place)]}. {advice}", key)
        return GivenIncrements(array, paths.start)

    @staticmethod
    def fingerprint(values: Any) -> str:
        """A digest, for which the number of modes need not be known yet."""
        try:
            array = np.asarray(values).astype(float, "C", "same_kind", copy=False)
        except (TypeError, ValueError):
            return "not an array of numbers"
        return hashlib.sha256(array.data).hexdigest()

    def stream(self, paths: range, first: int = 0, ratio: int = 1) -> Iterator[Floats]:
        own = self.values[paths.start - self.first_path : paths.stop - self.first_path]
        for step in range(first * ratio, own.shape[1], ratio):
            yield np.ascontiguousarray(own[:, step : step + ratio].sum(axis=1).T)


def _sums(parts: Iterator[Floats], terms: int) -> Iterator[Floats]:
    while True:
        total = next(parts).copy()
        for _ in range(terms - 1):
            total += next(parts)
        yield total


@cache
def _kernels() -> Library:
    return compile_library(philox.HEADER, Path(__file__).with_suffix(".c"))
