"""The choice of a preconditioner."""

from dataclasses import dataclass, field
from typing import Any

from petsc4py import PETSc

from fespde.fem.assembled.equations import PathEquations
from fespde.fem.assembled.multigrid import couplings, interpolations
from fespde.fem.footprint import LARGEST_FACTORISED, LARGEST_LU

# In 2D a factorisation pays for itself in √nodes / 20 steps.
_NODES_PER_SQUARED_STEP = 400
# The condition numbers of K up to which an incomplete factorisation beats each alternative.
_FOR_CHOLESKY, _FOR_LATTICES, _FOR_MULTIGRID = 10, 40, 600
# On a smaller box the lattices' overhead counts, and a factor is still sparse.
_FEWEST_FOR_LATTICES = 20_000
_HAS_HYPRE = PETSc.Sys.hasExternalPackage("hypre")
_CHOLESKY = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
_LATTICES = {
    "pc_type": "mg",
    "pc_mg_galerkin": "pmat",
    "pc_use_amat": False,  # smoothing by K against the Jacobian's residual is not symmetric
    # Scaled by the rows' absolute sums, no eigenvalue exceeds 1. Nor do the ranks matter.
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_ksp_chebyshev_eigenvalues": "0.2,1",
    "mg_levels_pc_type": "jacobi",
    "mg_levels_pc_jacobi_type": "rowl1",
}
# hypre's defaults suit 2D, and in 3D fill the coarse levels.
_SPARSE_HYPRE = {
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_no_CF": True,
    "pc_hypre_boomeramg_agg_nl": 1,
}
_GAMG = {
    "pc_type": "gamg",
    "pc_use_amat": False,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}

# PETSc's test for a zero pivot is absolute, and a mesh in small units has tiny entries.
_ANY_UNITS = {
    f"{part}pc_factor_zeropivot": 1e-300
    for part in ("", "sub_", "mg_coarse_", "mg_coarse_sub_", "mg_coarse_redundant_")
}


@dataclass(frozen=True)
class Preconditioner:
    """PETSc's options, and the interpolations of geometric multigrid."""

    options: dict[str, Any]
    levels: list[Any] = field(default_factory=list)

    @staticmethod
    def of(equations: PathEquations, steps: int, comm: Any, users: bool) -> "Preconditioner":
        """Collective. The one that suits the equations. Under the `users` solver, options alone."""
        drift, mesh = equations.part.drift, equations.split.mesh
        nodes, dimension, alone = mesh.node_share.total, mesh.dimension, mesh.team.size == 1
        if not drift.symmetric:
            options = _for_gmres(nodes * equations.shape[1], dimension, alone)
            return Preconditioner(_ANY_UNITS | options)
        condition = min(equations.condition / 2 * (1 + dimension / 2), nodes ** (2 / dimension))
        large = dimension > 1 and nodes >= _FEWEST_FOR_LATTICES and condition > _FOR_LATTICES
        if large and not users and (strengths := couplings(drift)) is not None:
            return Preconditioner(_ANY_UNITS | _LATTICES, interpolations(drift, strengths, comm))
        return Preconditioner(_ANY_UNITS | _algebraic(nodes, dimension, alone, condition, steps))

    def attach(self, pc: Any) -> None:
        """Before the options are read."""
        if self.levels:
            pc.setType("mg")
            pc.setMGLevels(len(self.levels) + 1)
            for level, matrix in enumerate(self.levels, 1):
                pc.setMGInterpolation(level, matrix)


def _algebraic(
    nodes: int, dimension: int, alone: bool, condition: float, steps: int
) -> dict[str, Any]:
    if dimension > 1:
        most = min(_NODES_PER_SQUARED_STEP * steps**2, LARGEST_FACTORISED)
        if alone and dimension == 2 and condition > _FOR_CHOLESKY and nodes < most:
            return _CHOLESKY
        if condition > _FOR_MULTIGRID and _HAS_HYPRE:
            return {"pc_type": "hypre"} | (_SPARSE_HYPRE if dimension == 3 else {})
        if condition > _FOR_MULTIGRID:
            # Coarsening gently halves the iterations in 2D, and fills the coarse levels in 3D.
            gentle = {"pc_gamg_aggressive_coarsening": 0, "pc_gamg_threshold": 0.01}
            return _GAMG | (gentle if dimension == 2 else {})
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
