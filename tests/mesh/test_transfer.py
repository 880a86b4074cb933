"""P1 functions at any points."""

import numpy as np
import pytest
from support.meshes import EXAMPLES, gmsh_sphere

from fespde.errors import InputError
from fespde.mesh.box import box
from fespde.mesh.files import read_mesh
from fespde.mesh.refine import refine
from fespde.mesh.transfer import interpolation_matrix, locate
from fespde.mesh.triangulation import Triangulation


def assert_finds_a_point_in_every_cell(mesh):
    weights = np.random.default_rng(0).dirichlet([0.7] * mesh.cells.shape[1], len(mesh.cells))
    cells, found = locate(mesh, np.einsum("cv,cvd->cd", weights, mesh.points[mesh.cells]))
    np.testing.assert_array_equal(cells, np.arange(len(mesh.cells)))
    np.testing.assert_allclose(found, weights, atol=1e-8)


@pytest.mark.parametrize("name", ["interval", "l_shape", "plate_with_hole", "bracket"])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_points_are_found_in_any_units(name, unit):
    mesh = read_mesh(EXAMPLES / f"{name}.msh")
    assert_finds_a_point_in_every_cell(Triangulation(unit * mesh.points, mesh.cells))


@pytest.mark.parametrize(("dimension", "cells"), [(1, 40), (2, 14), (3, 4)])
def test_points_are_found_on_strongly_graded_meshes(dimension, cells):
    mesh = box([(0, 1)] * dimension, cells).triangulation()
    assert_finds_a_point_in_every_cell(Triangulation(mesh.points**5, mesh.cells))


def test_a_function_keeps_its_values_on_a_refined_mesh():
    mesh = read_mesh(EXAMPLES / "l_shape.msh")
    matrix = interpolation_matrix(mesh, refine(mesh).points).toarray()
    np.testing.assert_array_equal(matrix[: len(mesh.points)], np.eye(len(mesh.points)))
    np.testing.assert_allclose(np.sort(matrix[len(mesh.points) :])[:, -2:], 0.5)


def test_one_stays_one_between_two_meshes_of_a_disc():
    angles = np.arange(5) * 2 * np.pi / 5
    points = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    pentagon = Triangulation(points, np.array([[5, k, (k + 1) % 5] for k in range(5)]))
    fine = read_mesh(EXAMPLES / "disc.msh")
    np.testing.assert_allclose(interpolation_matrix(pentagon, fine.points) @ np.ones(6), 1)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_point_just_outside_stands_for_the_nearest(dimension):
    mesh = box([(0, 1)] * dimension, 3).triangulation()
    points = np.random.default_rng(2).uniform(-0.08, 1.08, (300, dimension))
    moved = interpolation_matrix(mesh, points) @ mesh.points
    np.testing.assert_allclose(moved, points.clip(0, 1), atol=1e-12)


def test_points_of_a_sphere_are_found_on_its_mesh(tmp_path):
    mesh = read_mesh(gmsh_sphere(tmp_path / "sphere.msh", 0.4))
    assert_finds_a_point_in_every_cell(mesh)
    points = np.random.default_rng(3).normal(size=(200, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    moved = interpolation_matrix(mesh, points) @ mesh.points
    assert np.linalg.norm(moved - points, axis=1).max() < mesh.cell_size**2 / 6


@pytest.mark.parametrize("point", [[0.5, -0.5], [1e6, 0], [np.nan, 0], [0.5]])
def test_a_point_far_outside_is_refused(point):
    with pytest.raises(InputError, match="point"):
        locate(read_mesh(EXAMPLES / "l_shape.msh"), np.array([point]))
