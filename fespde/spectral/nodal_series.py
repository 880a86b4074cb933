"""A series, found again from its values at the nodes of a uniform grid."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from fespde.runtime.arrays import Floats
from fespde.spectral.grid import Grid, Span
from fespde.spectral.rules import Rule

_VALUES_AT_ONCE = 2**22


def determined(span: Span, cells: Sequence[int]) -> bool:
    """Whether the nodes tell all of the span's functions apart."""
    return all(count > fastest for count, fastest in zip(cells, span.half_waves, strict=True))


def from_nodes(span: Span, cells: Sequence[int], values: Floats) -> Floats:
    """From (n, nodes) to (n, size), by the trapezoidal rule: exact if it is `determined`."""
    rules = [Rule(0, np.linspace(0, 1, n + 1), np.r_[0.5, np.ones(n - 1), 0.5] / n) for n in cells]
    grid = Grid(span, tuple(rules))
    return grid.project(values.reshape(-1, *grid.shape))


def at_points(span: Span, dofs: Floats, points: Floats) -> Floats:
    """From (n, size) to (n, points)."""
    values, count = np.empty((len(dofs), len(points))), _VALUES_AT_ONCE // span.size + 1
    for first in range(0, len(points), count):
        piece = slice(first, first + count)
        parts = zip(span.axes, span.shape, points[piece].T, strict=True)
        waves = [axis.evaluate(np.arange(modes), x) for axis, modes, x in parts]
        basis = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), waves)
        values[:, piece] = dofs @ basis.T
    return values
