"""Krylov methods for one linear system per path, each stopping by itself."""

from collections.abc import Callable

import numpy as np

from fespde.runtime.arrays import Bools, Floats, Ints

type RowMap = Callable[[Ints, Floats], Floats]
"""From some of the paths, and a vector for each, to another."""

_MOST_ITERATIONS, _KRYLOV_VECTORS = 400, 80


def conjugate_gradients(
    multiply: RowMap, precondition: RowMap, right: Floats, goals: Floats
) -> tuple[Floats, Ints, Bools, Bools]:
    """The solutions, the iterations, who reached their goal, and who met negative curvature."""
    solution, rows = np.zeros_like(right), np.arange(len(right))
    counts, (reached, indefinite) = np.zeros(len(right), int), np.zeros((2, len(right)), bool)
    residual, direction = right.copy(), precondition(rows, right)
    size = np.vecdot(residual, direction)
    for _ in range(_MOST_ITERATIONS):
        counts[rows] += 1
        image = multiply(rows, direction)
        curvature = np.vecdot(direction, image)
        length = np.where(curvature > 0, size / curvature, 0)[:, None]
        solution[rows] += length * direction
        residual -= length * image
        indefinite[rows], reached[rows] = (
            curvature < 0,
            np.vecdot(residual, residual) <= goals[rows] ** 2,
        )
        if not (going := (curvature > 0) & ~reached[rows]).any():
            break
        if not going.all():
            rows, residual, direction, size = (
                each[going] for each in (rows, residual, direction, size)
            )
        preconditioned = precondition(rows, residual)
        size, previous = np.vecdot(residual, preconditioned), size
        direction = preconditioned + (size / previous)[:, None] * direction
    return solution, counts, reached, indefinite


def least_residuals(
    multiply: RowMap, precondition: RowMap, right: Floats, weights: Floats
) -> tuple[Floats, Ints, Bools]:
    """The generalised conjugate residual method, until the residual times `weights` has norm 1.

    It is GMRES with orthogonal images in place of a Hessenberg matrix. Returns the solutions, the
    iterations, and who got that far.
    """
    solution, rows, counts = np.zeros_like(right), np.arange(len(right)), np.zeros(len(right), int)
    residual, reached = weights * right, np.zeros(len(right), bool)
    history: list[tuple[Floats, Floats]] = []
    for _ in range(_KRYLOV_VECTORS):
        counts[rows] += 1
        direction = precondition(rows, residual / weights)
        image = weights * multiply(rows, direction)
        for earlier, its_image in history:
            along = np.vecdot(image, its_image)[:, None]
            direction, image = direction - along * earlier, image - along * its_image
        norm = np.sqrt(np.vecdot(image, image))[:, None]
        direction, image = (np.where(norm > 0, each / norm, 0) for each in (direction, image))
        length = np.vecdot(residual, image)[:, None]
        solution[rows] += length * direction
        residual = residual - length * image
        reached[rows] = np.vecdot(residual, residual) <= 1
        if not (going := ~reached[rows] & (norm[:, 0] > 0)).any():
            break
        history.append((direction, image))
        if not going.all():
            rows, residual, weights = rows[going], residual[going], weights[going]
            history = [(first[going], second[going]) for first, second in history]
    return solution, counts, reached
