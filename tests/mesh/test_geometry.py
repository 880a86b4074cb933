"""Boxes, what a triangulation knows of itself, and refinement."""

import numpy as np
import pytest
from support.meshes import EXAMPLES

from fespde.errors import InputError
from fespde.mesh.box import SIDES, box
from fespde.mesh.files import read_mesh
from fespde.mesh.refine import refine
from fespde.mesh.triangulation import Triangulation, set_keys

BOUNDS = [(1, 3), (-1, 0), (0, 0.5)]


def shapes(mesh, simplices):
    return {frozenset(map(tuple, corners)) for corners in mesh.points[simplices].round(12)}


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_box_has_its_measure_node_order_and_sides(dimension):
    bounds, cells = BOUNDS[:dimension], [2, 3, 4][:dimension]
    mesh = box(bounds, cells).triangulation()
    assert mesh.measures.sum() == pytest.approx(np.prod(np.diff(bounds)))
    assert mesh.cell_size == pytest.approx(np.linalg.norm(np.diff(bounds).ravel() / cells))
    grid = mesh.points.reshape(*np.add(cells, 1), dimension)
    for axis in range(dimension):
        assert (np.diff(grid[..., axis], axis=axis) > 0).all()
        for name, end in zip(SIDES[axis], bounds[axis], strict=True):
            assert (mesh.points[mesh.parts[name], axis] == end).all()
    searched = Triangulation(mesh.points, mesh.cells)
    assert shapes(mesh, searched.boundary_facets) == shapes(mesh, mesh.boundary_facets)
    assert searched.fills_bounding_box


@pytest.mark.parametrize(
    ("bounds", "cells", "key"),
    [
        ([0, 1], 4, "box"),
        ([], 4, "box"),
        ("01", 4, "box"),
        ([(1, 0)], 4, "box"),
        ([(0, np.nan)], 4, "box"),
        ([(0, 1)] * 4, 4, "box"),
        ([(0, 1)], 0, "cells"),
        ([(0, 1)], 2.5, "cells"),
        ([(0, 1)], [2, 2], "cells"),
    ],
)
def test_a_bad_box_is_refused(bounds, cells, key):
    with pytest.raises(InputError) as error:
        box(bounds, cells)
    assert error.value.key == key


@pytest.mark.parametrize(("dimension", "axes"), [(1, 1), (1, 3), (2, 2), (2, 3), (3, 3)])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_gradients_and_measures_match_linear_algebra(dimension, axes, unit):
    points = unit * np.random.default_rng(0).normal(size=(dimension + 1, axes))
    mesh = Triangulation(points, np.arange(dimension + 1)[None])
    edges = points[1:] - points[0]
    np.testing.assert_allclose(mesh.gradients[0, 1:], np.linalg.pinv(edges).T, rtol=1e-9)
    measure = np.sqrt(np.linalg.det(edges @ edges.T)) / [1, 2, 6][dimension - 1]
    np.testing.assert_allclose(mesh.measures, measure)


def test_a_slit_square_and_an_l_shape_are_not_boxes():
    square = box([(0, 1), (0, 1)], 2).triangulation()
    above = square.points[square.cells].mean(axis=1)[:, 1:] > 0.5
    cells = np.where(above & (square.cells == 1), 9, square.cells)
    slit = Triangulation(np.vstack([square.points, square.points[1]]), cells)
    assert slit.measures.sum() == pytest.approx(1)
    assert not slit.fills_bounding_box
    assert not read_mesh(EXAMPLES / "l_shape.msh").fills_bounding_box
    assert read_mesh(EXAMPLES / "square.msh").fills_bounding_box


def test_the_fingerprint_follows_the_content():
    mesh = box([(0, 1)], 4).triangulation()
    same = Triangulation(mesh.points.copy(), mesh.cells.astype(np.int32), dict(mesh.parts))
    others = [Triangulation(mesh.points, mesh.cells), box([(0, 2)], 4).triangulation()]
    assert same.fingerprint == mesh.fingerprint
    assert mesh.fingerprint not in [other.fingerprint for other in others]


def test_keys_tell_facets_apart_beyond_64_bits():
    # Packed in base 2**22, these two would differ by 2**64.
    rows = np.array([[0, 2**21, 2**22 - 1], [2**20, 2**21, 2**22 - 1], [2**22 - 1, 0, 2**21]])
    first, second, third = set_keys(rows)
    assert first == third != second


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_refining_a_box_gives_the_finer_box(dimension):
    refined = refine(refine(box(BOUNDS[:dimension], 1).triangulation()))
    finer = box(BOUNDS[:dimension], 4).triangulation()
    assert shapes(refined, refined.cells) == shapes(finer, finer.cells)
    for name, facets in finer.parts.items():
        assert shapes(refined, refined.parts[name]) == shapes(finer, facets)


def test_tetrahedra_keep_their_shape_under_refinement():
    mesh = Triangulation(np.random.default_rng(1).normal(size=(4, 3)), np.arange(4)[None])
    worst = []
    for _ in range(4):
        mesh = refine(mesh)
        worst.append((mesh.measures / mesh.diameters**3).min())
    assert worst[3] == pytest.approx(worst[1])
    assert len(mesh.boundary_facets) == 4 * 4**4
