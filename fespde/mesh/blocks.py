"""A lattice of nodes, cut into one block for each rank."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fespde.runtime.arrays import Ints


@dataclass(frozen=True, eq=False)
class Blocks:
    """Nodes are given by an array of indices for each axis. Those broadcast together."""

    cuts: tuple[Ints, ...]
    """Along each axis, the first index of each block, and then the number of nodes."""

    @staticmethod
    def of(counts: Sequence[int], ranks: int) -> "Blocks":
        """As near to cubes as the factors of `ranks` allow."""
        factors, pieces = [], np.ones(len(counts), int)
        for factor in range(2, ranks + 1):
            while ranks % factor == 0:
                factors.append(factor)
                ranks //= factor
        for factor in reversed(factors):
            pieces[np.argmax(np.divide(counts, pieces))] *= factor
        axes = zip(counts, pieces, strict=True)
        return Blocks(tuple(count * np.arange(own + 1) // own for count, own in axes))

    @property
    def counts(self) -> list[int]:
        return [int(cuts[-1]) for cuts in self.cuts]

    def lines(self, rank: int) -> list[Ints]:
        """The indices of a rank's nodes along each axis."""
        places = zip(self.cuts, np.unravel_index(rank, self._shape), strict=True)
        return [np.arange(cuts[k], cuts[k + 1]) for cuts, k in places]

    def owners(self, indices: Sequence[Ints]) -> Ints:
        return np.ravel_multi_index(self._places(indices), self._shape)

    def numbers(self, indices: Sequence[Ints]) -> Ints:
        """When the nodes are counted block by block, each in the lattice's own order."""
        within, sizes = np.zeros((), int), np.ones(1, int)
        for cuts, index, place in zip(self.cuts, indices, self._places(indices), strict=True):
            within = within * np.diff(cuts)[place] + (index - cuts[place])
            sizes = np.outer(sizes, np.diff(cuts)).ravel()
        return (np.cumsum(sizes) - sizes)[self.owners(indices)] + within

    @property
    def _shape(self) -> list[int]:
        return [len(cuts) - 1 for cuts in self.cuts]

    def _places(self, indices: Sequence[Ints]) -> tuple[Ints, ...]:
        axes = zip(self.cuts, indices, strict=True)
        return tuple(np.searchsorted(cuts, index, "right") - 1 for cuts, index in axes)
