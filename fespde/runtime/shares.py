"""Which of a mesh's nodes, or of its cells, each rank of a team has."""

from dataclasses import dataclass, field

import numpy as np

from fespde.runtime.arrays import Bools, Ints
from fespde.runtime.mapped import Slab, mapped, release
from fespde.runtime.ranks import Ranks


@dataclass(frozen=True, eq=False)
class Share:
    """All of `total` things, on a rank that works alone.

    An array's `axis` runs over the things, or over them for one field after another.
    """

    total: int
    team: Ranks = field(default=Ranks(), kw_only=True)

    def own(self, array: np.ndarray) -> np.ndarray:
        """The rows, one for each thing that this rank has, of those that it owns."""
        return array

    def of(self, whole: np.ndarray, axis: int = -1) -> np.ndarray:
        """Rank-local. This rank's share of an array over all things."""
        return whole

    def whole(
        self, own: np.ndarray, axis: int = -1, ranks: Ranks | None = None, everywhere: bool = True
    ) -> np.ndarray:
        """The inverse of `of`, as a `mapped` array.

        Collective on `ranks`, by default the team. If they are several teams, the first counts.
        """
        return own

    def gathered(self, own: np.ndarray) -> np.ndarray:
        """Collective. As `whole`, but in each rank's memory, which is quicker."""
        return own

    def renumbered(self, numbers: Ints) -> Ints:
        """From this rank's numbers of things to those among all."""
        return numbers


@dataclass(frozen=True, eq=False)
class SplitShare(Share):
    """Each thing has one owner in the team. Other ranks may have copies of it, called ghosts."""

    numbers: Ints
    """Of this rank's things among all, in rising order."""
    owned: Bools

    def own(self, array: np.ndarray) -> np.ndarray:
        return array[self.owned]

    def of(self, whole: np.ndarray, axis: int = -1) -> np.ndarray:
        rows, shape = _by_rows(whole, axis, self.total, len(self.numbers))
        found = np.empty((len(rows), len(self.numbers), rows.shape[2]), whole.dtype)
        for row, out in zip(rows, found, strict=True):
            row.take(self.numbers, axis=0, out=out)
            release(whole)
        return found.reshape(shape)

    def whole(
        self, own: np.ndarray, axis: int = -1, ranks: Ranks | None = None, everywhere: bool = True
    ) -> np.ndarray:
        ranks = ranks or self.team
        rows, shape = _by_rows(own, axis, len(self.numbers), self.total)

        def read(slab: Slab) -> np.ndarray | None:
            if ranks.rank >= self.team.size:
                return None
            leading, span, trailing = slab
            first, last = np.searchsorted(self.numbers, (span.start, span.stop))
            chosen = first + np.flatnonzero(self.owned[first:last])
            part = self.numbers[chosen] - span.start, rows[leading, chosen, trailing]
            if (parts := self.team.gather(part)) is None:
                return None
            found = np.empty([each.stop - each.start for each in slab], own.dtype)
            for places, values in parts:
                found[:, places] = values
            return found

        full = (len(rows), self.total, rows.shape[2])
        return mapped(ranks, full, own.dtype, read, everywhere).reshape(shape)

    def gathered(self, own: np.ndarray) -> np.ndarray:
        rows, shape = _by_rows(own, -1, len(self.numbers), self.total)
        found = np.empty((len(rows), self.total, 1), own.dtype)
        for places, values in self.team.collect((self.own(self.numbers), rows[:, self.owned])):
            found[:, places] = values
        return found.reshape(shape)

    def renumbered(self, numbers: Ints) -> Ints:
        return self.numbers[numbers]


def _by_rows(array: np.ndarray, axis: int, count: int, other: int) -> tuple[np.ndarray, list[int]]:
    """The array with its `count` things on the middle of three axes, and its shape for `other`."""
    shape, axis = list(array.shape), axis % array.ndim
    shape[axis] = shape[axis] // count * other
    return array.reshape(-1, count, int(np.prod(shape[axis + 1 :]))), shape
