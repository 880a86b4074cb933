"""Names for the array types that cross module boundaries."""

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Ints = NDArray[np.integer]
type Bools = NDArray[np.bool_]
type PathNumbers = Ints | range
"""The numbers of some paths, in any order. With a seed, a number decides a path's randomness."""
