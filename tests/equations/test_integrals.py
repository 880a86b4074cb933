"""`integral(f)` in a drift."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support.spaces import each_method, insulated, space

import fespde as fs


@each_method
@pytest.mark.parametrize("dimension", [1, 2])
def test_mass_conserving_allen_cahn_keeps_its_mass(method, dimension):
    equation = fs.SPDE(
        "25*(u - u**3 - integral(u - u**3)/integral(1))",
        fs.Conserved(0.05),
        "0.3 + 0.5*cos(pi*x/2)",
        fs.LaplacianNoise(4, 1),
        0.1,
        "neumann",
    )
    run = {"t_end": 0.4, "steps": 20, "paths": 3, "observables": {"mass": "u"}}
    solution = fs.solve(equation, space(method, 16, dimension, 2, modes=16), **run)
    np.testing.assert_allclose(solution.observables["mass"], 0.3 * 2**dimension, 1e-11)
    assert np.ptp(solution.values[:, -1], axis=1).min() > 1.9


@each_method
def test_a_stiff_nonlocal_term_is_implicit_on_each_path(method):
    equation = insulated("-1000*u*integral(u**2)", "1 + uniform(0)")
    solution = fs.solve(equation, space(method, 4), t_end=1, steps=1, paths=5)
    roots = [brentq(lambda w, u=u: w + 1000 * w**3 - u, 0, 2) for u in solution.values[:, 0, 0]]
    np.testing.assert_allclose(solution.values[:, -1, 0], roots, 1e-8)


@each_method
@pytest.mark.parametrize("scheme", ["crank_nicolson", "bdf2"])
def test_a_diffusivity_with_an_integral_follows_its_closed_form(method, scheme):
    """The amplitude has a′ = −π⁴a³/2."""
    equation = fs.SPDE(0, 0, "sin(pi*x)", diffusivity="integral(dot(grad(u), grad(u)))")
    solution = fs.solve(equation, space(method, 64), t_end=0.02, steps=32, scheme=scheme)
    assert solution.values[0, -1].max() == pytest.approx((1 + 0.02 * np.pi**4) ** -0.5, 1e-3)


@pytest.mark.parametrize("scheme", ["splitting", "exponential", "linearly_implicit_euler"])
def test_the_schemes_with_an_explicit_reaction_take_it_too(scheme):
    solution = fs.solve(
        insulated("-integral(u)", "2*x"), space("batched", 8), t_end=1, steps=128, scheme=scheme
    )
    np.testing.assert_allclose(solution.values[0, -1], np.exp(-1), 1e-2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: insulated("integral((u - integral(u))**2)", 0), "Multiply it out"),
        (lambda: insulated("integral(laplace(u))", 0), "div or laplace"),
        (lambda: fs.SPDE(0, "integral(u)", 0, fs.WhiteNoise()), "only a drift"),
        (lambda: insulated("10*integral(u)", 1), "at least 11 steps"),
    ],
)
def test_what_it_cannot_do(make, message):
    with pytest.raises(fs.InputError, match=message):
        fs.solve(make(), space("batched", 2), t_end=1, steps=1)
