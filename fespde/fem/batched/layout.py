"""A problem's degrees of freedom, matrices and cells, laid out for the kernels of layout.h."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fespde.expressions.symbols import CELL_DIAMETER, CELL_VOLUME, MATERIAL, NORMAL, gradient_of
from fespde.fem.batched.kernels import FormKernel
from fespde.fem.batched.patch import Patch
from fespde.fem.batched.summands import blocks_of, moments_of
from fespde.fem.boundary import boundary_cells
from fespde.fem.constant_matrices import Block, Entries
from fespde.fem.problem import Problem
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.structs import filled, structure

_Layout = structure(Path(__file__).with_name("layout.h"), "layout")
_Matrix = structure(Path(__file__).with_name("layout.h"), "matrix")
_Region = structure(Path(__file__).with_name("layout.h"), "region")


class Layout:
    """Free degrees of freedom come first, node by node with neighbours close in memory."""

    def __init__(self, problem: Problem) -> None:
        self.mesh, self.pattern = problem.mesh, problem.operators.mass
        self._moment, self._materials = problem.moment, problem.materials
        self.fields, count = len(problem.fields), len(self.mesh.points)
        free = np.ones((count, self.fields), bool)
        for field, constraints in enumerate(problem.constraints):
            free[constraints.nodes, field] = False
        nodes = np.flatnonzero(free.any(axis=1))
        if len(nodes):  # on an interval, this puts them in a row
            nodes = nodes[reverse_cuthill_mckee(self.pattern[nodes][:, nodes], symmetric_mode=True)]
        self.nodes: Ints = np.concatenate([nodes, np.flatnonzero(~free.any(axis=1))])
        """The Triangulation's number of each of the kernels' nodes."""
        places = self.nodes[:, None] + count * np.arange(self.fields)
        self.order: Ints = np.concatenate([places[free[self.nodes]], places[~free[self.nodes]]])
        """Each degree of freedom's place among the dofs."""
        self.dofs, self.free = len(self.order), int(free.sum())
        self.position = np.argsort(self.order).astype(np.int32).reshape(self.fields, count)
        self.field, self.node = np.divmod(self.order, count)
        self.mass: Floats = self.pattern.sum(axis=1)[self.node]
        arrays = {"field": self.field, "mass": self.mass, "inverse_mass": 1 / self.mass}
        self.struct = filled(_Layout, dofs=self.dofs, free=self.free, **arrays)
        self._node_numbers = np.argsort(self.nodes).astype(np.int32)
        self._places = np.array(self.mesh.unfolded.points, float)

    @cached_property
    def cell_order(self) -> Ints:
        return np.argsort(self._node_numbers[self.mesh.cells].min(axis=1), kind="stable")

    @staticmethod
    def in_lanes(values: Floats, blocks: int, lanes: int) -> Floats:
        """From (values, paths) to (values, blocks, lanes), with the last path again."""
        return values.take(range(blocks * lanes), axis=1, mode="clip")

    def entries(self, block: Block) -> tuple[Ints, Ints]:
        """The row and the column of each entry of a block."""
        rows = np.repeat(self.position[block[0]], np.diff(self.pattern.indptr))
        return rows, self.position[block[1]][self.pattern.indices]

    def sparse(self, blocks: Mapping[Block, Entries]) -> csr_array:
        """Between all degrees of freedom."""
        rows, columns = np.concatenate([self.entries(block) for block in blocks], axis=1)
        data = np.concatenate([each.data for each in blocks.values()])
        return csr_array((data, (rows, columns)), shape=(self.dofs, self.dofs))

    def matrix(self, blocks: Mapping[Block, Entries]) -> Any:
        """The `matrix` of layout.h."""
        whole, fields = self.sparse(blocks)[: self.free].tocoo(), self.fields
        rows, columns = whole.coords
        kept = (self.node[rows] != self.node[columns]) & (whole.data != 0)
        segments = (rows.astype(np.int64) * fields + self.field[columns])[kept]
        order = np.argsort(segments, kind="stable")
        sums = np.zeros((self.dofs, fields))
        for (row, column), entries in blocks.items():
            sums[self.position[row], column] = entries.sums
        return filled(
            _Matrix,
            start=np.searchsorted(segments[order], np.arange(self.free * fields + 1)),
            column=columns[kept][order],
            anchor=self.position.T[self.node],
            value=whole.data[kept][order],
            sum=sums,
        )

    def regions(self, kernel: FormKernel, slots: "Slots | None" = None) -> Any:
        """The `region` of each part that a kernel integrates over; with `slots` for a Jacobian."""
        structs = []
        for part, summands in kernel.summands.items():
            used = {symbol for each in summands for symbol in each.factor.free_symbols}
            functions = (*kernel.setting.fields, *kernel.setting.increments)
            slopes = any(used.intersection(gradient_of(each)) for each in functions)
            slopes |= any(
                b and b[1] is not None for each in summands for b in (each.test, each.trial)
            )
            sizes = not used.isdisjoint((CELL_DIAMETER, CELL_VOLUME, MATERIAL, *NORMAL))
            cells, arrays = (
                self._geometry(part, slopes, sizes)
                if len(kernel.patch.cells) == 1
                else self._cubes(kernel.patch)
            )
            arrays["nodes"] = nodes = self._node_numbers[cells]
            arrays["dofs"] = (
                nodes if self.fields == 1 else self.position[:, cells].transpose(1, 0, 2)
            )
            if moments := [self._moment(*each) for each in moments_of(summands)]:
                arrays["moments"] = np.concatenate([e[self.cell_order].ravel() for e in moments])
            arrays["numbers"] = kernel.written[part].numbers
            if slots is not None:
                arrays["slots"] = slots.of_cells(cells, kernel.patch, blocks_of(summands))
            structs.append(filled(_Region, count=len(cells), places=self._places, **arrays))
        array = (_Region * len(structs))(*structs)
        array.kept = structs
        return array

    def _cubes(self, patch: Patch) -> tuple[Ints, dict[str, Any]]:
        corners = patch.corners(self.mesh.cells)
        order = np.argsort(self._node_numbers[corners].min(axis=1), kind="stable")
        return corners[order], {"measures": self.mesh.measures[: len(order)]}

    def _geometry(self, part: str | None, slopes: bool, sizes: bool) -> tuple[Ints, dict[str, Any]]:
        mesh, chosen = self.mesh.unfolded, self.cell_order
        if part is None:
            cells = self.mesh.cells[chosen]
            own = Triangulation(mesh.points, mesh.cells[chosen])
            arrays = {"measures": mesh.measures[chosen]}
            normals = np.zeros((len(chosen) * sizes, mesh.ambient_dimension))
        else:
            chosen, opposite = boundary_cells(self.mesh, part)
            corners = np.argsort(
                np.arange(mesh.dimension + 1) == opposite[:, None], axis=1, kind="stable"
            )
            own = Triangulation(
                mesh.points, np.take_along_axis(mesh.cells[chosen], corners, axis=1)
            )
            cells = np.take_along_axis(self.mesh.cells[chosen], corners, axis=1)
            inverse_heights = np.linalg.norm(own.gradients[:, -1], axis=1)
            arrays = {"measures": mesh.dimension * own.measures * inverse_heights}
            normals = -own.gradients[:, -1] / inverse_heights[:, None]
        if slopes:
            arrays["slopes"] = own.gradients
        if sizes:
            tags = np.zeros(len(chosen)) if self._materials is None else self._materials[chosen]
            arrays["sizes"] = np.column_stack([own.diameters, own.measures, normals, tags])
        return cells, arrays | {"corners": own.cells}


