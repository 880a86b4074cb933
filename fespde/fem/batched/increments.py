"""The noise increments ΔW of the batched engine, computed from Δβ for blocks of paths.

The linear map from Δβ to ΔW is written once as `Tiles`, which increments.c applies in every step.
It is the dense matrix of the projected modes or, on a rectangle with many modes, the cheaper chain
of maps that `RectangleNoise` writes.
"""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from fespde.discretisation.motions import rows_of
from fespde.fem.batched.layout import Layout
from fespde.fem.function_spaces import SerialSpace
from fespde.fem.noise.discrete_noise import DiscreteNoise, ProjectedNoise
from fespde.fem.noise.loads import LatticeLoads
from fespde.fem.noise.white_noise import CellNoise
from fespde.mesh.box import Box, Kind
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.foreign import CStruct
from fespde.runtime.library import Library, aligned_zeros, compile_library
from fespde.runtime.structs import filled, structure


class _Synthesis(NamedTuple):
    """The tiles that turn one noise's Δβ into its ΔW, and the size of the vector they work in."""

    tiles: CStruct
    first: int
    """Where Δβ starts in a block's vector."""
    size: int


class BlockIncrements:
    """Computes ΔW of each noise in the kernels' layout.

    A row is a node or a quadrature point, in the kernels' order. Rows of scratch space follow
    those.
    """

    def __init__(self, noises: Sequence[DiscreteNoise], layout: Layout) -> None:
        self._noises = noises
        self._orders = {noise: _order(noise, layout) for noise in noises}
        self._syntheses = {noise: _synthesis(noise, order) for noise, order in self._orders.items()}
        sizes = (
            synthesis.size if synthesis else len(self._orders[noise])
            for noise, synthesis in self._syntheses.items()
        )
        self.shape = len(noises), max(sizes, default=0)
        """The number of noises, and the most rows that any has."""
        self._motions = rows_of([noise.modes for noise in noises])
        self._fields = aligned_zeros((0, 0, 0, 0))
        _library(None)

    def fields(self, increments: Floats, lanes: int) -> Floats:
        """Turn Δβ, shape (modes, paths), into ΔW, shape (noises, blocks, rows, lanes).

        The result is valid until the next call.
        """
        library, paths = _library(1 if lanes == 1 else None), increments.shape[1]
        blocks, (count, rows) = -(-paths // lanes), self.shape
        if self._fields.shape != (count, blocks, rows, lanes):
            self._fields = aligned_zeros((count, blocks, rows, lanes))
        for noise, motions, out in zip(self._noises, self._motions, self._fields, strict=True):
            betas, order = increments[motions], self._orders[noise]
            if synthesis := self._syntheses[noise]:
                library.call(
                    "synthesise",
                    synthesis.tiles,
                    synthesis.first,
                    len(betas),
                    rows,
                    paths,
                    betas,
                    out,
                )
            elif isinstance(noise, CellNoise):
                library.call("spread", len(order), rows, paths, order, noise.scales, betas, out)
            elif isinstance(noise, ProjectedNoise):
                values = np.ascontiguousarray(noise.field(betas))
                library.call("spread", len(order), rows, paths, order, None, values, out)
        return self._fields


@cache
def _library(lanes: int | None) -> Library:
    return compile_library(Path(__file__).with_suffix(".c"), lanes=lanes)


def _order(noise: DiscreteNoise, layout: Layout) -> Ints:
    """The noise's nodes or quadrature points in the order in which the kernels read them."""
    if noise.rule is None:
        return layout.nodes.astype(np.int64)
    count = len(noise.rule.weights)
    return (count * layout.cell_order[:, None] + np.arange(count)).ravel()


def _synthesis(noise: DiscreteNoise, order: Ints) -> _Synthesis | None:
    """Write the noise's map as tiles. Return None if it needs no matrix, or that is too large."""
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


TILE, _MIRRORED = 6, 1e-10
_TilesStruct = structure(Path(__file__).with_suffix(".c"), "tiles")


class Tiles:
    """A chain of linear maps within one vector, in the order in which increments.c applies them.

    Each map is stored in tiles: groups of TILE rows that read the same columns.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        """The length of the vector, which grows with each `reserve`."""
        self.unused = int(self.reserve(1)[0])
        """A position that receives the rows which only fill up a tile."""
        self._tiles: list[Ints] = []
        self._entries: list[Floats] = []
        self._columns: list[Ints] = []

    def reserve(self, *shape: int) -> Ints:
        """Lengthen the vector, and return the new positions as an array of this shape."""
        places = self.size + np.arange(np.prod(shape)).reshape(shape)
        self.size += places.size
        return places

    def assign(self, places: Ints, matrix: Floats, columns: Ints) -> None:
        """Append the map x[places] = matrix @ x[columns], or one for each row of those two arrays.

        A box's mesh is its own mirror image through the centre, and each of its modes is even or
        odd under that reflection. Half of such a matrix then serves, at half the cost.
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
        """Append the map x[places] += matrix @ x.

        It is fast if each group of TILE consecutive rows has much the same columns.
        """
        sparse, width = matrix.tocoo(), matrix.shape[1]
        tiles, rows = np.divmod(sparse.coords[0].astype(np.int64), TILE)
        keys, numbers = np.unique(tiles * width + sparse.coords[1], return_inverse=True)
        entries = np.zeros((len(keys), TILE))
        entries[numbers, rows] = sparse.data
        used, starts, counts = np.unique(keys // width, return_index=True, return_counts=True)
        places = np.append(places, np.full(-len(places) % TILE, self.unused)).reshape(-1, TILE)
        heads = (starts, starts, counts, counts, True)
        self._append(heads, places[used], places[used], entries, keys % width)

    def struct(self) -> CStruct:
        """Pack the maps into the struct `tiles` of increments.c."""
        tiles = np.concatenate(self._tiles)
        entries = self._entries[0] if len(self._entries) == 1 else np.concatenate(self._entries)
        columns = np.concatenate(self._columns)
        return filled(_TilesStruct, count=len(tiles), tiles=tiles, entries=entries, columns=columns)

    def _append(
        self,
        heads: tuple[ArrayLike, ...],
        places: Ints,
        mirrors: Ints,
        entries: Floats,
        columns: Ints,
    ) -> None:
        """Store some tiles. The `heads` are the first five members of the C struct `tile`."""
        head = np.stack(np.broadcast_arrays(*heads), axis=-1)
        head[..., :2] += sum(map(len, self._entries)), sum(map(len, self._columns))
        tiles = np.concatenate([head, places, mirrors], axis=-1)
        self._tiles.append(tiles.reshape(-1, tiles.shape[-1]))
        self._entries.append(entries.reshape(-1, TILE))
        self._columns.append(columns.ravel())


def _parities(matrix: Floats) -> Floats | None:
    """The sign that reversing the rows gives each column, or None if some column has none."""
    signs, sizes = np.sign(np.einsum("ik,ik->k", matrix, matrix[::-1])), abs(matrix).max(axis=0)
    allowed = _MIRRORED * (sizes + 1e-4 * sizes.max())  # a column may be all round-off
    for start in range(0, len(matrix) // 2 + 1, 1024):
        piece = slice(start, start + 1024)
        if (abs(matrix[piece] - signs * matrix[::-1][piece]) > allowed).any():
            return None
    return signs


# M⁻¹ falls by 2 − √3 a cell, so that beyond the reach all is below what is dropped.
_DROP, _REACH = 1e-9, 18
_WORK_PER_BOUNDARY_NODE, _OTHER_WORK = 450, 10


class RectangleNoise:
    """The projection of a rectangle's modes, with no nodes × modes matrix and no solve in a step.

    On an endless lattice the projection of a plane wave is a multiple of it. So with f̃ for a wave
    f moved by a quarter of its length, the projection of f(x) g(y) is α f g + β f̃ g̃, and a series
    of them is summed axis by axis. That sum satisfies the projection's equations except in the
    boundary's rows. The residual there is corrected by the boundary's columns of M⁻¹, which die out
    within a few cells.
    """

    def __init__(self, loads: LatticeLoads, serial: SerialSpace) -> None:
        self._loads, self._serial, mesh = loads, serial, serial.mesh
        self._box, self._waves = loads.mesh.box, loads.basis.numbers
        self.periodic = mesh.periodic_axes
        self._shape = tuple(n + (k not in self.periodic) for k, n in enumerate(self._box.cells))
        numbers = np.arange(np.prod(self._shape)).reshape(self._shape)
        self._numbers = np.pad(numbers, [(0, int(k in self.periodic)) for k in (0, 1)], "wrap")

    @staticmethod
    def if_cheaper(noise: ProjectedNoise) -> "RectangleNoise | None":
        """Return one if it applies, and needs fewer multiplications than half of the dense matrix.

        It is also used where that matrix would be too large to keep.
        """
        loads, serial = noise.loads, noise.mass
        if not isinstance(loads, LatticeLoads) or loads.mesh.dimension != 2:
            return None
        if not isinstance(serial, SerialSpace):  # a split mesh has no whole mass matrix
            return None
        rectangle, cells = RectangleNoise(loads, serial), loads.mesh.box.cells
        if any(loads.basis.axes[k].kind is not Kind.PERIODIC for k in rectangle.periodic):
            return None
        sides = sum(2 / cells[k] for k in (0, 1) if k not in rectangle.periodic)
        work = loads.basis.numbers[:, 1].max() + noise.modes / cells[1] + _OTHER_WORK
        work += _WORK_PER_BOUNDARY_NODE * sides
        return rectangle if noise.streamed or work < noise.modes / 2 else None

    def write(self, tiles: Tiles, places: Ints, increments: Ints) -> None:
        """Append the maps from Δβ, at `increments`, to ΔW, whose node i is at `places[i]`."""
        self._write_waves(tiles, places, increments)
        sides = [k for k in (0, 1) if k not in self.periodic]
        if not sides:
            return
        residuals = np.full(len(places), tiles.unused)
        for axis in sides:
            self._write_loads(tiles, axis, residuals, increments)
        boundary = np.flatnonzero(residuals != tiles.unused)
        mass = self._serial.mass[boundary]
        tiles.add(residuals[boundary], _with_columns(-mass, places, tiles.size))
        # Tiles of 2 × 3 nodes are near the same boundary nodes.
        patches = np.pad(
            np.arange(len(places)).reshape(self._shape),
            [(0, -count % size) for count, size in zip(self._shape, (2, 3), strict=True)],
            constant_values=len(places),
        )
        rows = patches.reshape(len(patches) // 2, 2, -1, TILE // 2).swapaxes(1, 2).ravel()
        inverse = _with_columns(self._inverse_mass(boundary)[rows], residuals[boundary], tiles.size)
        tiles.add(np.append(places, tiles.unused)[rows], inverse)

    def _write_waves(self, tiles: Tiles, places: Ints, increments: Ints) -> None:
        """Append the maps that sum the series as on an endless lattice, along x and then y."""
        (along_x, along_y), factors = self._loads.waves_at_nodes(), self._factors()
        used = np.unique(self._waves[:, 1])
        sums = tiles.reserve(along_x.shape[2], 2, len(used))
        for number, wave in enumerate(used):
            modes = np.flatnonzero(self._waves[:, 1] == wave)
            for moved in (0, 1):
                matrix = along_x[self._waves[modes, 0], moved].T * factors[modes, moved]
                tiles.assign(sums[:, moved, number], matrix, increments[modes])
        matrix = along_y[used].T.reshape(along_y.shape[2], -1)
        tiles.assign(places[self._numbers], matrix, sums.reshape(len(sums), -1))

    def _factors(self) -> Floats:
        """The factors α and β of each mode, times √λ."""
        loads, area = self._loads.at_inner_node(), self._loads.mesh.cube.measures.sum()
        a, b = self._loads.angles().T
        rising, falling = (
            (loads[:, 0, 0] - sign * loads[:, 1, 1])
            / (area * (3 + np.cos(a) + np.cos(b) + np.cos(a + sign * b)) / 6)
            for sign in (1, -1)
        )
        return np.column_stack([rising + falling, falling - rising]) / 2

    def _write_loads(self, tiles: Tiles, axis: int, residuals: Ints, increments: Ints) -> None:
        """Append the maps to the loads on the two sides across `axis`. Each node's position in the
        vector is written into `residuals`.
        """
        across, along = self._loads.tables[axis], self._loads.tables[1 - axis]
        integrals = self._loads.integrals.swapaxes(1, 1 + axis)
        terms = np.einsum("mas,mab->sbm", across[self._waves[:, axis]][..., [0, -1]], integrals)
        used = np.unique(self._waves[:, 1 - axis])
        sums = tiles.reserve(2, terms.shape[1], len(used))
        for number, wave in enumerate(used):
            modes = np.flatnonzero(self._waves[:, 1 - axis] == wave)
            matrix = terms[..., modes].reshape(-1, len(modes))
            tiles.assign(sums[..., number].ravel(), matrix, increments[modes])
        matrix = along[used].T.reshape(along.shape[2], -1)
        if 1 - axis in self.periodic:
            matrix = np.vstack([matrix[0] + matrix[-1], matrix[1:-1]])
        nodes = np.moveaxis(self._numbers, axis, 0)[[0, -1], : len(matrix)]
        residuals[nodes] = tiles.reserve(*nodes.shape)
        tiles.assign(residuals[nodes], matrix, sums.reshape(2, -1))

    def _inverse_mass(self, boundary: Ints) -> csr_array:
        """The columns of M⁻¹ for the boundary's nodes, with a last row of zeros.

        They die out quickly, so they are computed on a small rectangle and shifted into place.
        """
        cells, middle = self._box.cells, _REACH + 1
        few = [
            2 * middle if k in self.periodic else min(n, 2 * middle) for k, n in enumerate(cells)
        ]
        sides = zip(self._box.bounds, cells, few, strict=True)
        small = Box(tuple((0, (high - low) * m / n) for (low, high), n, m in sides), tuple(few))
        nodes, shape = np.array(np.unravel_index(boundary, self._shape)), (few[0] + 1, few[1] + 1)
        models = np.full_like(nodes, middle)
        for k in (k for k in (0, 1) if k not in self.periodic):
            models[k] = np.maximum(np.minimum(nodes[k], middle), nodes[k] - cells[k] + few[k])
        sources, numbers = np.unique(
            np.ravel_multi_index(tuple(models), shape), return_inverse=True
        )
        units = np.zeros((small.node_count, len(sources)))
        units[sources, np.arange(len(sources))] = 1
        inverse = SerialSpace(small.triangulation()).solve_mass(units).T
        kept = csr_array(np.where(abs(inverse) > _DROP * inverse.max(), inverse, 0))[
            numbers
        ].tocoo()
        columns, near = kept.coords
        moved = np.array(np.unravel_index(near, shape)) + (nodes - models)[:, columns]
        rows = np.ravel_multi_index(tuple(moved), self._shape, "wrap")
        return csr_array((kept.data, (rows, columns)), (np.prod(self._shape) + 1, len(boundary)))


def _with_columns(matrix: csr_array, columns: Ints, count: int) -> csr_array:
    """Move column j of the matrix to `columns[j]`, among `count` columns."""
    return csr_array(
        (matrix.data, columns[matrix.indices], matrix.indptr), (matrix.shape[0], count)
    )
