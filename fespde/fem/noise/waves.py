"""Loads of a box's modes on any mesh of the box, by a compiled kernel."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from fespde.fem.cell_code import cell_header
from fespde.fem.rules import Rule
from fespde.mesh.sides import Kind
from fespde.mesh.triangulation import Triangulation
from fespde.noise.box_modes import BoxModes
from fespde.runtime.arrays import Floats
from fespde.runtime.library import aligned_zeros, compile_library


@dataclass(frozen=True, eq=False)
class WaveLoads:
    """Memory does not grow with nodes × modes, but the time for a series does."""

    basis: BoxModes
    mesh: Triangulation
    rule: Rule

    def matrix(self) -> Floats:
        """Shape (nodes, modes)."""
        loads = self._integrate(len(self._amplitudes), None)
        loads *= self._amplitudes
        return loads

    def of_series(self, increments: Floats) -> Floats:
        """From Δβ (modes, paths) to the loads of ΔW (nodes, paths)."""
        coefficients = np.ascontiguousarray(increments.T * self._amplitudes)
        return self._integrate(len(coefficients), coefficients)

    @cached_property
    def _amplitudes(self) -> Floats:
        squares = self.basis.eigenvalues.copy()
        for axis, numbers in zip(self.basis.axes, self.basis.numbers.T, strict=True):
            squares *= np.where(axis.wavenumbers(numbers) > 0, 2, 1) / axis.length
        return np.sqrt(squares)

    @cached_property
    def _angles(self) -> Floats:
        starts, lengths = np.array([(axis.start, axis.length) for axis in self.basis.axes]).T
        return np.ascontiguousarray((self.mesh.points - starts) * (np.pi / lengths))

    def _integrate(self, columns: int, coefficients: Floats | None) -> Floats:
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
