"""The preconditioner that all paths share: an incomplete Cholesky factor of K = M + τA."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, triu

from fespde.arrays import Floats

# What is dropped at the least, by dimension: below it the fill costs more than it saves.
_FINEST_DROP = {1: 1e-12, 2: 1e-4, 3: 1e-3}
_COARSEST_DROP = 3e-3


@dataclass(frozen=True, eq=False)
class Factor:
    """K ≈ (I + U)ᵀ D (I + U), with U strictly upper triangular and D positive."""

    upper: csr_array
    diagonal: Floats

    @staticmethod
    def of_diagonal(constant: csr_array) -> "Factor":
        return Factor(csr_array(constant.shape), constant.diagonal())

    @staticmethod
    def incomplete(constant: csr_array, condition: float, dimension: int) -> "Factor":
        """Without reordering, for the sake of the cache.

        K's inverse decays over a length √(τν), and so do the factor's entries: a few per row give
        nearly all of the exact factor's effect. The worse K's `condition`, the more are kept.
        """
        from scipy.sparse.linalg import spilu

        drop = max(min(0.5 / condition, _COARSEST_DROP), _FINEST_DROP[dimension])
        options = {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"}
        try:
            lu = spilu(constant.T, drop, 4, "basic", "NATURAL", 0, 1, 1, options)
        except RuntimeError:
            return Factor.of_diagonal(constant)
        rows = csr_array(lu.U)
        diagonal = rows.diagonal()
        # Dropping can spoil a pivot where the mesh has obtuse angles.
        if not (diagonal > 0).all() or (lu.perm_r != lu.perm_c).any():
            return Factor.of_diagonal(constant)
        # SuperLU may renumber in a way that leaves the factor triangular in either numbering.
        upper = csr_array(triu(rows, 1).multiply(1 / diagonal[:, None]))[lu.perm_c][:, lu.perm_c]
        upper.eliminate_zeros()
        return Factor(csr_array(triu(upper, 1)), diagonal[lu.perm_c])

    def fields(self, real: type[np.floating]) -> dict[str, np.ndarray]:
        """As `step_system` has it."""
        fields = {"inverse_diagonal": (1 / self.diagonal).astype(real)}
        for name, rows in (("lower", csr_array(self.upper.T)), ("upper", self.upper)):
            rows.sort_indices()
            fields[name] = rows.data.astype(real)
            fields[f"{name}_start"] = rows.indptr.astype(np.int32)
            fields[f"{name}_column"] = rows.indices.astype(np.int32)
        return fields
