"""ΔW of each noise, for blocks of paths."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fespde.arrays import Floats, Ints
from fespde.methods.fem.batched.kernels import algebra
from fespde.methods.fem.batched.layout import Layout
from fespde.methods.fem.discrete_noise import DiscreteNoise, ProjectedNoise
from fespde.methods.fem.white_noise import CellNoise
from fespde.methods.motions import rows_of
from fespde.native.library import aligned_empty, filled, structure

TILE, _MIRRORED = 6, 1e-10
_Tiles = structure("count modes even", "", "entries place mirror")


class Increments:
    """A row is a node or a quadrature point, in the kernels' order."""

    def __init__(self, noises: Sequence[DiscreteNoise], layout: Layout) -> None:
        self._noises, self._fields = noises, layout.fields
        self._orders = [_order(each, layout) for each in noises]
        self.shape = len(noises), max(map(len, self._orders), default=0)
        """The noises, and the most rows of any."""
        self._motions = rows_of([each.modes for each in noises])
        self._tiles = {
            each: _tiled(each.matrix, order)
            for each, order in dict(zip(noises, self._orders, strict=True)).items()
            if not (isinstance(each, CellNoise) or each.streamed)
        }

    def fields(self, increments: Floats, lanes: int) -> Floats:
        """From Δβ of shape (modes, paths) to ΔW of shape (noises, blocks, rows, lanes)."""
        library, paths = algebra(self._fields, 1 if lanes == 1 else None), increments.shape[1]
        blocks, (count, rows) = -(-paths // lanes), self.shape
        fields = aligned_empty((count, blocks, rows, lanes))
        for noise, order, motions, out in zip(
            self._noises, self._orders, self._motions, fields, strict=True
        ):
            own = increments[motions]
            if isinstance(noise, CellNoise):
                library.call("spread", len(order), rows, paths, order, noise.scales, own, out)
            elif isinstance(noise, ProjectedNoise) and noise.streamed:
                values = np.ascontiguousarray(noise.field(own))
                library.call("spread", len(order), rows, paths, order, None, values, out)
            else:
                tiles, by_parity = self._tiles[noise]
                spread = np.empty((blocks, len(own), lanes))
                library.call("spread", len(own), len(own), paths, by_parity, None, own, spread)
                library.call("synthesise", tiles, rows, blocks, spread, out)
        return fields


def _order(noise: DiscreteNoise, layout: Layout) -> Ints:
    if noise.rule is None:
        return layout.nodes.astype(np.int64)
    count = len(noise.rule.weights)
    return (count * layout.cell_order[:, None] + np.arange(count)).ravel()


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
