"""Solving with the P1 mass matrix, which needs no factorisation."""

import math
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from fespde.arrays import Floats, Ints
from fespde.native.library import aligned_zeros, compile_library

_ACCURACY = 1e-15


class MassSolver:
    """Chebyshev's iteration, with a number of products that is known beforehand.

    On every mesh diag(M)⁻¹M has its spectrum in [1/2, 1 + d/2] (Wathen, 1987).
    """

    def __init__(self, mass: csr_array, dimension: int) -> None:
        low, high = 0.5, 1 + dimension / 2
        centre, radius = (high + low) / 2, (high - low) / 2
        rate = radius / (centre + math.sqrt(low * high))
        weights = [2.0]
        for _ in range(math.ceil(math.log(_ACCURACY) / math.log(rate))):
            weights.append(1 / (1 - weights[-1] * (radius / centre) ** 2 / 4))
        self._scale = 1 / (centre * mass.diagonal())
        pattern = (np.asarray(indices, np.int32) for indices in (mass.indptr, mass.indices))
        self._system = (mass.shape[0], *pattern, mass.data, len(weights) - 1, np.array(weights[1:]))

    def solve(self, loads: Floats, fixed: Ints | None = None) -> Floats:
        """Replace `loads`, shape (nodes, n), by M⁻¹ loads; with `fixed`, zero at those nodes."""
        nodes, columns = loads.shape
        scale = self._scale
        if fixed is not None:
            scale = scale.copy()
            scale[fixed] = 0
        source = Path(__file__).with_suffix(".c")
        library = compile_library(source, lanes=1 if columns == 1 else None)
        work = aligned_zeros((3, nodes, library.lanes))
        library.call("solve", *self._system, scale, columns, loads, work)
        return loads
