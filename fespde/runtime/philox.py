"""Random numbers that are a function of a seed and a counter."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.library import Library, compile_library

HEADER = Path(__file__).with_name("philox.h")


@cache
def _kernels() -> Library:
    return compile_library(HEADER, HEADER.with_suffix(".c"))


def philox_words(counter: Sequence[int], seed: int) -> list[int]:
    """Return Philox 4x32-10 of a counter of four 32-bit words.

    The key is the seed's low word, and then its high one.
    """
    words = np.empty(4, np.uint64)
    _kernels().call("philox_words", np.array(counter, np.uint64), seed, words)
    return words.tolist()


def path_numbers(seed: int, paths: Ints | range, index: int) -> tuple[Floats, Floats]:
    """Each path's `index`-th normal and uniform number, independent of its Brownian motions."""
    numbers = np.ascontiguousarray(paths, np.uint64)
    normal, uniform = np.empty((2, len(numbers)))
    _kernels().call("path_numbers", seed, numbers, len(numbers), index, normal, uniform)
    return normal, uniform
