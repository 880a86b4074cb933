"""A chain of linear maps within one vector, in tiles of rows that read the same columns."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.library import filled, structure

TILE, _MIRRORED = 6, 1e-10
_Tiles = structure("count", "", "tiles entries columns")


class Tiles:
    """Collects the maps in the order in which tiles.c is to apply them."""

    def __init__(self, size: int) -> None:
        self.size = size
        """Of the vector. It grows with each `reserve`."""
        self.unused = int(self.reserve(1)[0])
        """Takes the rows that only fill a tile."""
        self._tiles: list[Ints] = []
        self._entries: list[Floats] = []
        self._columns: list[Ints] = []

    def reserve(self, *shape: int) -> Ints:
        """New places at the end of the vector."""
        places = self.size + np.arange(np.prod(shape)).reshape(shape)
        self.size += places.size
        return places

    def assign(self, places: Ints, matrix: Floats, columns: Ints) -> None:
        """x[places] = matrix @ x[columns]; or that for each row of `places` and of `columns`.

        A box's mesh is its own image through the centre, where each of its modes is even or odd.
        Half of such a matrix then serves, at half the cost.
        """
        places, columns = np.atleast_2d(places, columns)
        signs, count = _parities(matrix), len(matrix)
        odd = np.zeros(matrix.shape[1], bool) if signs is None else signs < 0
        rows = np.arange(count if signs is None else (count + 1) // 2)
        rows = np.resize(rows[np.argsort(places[0, rows])], (-(-len(rows) // TILE), TILE))
        mirrors, order = rows if signs is None else count - 1 - rows, np.argsort(odd, kind="stable")
        entries = np.empty((len(rows), len(order), TILE))
        for row in range(TILE):
            entries[:, :, row] = matrix[rows[:, row]][:, order]
        lines, tiles = np.indices((len(places), len(rows))) * len(order)
        heads = (tiles, lines, (~odd).sum(), len(order), False)
        self._append(heads, places[:, rows], places[:, mirrors], entries, columns[:, order])

    def add(self, places: Ints, matrix: csr_array) -> None:
        """x[places] += matrix @ x. Each TILE rows in turn should have much the same columns."""
        sparse, width = matrix.tocoo(), matrix.shape[1]
        tiles, rows = np.divmod(sparse.coords[0].astype(np.int64), TILE)
        keys, numbers = np.unique(tiles * width + sparse.coords[1], return_inverse=True)
        entries = np.zeros((len(keys), TILE))
        entries[numbers, rows] = sparse.data
        used, starts, counts = np.unique(keys // width, return_index=True, return_counts=True)
        places = np.append(places, np.full(-len(places) % TILE, self.unused)).reshape(-1, TILE)
        heads = (starts, starts, counts, counts, True)
        self._append(heads, places[used], places[used], entries, keys % width)

    def struct(self) -> Any:
        """The `tiles` of tiles.c."""
        tiles = np.concatenate(self._tiles)
        entries = self._entries[0] if len(self._entries) == 1 else np.concatenate(self._entries)
        columns = np.concatenate(self._columns)
        return filled(_Tiles, len(tiles), tiles=tiles, entries=entries, columns=columns)

    def _append(
        self, heads: tuple[Any, ...], places: Ints, mirrors: Ints, entries: Floats, columns: Ints
    ) -> None:
        head = np.stack(np.broadcast_arrays(*heads), axis=-1)
        head[..., :2] += sum(map(len, self._entries)), sum(map(len, self._columns))
        tiles = np.concatenate([head, places, mirrors], axis=-1)
        self._tiles.append(tiles.reshape(-1, tiles.shape[-1]))
        self._entries.append(entries.reshape(-1, TILE))
        self._columns.append(columns.ravel())


def _parities(matrix: Floats) -> Floats | None:
    """What reversing the rows multiplies each column by, if that is 1 or −1 for all."""
    signs, sizes = np.sign(np.einsum("ik,ik->k", matrix, matrix[::-1])), abs(matrix).max(axis=0)
    allowed = _MIRRORED * (sizes + 1e-4 * sizes.max())  # a column may be all round-off
    for start in range(0, len(matrix) // 2 + 1, 1024):
        piece = slice(start, start + 1024)
        if (abs(matrix[piece] - signs * matrix[::-1][piece]) > allowed).any():
            return None
    return signs
