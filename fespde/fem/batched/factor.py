"""The preconditioner that a batch's paths share: an incomplete factorisation of one matrix."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array, diags_array, tril

from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.library import compile_library
from fespde.runtime.structs import filled, structure

_Rows = structure(Path(__file__).with_name("factor.c"), "rows")

# What is dropped at the least, by dimension: below it the fill costs more than it saves.
_FINEST_DROP = {1: 1e-12, 2: 1e-4, 3: 7e-4}
_COARSEST_DROP, _DROP_BY_CONDITION, _LONGEST_ROW = 7e-4, 0.3, 64
# Of the diagonal. It keeps the last pivot of a very stiff flux from being lost to rounding.
_SHIFT = 1e-13
# Residuals are smooth, so the factor should be nearly exact on a constant.
_RELAXATION = 0.95


@dataclass(frozen=True, eq=False)
class Factor:
    """K ≈ (I + L) D (I + U), with L and U strictly triangular."""

    lower: csr_array
    pivots: Floats
    upper: csr_array
    diagonal: Floats
    """Of K."""

    @staticmethod
    def of_diagonal(matrix: csr_array) -> "Factor":
        diagonal, empty = abs(matrix.diagonal()), csr_array(matrix.shape)
        return Factor(empty, np.where(diagonal > 0, diagonal, 1), empty, diagonal)

    @staticmethod
    def incomplete(
        matrix: csr_array,
        fields: Ints,
        *,
        symmetric: bool,
        condition: float,
        dimension: int,
        refinements: int = 0,
    ) -> "Factor":
        """Without reordering, for the sake of the cache. `fields` has each row's.

        K's inverse decays over a length √(τν), and so do the factor's entries: a few per row give
        nearly all of the exact factor's effect. The worse K's `condition`, the more are kept; and
        each of the `refinements` keeps more again.
        """
        drop = np.clip(_DROP_BY_CONDITION / condition, _FINEST_DROP[dimension], _COARSEST_DROP)
        drop, size = float(drop) / 100**refinements, matrix.shape[0]
        left, right = _scales(matrix, fields)
        unit = csr_array(diags_array(1 / left) @ matrix @ diags_array(1 / right))
        both = unit if symmetric else csr_array(unit + 1j * unit.T)  # one pattern for the two
        values = {"value": both.data.real, "mirrored": both.data.imag}
        given = filled(_Rows, start=both.indptr, column=both.indices, **values)
        longest = min(
            _LONGEST_ROW * (int(fields.max()) + 1) * 4**refinements, size, (2**31 - 1) // size
        )
        starts, columns = np.empty(size + 1, np.int32), np.empty(longest * size, np.int32)
        upper = np.empty(longest * size)  # only the pages that are written take memory
        lower = upper if symmetric else np.empty(longest * size)
        out = filled(_Rows, start=starts, column=columns, value=upper, mirrored=lower)
        # SciPy's spilu makes a like factor, but in 3D takes time of order size².
        library = compile_library(Path(__file__).with_suffix(".c"))
        # Dropping can spoil a pivot where the mesh has obtuse angles.
        for amends in ((0.0, _RELAXATION if symmetric else 0.0), (0.0, 0.0), (1.0, 0.0)):
            pivots = unit.diagonal() * (1 + _SHIFT)
            work = np.zeros(2 * size), np.full(5 * size, -1, np.int32)
            how = (drop, *amends, right, longest)
            if library.call("factorise", size, given, *how, out, pivots, *work):
                low, high = (
                    diags_array(1 / scale)
                    @ csr_array((data[: starts[-1]], columns[: starts[-1]], starts), unit.shape)
                    @ diags_array(scale)
                    for data, scale in ((lower, left), (upper, right))
                )
                return Factor(
                    csr_array(low.T), pivots * left * right, csr_array(high), matrix.diagonal()
                )
        return Factor.of_diagonal(matrix)

    def arrays(self, real: type[np.floating], scale: float) -> dict[str, np.ndarray]:
        """For `scale` times K, as the `step` of step.c has it."""
        arrays = {
            "inverse_diagonal": 1 / (scale * self.pivots),
            "factored_diagonal": scale * self.diagonal,
            "before": -np.append(0, self.lower.diagonal(-1))[: len(self.pivots)],
            "after": -np.append(self.upper.diagonal(1), 0)[: len(self.pivots)],
        }
        indices: dict[str, np.ndarray] = {}
        last = len(self.pivots) - 1
        # Each sweep has its rows, and their entries, in the order in which it comes to them.
        for name, whole in (("lower", self.lower), ("upper", self.upper[::-1, ::-1])):
            rows = tril(whole, -2, "csr")
            rows.sort_indices()
            arrays[name] = -rows.data
            columns = rows.indices if name == "lower" else last - rows.indices
            indices |= {f"{name}_start": rows.indptr, f"{name}_column": columns}
        return {name: array.astype(real) for name, array in arrays.items()} | indices


def _scales(matrix: csr_array, fields: Ints) -> tuple[Floats, Floats]:
    """Of rows and columns: for a unit diagonal, and couplings that no field's units skew."""
    diagonal = abs(matrix.diagonal())
    roots = np.sqrt(np.where(diagonal > 0, diagonal, abs(matrix).sum(axis=1)))
    if not fields.any():
        return roots, roots
    from scipy.linalg import matrix_balance

    entries, couplings = matrix.tocoo(), np.zeros((fields.max() + 1,) * 2)
    rows, columns = entries.coords
    sizes = abs(entries.data) / (roots[rows] * roots[columns])
    np.maximum.at(couplings, (fields[rows], fields[columns]), sizes)
    np.fill_diagonal(couplings, 0)
    units = matrix_balance(couplings, permute=False, separate=True)[1][0][fields]
    return roots * units, roots / units
