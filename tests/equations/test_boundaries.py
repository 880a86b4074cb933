"""Fluxes through the boundary, and periodic sides."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support.spaces import each_engine, space

import fespde as fs

ALONG_X = {"left": "periodic", "right": "periodic"}


@each_engine
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_radiating_end_reaches_its_steady_state(method, dimension):
    ends = {"left": fs.Dirichlet(2), "right": fs.Flux("1 - u**4"), "rest": "neumann"}
    equation = fs.SPDE(0, 0, 2, diffusivity=3, boundary=ends)
    solution = fs.solve(equation, space(method, 3, dimension), t_end=1e6, steps=2)
    end = brentq(lambda u: 3 * (u - 2) - (1 - u**4), 0, 2)
    np.testing.assert_allclose(solution.values[0, -1], 2 + (end - 2) * solution.points[:, 0], 1e-7)


@each_engine
def test_a_robin_condition_gives_the_decay_of_its_eigenfunction(method):
    k = brentq(lambda k: k * np.tan(k) - 2, 0, 1.5)
    ends = {"left": "neumann", "rest": fs.Flux("-2*u")}
    solution = fs.solve(
        fs.SPDE(0, 0, f"cos({k}*x)", boundary=ends), space(method, 128), t_end=1, steps=4
    )
    exact = np.cos(k * solution.points[:, 0]) / (1 + k**2 / 4) ** 4
    np.testing.assert_allclose(solution.values[0, -1], exact, atol=1e-5)


@each_engine
def test_the_mass_grows_by_what_flows_in_through_each_part(method):
    sides = {"top": fs.Flux("2*x*t"), "left": "neumann", "rest": fs.Flux(3)}
    equation = fs.System(
        {"a": "div((1 + a**2)*grad(a))", "b": "laplace(b)"},
        {"a": 0, "b": 0},
        boundary={"a": sides, "b": fs.Flux(-1)},
    )
    found = fs.solve(
        equation, space(method, 4, 2), t_end=1, steps=4, observables={"a": "a", "b": "b"}
    )
    np.testing.assert_allclose([found.observables[n][0, -1] for n in "ab"], [6 + 5 / 8, -4], 1e-12)


@pytest.mark.slow
@each_engine
@pytest.mark.parametrize(("dimension", "cells"), [(1, 64), (2, 32), (3, 16)])
def test_a_wave_travels_through_periodic_sides(method, dimension, cells):
    phase = "+".join("xyz"[:dimension])
    equation = fs.SPDE("-u_x", 0, f"sin(2*pi*({phase}))", diffusivity=0.002, boundary="periodic")
    solution = fs.solve(equation, space(method, cells, dimension), t_end=0.3, steps=6)
    factor = (1 + 0.05 * (2j * np.pi + 0.008 * np.pi**2 * dimension)) ** -6
    exact = (factor * np.exp(2j * np.pi * solution.points.sum(axis=1))).imag
    assert abs(solution.values[0, -1] - exact).max() < 5 * dimension**2 / cells**2


@pytest.mark.parametrize("noise_at", ["projection", "quadrature"])
def test_periodic_elements_follow_the_paths_of_the_fourier_method(noise_at):
    equation = fs.SPDE("u - u**3", "u", "1 + sin(2*pi*x)", fs.LaplacianNoise(9, 1), 0.1, "periodic")
    elements, waves = (
        fs.solve(equation, on, t_end=0.1, steps=4, paths=2, observables={"m": "u**2*x*y"})
        for on in (space("batched", 32, 2, noise_at=noise_at), space("spectral", 0, 2, modes=15))
    )
    np.testing.assert_allclose(elements.observables["m"], waves.observables["m"], 1e-3)


def test_a_study_in_space_on_a_periodic_box_has_order_two():
    equation = fs.SPDE("-u**3", 1, "sin(2*pi*x)", fs.LaplacianNoise(3, 2), 0.1, "periodic")
    run = {"refine": "space", "levels": [8, 16, 32], "steps": 4, "paths": 64, "p": 2}
    study = fs.convergence(equation, space("batched", 8), t_end=0.2, **run)
    assert study.order(2).estimate == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("boundary", "on", "message"),
    [
        ({"left": "periodic", "rest": "neumann"}, space("batched", 4, 2), "but not 'right'"),
        ({"top": "neumann", "rest": "periodic"}, space("batched", 4, 2), "but not 'top'"),
        ({"lid": "periodic", "rest": "neumann"}, space("batched", 4, 2), "no side of this box"),
        ("periodic", space("batched", 2), "Give 3 or more"),
        (fs.Flux(1), space("spectral", 0), "Flux.*FiniteElements"),
        (fs.Flux("u_x"), space("batched", 2), "may not depend on u_x"),
        ({"rigth": fs.Flux(1), "rest": "neumann"}, space("batched", 2), "Did you mean 'right'"),
    ],
)
def test_a_boundary_that_makes_no_sense(boundary, on, message):
    with pytest.raises(fs.InputError, match=message):
        fs.solve(fs.SPDE(0, 0, 0, boundary=boundary), on, t_end=1, steps=1)
