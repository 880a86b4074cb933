"""The Brownian increments that drive the paths, asked for by the steps of a time grid.

They come from a seed or from the user. Everything here is rank-local.
"""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from fespde.errors import InputError
from fespde.noise.brownian import BrownianPaths, summed
from fespde.runtime.arrays import Floats, Ints, PathNumbers
from fespde.stepping.grid import TimeGrid


class Increments(Protocol):
    """Independent Brownian motions β_k on one grid, and on each grid whose times that holds."""

    def over(self, grid: TimeGrid, paths: PathNumbers, first: int = 0) -> Iterator[Floats]:
        """Yield Δβ over each step of `grid` from number `first` on, with shape (modes, paths).

        An array is C-contiguous, and valid until the next one is asked for. Do not write to it,
        and do not ask beyond the grid's end.
        """


@dataclass(frozen=True)
class SeededIncrements:
    """A seed's Brownian motions, laid on a grid."""

    motions: BrownianPaths
    grid: TimeGrid
    offset: int = 0
    """How many increments of `motions` come before the grid's first step."""

    @staticmethod
    def on(grid: TimeGrid, seed: int, modes: int) -> "SeededIncrements":
        """Return the increments of a run that starts from the equation's initial data."""
        return SeededIncrements(BrownianPaths(seed, modes, grid.common_size), grid)

    def continued(self, grid: TimeGrid, seed: int, modes: int) -> "SeededIncrements":
        """Return the increments on a grid that starts at this one's end. None is used twice."""
        before, size = self.motions.step_size, grid.common_size
        # t_end − t rounds, and a step next to a power of two must stay on its side of that.
        like = before * 2.0 ** round(math.log2(size / before))
        motions = BrownianPaths(
            seed, modes, like if math.isclose(like, size, rel_tol=1e-9) else size
        )
        offset = motions.first_after(self.offset + self.grid.steps, before)
        return SeededIncrements(motions, grid, offset)

    def of_modes(self, numbers: Ints | None) -> Self:
        """Return the same increments, of which `over` draws only these modes. None means all."""
        return replace(self, motions=replace(self.motions, only=numbers))

    def over(self, grid: TimeGrid, paths: PathNumbers, first: int = 0) -> Iterator[Floats]:
        ratio = self.grid.steps_within(grid)
        if not self.offset:
            return self.motions.stream(paths, first, ratio)
        return summed(self.motions.stream(paths, self.offset + first * ratio), ratio)

    def at(self, paths: PathNumbers, time: float) -> Floats:
        """Return β at any time, with shape (modes, paths). Only its differences have a meaning."""
        shift = self.offset * self.motions.step_size - self.grid.start
        return self.motions.at(paths, time + shift)


@dataclass(frozen=True, eq=False)
class GivenIncrements:
    """The user's own Δβ, shape (paths, steps, modes), for the paths from `first_path` on."""

    values: Floats
    first_path: int
    grid: TimeGrid

    @staticmethod
    def checked(values: object, paths: range, grid: TimeGrid, modes: int) -> "GivenIncrements":
        shape, key = (len(paths), grid.steps, modes), "increments"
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
        return GivenIncrements(array, paths.start, grid)

    @staticmethod
    def fingerprint(values: object) -> str:
        """Return a digest, for which the number of modes need not be known yet."""
        try:
            array = np.asarray(values).astype(float, "C", "same_kind", copy=False)
        except (TypeError, ValueError):
            return "not an array of numbers"
        return hashlib.sha256(array.data).hexdigest()

    def over(self, grid: TimeGrid, paths: PathNumbers, first: int = 0) -> Iterator[Floats]:
        ratio, rows = self.grid.steps_within(grid), np.asarray(paths) - self.first_path
        if rows.min() < 0 or rows.max() >= len(self.values):
            raise ValueError("no increments were given for some of these paths")
        for step in range(first * ratio, self.grid.steps, ratio):
            yield np.ascontiguousarray(self.values[rows, step : step + ratio].sum(axis=1).T)
