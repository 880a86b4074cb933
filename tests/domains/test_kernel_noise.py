"""`KernelNoise`, against the kernel itself and a known spectrum."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.spatial.distance import cdist
from scipy.special import kv
from support.domains import basis_of, l_shape, responses, sphere
from support.meshes import EXAMPLES

import fespde as fs
from fespde.mesh.triangulation import Triangulation
from fespde.noise.kernel import matern

LINE = fs.box([(0, 1)], 64)


def bessel_form(smoothness, r):
    z = math.sqrt(2 * smoothness) * np.maximum(r, 1e-12)
    return 2 ** (1 - smoothness) / math.gamma(smoothness) * z**smoothness * kv(smoothness, z)


def covariance_of(solution):
    return solution.values[:, -1].T @ solution.values[:, -1]


@pytest.mark.parametrize("smoothness", [0.2, 0.5, 1, 1.5, 2, 2.5, 7.3, 19.5, 20])
def test_matern_is_its_definition(smoothness):
    r = np.geomspace(1e-12, 2000, 999)
    assert matern(smoothness, r) == pytest.approx(bessel_form(smoothness, r), abs=1e-12)
    assert matern(smoothness, np.zeros(1)).tolist() == [1]


def test_the_default_smoothness_is_three_halves():
    points = np.linspace(0, 2, 9)[:, None]
    found = fs.KernelNoise("matern", 4).covariance(points, np.zeros((1, 1)))
    assert found == pytest.approx(bessel_form(1.5, points[:, 0]), abs=1e-12)


def test_the_exponential_kernel_has_its_known_eigenvalues_and_dropped_trace():
    c, modes = 1 / 0.3, 32

    def condition(w):
        return (w * w - c * c) * np.sin(w) - 2 * c * w * np.cos(w)

    roots = np.array([brentq(condition, k * np.pi + 1e-6, (k + 1) * np.pi) for k in range(modes)])
    exact = 2 * c / (roots**2 + c * c)
    noise = fs.KernelNoise("matern", modes, length=0.3, variance=4, smoothness=0.5)
    assert basis_of(noise, LINE).eigenvalues == pytest.approx(4 * exact, rel=0.015)
    reported = responses(noise, fs.FiniteElements(LINE)).summary["noise"]["dropped_trace"]
    assert reported == pytest.approx(1 - exact.sum(), rel=0.02)


def test_the_sample_covariance_on_the_l_shape_is_the_kernel():
    noise = fs.KernelNoise("matern", 64, length=0.8, variance=2, smoothness=2.5)
    equation = fs.SPDE(0, 1, 0, noise=noise, diffusivity=0, boundary="neumann")
    paths, t_end = 4000, 0.5
    space = fs.FiniteElements(l_shape(8))
    solution = fs.solve(equation, space, t_end=t_end, steps=2, paths=paths, seed=1)
    exact = 2 * t_end * bessel_form(2.5, cdist(solution.points, solution.points) / 0.8)
    # What the truncation and the projection leave is far below the sampling error.
    bias = np.abs(t_end * covariance_of(responses(noise, space)) - exact).max()
    assert bias < 0.02
    standard_error = np.sqrt((exact**2 + np.outer(exact.diagonal(), exact.diagonal())) / paths)
    assert (np.abs(covariance_of(solution) / paths - exact) < bias + 4.5 * standard_error).all()


@pytest.mark.parametrize(
    "space",
    [
        fs.FiniteElements(EXAMPLES / "disc.msh", "batched"),
        fs.FiniteElements(l_shape(8), "assembled"),
        fs.FiniteElements(l_shape(8), "batched", noise_at="quadrature"),
        fs.FiniteElements(l_shape(8), "assembled", noise_at="quadrature"),
        fs.FiniteElements(sphere(3)),
        fs.FiniteElements(EXAMPLES / "bracket.msh"),
    ],
    ids=["disc", "assembled", "quadrature", "assembled quadrature", "sphere", "bracket"],
)
def test_the_gaussian_kernel_is_the_covariance(space):
    solution = responses(fs.KernelNoise("gaussian", 32, length=1.2), space)
    exact = np.exp(-0.5 * (cdist(solution.points, solution.points) / 1.2) ** 2)
    # What is left is the projection onto P1.
    assert (
        np.abs(covariance_of(solution) - exact).max()
        < (space.triangulation.cell_size / 1.2) ** 2 / 3
    )
    assert solution.summary["noise"]["dropped_trace"] < 1e-4


@pytest.mark.parametrize(
    "kernel",
    ["(1 + r**2)**(-a)", lambda r: 1 / (1 + r * r), lambda p, q: 1 / (1 + (p - q)[0] ** 2)],
)
def test_the_users_own_kernel(kernel):
    noise = fs.KernelNoise(kernel, 16, length=0.5, parameters={"a": 1})
    solution = responses(noise, fs.FiniteElements(LINE))
    exact = 1 / (1 + (cdist(solution.points, solution.points) / 0.5) ** 2)
    assert np.abs(covariance_of(solution) - exact).max() < 0.001


def test_a_kernel_that_is_not_stationary():
    bridge = fs.KernelNoise(lambda p, q: np.minimum(p[0], q[0]) - p[0] * q[0], 8)
    basis = basis_of(bridge, LINE)
    assert basis.eigenvalues == pytest.approx((np.pi * np.arange(1, 9)) ** -2, rel=0.002)


def test_modes_beyond_the_kernels_rank_are_zero():
    solution = responses(fs.KernelNoise(lambda r: 1.0, 3), fs.FiniteElements(l_shape(2)))
    assert abs(solution.values[0, -1]) == pytest.approx(1)
    assert not solution.values[1:].any()


def test_both_methods_see_the_same_noise():
    noise = fs.KernelNoise("matern", 12, length=0.5)
    equation = fs.SPDE("u - u**3", "u", 1, noise=noise, diffusivity=0.1, boundary="neumann")
    nodes, run = fs.box([(0, 1), (0, 1)], 32), {"t_end": 0.5, "steps": 8, "paths": 2, "seed": 3}
    elements = fs.solve(equation, fs.FiniteElements(nodes), **run)
    spectral = fs.solve(equation, fs.Spectral(nodes, 16), **run)
    assert elements.values[:, -1].std() > 0.1
    assert elements.values == pytest.approx(spectral.values, abs=0.005)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_modes_do_not_depend_on_the_units_or_on_how_many_there_are(unit):
    mesh = l_shape(4)
    scaled = Triangulation(unit * mesh.points, mesh.cells)
    plain = basis_of(fs.KernelNoise("matern", 16), mesh).evaluate(mesh.points)
    other = basis_of(fs.KernelNoise("matern", 8, length=unit), scaled).evaluate(scaled.points)
    assert unit * other == pytest.approx(plain[:, :8], abs=1e-6)


def test_no_matrix_of_nodes_by_nodes_is_formed():
    space = fs.FiniteElements(l_shape(64))
    nodes = len(space.triangulation.points)
    tracemalloc.start()
    try:
        responses(fs.KernelNoise("gaussian", 4), space)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * nodes**2 / 10


def test_losing_most_of_the_variance_is_a_warning():
    with pytest.warns(fs.FespdeWarning, match="carry only .* Raise modes"):
        basis_of(fs.KernelNoise("gaussian", 4, length=0.01), LINE)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kernel": "gausian"}, "Did you mean 'gaussian'"),
        ({"kernel": "gaussian", "smoothness": 1}, "'matern' only"),
        ({"kernel": "matern", "smoothness": 50}, "Use the kernel 'gaussian'"),
        ({"kernel": "matern", "length": 0}, "not positive"),
        ({"kernel": "where(r < 0.3, 1, 0)"}, "not positive definite"),
        ({"kernel": "-exp(-r)"}, "not positive definite"),
        ({"kernel": "1/r"}, "also at distance 0"),
        ({"kernel": "0*r"}, "is zero"),
        ({"kernel": lambda p, q: np.exp(p[0] - 2 * q[0])}, "not symmetric"),
        ({"kernel": lambda r: math.exp(-r)}, "Use NumPy functions"),
    ],
)
def test_what_is_no_covariance_is_refused(arguments, message):
    with pytest.raises(fs.InputError, match=message):
        basis_of(fs.KernelNoise(modes=4, **arguments), LINE)
