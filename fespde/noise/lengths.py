"""A correlation length: one for all axes, or one for each."""

import numpy as np

from fespde.errors import InputError
from fespde.runtime.arrays import Floats
from fespde.runtime.validation import positive_number

type Lengths = float | tuple[float, ...]


def checked_lengths(length: object) -> Lengths:
    if isinstance(length, np.ndarray):
        length = length.tolist()
    if not isinstance(length, list | tuple):
        return positive_number(length, "length")
    if not 1 <= len(length) <= 3:
        message = f"length has {len(length)} entries. Give one number, or one for each axis."
        raise InputError(message, "length")
    return tuple(positive_number(each, "length") for each in length)


def along_axes(length: Lengths, dimension: int) -> Floats:
    """Shape (dimension,). Raises InputError for a list of another size."""
    if isinstance(length, tuple) and len(length) != dimension:
        raise InputError(
            f"length = {list(length)} is for {len(length)}D, but the domain is {dimension}D. "
            "Give one number, or one for each axis.",
            "length",
        )
    return np.broadcast_to(np.array(length), dimension)


def described_lengths(length: Lengths) -> float | list[float]:
    return list(length) if isinstance(length, tuple) else length
