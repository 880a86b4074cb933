"""Probes, extremes and boundary integrals of fields that are known."""

import numpy as np
import pytest
from support.spaces import space

import fespde as fs

methods = pytest.mark.parametrize("method", ["batched", "spectral"])
WAVE = "cos(pi*x)*cos(pi*y)"
PAIR = fs.System({"u": "laplace(u)", "v": "laplace(v)"}, {"u": 2, "v": WAVE}, boundary="neumann")
RING = fs.SPDE("u - u**3", 1, "sin(2*pi*x)", fs.WhiteNoise(), boundary="periodic")


def at_first(equation, on, *observables):
    named = {str(number): each for number, each in enumerate(observables)}
    solution = fs.solve(equation, on, t_end=1e-3, steps=1, observables=named)
    return [rows[0, 0] for rows in solution.observables.values()]


@methods
def test_each_has_its_closed_form_in_a_system(method):
    known = {
        fs.Probe("u*v + y", at=(0.2, 0.7)): 2 * np.cos(0.2 * np.pi) * np.cos(0.7 * np.pi) + 0.7,
        fs.Maximum("u + v"): 3,
        fs.Minimum("v - x"): -2,
        fs.Maximum("v_x/pi"): 1,
        fs.BoundaryIntegral("u"): 8,
        fs.BoundaryIntegral("v*cos(pi*y)", "right"): -0.5,
        fs.BoundaryIntegral("v_x", "bottom"): -2,
    }
    found = at_first(PAIR, space(method, 48, 2), *known)
    np.testing.assert_allclose(
        found, [*known.values()], atol=1e-9 if method == "spectral" else 0.02
    )


@methods
def test_the_sides_of_a_rectangle_have_their_lengths(method):
    bounds = [(1, 3), (-1, 2)]
    on = fs.Spectral(bounds, 4) if method == "spectral" else fs.FiniteElements(fs.box(bounds, 2))
    integrals = [fs.BoundaryIntegral("u", part) for part in ("left", "top", None)]
    integrals.append(fs.BoundaryIntegral("u*x*y", "right"))
    found = at_first(fs.SPDE(0, 0, 1, boundary="neumann"), on, *integrals)
    np.testing.assert_allclose(found, [3, 2, 10, 4.5], rtol=1e-9)


@methods
def test_a_periodic_domain_has_points_up_to_its_end_and_no_boundary(method):
    probes = fs.Probe("u", 0.995), fs.Probe("u", 1), fs.Minimum("u")
    found = at_first(RING, space(method, 64), *probes)
    np.testing.assert_allclose(found, [np.sin(-0.01 * np.pi), 0, -1], atol=2e-3)
    with pytest.raises(fs.InputError, match="has no boundary"):
        at_first(RING, space(method, 64), fs.BoundaryIntegral("u"))


@methods
@pytest.mark.parametrize(
    ("observable", "message"),
    [
        (fs.Probe("u", (1.001, 0.5)), "lies outside the domain"),
        (fs.Probe("u", 0.5), "has 1 coordinate"),
        (fs.BoundaryIntegral("u", "rihgt"), "no part 'rihgt'.*right"),
    ],
)
def test_a_place_that_is_not_there_is_an_error(method, observable, message):
    with pytest.raises(fs.InputError, match=message):
        at_first(PAIR, space(method, 4, 2), observable)


@pytest.mark.filterwarnings("ignore::fespde.FespdeWarning")
def test_a_study_probes_the_exact_solution():
    heat = fs.SPDE(0, 0, "cos(pi*x)", boundary="neumann", diffusivity="1/pi**2")
    end = {"end": fs.BoundaryIntegral("u", "left"), "mean": fs.TimeAverage(fs.Probe("u", 0))}
    run = {"t_end": 1, "levels": [4, 8, 16], "exact": "exp(-t)*cos(pi*x)", "observables": end}
    study, steps = fs.convergence(heat, space("spectral", 0), **run), np.array([4.0, 8, 16])
    errors = (1 + 1 / steps) ** -steps - np.exp(-1)
    np.testing.assert_allclose(np.abs(study.weak("end").errors), errors, rtol=1e-7)
    means = [np.trapezoid((1 + 1 / n) ** -np.arange(n + 1)) / n - 1 + np.exp(-1) for n in steps]
    np.testing.assert_allclose(np.abs(study.weak("mean").errors), means, atol=3e-4)
