"""The cells that a kernel integrates over in one pass of its loop."""

from dataclasses import dataclass
from itertools import combinations_with_replacement, product

import numpy as np

from fespde.mesh.box import Box
from fespde.runtime.arrays import Ints


@dataclass(frozen=True)
class Patch:
    """Cells of one size, by the patch's own numbers of their nodes."""

    cells: tuple[tuple[int, ...], ...]

    @staticmethod
    def of_cell(dimension: int) -> "Patch":
        return Patch((tuple(range(dimension + 1)),))

    @staticmethod
    def of_cube(dimension: int) -> "Patch":
        """Of a `box`. The nodes that most cells share come first."""
        cells = Box(((0.0, 1.0),) * dimension, (1,) * dimension).triangulation().cells
        numbers = np.argsort(np.argsort(-np.bincount(cells.ravel()), kind="stable"))
        return Patch(tuple(map(tuple, numbers[cells].tolist())))

    @property
    def nodes(self) -> range:
        return range(max(map(max, self.cells)) + 1)

    def pairs(self, symmetric: bool) -> list[tuple[int, int]]:
        """The nodes that share a cell, in the order in which a kernel takes their slots."""
        nodes = self.nodes
        pairs = combinations_with_replacement(nodes, 2) if symmetric else product(nodes, nodes)
        return [(a, b) for a, b in pairs if any(a in each and b in each for each in self.cells)]

    def corners(self, cells: Ints) -> Ints:
        """From a mesh's cells, which come patch by patch, to each patch's nodes."""
        first = np.unique(self.cells, return_index=True)[1]
        return cells.reshape(-1, np.size(self.cells))[:, first]

    def header(self, symmetric: bool) -> str:
        """What patch.h needs."""
        pairs = self.pairs(symmetric)
        mask = sum(1 << 8 * a + b for a, b in pairs)
        return f"#define ENTRIES {len(pairs)}\n#define ENTRY_MASK {mask}ull"
