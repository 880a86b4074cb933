"""Every representation of the noise is its L² projection."""

import numpy as np
import pytest
from support import splitting
from support.galerkin import eigenfunctions

import fespde as fs
from fespde.runtime.ranks import Ranks

BOUNDS = [(0.5, 2), (-1, 1), (0, 0.7)]
CELLS = {1: (21,), 2: (5, 19), 3: (3, 4, 2)}


def projected(mesh, modes=20, boundary="dirichlet"):
    equation = fs.SPDE(0, 1, 0, fs.LaplacianNoise(modes, 1), boundary=boundary)
    return fs.FiniteElements(mesh).discretise(equation, Ranks()).problem.noises[0]


def reference(noise, boundary):
    """Dense matrices by Gauss quadrature on a cube collapsed onto each simplex."""
    mesh, basis = noise.mass.mesh, noise.basis
    d = mesh.dimension
    nodes, weights = np.polynomial.legendre.leggauss(16)
    grid = np.indices((16,) * d).reshape(d, -1)
    rest, weight, hats = 1, 1, []
    for s, w in zip((nodes[grid] + 1) / 2, weights[grid] / 2, strict=True):
        hats.append(rest * s)
        weight, rest = weight * w * rest, rest * (1 - s)
    hats = np.column_stack([*hats, rest])
    mass = np.zeros((len(mesh.points),) * 2)
    loads = np.zeros((len(mesh.points), len(basis.numbers)))
    for cell in mesh.cells:
        corners = mesh.points[cell]
        tests = hats.T * weight * abs(np.linalg.det(corners[1:] - corners[0]))
        values = np.sqrt(basis.eigenvalues)
        for numbers, ends, x in zip(basis.numbers.T, BOUNDS, (hats @ corners).T, strict=False):
            values = values * eigenfunctions(boundary, numbers.max() + 1, *ends, x)[0][:, numbers]
        mass[np.ix_(cell, cell)] += tests @ hats
        loads[cell] += tests @ values
    return np.linalg.solve(mass, loads)


@pytest.mark.parametrize("dimension", CELLS)
@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
@pytest.mark.parametrize("uniform", [True, False])
def test_matrix_and_series_are_the_projection(dimension, boundary, uniform):
    box = fs.box(BOUNDS[:dimension], CELLS[dimension])
    # The kernel sums the modes four at a time, and 23 of them leave a remainder.
    noise = projected(box if uniform else splitting.shaken(box), 23, boundary)
    assert type(noise.loads).__name__ == ("LatticeLoads" if uniform else "WaveLoads")
    expected = reference(noise, boundary)
    np.testing.assert_allclose(noise.matrix, expected, atol=1e-8)
    for paths in (1, 11):
        increments = np.random.default_rng(paths).normal(size=(23, paths))
        field = noise.mass.solve_mass(noise.loads.of_series(increments))
        np.testing.assert_allclose(field, noise.matrix @ increments, atol=1e-12)


def test_a_sine_is_projected_onto_a_multiple_of_its_interpolant():
    # On a uniform interval the factor is sinc²(κh/2) over the mass matrix's symbol. 40 cosines on
    # 8 cells include those that the nodes alias.
    noise = projected(fs.box([(0, 1)], 8), 40, "neumann")
    x, k = np.linspace(0, 1, 9)[:, None], np.arange(1, 40)
    factor = np.sinc(k / 16) ** 2 * 3 / (2 + np.cos(np.pi * k / 8))
    expected = np.sqrt(2 / (1 + k**2)) * factor * np.cos(np.pi * k * x)
    np.testing.assert_allclose(noise.matrix[:, 1:], expected, atol=1e-9)


@pytest.mark.parametrize("engine", ["batched", "assembled"])
@pytest.mark.parametrize("largest_lattice", [500, 0])
@pytest.mark.kernels
def test_a_run_without_the_matrix_has_the_same_paths(monkeypatch, engine, largest_lattice):
    def run(elements):
        space = elements(splitting.unit_box(2, 9), engine)
        return splitting.run(splitting.allen_cahn(), space, paths=11).values

    expected = run(fs.FiniteElements)
    assert np.ptp(expected, axis=0).max() > 0.1
    elements = splitting.elements_with(
        lattice_matrix_entries=largest_lattice, wave_matrix_entries=0
    )
    monkeypatch.delattr("fespde.fem.noise.discrete_noise.ProjectedNoise.matrix")
    np.testing.assert_allclose(run(elements), expected, atol=1e-10)
