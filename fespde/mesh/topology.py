"""Which nodes belong together: faces of simplices, and sets of nodes as sortable numbers."""

from itertools import combinations

import numpy as np

from fespde.runtime.arrays import Bools, Ints


def faces(simplices: Ints, vertices: int) -> Ints:
    """Every face with so many vertices, simplex by simplex, in the order of `combinations`."""
    corners = list(combinations(range(simplices.shape[1]), vertices))
    return simplices[:, corners].reshape(-1, vertices)


def set_keys(rows: Ints) -> Ints:
    """One number a row, equal for rows that hold the same nodes. Comparable within one call."""
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in np.sort(rows, axis=1).T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys *= base
        keys += column
    return keys


def occurs_once(rows: Ints) -> Bools:
    """Whether no other row holds the same nodes."""
    keys = set_keys(rows)
    order = np.argsort(keys)
    keys = keys[order]
    differs = np.concatenate([[True], keys[1:] != keys[:-1], [True]])
    once = np.empty(len(rows), dtype=bool)
    once[order] = differs[1:] & differs[:-1]
    return once


def without_repeats(rows: Ints) -> Ints:
    """The first row of each set of nodes, in the given order."""
    return rows[np.sort(np.unique(set_keys(rows), return_index=True)[1])]


def is_among(rows: Ints, known: Ints) -> Bools:
    """Whether some row of `known` holds the same nodes."""
    keys = set_keys(np.concatenate([rows, known]))
    return np.isin(keys[: len(rows)], keys[len(rows) :])
