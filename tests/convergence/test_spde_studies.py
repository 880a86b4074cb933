"""Studies of SPDEs against closed forms, and against the orders of an independent P1 solver."""

import math
from pathlib import Path

import numpy as np
import pytest

import fespde as fs
from fespde.runtime.ranks import Ranks

pytestmark = pytest.mark.filterwarnings("ignore:.*(carry the moment|have not settled)")

MESHES = Path(__file__).parents[2] / "meshes"


def allen_cahn(diffusion="u", modes=16, decay=2):
    noise = fs.LaplacianNoise(modes, decay)
    return fs.SPDE("u - u**3", diffusion, "sin(pi*x)", noise=noise, diffusivity=0.01)


def elements(cells, dimension=1, **options):
    return fs.FiniteElements(fs.box([(0, 1)] * dimension, cells=cells), **options)


def sines(modes):
    return fs.Spectral([(0, 1)], modes=modes)


def assert_agrees(estimate, low, high, other):
    """With a rounded figure from more paths: within 3 standard errors of the difference."""
    assert abs(estimate - other) < 3 * math.sqrt(2) * (high - low) / 3.92 + 0.005 * abs(other)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("diffusion", "paths", "orders", "band"),
    [("u", 512, (0.60, 0.68, 0.73), (0.4, 0.85)), ("1", 128, (0.96, 0.94, 0.94), (0.7, 1.15))],
)
def test_orders_in_time_are_the_independent_solvers(diffusion, paths, orders, band):
    case = {"t_end": 1, "levels": [16, 32, 64, 128, 256], "reference": 4096, "p": [2, 4, 8]}
    study = fs.convergence(allen_cahn(diffusion), elements(32), **case, paths=paths, seed=1)
    for p, other in zip(study.p, orders, strict=True):
        assert_agrees(*study.order(p), other)
    assert band[0] < study.order(2).low < study.order(2).high < band[1]
    if diffusion == "u":
        rate, others = study.rate(2), (0.122, 0.0715, 0.0462, 0.0326, 0.0224)
        for row in zip(rate.errors, rate.low, rate.high, others, strict=True):
            assert_agrees(*row)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("diffusion", "decay", "orders"),
    [("u", 2, (2.06, 2.06, 2.11)), ("u/2", 0.55, (1.04, 1.07, 1.12))],
)
def test_orders_in_space_are_the_independent_solvers(diffusion, decay, orders):
    case = {"t_end": 1, "steps": 2048, "levels": [8, 16, 32, 64], "reference": 512, "p": [2, 4, 8]}
    equation = allen_cahn(diffusion, 512, decay)
    study = fs.convergence(equation, elements(8), **case, refine="space", paths=16, seed=1)
    for p, other in zip(study.p, orders, strict=True):
        assert_agrees(*study.order(p), other)
    assert abs(study.order(2).estimate - orders[0]) < 0.15
    assert (study.guaranteed(), study.guaranteed("h1")) == (1, None)


@pytest.mark.slow
def test_the_spectral_method_has_order_one_half_in_time():
    case = {"t_end": 0.25, "levels": [8, 16, 32], "paths": 1024, "seed": 1}
    order = fs.convergence(allen_cahn(modes=8), sines(8), **case).order(2)
    assert 0.4 < order.low < order.high < 0.65


def mode_variances(modes, steps):
    """λ_k τ Σ_j (1 + τμ_k)^(−2j) at T = 1/8, for the heat equation with decay 1."""
    k, tau = np.arange(1, modes + 1), 1 / 8 / steps
    factors = (1 + tau * (np.pi * k[:, None]) ** 2) ** (-2.0 * np.arange(1, steps + 1))
    return tau * factors.sum(axis=1) / k**2


@pytest.mark.parametrize("refine", ["space", "noise"])
def test_the_error_of_dropping_modes_is_the_variance_of_those_modes(refine):
    equation, levels = fs.SPDE("0", "1", "0", noise=fs.LaplacianNoise(32, 1)), [2, 3, 8]
    case = {"t_end": 1 / 8, "steps": 16, "levels": levels, "p": 2, "paths": 2000, "seed": 1}
    study = fs.convergence(equation, sines(32), **case, refine=refine, observables={"m": "u**2"})
    variances, k = mode_variances(32, 16), np.arange(1, 33)
    tails = np.array([variances[n:].sum() for n in levels])
    steep = np.array([(variances * (1 + (np.pi * k) ** 2))[n:].sum() for n in levels])
    for rate, expected in (
        (study.rate(2, "final"), np.sqrt(tails)),
        (study.rate(2, "h1"), np.sqrt(steep)),
        (study.weak("m"), -tails),
    ):
        assert (np.abs(rate.errors - expected) < rate.high - rate.low).all()
        assert (rate.high - rate.low < 0.12 * np.abs(expected)).all()
    assert study.guaranteed() == (1 if refine == "space" else None)


def test_each_scheme_is_its_own_reference_when_the_steps_are_fixed():
    """Against backward Euler, the other scheme's error in time would stop the fall at once."""
    case = {"t_end": 1, "steps": 4, "refine": "space", "levels": [16, 32], "paths": 1}
    schemes = ["backward_euler", "linearly_implicit_euler"]
    equation = fs.SPDE("u - u**3", "0", "sin(pi*x)", diffusivity=0.01)
    study = fs.convergence(equation, elements(4), **case, scheme=schemes)
    for scheme in schemes:
        assert study.order(scheme=scheme).estimate == pytest.approx(2, abs=0.15)


