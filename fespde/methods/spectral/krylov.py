"""Conjugate gradients for one linear system per path, each stopping by itself."""

import numpy as np

from fespde.arrays import Floats
from fespde.methods.spectral.grid import Grid

_MOST_ITERATIONS = 400


def conjugate_gradients(
    grid: Grid, diagonal: Floats, slopes: Floats, right: Floats, goals: Floats
) -> tuple[Floats, int]:
    """Solve diagonal·x − P(slopes·x) = right to residual norms `goals`; also count the iterations.

    A path that meets negative curvature or the iteration limit keeps what it has reached, which
    still leads downhill in the step's energy.
    """
    mean_slope = grid.integrate(slopes) / grid.weights.sum()
    inverse = 1 / np.maximum(diagonal - mean_slope[:, None], 0.01 * diagonal)
    solution, rows = np.zeros_like(right), np.arange(len(right))
    residual, direction = right.copy(), inverse * right
    size = np.vecdot(residual, direction)
    iterations = 0
    for iteration in range(_MOST_ITERATIONS):
        iterations += len(rows)
        image = diagonal * direction - grid.project(slopes * grid.values(direction))
        curvature = np.vecdot(direction, image)
        convex = curvature > 0
        length = np.where(convex, size / curvature, float(iteration == 0))[:, None]
        solution[rows] += length * direction
        residual -= length * image
        going = convex & (np.vecdot(residual, residual) > goals**2)
        if not going.any():
            break
        if not going.all():
            rows, residual, direction, size, slopes, inverse, goals = (
                each[going] for each in (rows, residual, direction, size, slopes, inverse, goals)
            )
        preconditioned = inverse * residual
        size, previous = np.vecdot(residual, preconditioned), size
        direction = preconditioned + (size / previous)[:, None] * direction
    return solution, iterations
