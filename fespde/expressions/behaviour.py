"""Text that identifies a Python function by its code, its data and its values, up to round-off."""

import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from fespde.expressions.references import references
from fespde.runtime.arrays import Floats

_ROUND_OFF = 1e-9
"""Relative to the norm of an array."""


def behaviour(item: Any, values: Iterable[Floats], *methods: str) -> str:
    """Of a function, or of an object with these `methods`, that has returned `values`."""
    with warnings.catch_warnings(action="ignore"):  # of arguments that the user did not choose
        marks = [_mark([each]) for each in values]
    # After the calls, so that a table that is read on first use is there.
    found = references(item, methods)
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    numbers = (f"{each:.11f}" for each in (_mark(found.numbers), *marks))
    return " ".join([python, found.code, found.exact, *numbers])


def what_changed(one: str, other: str) -> str | None:
    """The end of a sentence on how two behaviours differ, if they do."""
    (python, code, exact, *marks), (other_python, other_code, other_exact, *others) = (
        one.split(),
        other.split(),
    )
    if len(marks) != len(others):
        return "returns other values"
    gaps = np.abs(np.array(marks, float) - np.array(others, float)) > _ROUND_OFF
    if gaps[1:].any():
        return "returns other values"
    if gaps[0] or exact != other_exact:
        return "refers to other data"
    return "has other code" if python == other_python and code != other_code else None


def _mark(arrays: Iterable[Floats]) -> float:
    """A number that moves by about the relative change of any of the arrays."""
    bits, mark = np.random.PCG64(0), 0.0  # whose raw stream NumPy keeps from release to release
    for array in arrays:
        weights, finite = bits.random_raw(len(array) + 1) / 2**64 + 0.5, np.isfinite(array)
        mark += float(weights[1:] @ ~finite)
        array = np.where(finite, array, 0).astype(float)
        if largest := np.abs(array).max(initial=0):
            norm = np.linalg.norm(array / largest)
            mark += float((weights[1:] - 1) @ (array / largest) / norm)
            mark += weights[0] * (np.log(largest) + np.log(norm) + 1)
    return float(mark)
