"""The load vectors ∫ √λ_k g_k φ_i of a noise's modes against the P1 basis functions φ_i.

There are three ways to compute them, from the most general to the fastest. All are rank-local.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from pathlib import Path

import numpy as np

from fespde.fem.cell_code import cell_header
from fespde.fem.rules import Rule
from fespde.mesh.box import BoxTriangulation, Kind
from fespde.mesh.triangulation import Triangulation
from fespde.noise.covariance import NoiseBasis
from fespde.noise.laplacian import BoxModes
from fespde.runtime.arrays import Floats
from fespde.runtime.library import aligned_zeros, compile_library


@dataclass(frozen=True, eq=False)
class GeneralLoads:
    """The loads of any basis on any mesh, by evaluating it at quadrature points.

    Each use evaluates every mode at every point, so the caller should keep the matrix.
    """

    basis: NoiseBasis
    mesh: Triangulation
    rule: Rule

    def matrix(self) -> Floats:
        """Each mode's load vector, shape (nodes, modes)."""
        mesh, rule, modes = self.mesh, self.rule, len(self.basis.eigenvalues)
        loads = np.zeros((len(mesh.points), modes))
        for cells in rule.pieces(mesh, modes):
            rule.add_load(loads, mesh, cells, self.basis.evaluate(rule.points(mesh, cells)))
        loads *= np.sqrt(self.basis.eigenvalues)
        return loads


@dataclass(frozen=True, eq=False)
class WaveLoads:
    """The loads of a box's modes on any mesh of that box, by the kernel in loads.c.

    For a series, the memory does not grow with nodes × modes, but the time does.
    """

    basis: BoxModes
    mesh: Triangulation
    rule: Rule

    def matrix(self) -> Floats:
        """Each mode's load vector, shape (nodes, modes)."""
        loads = self._integrate(len(self._amplitudes), None)
        loads *= self._amplitudes
        return loads

    def of_series(self, increments: Floats) -> Floats:
        """Turn Δβ, shape (modes, paths), into the loads of ΔW, shape (nodes, paths)."""
        coefficients = np.ascontiguousarray(increments.T * self._amplitudes)
        return self._integrate(len(coefficients), coefficients)

    @cached_property
    def _amplitudes(self) -> Floats:
        """Each mode's √λ, times the factor that normalises its product of waves."""
        squares = self.basis.eigenvalues.copy()
        for axis, numbers in zip(self.basis.axes, self.basis.numbers.T, strict=True):
            squares *= np.where(axis.wavenumbers(numbers) > 0, 2, 1) / axis.length
        return np.sqrt(squares)

    @cached_property
    def _angles(self) -> Floats:
        """The nodes' coordinates, scaled so that the box runs from 0 to π along each axis."""
        starts, lengths = np.array([(axis.start, axis.length) for axis in self.basis.axes]).T
        return np.ascontiguousarray((self.mesh.points - starts) * (np.pi / lengths))

    def _integrate(self, columns: int, coefficients: Floats | None) -> Floats:
        """The loads of a series for each row of `coefficients`, or without those of each mode."""
        mesh, numbers = self.mesh, np.ascontiguousarray(self.basis.numbers, np.int64)
        library = compile_library(cell_header(mesh), Path(__file__).with_suffix(".c"))
        cells = np.ascontiguousarray(mesh.cells, np.int64)
        points = np.ascontiguousarray(np.column_stack([self.rule.weights, self.rule.barycentric]))
        waves, sines = int(numbers.max()) + 1, int(self.basis.axes[0].kind is Kind.DIRICHLET)
        loads = np.zeros((len(mesh.points), columns))
        size = len(numbers) + mesh.dimension * waves + columns * cells.shape[1]
        library.call(
            "add_loads",
            *(len(cells), cells, mesh.measures, self._angles, len(points), points),
            *(sines, waves, len(numbers), numbers),
            *(columns, coefficients, loads, aligned_zeros((size, library.lanes))),
        )
        return loads


