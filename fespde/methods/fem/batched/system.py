"""A step's equation laid out for the kernels."""

import ctypes
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fespde.arrays import Floats, Ints
from fespde.methods.fem.batched.factor import Factor
from fespde.methods.fem.step_equation import StepEquation

TILE = 8
# Beyond these, rounding in single precision would cost more Newton iterations than it saves.
_SINGLE_CONDITION, _SINGLE_NODES = 1e4, 2**21


def structure(integers: str, doubles: str, pointers: str) -> type[ctypes.Structure]:
    """A C struct with fields of these names, in this order."""
    kinds = ((integers, ctypes.c_int64), (doubles, ctypes.c_double), (pointers, ctypes.c_void_p))
    fields = [(name, kind) for names, kind in kinds for name in names.split()]
    return type("Structure", (ctypes.Structure,), {"_fields_": fields})


_StepSystem = structure(
    "nodes free cells slots modes noise_rows tridiagonal",
    "step_size scale",
    "cell_nodes cell_slots measures places row_start column slot mass constant slot_mass "
    "slot_constant noise lower_start lower_column upper_start upper_column lower upper "
    "inverse_diagonal",
)


class System:
    """The `step_system` of system.h, and the arrays that it points to."""

    def __init__(self, step: StepEquation) -> None:
        mesh, operators, free = step.mesh, step.operators, step.constraints.free
        if len(free):  # neighbours close in memory; on an interval, in a row
            graph = operators.mass[free][:, free]
            free = free[reverse_cuthill_mckee(graph, symmetric_mode=True)]
        self.order: Ints = np.concatenate([free, step.constraints.nodes])
        """The Triangulation's number of each node."""
        self.position = np.argsort(self.order)
        cells = self.position[mesh.cells]
        cell_order = np.argsort(cells.min(axis=1), kind="stable")
        cells = cells[cell_order]

        mass, stiffness = (self._reordered(m) for m in (operators.mass, operators.stiffness))
        values = mass.data + step.stepping.step_size * stiffness.data
        constant = csr_array((values, mass.indices, mass.indptr))
        slots = _slots(mass, len(free))
        by_slot = np.empty(slots.data.max() + 1, int)
        by_slot[slots.data] = np.arange(slots.nnz)
        pairs = combinations_with_replacement(cells.T, 2)
        arrays = {
            "cell_nodes": cells,
            "cell_slots": np.column_stack([slots[first, second] for first, second in pairs]),
            "measures": mesh.measures[cell_order],
            "places": mesh.points[self.order],
            "row_start": mass.indptr,
            "column": mass.indices,
            "slot": slots.data,
            "mass": mass.data,
            "constant": constant.data,
            "slot_mass": mass.data[by_slot],
            "slot_constant": constant.data[by_slot],
        }
        self.slots = slots[: len(free), : len(free)]
        """The slot of each entry of the free nodes' matrix."""
        inner, inner_mass = (matrix[: len(free), : len(free)] for matrix in (constant, mass))
        tridiagonal = inner.nnz == 3 * len(free) - 2 and bool(inner_mass.diagonal(1).all())
        self.tridiagonal = tridiagonal or not len(free)
        condition = (inner.diagonal() / inner_mass.diagonal()).max(initial=1)
        self.scale = 1 / constant.diagonal().max()
        self._factor = Factor.of_diagonal(inner)
        if not self.tridiagonal:
            self._factor = Factor.incomplete(self.scale * inner, condition, mesh.dimension)
        single = condition < _SINGLE_CONDITION and len(free) < _SINGLE_NODES
        self.real = np.float32 if single and not self.tridiagonal else np.float64
        """The precision that its linear solves need."""

        noise_rows = modes = 0
        if (noise := step.noise) is not None and noise.streamed:
            modes = len(self.order)  # the kernel is handed ΔW itself in place of Δβ
        elif noise is not None:
            rows = self.order
            if noise.rule is not None:
                rows = np.arange(len(noise.matrix)).reshape(len(cells), -1)[cell_order].ravel()
            arrays["noise"] = _tiled(noise.matrix, rows)
            noise_rows, modes = TILE * len(arrays["noise"]), noise.matrix.shape[1]

        self._arrays = {
            name: np.ascontiguousarray(array, np.int32 if array.dtype.kind == "i" else float)
            for name, array in arrays.items()
        }
        self.nodes, self.free, self.slot_count = len(self.order), len(free), len(by_slot)
        self.noise_size = modes + noise_rows
        sizes = (self.nodes, self.free, len(cells), self.slot_count, modes, noise_rows)
        self._numbers = (*sizes, self.tridiagonal, step.stepping.step_size, self.scale)

    def struct(self, real: type[np.floating]) -> Any:
        """For kernels that solve in this precision. It keeps its arrays alive."""
        arrays = self._arrays | self._factor.fields(real)
        pointers = {name: array.ctypes.data for name, array in arrays.items()}
        struct: Any = _StepSystem(*self._numbers, **pointers)
        struct.arrays = arrays
        return struct

    def _reordered(self, matrix: csr_array) -> csr_array:
        rows = matrix[self.order]
        result = csr_array((rows.data, self.position[rows.indices], rows.indptr))
        result.sort_indices()
        return result


def _slots(pattern: csr_array, free: int) -> csr_array:
    """Each entry's slot: the diagonal first, then the edges between free nodes, row by row.

    The other edges meet only zeros in a product, so they share the slot of a constrained node.
    """
    nodes = pattern.shape[0]
    rows = np.repeat(np.arange(nodes), np.diff(pattern.indptr))
    low, high = np.minimum(rows, pattern.indices), np.maximum(rows, pattern.indices)
    slots, edges = high.copy(), (low != high) & (high < free)
    slots[edges] = nodes + np.unique((low * nodes + high)[edges], return_inverse=True)[1]
    return csr_array((slots, pattern.indices, pattern.indptr))


def _tiled(matrix: Floats, rows: Ints) -> Floats:
    """The given rows as [tile][column][TILE]. The last tile is filled up with other rows."""
    tiles = np.resize(rows, (-(-len(rows) // TILE), TILE))
    result = np.empty((len(tiles), matrix.shape[1], TILE))
    for place in range(TILE):
        result[:, :, place] = matrix[tiles[:, place]]
    return result
