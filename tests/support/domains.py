"""Domains with known spectra, and a noise's modes as `solve` uses them."""

import itertools

import numpy as np

import fespde as fs
from fespde.mesh.refine import refine
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.ranks import Ranks

ENGINES = ["batched", "assembled"]


def sphere(refinements):
    """The unit sphere with an octahedron's symmetry, so that eigenvalues repeat exactly."""
    corners = np.array(list(itertools.product([0, 3], [1, 4], [2, 5])))
    mesh = Triangulation(np.vstack([np.eye(3), -np.eye(3)]), corners)
    for _ in range(refinements):
        mesh = refine(mesh)
        mesh = Triangulation(mesh.points / np.linalg.norm(mesh.points, axis=1)[:, None], mesh.cells)
    return mesh


def l_shape(cells):
    """(−1, 1)² without the quadrant x > 0, y < 0, with so many cells to a unit."""
    square = fs.box([(-1, 1), (-1, 1)], 2 * cells).triangulation()
    x, y = square.points[square.cells].mean(axis=1).T
    used, numbers = np.unique(square.cells[(x < 0) | (y > 0)], return_inverse=True)
    return Triangulation(square.points[used], numbers.reshape(-1, 3))


def basis_of(noise, mesh, boundary="dirichlet"):
    equation = fs.SPDE(0, 1, 0, noise=noise, boundary=boundary)
    return fs.FiniteElements(mesh).discretise(equation, Ranks()).bases[0]


def responses(noise, space, boundary="neumann"):
    """du = dW with one unit increment a path: `values[k, -1]` is √λ_k g_k in the space."""
    equation = fs.SPDE(0, 1, 0, noise=noise, diffusivity=0, boundary=boundary)
    increments = np.eye(noise.modes)[:, None]
    return fs.solve(equation, space, t_end=1, steps=1, paths=noise.modes, increments=increments)
