"""ΔW of each noise, for blocks of paths."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fespde.arrays import Floats, Ints
from fespde.methods.fem.batched.kernels import algebra
from fespde.methods.fem.batched.layout import Layout
from fespde.methods.fem.discrete_noise import DiscreteNoise, ProjectedNoise
from fespde.native.library import aligned_empty, filled, structure

TILE, _MIRRORED = 6, 1e-10
_Tiles = structure("count modes even", "", "entries place mirror")


class Increments:
    """A row is a node or a quadrature point, in the kernels' order."""

    def __init__(self, noises: Sequence[DiscreteNoise], layout: Layout) -> None:
        self._noises, self._fields, self.count = noises, layout.fields, len(noises)
        self._order = layout.nodes
        if noises and (rule := noises[0].rule) is not None:
            points = np.arange(len(layout.cell_order) * len(rule.weights))
            self._order = points.reshape(-1, len(rule.weights))[layout.cell_order].ravel()
        self.rows = len(self._order)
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
                tiles, by_parity = self._tiles[noise]
                spread = np.empty((blocks, modes, lanes))
                library.call("spread", modes, modes, paths, own[by_parity], spread)
                library.call("synthesise", tiles, self.rows, blocks, spread, out)
        return fields


def _tiled(matrix: Floats, rows: Ints) -> tuple[Any, Ints]:
    """The `tiles` of products.c, and their order of the modes.

    A box's mesh is its own image through the centre, where each of its modes is even or odd. Half
    of the matrix then serves, at half the cost.
    """
    signs, count = _parities(matrix), len(rows)
    mirrors = np.arange(count) if signs is None else np.argsort(rows)[count - 1 - rows]
    odd = np.zeros(matrix.shape[1], bool) if signs is None else signs < 0
    places, modes = np.flatnonzero(np.arange(count) <= mirrors), np.argsort(odd, kind="stable")
    places = np.resize(places, (-(-len(places) // TILE), TILE))  # with some rows again at the end
    entries = np.empty((len(places), len(modes), TILE))
    for place in range(TILE):
        entries[:, :, place] = matrix[rows[places[:, place]]][:, modes]
    sizes = places.size, len(modes), int((~odd).sum())
    return filled(_Tiles, *sizes, entries=entries, place=places, mirror=mirrors[places]), modes


def _parities(matrix: Floats) -> Floats | None:
    """What reversing the rows multiplies each column by, if that is 1 or −1 for all."""
    signs, sizes = np.sign(np.einsum("ik,ik->k", matrix, matrix[::-1])), abs(matrix).max(axis=0)
    for start in range(0, len(matrix) // 2 + 1, 1024):
        piece = slice(start, start + 1024)
        if (abs(matrix[piece] - signs * matrix[::-1][piece]) > _MIRRORED * sizes).any():
            return None
    return signs
