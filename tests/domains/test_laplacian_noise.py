"""`LaplacianNoise` where there is no closed form."""

import itertools

import numpy as np
import pytest
from support.domains import ENGINES, basis_of, l_shape, responses, sphere
from support.meshes import EXAMPLES

import fespde as fs
from fespde.mesh.files import read_mesh
from fespde.mesh.refine import refine
from fespde.mesh.triangulation import Triangulation
from fespde.noise.laplacian import BoxModes

L_SHAPE = np.array([9.6397238440, 2 * np.pi**2])  # μ₁ by R. S. Jones, and μ₃


def test_the_l_shapes_eigenvalues_converge_from_above_to_the_published_ones():
    coarse = read_mesh(EXAMPLES / "l_shape.msh")
    meshes = [coarse, refine(coarse), refine(refine(coarse))]
    found = np.array([basis_of(fs.LaplacianNoise(3, 2), m).laplacian[[0, 2]] for m in meshes])
    errors = found / L_SHAPE - 1
    assert (errors > 0).all()
    assert errors[0].max() < 0.007
    # The corner gives the first an error in h^(4/3), beside the usual one in h².
    assert np.log2(errors[1] / errors[2]) == pytest.approx([1.43, 2], abs=0.1)
    terms = np.array([[1, h ** (4 / 3), h**2] for h in (1, 0.5, 0.25)])
    assert np.linalg.solve(terms, found)[0] == pytest.approx(L_SHAPE, rel=1e-5)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_l_shapes_third_mode_drives_the_solution(engine):
    space = fs.FiniteElements(EXAMPLES / "l_shape.msh", engine)
    solution = responses(fs.LaplacianNoise(3, decay=1.5), space, "dirichlet")
    root = (L_SHAPE[1] / L_SHAPE[0]) ** -0.75
    exact = root * 2 / np.sqrt(3) * np.sin(np.pi * solution.points).prod(axis=1)
    third = solution.values[2, -1]
    assert third * np.sign(third @ exact) == pytest.approx(exact, abs=0.006)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dimension", "modes", "error"), [(1, 40, 0.008), (2, 40, 0.05), (3, 10, 0.2)]
)
def test_mixed_conditions_with_more_modes_than_nodes(dimension, modes, error):
    sides = [1.0, 0.8, 0.7][:dimension]
    mesh = fs.box([(0, side) for side in sides], cells=1)
    boundary = {"left": "dirichlet", "rest": "neumann"}
    basis = basis_of(fs.LaplacianNoise(modes, decay=dimension), mesh, boundary)
    waves = np.indices([(10**5, 600, 100)[dimension - 1]] * dimension).reshape(dimension, -1).T
    exact = np.sort((((waves + np.eye(dimension)[0] / 2) * np.pi / sides) ** 2).sum(axis=1))
    assert (basis.laplacian[:modes] > exact[:modes]).all()
    assert basis.laplacian[:modes] == pytest.approx(exact[:modes], rel=error)
    terms = exact**-dimension
    assert basis.dropped_trace == pytest.approx(terms[modes:].sum() / terms.sum(), rel=0.15)


def test_the_dropped_trace_of_a_thin_strip_is_about_that_of_a_line():
    strip = fs.box([(0, 1), (0, 1e-3)], cells=(50, 1))
    basis = basis_of(fs.LaplacianNoise(16, 2), strip, {"left": "dirichlet", "rest": "neumann"})
    terms = np.arange(1.0, 2000, 2) ** -4
    assert basis.dropped_trace == pytest.approx(terms[16:].sum() / terms.sum(), rel=0.25)


def test_a_series_that_is_not_of_trace_class_drops_all_of_its_trace():
    assert basis_of(fs.LaplacianNoise(4, decay=1), l_shape(4)).dropped_trace == 1