_TERMS = 4
_VALUES_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class LatticeLoads:
    """The loads of a box's modes on the mesh of a `Box`, as a few small matrix products.

    A wave f of wavenumber κ has f(x + s) = f(x) cos κs + f(x + π/2κ) sin κs. So along each axis a
    node's load has four terms: from the cube after it and the cube before it, with cos and with
    sin. Their integrals over a cube are the same in every cube, and the rest is a product over the
    axes. A series costs each node eight operations for each wave along one axis.
    """

    basis: BoxModes
    mesh: BoxTriangulation
    rule: Rule

    def matrix(self) -> Floats:
        """Each mode's load vector, shape (nodes, modes)."""
        loads = np.empty((len(self.mesh.points), len(self.integrals)))
        for modes in self._runs(len(loads)):
            block = self.integrals[modes]
            for table, numbers in zip(self.tables, self.basis.numbers[modes].T, strict=True):
                block = block.reshape(len(block), _TERMS, -1).transpose(0, 2, 1) @ table[numbers]
            loads[:, modes] = block.reshape(len(block), -1).T
        return loads

    def of_series(self, increments: Floats) -> Floats:
        """Turn Δβ, shape (modes, paths), into the loads of ΔW, shape (nodes, paths)."""
        loads = np.empty((increments.shape[1], len(self.mesh.points)))
        core = np.zeros([size for table in self.tables for size in table.shape[:2]])
        places = tuple(
            index for numbers in self.basis.numbers.T for index in (numbers, slice(None))
        )
        for load, column in zip(loads, increments.T, strict=True):
            core[places] = (self.integrals.T * column).T
            block = core
            for table in self.tables:
                waves = table.reshape(-1, table.shape[2])
                block = block.reshape(len(waves), -1).T @ waves
            load[:] = block.ravel()
        return np.ascontiguousarray(loads.T)

    def waves_at_nodes(self) -> list[Floats]:
        """Each wave at the nodes, and the same wave shifted by a quarter of its length.

        There is one array for each axis, of shape (waves, 2, nodes on the axis).
        """
        waves = []
        for table, axis, cubes in zip(
            self.tables, self.basis.axes, self.mesh.box.cells, strict=True
        ):
            turns = _turns(axis.wavenumbers(np.arange(len(table))) * axis.length / cubes)
            waves.append(np.concatenate([table[:, :2, :-1], turns @ table[:, 2:, -1:]], axis=2))
        return waves

    def angles(self) -> Floats:
        """How far each mode's phase advances over a cube, shape (modes, d)."""
        sides = zip(self.basis.axes, self.basis.numbers.T, self.mesh.box.cells, strict=True)
        return np.column_stack([a.wavenumbers(k) * a.length / cubes for a, k, cubes in sides])

    def at_inner_node(self) -> Floats:
        """The factors of the products of `waves_at_nodes` in the load at an inner node.

        This is for 2D only, and has shape (modes, 2, 2).
        """
        same = np.tile(np.eye(2), (len(self.integrals), 1, 1))
        first, second = (
            np.concatenate([same, _turns(-angles)], axis=1) for angles in self.angles().T
        )
        return first.swapaxes(1, 2) @ self.integrals @ second

    @cached_property
    def tables(self) -> list[Floats]:
        """For each axis, the terms' factors at the nodes: shape (waves, 4, nodes on the axis)."""
        tables = []
        counts = self.basis.numbers.max(axis=0) + 1
        axes = zip(self.basis.axes, counts, self.mesh.box.cells, self.mesh.lines, strict=True)
        for axis, count, cubes, line in axes:
            corners = axis.start + axis.length * np.arange(cubes) / cubes
            table = np.zeros((count, 2, 2, cubes + 1))
            for number, wavenumber in enumerate(axis.wavenumbers(np.arange(count))):
                for term, shift in enumerate((0, np.pi / (2 * wavenumber) if wavenumber else 0)):
                    values = axis.evaluate(np.array([number]), corners + shift)[:, 0]
                    table[number, 0, term, :-1] = table[number, 1, term, 1:] = values
            tables.append(table.reshape(count, _TERMS, -1).take(line, axis=2))
        return tables

    @cached_property
    def integrals(self) -> Floats:
        """The terms' integrals over one cube, times √λ, with shape (modes, 4, …, 4)."""
        cube, basis, d = self.mesh.cube, self.basis, self.mesh.dimension
        points = self.rule.points(cube)
        weights = np.outer(cube.measures, self.rule.weights).reshape(-1, 1)
        weighted_hats = weights * self.rule.evaluation(cube).toarray()
        waves = []
        for axis, numbers, offsets in zip(basis.axes, basis.numbers.T, points.T, strict=True):
            angles = np.outer(axis.wavenumbers(np.arange(numbers.max() + 1)), offsets)
            waves.append(np.stack([np.cos(angles), np.sin(angles)], axis=1))
        integrals = np.empty((len(basis.numbers), 2**d, 2**d))
        for modes in self._runs(2**d * len(points)):
            factors = [w[n] for w, n in zip(waves, basis.numbers[modes].T, strict=True)]
            integrals[modes] = reduce(_row_products, factors) @ weighted_hats
        integrals *= np.sqrt(basis.eigenvalues)[:, None, None]
        by_axis = [1 + place for axis in range(d) for place in (d + axis, axis)]
        return integrals.reshape(-1, *[2] * 2 * d).transpose(0, *by_axis).reshape(-1, *[_TERMS] * d)

    def _runs(self, values_per_mode: int) -> list[slice]:
        """Divide the modes into runs whose temporary arrays take a few megabytes."""
        size = max(1, _VALUES_AT_ONCE // values_per_mode)
        return [slice(first, first + size) for first in range(0, len(self.basis.numbers), size)]


def _turns(angles: Floats) -> Floats:
    """The rotations that advance a wave and its shift by a quarter through these angles."""
    cos, sin = np.cos(angles), np.sin(angles)
    return np.array([[cos, sin], [-sin, cos]]).transpose(2, 0, 1)


def _row_products(left: Floats, right: Floats) -> Floats:
    """Multiply all pairs of rows: (modes, m, points) and (modes, n, points) give m × n rows."""
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1, left.shape[2])
