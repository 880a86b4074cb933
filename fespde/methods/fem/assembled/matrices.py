"""PETSc's matrices on a team, and the choice of a preconditioner for them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import bsr_array

from fespde.arrays import Floats
from fespde.methods.fem.assembled.equations import PathEquations
from fespde.methods.fem.constant_matrices import Block
from fespde.methods.fem.footprint import LARGEST_FACTORISED, LARGEST_LU
from fespde.parallel import Ranks

# In 2D a factorisation pays for itself in √nodes / 20 steps.
_NODES_PER_SQUARED_STEP = 400
# The condition numbers of K up to which an incomplete factorisation beats each alternative.
_FOR_CHOLESKY, _FOR_MULTIGRID = 10, 600
_CAUTION = 1e-13
_CHOLESKY = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
_MULTIGRID = {
    "pc_type": "gamg",
    "pc_use_amat": False,  # smoothing by K against the Jacobian's residual is not symmetric
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}

# PETSc's test for a zero pivot is absolute, and a mesh in small units has tiny entries.
ANY_UNITS = {f"{part}pc_factor_zeropivot": 1e-300 for part in ("", "sub_", "mg_coarse_sub_")}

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


def preconditioner_options(equations: PathEquations, steps: int) -> dict[str, Any]:
    """The PETSc options of the preconditioner that suits these equations."""
    mesh, alone = equations.part.drift.problem.mesh, equations.split.team.size == 1
    nodes, dimension = len(mesh.points), mesh.dimension
    if not equations.part.drift.symmetric:
        return _for_gmres(nodes * equations.shape[1], dimension, alone)
    condition = min(equations.condition / 2 * (1 + dimension / 2), nodes ** (2 / dimension))
    if dimension > 1:
        most = min(_NODES_PER_SQUARED_STEP * steps**2, LARGEST_FACTORISED)
        if alone and dimension == 2 and condition > _FOR_CHOLESKY and nodes < most:
            return _CHOLESKY
        if condition > _FOR_MULTIGRID:
            # Coarsening gently halves the iterations in 2D, and fills the coarse levels in 3D.
            gentle = {"pc_gamg_aggressive_coarsening": 0, "pc_gamg_threshold": 0.01}
            return _MULTIGRID | (gentle if dimension == 2 else {})
    # On an interval the incomplete factor is the complete one.
    factor = {"pc_type": "icc"} | ({"pc_factor_mat_ordering_type": "rcm"} if dimension == 1 else {})
    if alone:
        return factor
    return {"pc_type": "bjacobi"} | {f"sub_{name}": value for name, value in factor.items()}


def _for_gmres(unknowns: int, dimension: int, alone: bool) -> dict[str, Any]:
    """LU while it fits, since advection and indefinite systems defeat the cheaper ones."""
    fits = unknowns < LARGEST_LU[dimension]
    if fits and (alone or PETSc.Sys.hasExternalPackage("mumps")):
        serial = {"pc_factor_mat_ordering_type": "nd", "pc_factor_shift_type": "inblocks"}
        return {"pc_type": "lu"} | (serial if alone else {"pc_factor_mat_solver_type": "mumps"})
    return {"pc_type": "asm", "sub_pc_type": "ilu", "sub_pc_factor_levels": 2}


class Matrices:
    """PETSc matrices with a row for each field of each node, the constrained ones cut loose."""

    def __init__(self, equations: PathEquations, comm: Any) -> None:
        self._equations, self._comm = equations, comm
        split, (nodes, fields) = equations.split, equations.shape
        pattern, plain = split.mass, equations.part.assembler.plain
        fixed = equations.part.assembler.fixed
        marked = np.column_stack([split.with_ghosts(1.0 * each) > 0 for each in fixed.T])
        self._kept = ~(fixed[plain.rows][:, :, None] | marked[pattern.indices][:, None, :])
        self._diagonal, self._fixed = plain.diagonal, fixed
        total = len(equations.part.drift.problem.mesh.points)
        self._size = (nodes * fields, total * fields)
        # The rows' columns are not in order, so each entry's place is found through its own number.
        numbers = np.arange(1, self._kept.size + 1).reshape(self._kept.shape)
        rows = bsr_array((numbers, split.global_columns(), pattern.indptr), self._size).tocsr()
        self._sources = rows.data - 1
        self._rows = [each.astype(PETSc.IntType) for each in (rows.indptr, rows.indices)]

    def vector(self) -> Any:
        """Collective."""
        vector = PETSc.Vec().create(self._comm)
        vector.setSizes(self._size)
        vector.setType("standard")
        return vector

    def new(self) -> Any:
        """Collective. K."""
        entries = (*self._rows, self._entries({}, 0.0))
        return PETSc.Mat().createAIJ((self._size, self._size), csr=entries, comm=self._comm)

    def fill(self, matrix: Any, varying: Mapping[Block, Floats], shift: float = 0.0) -> None:
        """Collective. With K and the `varying` entries, and the diagonal times 1 + `shift`."""
        matrix.setValuesCSR(*self._rows, self._entries(varying, shift))
        matrix.assemble()

    def _entries(self, varying: Mapping[Block, Floats], shift: float) -> Floats:
        entries, equations = np.zeros(self._kept.shape), self._equations
        constant = ((block, each.data) for block, each in equations.constant.items())
        for (row, column), data in (*constant, *varying.items()):
            entries[:, row, column] += data
        entries *= self._kept
        for (row, column), data in varying.items():
            if row == column:  # a huge slope at one point leaves pivots of round-off's size
                entries[self._diagonal, row, row] += _CAUTION * abs(data[self._diagonal])
        for field, fixed in enumerate(self._fixed.T):
            diagonal = (1 + shift) * entries[self._diagonal, field, field]
            entries[self._diagonal, field, field] = np.where(
                fixed, equations.masses[:, 0], diagonal
            )
        return entries.ravel()[self._sources]
