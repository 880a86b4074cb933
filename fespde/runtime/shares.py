"""Which of a mesh's nodes, or of its cells, each rank of a team has."""

from dataclasses import dataclass, field

import numpy as np

from fespde.runtime.arrays import Bools, Ints
from fespde.runtime.mapped import Slab, mapped, release
from fespde.runtime.ranks import Ranks


@dataclass(frozen=True, eq=False)
class Share:
    """One rank's share of `total` nodes or cells. In this base class the rank has them all.

    An array's `axis` runs over those nodes or cells, or over them for one field after another.
    """

    total: int
    team: Ranks = field(default=Ranks(), kw_only=True)

    def owned_rows(self, array: np.ndarray) -> np.ndarray:
        """From one row for each node or cell that this rank has, select those that it owns."""
        return array

    def of(self, whole: np.ndarray, axis: int = -1) -> np.ndarray:
        """Cut this rank's share out of an array over the whole mesh. This is rank-local."""
        return whole

    def whole(
        self, local: np.ndarray, axis: int = -1, ranks: Ranks | None = None, everywhere: bool = True
    ) -> np.ndarray:
        """Join the ranks' shares into a `mapped` array. This is the inverse of `of`.

        It is collective on `ranks`, by default the team. If those are several teams, the first
        team's shares are used.
        """
        return local

    def gathered(self, local: np.ndarray) -> np.ndarray:
        """Join the shares as `whole` does, but in memory, which is quicker. This is collective."""
        return local

    def renumbered(self, numbers: Ints) -> Ints:
        """Turn this rank's numbers of nodes or cells into those of the whole mesh."""
        return numbers


@dataclass(frozen=True, eq=False)
class SplitShare(Share):
    """A share of a split mesh. Each node or cell has one owner, and other ranks may have ghosts."""

    numbers: Ints
    """The numbers in the whole mesh of this rank's nodes or cells, in rising order."""
    owned: Bools
    """Whether this rank owns each of them."""

    def owned_rows(self, array: np.ndarray) -> np.ndarray:
        return array[self.owned]

    def of(self, whole: np.ndarray, axis: int = -1) -> np.ndarray:
        rows, shape = _by_rows(whole, axis, self.total, len(self.numbers))
        found = np.empty((len(rows), len(self.numbers), rows.shape[2]), whole.dtype)
        for row, out in zip(rows, found, strict=True):
            row.take(self.numbers, axis=0, out=out)
            release(whole)
        return found.reshape(shape)

    def whole(
        self, local: np.ndarray, axis: int = -1, ranks: Ranks | None = None, everywhere: bool = True
    ) -> np.ndarray:
        ranks = ranks or self.team
        rows, shape = _by_rows(local, axis, len(self.numbers), self.total)

        def read(slab: Slab) -> np.ndarray | None:
            if ranks.rank >= self.team.size:
                return None
            leading, span, trailing = slab
            first, last = np.searchsorted(self.numbers, (span.start, span.stop))
            chosen = first + np.flatnonzero(self.owned[first:last])
            part = self.numbers[chosen] - span.start, rows[leading, chosen, trailing]
            if (parts := self.team.gather(part)) is None:
                return None
            found = np.empty([extent.stop - extent.start for extent in slab], local.dtype)
            for places, values in parts:
                found[:, places] = values
            return found

        full = (len(rows), self.total, rows.shape[2])
        return mapped(ranks, full, local.dtype, read, everywhere).reshape(shape)

    def gathered(self, local: np.ndarray) -> np.ndarray:
        rows, shape = _by_rows(local, -1, len(self.numbers), self.total)
        found = np.empty((len(rows), self.total, 1), local.dtype)
        for places, values in self.team.collect(
            (self.owned_rows(self.numbers), rows[:, self.owned])
        ):
            found[:, places] = values
        return found.reshape(shape)

    def renumbered(self, numbers: Ints) -> Ints:
        return self.numbers[numbers]


def _by_rows(array: np.ndarray, axis: int, count: int, other: int) -> tuple[np.ndarray, list[int]]:
    """View the array with its axis of `count` nodes or cells in the middle of three axes.

    The second value is the array's shape if it had `other` of them.
    """
    shape, axis = list(array.shape), axis % array.ndim
    shape[axis] = shape[axis] // count * other
    return array.reshape(-1, count, int(np.prod(shape[axis + 1 :]))), shape
