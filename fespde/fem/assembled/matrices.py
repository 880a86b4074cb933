"""PETSc's matrices on a team."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import bsr_array

from fespde.fem.assembled.equations import PathEquations
from fespde.fem.constant_matrices import Block, row_numbers
from fespde.runtime.arrays import Bools, Floats, Ints
from fespde.runtime.ranks import Ranks

_CAUTION = 1e-13

_communicators: dict[tuple[int, ...], Any] = {}


def lasting_communicator(team: Ranks) -> Any:
    """Collective. One for these ranks for the life of the job, cleared of abandoned objects.

    PETSc frees a parallel object only when asked to on its communicator, which a run's own
    communicator would not live to see.
    """
    if team.comm is None:
        return PETSc.COMM_SELF
    members = tuple(team.collect(MPI.COMM_WORLD.rank))
    if members not in _communicators:
        _communicators[members] = team.comm.Dup()
    PETSc.garbage_cleanup(_communicators[members])
    return _communicators[members]


class Matrices:
    """PETSc matrices with a row for each field of each node, the constrained ones cut loose."""

    def __init__(self, equations: PathEquations, comm: Any) -> None:
        self._equations, self._comm = equations, comm
        split, (nodes, fields) = equations.split, equations.shape
        self._fixed = fixed = equations.part.assembler.fixed
        self._marked = np.column_stack([split.with_ghosts(1.0 * each) > 0 for each in fixed.T])
        self._diagonal = equations.part.matrices.diagonal
        self._size = (nodes * fields, split.mesh.node_share.total * fields)

    def vector(self) -> Any:
        """Collective."""
        vector = PETSc.Vec().create(self._comm)
        vector.setSizes(self._size)
        vector.setType("standard")
        return vector

    def new(self, varying: Mapping[Block, Floats] | None = None) -> Any:
        """Collective. K, and any `varying` entries."""
        entries = (*self._layout[0], self._entries(varying or {}, 0.0))
        return PETSc.Mat().createAIJ((self._size, self._size), csr=entries, comm=self._comm)

    def fill(self, matrix: Any, varying: Mapping[Block, Floats], shift: float = 0.0) -> None:
        """Collective. With K and the `varying` entries, and the diagonal times 1 + `shift`."""
        matrix.setValuesCSR(*self._layout[0], self._entries(varying, shift))
        matrix.assemble()

    def release(self) -> None:
        """Give back the memory that `new` and `fill` keep between their calls."""
        vars(self).pop("_layout", None)

    @cached_property
    def _layout(self) -> tuple[list[Ints], Bools, Ints | slice]:
        """PETSc's rows and columns, the blocks' entries that are kept, and their order there."""
        split, sources = self._equations.split, slice(None)
        pattern, rows = split.mass, (split.mass.indptr, split.global_columns())
        kept = ~(self._fixed[row_numbers(pattern), :, None] | self._marked[pattern.indices, None])
        if kept.shape[1] > 1:
            # The columns are not in order, so each entry's place is found through its own number.
            numbers = np.arange(1, kept.size + 1).reshape(kept.shape)
            plain = bsr_array((numbers, *rows[::-1]), self._size).tocsr()
            rows, sources = (plain.indptr, plain.indices), plain.data - 1
        return [np.asarray(each, PETSc.IntType) for each in rows], kept, sources

    def _entries(self, varying: Mapping[Block, Floats], shift: float) -> Floats:
        _, kept, sources = self._layout
        entries, equations = np.zeros(kept.shape), self._equations
        constant = ((block, each.data) for block, each in equations.constant.items())
        for (row, column), data in (*constant, *varying.items()):
            entries[:, row, column] += data
        entries *= kept
        for (row, column), data in varying.items():
            if row == column:  # a huge slope at one point leaves pivots of round-off's size
                entries[self._diagonal, row, row] += _CAUTION * abs(data[self._diagonal])
        for field, fixed in enumerate(self._fixed.T):
            diagonal = (1 + shift) * entries[self._diagonal, field, field]
            entries[self._diagonal, field, field] = np.where(
                fixed, equations.masses[:, 0], diagonal
            )
        return entries.ravel()[sources]
