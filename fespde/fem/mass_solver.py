"""Solving with the P1 mass matrix, which needs no factorisation."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.library import aligned_zeros, compile_library, to_c

_ACCURACY = 1e-15
# Entries of like cells differ by the rounding of their corners' coordinates.
_ALIKE = 1e-12


class MassSolver:
    """Chebyshev's iteration, with no inner product and a number of steps known beforehand.

    On every mesh diag(M)⁻¹M has its spectrum in [1/2, 1 + d/2] (Wathen, 1987).
    """

    def __init__(self, mass: csr_array, dimension: int) -> None:
        low, high = 0.5, 1 + dimension / 2
        centre, radius = (high + low) / 2, (high - low) / 2
        rate = radius / (centre + math.sqrt(low * high))
        weight, self._weights = 2.0, []
        for _ in range(math.ceil(math.log(_ACCURACY) / math.log(rate))):
            weight = 1 / (1 - weight * (radius / centre) ** 2 / 4)
            self._weights.append(to_c(weight))
        self._scale = 1 / (centre * mass.diagonal())
        pattern = (np.asarray(indices, np.int32) for indices in (mass.indptr, mass.indices))
        rows, first_rows = (*pattern, mass.data), np.empty(mass.shape[0] + 1, np.int32)
        self._library = compile_library(Path(__file__).with_suffix(".c"))
        runs = self._library.call("find_runs", mass.shape[0], *rows, _ALIKE, first_rows)
        self._matrix = (runs, first_rows, *rows)

    def solve(
        self,
        loads: Floats,
        fixed: Ints | None = None,
        order: Ints | slice = slice(None),
        update_ghosts: Callable[[Floats], None] | None = None,
    ) -> Floats:
        """Replace `loads`, shape (columns, n), by M⁻¹ loads; with `fixed`, zero in those rows.

        `order` has the row of `loads` for each of the matrix's columns. If the matrix is one
        rank's rows, `update_ghosts` fetches the values of its last columns from the other ranks.
        """
        scale = self._scale
        if fixed is not None:
            scale = scale.copy()
            scale[fixed] = 0
        lanes = 1 if loads.shape[1] == 1 or update_ghosts else self._library.lanes
        load, previous, current = aligned_zeros((3, len(loads), lanes))
        sweep, rows = self._library.bind("sweep", *self._matrix, lanes, scale, load), len(scale)
        for first in range(0, loads.shape[1], lanes):
            block = loads[:, first : first + lanes]
            load[:, : block.shape[1]] = block[order]
            previous[:], current[:rows] = 0, scale[:, None] * load[:rows]
            for weight in (*self._weights, None):
                if update_ghosts:
                    update_ghosts(current[:, 0])
                if weight is not None:
                    sweep(weight, to_c(current), to_c(previous))
                    previous, current = current, previous
            block[order] = current[:, : block.shape[1]]
        return loads
