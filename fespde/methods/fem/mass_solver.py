"""Solving with the P1 mass matrix, which needs no factorisation."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from fespde.arrays import Floats, Ints
from fespde.native.library import aligned_zeros, compile_library, to_c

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
        with_ghosts: Callable[[Floats], Floats] | None = None,
    ) -> Floats:
        """Replace `loads`, shape (rows, n), by M⁻¹ loads; with `fixed`, zero in those rows.

        If the matrix is one rank's rows, n is 1 and `with_ghosts` fetches the other ranks' values.
        """
        scale = self._scale
        if fixed is not None:
            scale = scale.copy()
            scale[fixed] = 0
        lanes = 1 if loads.shape[1] == 1 else self._library.lanes
        load, previous, current = aligned_zeros((3, len(loads), lanes))
        sweep = self._library.bind("sweep", *self._matrix, lanes, scale, load)
        for first in range(0, loads.shape[1], lanes):
            block = loads[:, first : first + lanes]
            load[:, : block.shape[1]] = block
            previous[:], current[:] = 0, scale[:, None] * load
            for weight in self._weights:
                known = with_ghosts(current[:, 0]) if with_ghosts else current
                sweep(weight, to_c(known), to_c(previous))
                previous, current = current, previous
            block[:] = current[:, : block.shape[1]]
        return loads