class Slots:
    """Where a path's Jacobian keeps each entry between free degrees of freedom.

    The diagonal comes first. A symmetric matrix has one slot for an entry and its mirror image.
    The last slot takes what falls on constrained degrees of freedom.
    """

    def __init__(self, layout: Layout, blocks: Iterable[Block], symmetric: bool) -> None:
        self._layout, self._symmetric, free = layout, symmetric, layout.free
        diagonal = np.tile(np.arange(free), (2, 1))
        rows, columns = np.concatenate([diagonal, *map(layout.entries, blocks)], axis=1)
        inner = (rows < free) & (columns < free)
        pattern = csr_array(
            (np.ones(inner.sum()), (rows[inner], columns[inner])), shape=(free, free)
        )
        self.starts, (self.rows, self.columns) = pattern.indptr, pattern.tocoo().coords
        self._keys = np.unique(self._key(self.rows, self.columns))
        self.count = len(self._keys) + 1
        self.slots = self._find(self.rows, self.columns).astype(np.int32)
        """Of each entry, row by row."""

    @cached_property
    def ends(self) -> Ints:
        """A row and a column of each slot."""
        ends = np.zeros((self.count, 2), np.int32)
        ends[self.slots] = np.column_stack([self.rows, self.columns])
        return ends

    def of_matrix(self, matrix: csr_array) -> Floats:
        values = np.zeros(self.count)
        if len(self.rows):
            values[self.slots] = matrix[self.rows, self.columns]
        return values

    def of_cells(self, cells: Ints, patch: Patch, blocks: Sequence[Block]) -> Ints:
        """In the order in which a kernel adds to them."""
        pairs, position = patch.pairs(self._symmetric), self._layout.position
        table = np.empty((len(cells), len(blocks) * len(pairs)), np.int32)
        for place, ((f, g), (a, b)) in enumerate(product(blocks, pairs)):
            table[:, place] = self._find(position[f][cells[:, a]], position[g][cells[:, b]])
        return table

    def _key(self, rows: Ints, columns: Ints) -> Ints:
        if self._symmetric:
            rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
        return np.where(rows == columns, rows, (rows + np.int64(1)) * self._layout.dofs + columns)

    def _find(self, rows: Ints, columns: Ints) -> Ints:
        inner = np.maximum(rows, columns) < self._layout.free
        return np.where(
            inner, np.searchsorted(self._keys, self._key(rows, columns)), self.count - 1
        )
