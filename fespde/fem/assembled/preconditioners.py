"""The choice of the assembled engine's preconditioner, and geometric multigrid on a box.

In that multigrid, each coarser lattice has every other node along some of the axes.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc

from fespde.expressions.symbols import gradient_of
from fespde.fem.assembled.equations import PathEquations
from fespde.fem.options import LARGEST_FACTORISED, LARGEST_LU
from fespde.fem.problem import Drift
from fespde.mesh.box import SIDES, BoxTriangulation, joined_counts
from fespde.mesh.patches import Blocks
from fespde.runtime.arrays import Bools, Floats, Ints
from fespde.runtime.foreign import Communicator, PetscMatrix, PetscPreconditioner

# In 2D a factorisation pays for itself in √nodes / 20 steps.
_NODES_PER_SQUARED_STEP = 400
# Up to these condition numbers of K, an incomplete factorisation beats each alternative.
_FOR_CHOLESKY, _FOR_LATTICES, _FOR_MULTIGRID = 10, 40, 600
# An axis is halved if it couples the nodes with at least this share of the strongest coupling.
_STRONG = 0.4
_CHOLESKY: dict[str, object] = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
_LATTICES: dict[str, object] = {
    "pc_type": "mg",
    "pc_mg_galerkin": "pmat",
    "pc_use_amat": False,  # Smoothing by K against the Jacobian's residual is not symmetric.
    # Scaled by the rows' absolute sums, no eigenvalue exceeds 1. Nor do the ranks matter.
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_ksp_chebyshev_eigenvalues": "0.2,1",
    "mg_levels_pc_type": "jacobi",
    "mg_levels_pc_jacobi_type": "rowl1",
}
# hypre's defaults suit 2D, and in 3D fill the coarse levels.
_SPARSE_HYPRE: dict[str, object] = {
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_no_CF": True,
    "pc_hypre_boomeramg_agg_nl": 1,
}
_GAMG: dict[str, object] = {
    "pc_type": "gamg",
    "pc_use_amat": False,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}

# PETSc's test for a zero pivot is absolute, and a mesh in small units has tiny entries.
_ANY_UNITS: dict[str, object] = {
    f"{part}pc_factor_zeropivot": 1e-300
    for part in ("", "sub_", "mg_coarse_", "mg_coarse_sub_", "mg_coarse_redundant_")
}


@dataclass(frozen=True)
class Preconditioner:
    """A preconditioner as PETSc's options, with the interpolations of geometric multigrid."""

    options: dict[str, object]
    levels: list[PetscMatrix] = field(default_factory=list)

    @staticmethod
    def of(
        equations: PathEquations, steps: int, comm: Communicator, users_solver: bool
    ) -> "Preconditioner":
        """The one that suits the equations. It is collective on the team.

        Under a user's solver it is options alone, so that the user's options can replace it.
        """
        drift, mesh = equations.part.drift, equations.split.mesh
        nodes, dimension, alone = mesh.node_share.total, mesh.dimension, mesh.team.size == 1
        if not drift.symmetric:
            options = _for_gmres(nodes * equations.shape[1], dimension, alone)
            return Preconditioner(_ANY_UNITS | options)
        condition = min(equations.condition / 2 * (1 + dimension / 2), nodes ** (2 / dimension))
        thresholds = drift.problem.thresholds
        large = dimension > 1 and nodes >= thresholds.multigrid_nodes and condition > _FOR_LATTICES
        if large and not users_solver and (strengths := _couplings(drift)) is not None:
            return Preconditioner(_ANY_UNITS | _LATTICES, _interpolations(drift, strengths, comm))
        hypre = thresholds.use_hypre and PETSc.Sys.hasExternalPackage("hypre")
        options = _algebraic(nodes, dimension, alone, condition, steps, hypre)
        return Preconditioner(_ANY_UNITS | options)

    def attach(self, pc: PetscPreconditioner) -> None:
        """Give the PC its interpolations. This must come before the options are read."""
        if self.levels:
            pc.setType("mg")
            pc.setMGLevels(len(self.levels) + 1)
            for level, matrix in enumerate(self.levels, 1):
                pc.setMGInterpolation(level, matrix)


def _algebraic(
    nodes: int, dimension: int, alone: bool, condition: float, steps: int, hypre: bool
) -> dict[str, object]:
    """The options for conjugate gradients without lattices. `alone` means on one rank."""
    if dimension > 1:
        most = min(_NODES_PER_SQUARED_STEP * steps**2, LARGEST_FACTORISED)
        if alone and dimension == 2 and condition > _FOR_CHOLESKY and nodes < most:
            return _CHOLESKY
        if condition > _FOR_MULTIGRID and hypre:
            return {"pc_type": "hypre", **(_SPARSE_HYPRE if dimension == 3 else {})}
        if condition > _FOR_MULTIGRID:
            # Coarsening gently halves the iterations in 2D, and fills the coarse levels in 3D.
            gentle = {"pc_gamg_aggressive_coarsening": 0, "pc_gamg_threshold": 0.01}
            return _GAMG | (gentle if dimension == 2 else {})
    # On an interval the incomplete factor is the complete one.
    factor: dict[str, object] = {"pc_type": "icc"}
    if dimension == 1:
        factor["pc_factor_mat_ordering_type"] = "rcm"
    if alone:
        return factor
    return {"pc_type": "bjacobi", **{f"sub_{name}": value for name, value in factor.items()}}


