"""Distances between P1 functions, on one mesh or two."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from fespde.discretisation.geometry import Quadrature
from fespde.fem.operators import Operators
from fespde.fem.rules import Rule, rule
from fespde.mesh.transfer import interpolation_matrix, locate
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats, Ints


def squared_distances(coarse: Triangulation, fine: Operators) -> Callable[[Floats, Floats], Floats]:
    """From nodal values on both meshes to the squared L² norm and H¹ seminorm of the difference.

    Exact if the meshes are nested; otherwise integrated on the fine one.
    """
    transfer = None
    if coarse is not fine.mesh:
        transfer = interpolation_matrix(coarse, fine.mesh.points)
        centres = rule(coarse.dimension, 1)
        direct = interpolation_matrix(coarse, centres.points(fine.mesh))
        if abs(centres.evaluation(fine.mesh) @ transfer - direct).max() > 1e-9:
            return _by_quadrature(coarse, fine.mesh)

    def distances(low: Floats, high: Floats) -> Floats:
        gap = np.ascontiguousarray(high.T - (low.T if transfer is None else transfer @ low.T))
        squares = [np.einsum("np,np->p", gap, form @ gap) for form in (fine.mass, fine.laplacian)]
        return np.maximum(squares, 0)

    return distances


def quadrature(mesh: Triangulation, chosen: Rule) -> Quadrature:
    cells = np.repeat(np.arange(len(mesh.cells)), len(chosen.weights))
    values, gradients = chosen.evaluation(mesh), _gradients(mesh, cells)

    def applied(matrix: csr_array, dofs: Floats) -> Floats:
        found = (matrix @ dofs.reshape(-1, len(mesh.points)).T).T
        return found.reshape(len(dofs), -1, len(cells), matrix.shape[0] // len(cells))

    return Quadrature(
        chosen.points(mesh),
        np.outer(mesh.measures, chosen.weights).ravel(),
        lambda dofs: applied(values, dofs)[..., 0],
        lambda dofs: applied(gradients, dofs),
    )


def _by_quadrature(coarse: Triangulation, fine: Triangulation) -> Callable[..., Floats]:
    chosen = rule(fine.dimension, 4)
    points, weights = chosen.points(fine), np.outer(fine.measures, chosen.weights).ravel()
    own_cells = np.repeat(np.arange(len(fine.cells)), len(chosen.weights))
    parts = [
        (weights, interpolation_matrix(coarse, points), chosen.evaluation(fine)),
        (
            np.repeat(weights, fine.ambient_dimension),
            _gradients(coarse, locate(coarse, points)[0]),
            _gradients(fine, own_cells),
        ),
    ]
    return lambda low, high: np.array(
        [weight @ (of_high @ high.T - of_low @ low.T) ** 2 for weight, of_low, of_high in parts]
    )


def _gradients(mesh: Triangulation, cells: Ints) -> csr_array:
    """The matrix from nodal values to the gradient's components in each of `cells` in turn."""
    values = mesh.gradients[cells].transpose(0, 2, 1)
    columns = np.repeat(mesh.cells[cells], mesh.ambient_dimension, axis=0)
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    shape = (len(columns), len(mesh.points))
    return csr_array((values.ravel(), columns.ravel(), starts), shape=shape)
