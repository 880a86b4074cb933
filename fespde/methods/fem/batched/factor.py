"""The preconditioner that all paths share: an incomplete Cholesky factor of K = M + τA."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array, diags_array

from fespde.arrays import Floats
from fespde.native.library import compile_library

# What is dropped at the least, by dimension: below it the fill costs more than it saves.
_FINEST_DROP = {1: 1e-12, 2: 1e-4, 3: 7e-4}
_COARSEST_DROP, _DROP_BY_CONDITION, _LONGEST_ROW = 7e-4, 0.3, 64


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
        drop = float(
            np.clip(_DROP_BY_CONDITION / condition, _FINEST_DROP[dimension], _COARSEST_DROP)
        )
        size, roots = constant.shape[0], np.sqrt(constant.diagonal())
        unit = csr_array(diags_array(1 / roots) @ constant @ diags_array(1 / roots))
        given = (size, unit.indptr.astype(np.int32), unit.indices.astype(np.int32), unit.data)
        longest = min(_LONGEST_ROW, (2**31 - 1) // size)
        starts, columns = np.empty(size + 1, np.int32), np.empty(longest * size, np.int32)
        values = np.empty(longest * size)  # only the pages that are written take memory
        # SciPy's spilu makes the same factor, but in 3D takes time of order size².
        library = compile_library(Path(__file__).with_suffix(".c"))
        for caution in (0.0, 1.0):  # dropping can spoil a pivot where the mesh has obtuse angles
            pivots, work = np.ones(size), (np.zeros(size), np.full(5 * size, -1, np.int32))
            out = (starts, columns, values, pivots)
            if library.call("factorise", *given, drop, caution, longest, *out, *work):
                rows = csr_array((values[: starts[-1]], columns[: starts[-1]], starts), unit.shape)
                upper = csr_array(diags_array(1 / roots) @ rows @ diags_array(roots))
                return Factor(upper, pivots * roots**2)
        return Factor.of_diagonal(constant)

    def fields(self, real: type[np.floating]) -> dict[str, np.ndarray]:
        """As `step_system` has it."""
        fields = {"inverse_diagonal": (1 / self.diagonal).astype(real)}
        for name, rows in (("lower", csr_array(self.upper.T)), ("upper", self.upper)):
            rows.sort_indices()
            fields[name] = rows.data.astype(real)
            fields[f"{name}_start"] = rows.indptr.astype(np.int32)
            fields[f"{name}_column"] = rows.indices.astype(np.int32)
        return fields