def _for_gmres(unknowns: int, dimension: int, alone: bool) -> dict[str, object]:
    """Use LU while it fits, since advection and indefinite systems defeat the cheaper methods."""
    fits = unknowns < LARGEST_LU[dimension]
    if fits and (alone or PETSc.Sys.hasExternalPackage("mumps")):
        serial = {"pc_factor_mat_ordering_type": "nd", "pc_factor_shift_type": "inblocks"}
        return {"pc_type": "lu", **(serial if alone else {"pc_factor_mat_solver_type": "mumps"})}
    return {"pc_type": "asm", "sub_pc_type": "ilu", "sub_pc_factor_levels": 2}


def _couplings(drift: Drift) -> Floats | None:
    """ν/h² along each axis, if the mesh is a box's and that is all there is to the fluxes."""
    mesh, found = drift.problem.mesh.unfolded, np.zeros(drift.problem.mesh.dimension)
    if not isinstance(mesh, BoxTriangulation) or not drift.only_reactions_vary:
        return None
    for term in drift.linear:
        if term.axis is None:
            continue
        factor = term.integrand / gradient_of(drift.problem.symbols[0])[term.axis]
        if not factor.is_number:
            return None
        found[term.axis] -= float(factor)
    return found * (mesh.box.cells / np.ptp(mesh.bounds, axis=1)) ** 2 if found.min() > 0 else None


def _interpolations(drift: Drift, strengths: Floats, comm: Communicator) -> list[PetscMatrix]:
    """The matrices from each lattice to the next finer one, the coarsest first."""
    mesh, constraints = drift.problem.mesh, drift.problem.constraints[0]
    periodic = mesh.periodic_axes
    plain = mesh.unfolded
    assert isinstance(plain, BoxTriangulation)
    fine = Blocks.of(joined_counts(plain.box, periodic), mesh.team.size)
    places = [np.arange(count + 1) for count in plain.box.cells]
    fixed = [
        [side in mesh.parts and constraints.covers(mesh.parts[side]) for side in pair]
        for pair in SIDES[: mesh.dimension]
    ]
    matrices: list[PetscMatrix] = []
    while math.prod(fine.counts) > drift.problem.thresholds.coarsest_nodes:
        cells = np.array([len(each) - 1 for each in places])
        coupling = strengths * (cells / plain.box.cells) ** 2 * (cells > 2)
        if not coupling.any():
            break
        steps = zip(cells, 1 + (coupling >= _STRONG * coupling.max()), strict=True)
        kept = [np.append(np.arange(0, count, step), count) for count, step in steps]
        cuts = (np.searchsorted(*pair) for pair in zip(kept, fine.cuts, strict=True))
        coarse = Blocks(tuple(cuts))
        matrices.append(_interpolation(fine, coarse, kept, places, fixed, mesh.team.rank, comm))
        fine, places = coarse, [line[indices] for line, indices in zip(places, kept, strict=True)]
    return matrices[::-1]


def _interpolation(
    fine: Blocks,
    coarse: Blocks,
    kept: Sequence[Ints],
    places: Sequence[Ints],
    fixed: Sequence[Sequence[bool]],
    rank: int,
    comm: Communicator,
) -> PetscMatrix:
    """The interpolation from one lattice to the next finer one.

    A fine node lies on an edge of Kuhn's simplices: from the corner below it to that above.

    `kept` are the fine indices of the coarse nodes, and `places` those of the fine nodes in the
    box; both end with the far side. `fixed` tells the sides with a Dirichlet condition.
    """
    lines = np.ix_(*fine.lines(rank))
    below = [np.searchsorted(*pair, "right") - 1 for pair in zip(kept, lines, strict=True)]
    above = [np.searchsorted(*pair) for pair in zip(kept, lines, strict=True)]
    between = sum(low != high for low, high in zip(below, above, strict=True))
    share = sum(_shares(lines, below, above, kept, places)) / np.maximum(between, 1)
    inside, columns, weights = _is_free(lines, fine, fixed), [], []
    for end, weight in ((below, 1 - share), (above, share)):
        columns.append(coarse.numbers([i % n for i, n in zip(end, coarse.counts, strict=True)]))
        # A constrained node is tied to its own coarse copy alone, as in the matrix.
        weights.append(weight * ((inside & _is_free(end, coarse, fixed)) | (between == 0)))
    entries = np.stack(weights, axis=-1).reshape(-1, 2)
    starts = np.append(0, np.cumsum((entries != 0).sum(axis=1))).astype(PETSc.IntType)
    numbers = np.stack(columns, axis=-1, dtype=PETSc.IntType).reshape(-1, 2)
    sizes = [(math.prod(map(len, e.lines(rank))), math.prod(e.counts)) for e in (fine, coarse)]
    rows = starts, numbers[entries != 0], entries[entries != 0]
    return PETSc.Mat().createAIJ(sizes, csr=rows, comm=comm)


def _shares(*by_axis: Sequence[Ints]) -> Iterator[Floats]:
    """How far a node is from the coarse one below: a half, unless an odd cell was left over."""
    for line, below, above, kept, places in zip(*by_axis, strict=True):
        low, high = places[kept[below]], places[kept[above]]
        yield (places[line] - low) / np.maximum(high - low, 1)


def _is_free(indices: Sequence[Ints], lattice: Blocks, fixed: Sequence[Sequence[bool]]) -> Bools:
    """Which of the nodes with these indices along the axes lie on no constrained side."""
    free = np.ones((), bool)
    for index, count, (low, high) in zip(indices, lattice.counts, fixed, strict=True):
        free = free & ~(low & (index == 0)) & ~(high & (index == count - 1))
    return free
