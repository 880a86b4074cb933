"""PETSc's matrices on a team, and the choice of a preconditioner for them."""

from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fespde.arrays import Floats
from fespde.methods.fem.assembled.terms import Terms
from fespde.methods.fem.footprint import LARGEST_FACTORISED
from fespde.parallel import Ranks

# In 2D a factorisation pays for itself in √nodes / 20 steps.
_NODES_PER_SQUARED_STEP = 400
# The condition numbers of K up to which an incomplete factorisation beats each alternative.
_FOR_CHOLESKY, _FOR_MULTIGRID = 10, 600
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


def preconditioner_options(terms: Terms) -> dict[str, Any]:
    """Collective. The PETSc options of the preconditioner that suits K = M + τA."""
    mesh, alone = terms.step.mesh, terms.split.team.size == 1
    nodes, dimension = len(mesh.points), mesh.dimension
    ratio = terms.split.largest(terms.diagonal / terms.mass_diagonal)
    condition = min(ratio, nodes ** (2 / dimension))
    if dimension > 1:
        most = min(_NODES_PER_SQUARED_STEP * terms.step.stepping.steps**2, LARGEST_FACTORISED)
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


class Matrices:
    """PETSc matrices of the step's pattern, with the constrained nodes cut loose."""

    def __init__(self, terms: Terms, comm: Any) -> None:
        self._terms, self._comm = terms, comm
        split, pattern = terms.split, terms.constant
        fixed = np.zeros(len(split.nodes))
        fixed[terms.fixed] = 1
        marked = split.with_ghosts(fixed) > 0
        rows = np.repeat(np.arange(len(fixed), dtype=np.int32), np.diff(pattern.indptr))
        self._cut = np.flatnonzero(marked[rows] | marked[pattern.indices])
        on_diagonal = rows[self._cut] == pattern.indices[self._cut]
        self._kept = np.where(on_diagonal, pattern.data[self._cut], 0)
        self._rows = [a.astype(PETSc.IntType) for a in (pattern.indptr, split.global_columns())]

    def new(self) -> Any:
        """Collective. K."""
        size = (len(self._terms.split.nodes), len(self._terms.step.mesh.points))
        entries = (*self._rows, self._constrained(self._terms.constant.data))
        return PETSc.Mat().createAIJ((size, size), csr=entries, comm=self._comm)

    def fill(self, matrix: Any, entries: Floats) -> None:
        """Collective."""
        matrix.setValuesCSR(*self._rows, self._constrained(entries))
        matrix.assemble()

    def _constrained(self, entries: Floats) -> Floats:
        entries = entries.copy()
        entries[self._cut] = self._kept
        return entries