def test_the_error_of_projecting_a_parabola_is_known_on_meshes_that_are_not_nested():
    """Its projection is within h²/√180 in L², and its slope within h/√3, as h → 0."""
    equation = fs.SPDE("0", "0", "x*(1 - x)", boundary="neumann")
    case = {"t_end": 1e-12, "steps": 1, "refine": "space", "levels": [7, 10, 23], "paths": 1}
    cells = np.array(case["levels"])
    for reference, tolerance in (({"exact": "x*(1 - x)"}, 1e-4), ({"reference": 1024}, 0.01)):
        study = fs.convergence(equation, elements(4), **case, **reference)
        np.testing.assert_allclose(study.rate().errors, cells**-2.0 / 180**0.5, rtol=tolerance)
        np.testing.assert_allclose(study.rate(norm="h1").errors, 3**-0.5 / cells, rtol=0.01)


def test_the_distance_between_coarse_meshes_that_are_not_nested_is_an_integral():
    """The functions are 0 on two cells and x on three, so the squares are ∫x² and ∫1."""
    equation = fs.SPDE(0, 0, 0, boundary="neumann")
    coarse, fine = (elements(cells).discretise(equation, Ranks()) for cells in (2, 3))
    squares = fine.squared_distances(coarse)(np.zeros((1, 3)), fine.geometry.points.T.copy())
    np.testing.assert_allclose(squares[:, 0], [1 / 3, 1], rtol=1e-12)


@pytest.mark.slow
def test_space_and_time_together_against_an_exact_random_field():
    """With noise that is constant in space, u = exp(W − t/2) times the heat equation's solution."""
    noise = fs.SeriesNoise([1], ["1"])
    equation = fs.SPDE("0", "u", "sin(pi*x)", noise=noise, diffusivity=0.1)
    exact = "exp(W - t/2 - pi**2*t/10) * sin(pi*x)"
    case = {"t_end": 0.25, "steps": 8, "refine": "both", "levels": [8, 16, 32], "seed": 1}
    study = fs.convergence(equation, elements(4), **case, exact=exact, paths=512)
    assert study.summary["case"]["study"]["steps"] == [8, 32, 128]
    assert study.guaranteed() == 1
    order = study.order(2)
    assert abs(order.estimate - 1) < 3 * (order.high - order.low) / 3.92 < 0.4
    # Euler's error for dX = X dW is √(τ t / 2) times the solution's size, to leading order.
    expected = math.sqrt(0.25 / 128 * 0.25 / 2) * math.exp(0.125 - math.pi**2 / 40) / math.sqrt(2)
    rate = study.rate(2, "final")
    assert abs(rate.errors[-1] - expected) < rate.high[-1] - rate.low[-1] < 0.6 * expected


def test_the_guarantee_for_both_follows_the_ladder_and_the_limit_on_the_step():
    case = {"t_end": 1, "refine": "both", "paths": 8, "reference": [32, 64], "p": 2}
    equation = allen_cahn(modes=8)
    halved = fs.convergence(equation, sines(8), **case, levels=[[2, 4], [4, 8]])
    assert halved.guaranteed() == 0.5
    too_long = fs.convergence(equation, sines(8), **case, levels=[[2, 2], [4, 8]])
    assert too_long.guaranteed() is None
    assert "Theory: " in str(too_long)


@pytest.mark.parametrize(("dimension", "levels"), [(2, [4, 8, 16]), (3, [4, 8])])
def test_order_two_in_l2_and_one_in_h1_on_squares_and_cubes(dimension, levels):
    shape = "*".join(f"sin(pi*{axis})" for axis in "xyz"[:dimension])
    equation = fs.SPDE("0", "0", shape, diffusivity=0.01)
    case = {"t_end": 0.1, "steps": 4, "refine": "space", "levels": levels, "paths": 1}
    exact = f"exp(-{dimension}*pi**2*t/100) * {shape}"
    study = fs.convergence(equation, elements(2, dimension), **case, exact=exact)
    assert study.order().estimate == pytest.approx(2.1, abs=0.2)
    assert study.order(norm="h1").estimate == pytest.approx(1.05, abs=0.15)


@pytest.mark.filterwarnings("ignore:the reference")
def test_a_constant_has_no_error_between_two_meshes_of_a_disc():
    equation = fs.SPDE("0", "0", "1", boundary="neumann")
    case = {"t_end": 1, "steps": 1, "refine": "space", "levels": [1, 2], "reference": 4, "paths": 1}
    with pytest.warns(fs.FespdeWarning, match="round-off"):
        study = fs.convergence(equation, fs.FiniteElements(MESHES / "disc.msh"), **case)
    assert study.rate().errors.max() < 1e-9
    assert study.summary["unit"] == "subdivisions"


@pytest.mark.filterwarnings("ignore:the reference")
def test_levels_on_a_given_mesh_share_one_noise_basis():
    """With eigenfunctions of their own, signs would differ and the errors would not fall."""
    equation = fs.SPDE("0", "1", "0", noise=fs.LaplacianNoise(6, 2), boundary="neumann")
    case = {"t_end": 0.1, "steps": 2, "refine": "space", "levels": [1, 2], "reference": 4}
    study = fs.convergence(equation, fs.FiniteElements(MESHES / "disc.msh"), **case, paths=16)
    # A reference as close as this can raise the order to log₂ 5.
    assert 1.8 < study.order(2).estimate < 2.4
