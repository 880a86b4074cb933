"""A DOLFINx mesh is treated as the same mesh in a file would be."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI

import fespde as fs


def dolfinx_mesh(points, cells, degree=1):
    element = basix.ufl.element("Lagrange", "triangle", degree, shape=(len(points[0]),))
    points, cells = np.array(points, dtype=float), np.array(cells)
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), points)


def test_a_square_with_three_coordinates_gets_the_squares_noise():
    box = fs.box([(0, 1), (0, 1)], 4)
    square = box.triangulation()
    raised = dolfinx_mesh(np.pad(square.points, [(0, 0), (0, 1)], constant_values=2), square.cells)
    equation = fs.SPDE(0, 1, 0, noise=fs.LaplacianNoise(3, 2))
    own, plain = (
        fs.solve(equation, fs.FiniteElements(mesh), t_end=0.1, steps=2) for mesh in (raised, box)
    )
    assert own.values == pytest.approx(plain.values, abs=1e-8)


def test_a_degenerate_cell_is_refused():
    flat = dolfinx_mesh([[0, 0], [1, 0], [2, 0], [0, 1]], [[0, 1, 2], [0, 1, 3]])
    with pytest.raises(fs.InputError, match="DOLFINx mesh has degenerate cells"):
        fs.FiniteElements(flat)


def test_straightening_is_noted():
    curved = dolfinx_mesh([[0, 0], [1, 0], [0, 1], [0.7, 0.7], [0, 0.5], [0.5, 0]], [range(6)], 2)
    with pytest.warns(fs.FespdeWarning, match="straightened"):
        assert fs.FiniteElements(curved).triangulation.measures.tolist() == [0.5]
