"""The preconditioner that all paths share: a Cholesky factor of K = M + τA, or its diagonal."""

import math

import numpy as np
from scipy.sparse import csr_array, tril

# Entries of the factor per unknown, as a function of the unknowns, on meshes of each dimension.
_FILL = {
    1: lambda unknowns: 2.0,
    2: lambda unknowns: 0.2 * math.log2(unknowns + 1) ** 2,
    3: lambda unknowns: 2.5 * unknowns**0.48,
}
_LARGEST_FACTOR = 4e7


def pays_to_factor(constant: csr_array, mass: csr_array, dimension: int) -> bool:
    """Whether a few solves with the factor cost less than the many iterations of Jacobi's."""
    unknowns = constant.shape[0]
    fill, row = _FILL[dimension](unknowns), constant.nnz / unknowns + 8
    condition = min(4 * (constant.diagonal() / mass.diagonal()).max(), unknowns ** (2 / dimension))
    jacobi_iterations = 10 * math.sqrt(condition)
    return fill * unknowns < _LARGEST_FACTOR and 6 * (2 * fill + row) < jacobi_iterations * row


def cholesky(constant: csr_array) -> dict[str, np.ndarray]:
    """K = L D Lᵀ in a fill-reducing order, as the fields of `step_system`."""
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True}
    factor = splu(constant.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    pivot = np.argsort(factor.perm_c)
    lower = csr_array(tril(factor.L, -1))
    lower.eliminate_zeros()
    fields = {"pivot": pivot, "inverse_diagonal": 1 / factor.U.diagonal()}
    for name, rows in (("lower", lower), ("upper", csr_array(lower.T))):
        fields |= {
            name: rows.data,
            f"{name}_start": rows.indptr,
            f"{name}_column": pivot[rows.indices],
        }
    return fields
