"""`SeriesNoise`, and the series under the integral."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from support.domains import ENGINES, l_shape, responses

import fespde as fs

LINE = fs.box([(0, 1)], 16)


@pytest.mark.parametrize(
    "space",
    [
        *(fs.FiniteElements(l_shape(2), engine) for engine in ENGINES),
        *(fs.FiniteElements(l_shape(2), engine, noise_at="quadrature") for engine in ENGINES),
        fs.Spectral([(0, 2), (0, 1)], 4),
    ],
    ids=[*ENGINES, "batched quadrature", "assembled quadrature", "spectral"],
)
def test_one_brownian_motion_keeps_a_constant_constant(space):
    equation = fs.SPDE("-u", "u", 2, noise=fs.SeriesNoise(1, 1), boundary="neumann")
    increments = np.random.default_rng(1).normal(0, 0.5, (3, 4, 1))
    solution = fs.solve(equation, space, t_end=1, steps=4, paths=3, increments=increments)
    exact = 2 * ((1 + increments) / 1.25).prod(axis=1)
    assert np.abs(solution.values[:, -1] - exact).max() < 1e-6
    assert solution.summary["noise"] == {"modes": 1, "dropped_trace": 0}


@pytest.mark.parametrize("space", [fs.FiniteElements(LINE), fs.Spectral(LINE, 8)])
@pytest.mark.parametrize(
    "noise",
    [
        fs.SeriesNoise("k**(-a)", "sqrt(2)*sin(k*pi*x)", modes=2, parameters={"a": 4}),
        fs.SeriesNoise([1, 1 / 16], ["sqrt(2)*sin(pi*x)", "sqrt(2)*sin(2*pi*x)"]),
        fs.SeriesNoise(np.array([1, 1 / 16]), lambda k, x: 2**0.5 * np.sin(k * np.pi * x)),
        fs.SeriesNoise(lambda k: k**-4.0, "sqrt(2)*sin(k*pi*x)", modes=2),
    ],
    ids=["expressions", "lists", "array and function", "function and expression"],
)
def test_a_series_of_sines_is_the_laplacian_noise(noise, space):
    own, built_in = (
        fs.solve(fs.SPDE("-u", "u", "sin(pi*x)", each), space, t_end=0.1, steps=4, paths=2, seed=1)
        for each in (noise, fs.LaplacianNoise(2, decay=2))
    )
    assert own.values == pytest.approx(built_in.values, abs=1e-7)


def test_a_wave_shorter_than_the_cells_is_projected_and_not_aliased():
    # It is 1 at every node, and orthogonal to every P1 function.
    solution = responses(fs.SeriesNoise(1, "cos(64*pi*x)"), fs.FiniteElements(LINE))
    assert np.abs(solution.values).max() < 1e-6


@pytest.mark.parametrize("engine", ENGINES)
def test_at_quadrature_the_series_itself_is_integrated(engine):
    # Two cells, one unknown and u₀ = φ, its hat: (U, φ) = (φ, φ) + (φ g, φ) Δβ.
    def hat(x):
        return 1 - abs(2 * x - 1)

    weighted = quad(lambda x: hat(x) ** 2 * math.sin(5 * math.pi * x), 0, 1, points=[0.5])[0]
    noise = fs.SeriesNoise(1, "sin(5*pi*x)")
    equation = fs.SPDE(0, "u", "1 - abs(2*x - 1)", noise=noise, diffusivity=0)

    def middle(noise_at):
        space = fs.FiniteElements(fs.box([(0, 1)], 2), engine, noise_at=noise_at)
        return fs.solve(equation, space, t_end=1, steps=1, increments=[[[0.7]]]).values[0, -1, 1]

    assert middle("quadrature") == pytest.approx(1 + 3 * 0.7 * weighted, abs=1e-7)
    assert abs(middle("projection") - middle("quadrature")) > 0.01


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], ["x"]), "2 eigenvalues and 1 eigenfunctions"),
        (([], []), "one eigenvalue and one eigenfunction a mode"),
        (("1/k", "sin(k*x)"), "Give modes"),
        (([1, 2], "x"), "one function for 2 modes"),
        (([1, -2], "x**k"), "variances"),
        (("1/(k - 1)", "x**k", 3), "infinite in mode k = 1"),
        ((1, "y"), "uses y, but the domain is 1D"),
        ((1, "log(x - 0.5)"), "NaN or infinite"),
        ((1, lambda x: math.sin(x)), "Use NumPy functions"),
    ],
)
def test_a_bad_series_is_refused(arguments, message):
    with pytest.raises(fs.InputError, match=message):
        responses(fs.SeriesNoise(*arguments), fs.FiniteElements(LINE))