def test_the_sphere_has_its_harmonics_and_a_constant():
    basis = basis_of(fs.LaplacianNoise(16, decay=2), sphere(4))
    degrees = np.arange(2000)
    exact = np.repeat(degrees * (degrees + 1), 2 * degrees + 1)
    terms = (1 + exact / 2) ** -2.0
    assert basis.laplacian[0] == 0
    assert basis.laplacian[:16] == pytest.approx(exact[:16], rel=0.025)
    assert basis.eigenvalues == pytest.approx(terms[:16], rel=0.04)
    assert basis.dropped_trace == pytest.approx(terms[16:].sum() / terms.sum(), rel=0.03)
    assert abs(basis.values[:, 0]) == pytest.approx((4 * np.pi) ** -0.5, rel=0.002)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_repeated_eigenvalues_get_one_basis_whatever_the_numbering_units_and_modes(unit):
    mesh = sphere(4)
    order = np.random.default_rng(1).permutation(len(mesh.points))
    shuffled = Triangulation(unit * mesh.points[order], np.argsort(order)[mesh.cells[::-1]])
    whole = basis_of(fs.LaplacianNoise(9, 2), mesh)
    assert np.ptp(whole.laplacian[1:4]) < 1e-9
    cut = basis_of(fs.LaplacianNoise(3, 2), shuffled)  # within the first triple
    assert cut.eigenvalues == pytest.approx(whole.eigenvalues[:3], rel=1e-9)
    assert unit * cut.values == pytest.approx(whole.values[order, :3], abs=1e-7)


def test_signs_agree_between_two_meshes_of_a_domain():
    noise, mesh = fs.LaplacianNoise(6, 2), l_shape(16)
    own, other = (
        basis_of(noise, m).evaluate(mesh.points) for m in (mesh, EXAMPLES / "l_shape.msh")
    )
    assert own == pytest.approx(other, abs=0.06)


def test_each_free_piece_of_a_domain_has_a_constant():
    piece = fs.box([(0, 1)], 100).triangulation()
    points = np.vstack([piece.points + shift for shift in (0, 2, 4)])
    mesh = Triangulation(points, np.vstack([piece.cells + 101 * k for k in range(3)]), piece.parts)
    basis = basis_of(fs.LaplacianNoise(5, 1), mesh, {"left": "dirichlet", "rest": "neumann"})
    assert basis.laplacian[:5] / np.pi**2 == pytest.approx([0, 0, 1 / 4, 1, 1], rel=1e-3)
    assert basis.eigenvalues == pytest.approx([1, 1, 1 / 2, 1 / 5, 1 / 5], rel=1e-3)
    only = basis_of(fs.LaplacianNoise(1, 1), mesh, "neumann")
    assert only.eigenvalues.tolist() == [1]


def test_a_box_has_the_closed_form_unless_a_line_inside_is_held():
    noise, square = fs.LaplacianNoise(2, 2), fs.box([(0, 1), (0, 1)], 32).triangulation()
    by_name = dict.fromkeys(["left", "right", "top", "bottom"], "dirichlet")
    assert isinstance(basis_of(noise, EXAMPLES / "square.msh", by_name), BoxModes)
    wall = np.array(list(itertools.pairwise(np.flatnonzero(square.points[:, 0] == 0.5))))
    halves = Triangulation(square.points, square.cells, {"wall": wall})
    basis = basis_of(noise, halves, {"wall": "dirichlet", "rest": "dirichlet"})
    assert basis.laplacian[:2] == pytest.approx(5 * np.pi**2, rel=0.01)


def test_the_cache_is_used_told_apart_and_mended(eigenpair_cache):
    mesh = l_shape(8)
    first = basis_of(fs.LaplacianNoise(4, 2), mesh)
    (file,) = eigenpair_cache.glob("eigenpairs*/*.npz")
    written = file.stat().st_ino
    assert (basis_of(fs.LaplacianNoise(4, decay=3), mesh).values == first.values).all()
    assert file.stat().st_ino == written
    assert basis_of(fs.LaplacianNoise(4, 2), mesh, "neumann").laplacian[0] == 0
    data = file.read_bytes()
    for damaged in (b"", data[: len(data) // 2], data[:2000] + bytes(64) + data[2064:]):
        file.write_bytes(damaged)
        assert basis_of(fs.LaplacianNoise(4, 2), mesh).values == pytest.approx(first.values)


def test_too_many_modes_are_refused_at_once():
    with pytest.raises(fs.InputError, match=r"GB of memory.*Lower the noise's modes"):
        basis_of(fs.LaplacianNoise(10**6, 2), l_shape(2))
