"""ΔW of each noise, for blocks of paths."""

from collections.abc import Sequence

import numpy as np

from fespde.arrays import Floats, Ints
from fespde.methods.fem.batched.kernels import algebra
from fespde.methods.fem.batched.layout import Layout
from fespde.methods.fem.discrete_noise import DiscreteNoise, ProjectedNoise
from fespde.native.library import aligned_empty

TILE = 6


class Increments:
    """A row is a node or a quadrature point, in the kernels' order."""

    def __init__(self, noises: Sequence[DiscreteNoise], layout: Layout) -> None:
        self._noises, self._fields, self.count = noises, layout.fields, len(noises)
        self._order = layout.nodes
        if noises and (rule := noises[0].rule) is not None:
            points = np.arange(len(layout.cell_order) * len(rule.weights))
            self._order = points.reshape(-1, len(rule.weights))[layout.cell_order].ravel()
        self.rows = TILE * -(-len(self._order) // TILE)
        self._tiles = {
            each: _tiled(each.matrix, self._order) for each in {*noises} if not each.streamed
        }

    def fields(self, increments: Floats, lanes: int) -> Floats:
        """From Δβ of shape (modes, paths) to ΔW of shape (noises, blocks, rows, lanes)."""
        library, paths = algebra(self._fields, 1 if lanes == 1 else None), increments.shape[1]
        blocks, modes = -(-paths // lanes), len(increments) // max(self.count, 1)
        fields = aligned_empty((self.count, blocks, self.rows, lanes))
        for number, (noise, out) in enumerate(zip(self._noises, fields, strict=True)):
            own = increments[number * modes : (number + 1) * modes]
            if isinstance(noise, ProjectedNoise) and noise.streamed:
                values = noise.field(own)[self._order]
                library.call("spread", len(values), self.rows, paths, values, out)
            else:
                library.call(
                    "spread", modes, modes, paths, own, spread := np.empty((blocks, modes, lanes))
                )
                library.call(
                    "synthesise", self.rows, modes, self._tiles[noise], blocks, spread, out
                )
        return fields


def _tiled(matrix: Floats, rows: Ints) -> Floats:
    """The given rows as [tile][column][TILE]. The last tile is filled up with other rows."""
    tiles = np.resize(rows, (-(-len(rows) // TILE), TILE))
    result = np.empty((len(tiles), matrix.shape[1], TILE))
    for place in range(TILE):
        result[:, :, place] = matrix[tiles[:, place]]
    return result
