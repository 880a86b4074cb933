"""A problem's degrees of freedom, matrices and cells, laid out for the kernels of layout.h."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fespde.equations.coefficients import Moment
from fespde.equations.terms import Facets
from fespde.expressions.symbols import gradient_of
from fespde.fem.batched.integrands import CellGroup, Summand, blocks_of
from fespde.fem.batched.kernels import FormKernel
from fespde.fem.boundary import facet_cells
from fespde.fem.cell_code import Sampling
from fespde.fem.constant_matrices import Block, Entries
from fespde.fem.problem import Problem
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.foreign import CStruct
from fespde.runtime.structs import filled, structure

_Layout = structure(Path(__file__).with_name("layout.h"), "layout")
_Matrix = structure(Path(__file__).with_name("layout.h"), "matrix")
_Region = structure(Path(__file__).with_name("layout.h"), "region")


class Layout:
    """Free degrees of freedom come first, node by node with neighbours close in memory."""

    def __init__(self, problem: Problem) -> None:
        self.mesh, self.pattern = problem.mesh, problem.serial.mass
        self._problem = problem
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

    def matrix(self, blocks: Mapping[Block, Entries]) -> CStruct:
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

    def regions(self, kernel: FormKernel, slots: "Slots | None" = None) -> CStruct:
        """The `region` of each part that a kernel integrates over; with `slots` for a Jacobian."""
        structs = []
        for facets, summands in kernel.summands.items():
            region = self._region(facets, kernel.group)
            cells, code = region.nodes(self.mesh), kernel.written[facets]
            arrays = region.geometry(self.mesh.unfolded, _needs_gradients(summands, kernel))
            # In C's order, so that `nodes` and `dofs` can share the array and need no copies.
            arrays["nodes"] = nodes = np.ascontiguousarray(self._node_numbers[cells])
            arrays["dofs"] = (
                nodes if self.fields == 1 else self.position[:, cells].transpose(1, 0, 2)
            )
            arrays["numbers"] = code.numbers
            arrays["data"] = code.table.filled(len(cells), partial(self._sampled, region))
            if slots is not None:
                arrays["slots"] = slots.of_cells(cells, kernel.group, blocks_of(summands))
            structs.append(filled(_Region, count=len(cells), places=self._places, **arrays))
        array = (_Region * len(structs))(*structs)
        array.kept = structs
        return array

    def derivative_numbers(self, kernel: FormKernel) -> Floats:
        """What `derivatives` reads in C. A node takes the mean of a value that jumps there."""
        mesh, means = self.mesh, []
        shares = np.broadcast_to(mesh.unfolded.measures[:, None], mesh.cells.shape)
        for each in kernel.derivatives.fixed:
            values = self._problem.values.at(each, slice(None), np.eye(mesh.dimension + 1))
            sums = [np.bincount(mesh.cells.ravel(), e.ravel()) for e in (shares * values, shares)]
            means.append((sums[0] / sums[1])[self.node[: self.free]])
        return np.concatenate([kernel.derivatives.numbers, *means])

    def _region(self, facets: Facets | None, group: CellGroup) -> "_Cells":
        if facets is not None:
            cells, opposite = facet_cells(self.mesh, facets)
            is_last = np.arange(self.mesh.dimension + 1) == opposite[:, None]
            return _Cells(cells, group, np.argsort(is_last, axis=1, kind="stable"))
        if len(group.cells) == 1:
            return _Cells(self.cell_order, group)
        lowest = self._node_numbers[group.corners(self.mesh.cells)].min(axis=1)
        return _Cells(len(group.cells) * np.argsort(lowest, kind="stable"), group)

    def _sampled(self, region: "_Cells", sampling: Sampling, rows: slice) -> Floats:
        cells, points = region.first[rows] + sampling.cell, sampling.barycentric
        if isinstance(sampling.expression, Moment):
            return self._problem.moment(sampling.expression, sampling.degree or 0)[cells]
        if region.corner_order is not None:
            points = points[:, np.argsort(region.corner_order[rows], axis=1)].transpose(1, 0, 2)
        return self._problem.values.at(sampling.expression, cells, points)


def _needs_gradients(summands: Sequence[Summand], kernel: FormKernel) -> bool:
    """Whether a kernel uses the gradients of the basis functions."""
    functions = (*kernel.setting.fields, *kernel.setting.increments)
    gradients = [symbol for each in functions for symbol in gradient_of(each)]
    return any(each.derivatives or each.factor.has(*gradients) for each in summands)


@dataclass(frozen=True, eq=False)
class _Cells:
    """The cells of one region, in the order in which a kernel goes through them."""

    first: Ints
    """The first cell of each group. The others follow it in the mesh."""
    group: CellGroup
    corner_order: Ints | None = None
    """Along the boundary, the order of each cell's corners that puts the one off it last."""

    def nodes(self, mesh: Triangulation) -> Ints:
        """The nodes of each group."""
        cells = mesh.cells[self.first[:, None] + np.arange(len(self.group.cells))]
        if self.corner_order is None:
            return self.group.corners(cells)
        return np.take_along_axis(cells[:, 0], self.corner_order, axis=1)

    def geometry(self, mesh: Triangulation, with_gradients: bool) -> dict[str, np.ndarray]:
        """The members of a `region` that depend on the places of the nodes."""
        if len(self.group.cells) > 1:
            return {"measures": mesh.measures[self.first]}
        chosen = Triangulation(mesh.points, self.nodes(mesh))
        arrays: dict[str, np.ndarray] = {
            "corners": chosen.cells,
            "measures": mesh.measures[self.first],
        }
        if self.corner_order is not None:
            inverse_heights = np.linalg.norm(chosen.gradients[:, -1], axis=1)
            arrays["measures"] *= mesh.dimension * inverse_heights
            arrays["normals"] = -chosen.gradients[:, -1] / inverse_heights[:, None]
        return arrays | ({"gradients": chosen.gradients} if with_gradients else {})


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

    def of_cells(self, cells: Ints, group: CellGroup, blocks: Sequence[Block]) -> Ints:
        """In the order in which a kernel adds to them."""
        pairs, position = group.pairs(self._symmetric), self._layout.position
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
