"""The projection of a rectangle's modes, with no nodes × modes matrix and no solve in a step.

On an endless lattice the projection of a plane wave is a multiple of it. So with f̃ for a wave f
moved by a quarter of its length, that of f(x) g(y) is α f g + β f̃ g̃, and a series of them is summed
axis by axis. That sum satisfies the projection's equations but for the boundary's rows. What it
lacks there is put right by the boundary's columns of M⁻¹, which die out within a few cells.
"""

from typing import cast

import numpy as np
from scipy.sparse import csr_array

from fespde.fem.batched.tiles import TILE, Tiles
from fespde.fem.noise.discrete_noise import ProjectedNoise
from fespde.fem.noise.loads import LatticeLoads
from fespde.fem.operators import Operators
from fespde.mesh.box import Box, Kind
from fespde.runtime.arrays import Floats, Ints

# M⁻¹ falls by 2 − √3 a cell, so that beyond the reach all is below what is dropped.
_DROP, _REACH = 1e-9, 18
_WORK_PER_BOUNDARY_NODE, _OTHER_WORK = 450, 10


class RectangleNoise:
    def __init__(self, noise: ProjectedNoise, loads: LatticeLoads) -> None:
        self._noise, self._loads, mesh = noise, loads, noise.operators.mesh
        self._box, self._waves = loads.mesh.box, loads.basis.numbers
        self.periodic = mesh.periodic_axes
        self._shape = tuple(n + (k not in self.periodic) for k, n in enumerate(self._box.cells))
        numbers = np.arange(np.prod(self._shape)).reshape(self._shape)
        self._numbers = np.pad(numbers, [(0, int(k in self.periodic)) for k in (0, 1)], "wrap")

    @staticmethod
    def if_cheaper(noise: ProjectedNoise) -> "RectangleNoise | None":
        """Than half of the matrix, by the multiplications for each node."""
        loads = noise.loads
        if not isinstance(loads, LatticeLoads) or loads.mesh.dimension != 2:
            return None
        own, cells = RectangleNoise(noise, loads), loads.mesh.box.cells
        if any(loads.basis.axes[k].kind is not Kind.PERIODIC for k in own.periodic):
            return None
        sides = sum(2 / cells[k] for k in (0, 1) if k not in own.periodic)
        work = loads.basis.numbers[:, 1].max() + noise.modes / cells[1] + _OTHER_WORK
        work += _WORK_PER_BOUNDARY_NODE * sides
        return own if noise.streamed or work < noise.modes / 2 else None

    def write(self, tiles: Tiles, places: Ints, increments: Ints) -> None:
        """The maps from Δβ at `increments` to ΔW, with node i at `places[i]`."""
        self._write_waves(tiles, places, increments)
        sides = [k for k in (0, 1) if k not in self.periodic]
        if not sides:
            return
        lack = np.full(len(places), tiles.unused)
        for axis in sides:
            self._write_loads(tiles, axis, lack, increments)
        boundary = np.flatnonzero(lack != tiles.unused)
        mass = cast(Operators, self._noise.operators).mass[boundary]
        tiles.add(lack[boundary], _with_columns(-mass, places, tiles.size))
        # Tiles of 2 × 3 nodes are near the same boundary nodes.
        patches = np.pad(
            np.arange(len(places)).reshape(self._shape),
            [(0, -count % size) for count, size in zip(self._shape, (2, 3), strict=True)],
            constant_values=len(places),
        )
        rows = patches.reshape(len(patches) // 2, 2, -1, TILE // 2).swapaxes(1, 2).ravel()
        inverse = _with_columns(self._inverse_mass(boundary)[rows], lack[boundary], tiles.size)
        tiles.add(np.append(places, tiles.unused)[rows], inverse)

    def _write_waves(self, tiles: Tiles, places: Ints, increments: Ints) -> None:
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
        """α and β of each mode, times √λ."""
        loads, area = self._loads.at_inner_node(), self._loads.mesh.cube.measures.sum()
        a, b = self._loads.angles().T
        rising, falling = (
            (loads[:, 0, 0] - sign * loads[:, 1, 1])
            / (area * (3 + np.cos(a) + np.cos(b) + np.cos(a + sign * b)) / 6)
            for sign in (1, -1)
        )
        return np.column_stack([rising + falling, falling - rising]) / 2

    def _write_loads(self, tiles: Tiles, axis: int, lack: Ints, increments: Ints) -> None:
        """Of the two sides across `axis`. Their places go into `lack`, by node."""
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
        lack[nodes] = tiles.reserve(*nodes.shape)
        tiles.assign(lack[nodes], matrix, sums.reshape(2, -1))

    def _inverse_mass(self, boundary: Ints) -> csr_array:
        """These columns, and a last row of zeros. They are moved here from a small rectangle."""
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
        inverse = Operators(small.triangulation()).solve_mass(units).T
        kept = csr_array(np.where(abs(inverse) > _DROP * inverse.max(), inverse, 0))[
            numbers
        ].tocoo()
        columns, near = kept.coords
        moved = np.array(np.unravel_index(near, shape)) + (nodes - models)[:, columns]
        rows = np.ravel_multi_index(tuple(moved), self._shape, "wrap")
        return csr_array((kept.data, (rows, columns)), (np.prod(self._shape) + 1, len(boundary)))


def _with_columns(matrix: csr_array, columns: Ints, count: int) -> csr_array:
    return csr_array(
        (matrix.data, columns[matrix.indices], matrix.indptr), (matrix.shape[0], count)
    )
