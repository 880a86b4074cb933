"""ΔW of each noise, for blocks of paths."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fespde.discretisation.motions import rows_of
from fespde.fem.batched.layout import Layout
from fespde.fem.batched.rectangle_noise import RectangleNoise
from fespde.fem.batched.tiles import Tiles
from fespde.fem.noise.discrete_noise import DiscreteNoise, ProjectedNoise
from fespde.fem.noise.white_noise import CellNoise
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.library import Library, aligned_zeros, compile_library


class _Synthesis(NamedTuple):
    tiles: Any
    first: int
    """Where Δβ starts in a block's vector."""
    size: int


class Increments:
    """A row is a node or a quadrature point, in the kernels' order. Rows for work follow those."""

    def __init__(self, noises: Sequence[DiscreteNoise], layout: Layout) -> None:
        self._noises = noises
        self._orders = {each: _order(each, layout) for each in noises}
        self._syntheses = {each: _synthesis(each, order) for each, order in self._orders.items()}
        sizes = (e.size if e else len(self._orders[n]) for n, e in self._syntheses.items())
        self.shape = len(noises), max(sizes, default=0)
        """The noises, and the most rows of any."""
        self._motions = rows_of([each.modes for each in noises])
        self._fields = aligned_zeros((0, 0, 0, 0))
        _library(None)

    def fields(self, increments: Floats, lanes: int) -> Floats:
        """From Δβ (modes, paths) to ΔW (noises, blocks, rows, lanes), until the next call."""
        library, paths = _library(1 if lanes == 1 else None), increments.shape[1]
        blocks, (count, rows) = -(-paths // lanes), self.shape
        if self._fields.shape != (count, blocks, rows, lanes):
            self._fields = aligned_zeros((count, blocks, rows, lanes))
        for noise, motions, out in zip(self._noises, self._motions, self._fields, strict=True):
            own, order = increments[motions], self._orders[noise]
            if synthesis := self._syntheses[noise]:
                library.call(
                    "synthesise", synthesis.tiles, synthesis.first, len(own), rows, paths, own, out
                )
            elif isinstance(noise, CellNoise):
                library.call("spread", len(order), rows, paths, order, noise.scales, own, out)
            elif isinstance(noise, ProjectedNoise):
                values = np.ascontiguousarray(noise.field(own))
                library.call("spread", len(order), rows, paths, order, None, values, out)
        return self._fields


@cache
def _library(lanes: int | None) -> Library:
    return compile_library(Path(__file__).with_name("tiles.c"), lanes=lanes)


def _order(noise: DiscreteNoise, layout: Layout) -> Ints:
    if noise.rule is None:
        return layout.nodes.astype(np.int64)
    count = len(noise.rule.weights)
    return (count * layout.cell_order[:, None] + np.arange(count)).ravel()


def _synthesis(noise: DiscreteNoise, order: Ints) -> _Synthesis | None:
    """None for a noise that needs no matrix, or whose matrix is too large."""
    rectangle = RectangleNoise.if_cheaper(noise) if isinstance(noise, ProjectedNoise) else None
    if isinstance(noise, CellNoise) or (noise.streamed and not rectangle):
        return None
    tiles, places = Tiles(len(order)), np.argsort(order)
    increments = tiles.reserve(noise.modes)
    if rectangle:
        rectangle.write(tiles, places, increments)
    else:
        tiles.assign(places, noise.matrix, increments)
    return _Synthesis(tiles.struct(), int(increments[0]), tiles.size)
