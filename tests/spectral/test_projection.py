"""The drift, the noise term and u₀ are Galerkin projections, held to dense Gauss quadrature."""

from functools import cache

import numpy as np
import pytest
from support.galerkin import DenseGalerkin, eigenfunctions

import fespde as fs
from fespde.discretisation.contract import prepared_engine
from fespde.expressions.coefficient import Context
from fespde.noise.kernel import KernelNoise
from fespde.noise.series import SeriesNoise
from fespde.runtime.ranks import Ranks
from fespde.spectral.transforms import polynomial_rule, rule_for
from fespde.stepping.batch import Batch
from fespde.stepping.grid import TimeGrid
from fespde.stepping.schemes.catalogue import NAMED
from fespde.stepping.stepping import Stepping

BOUNDS = [(-0.5, 1.0), (0.0, 2.0), (1.0, 1.75)]
# Modes, and the panels of the dense rule. Many modes on midpoints are transformed by FFT.
SIZES = {
    "one mode": ((1,), 4),
    "1D": ((12,), 8),
    "1D by FFT": ((300,), 120),
    "1D by FFT, odd": ((401,), 160),
    "2D": ((7, 6), 4),
    "3D": ((4, 3, 5), 2),
}
TERMS = {
    "2.5": lambda u, x: 2.5 + 0 * u,
    "u**2": lambda u, x: u**2,
    "u - u**3": lambda u, x: u - u**3,
    "1 + u + u**2 - u**3 + u**4": lambda u, x: 1 + u + u**2 - u**3 + u**4,
    "exp(x)*u**2 + sin(20*x)": lambda u, x: np.exp(x) * u**2 + np.sin(20 * x),
}
kinds = pytest.mark.parametrize("kind", ["dirichlet", "neumann", "periodic"])
sizes = pytest.mark.parametrize("size", SIZES)


@cache
def dense(kind, size):
    modes, panels = SIZES[size]
    return DenseGalerkin(kind, BOUNDS[: len(modes)], modes, panels)


def discretise(kind, modes, drift=0, diffusion=0, initial=0, noise=None):
    equation = fs.SPDE(drift, diffusion, initial, noise, diffusivity=0, boundary=kind)
    return fs.Spectral(BOUNDS[: len(modes)], modes).discretise(equation, Ranks.of(None))


def flat_spectrum(modes):
    """The highest modes, which alias first, are as strong as the lowest."""
    size = np.prod(modes)
    return np.random.default_rng(1).normal(size=size) / np.sqrt(size)


def explicit_change(discretisation, state, increments):
    """With τ = 1 and ν = 0, a linearly implicit step adds the projected terms and nothing else."""
    stepping = Stepping(TimeGrid(1.0, 1), NAMED["linearly_implicit_euler"])
    batch = Batch(prepared_engine(discretisation, stepping), stepping, state[None])
    batch.step(0.0, 1.0, increments[:, None])
    return batch.dofs()[0] - state


def assert_close(computed, expected, tolerance=1e-11):
    assert np.linalg.norm(computed - expected) <= tolerance * max(np.linalg.norm(expected), 1)


@pytest.mark.parametrize("half_waves", [0, 1, 2, 7, 40, 333, 700, 701, 1000, 5000])
def test_rules_integrate_sines_and_cosines(half_waves):
    rule = rule_for(half_waves, mirrored=False)
    k = np.linspace(0, half_waves, 257)
    sums = np.exp(1j * np.pi * np.outer(k, rule.points)) @ rule.weights
    assert np.abs(sums - np.exp(0.5j * np.pi * k) * np.sinc(k / 2)).max() < 1e-13
    assert rule.weights.min() >= 0


@pytest.mark.parametrize("half_waves", [0, 1, 2, 7, 144, 574])
@pytest.mark.parametrize("mirrored", [False, True])
def test_rules_for_polynomials_integrate_whole_half_waves(half_waves, mirrored):
    rule, k = polynomial_rule(half_waves, mirrored=mirrored), np.arange(half_waves + 1)
    sums = np.exp(1j * np.pi * np.outer(k, rule.points)) @ rule.weights
    errors = sums - np.exp(0.5j * np.pi * k) * np.sinc(k / 2)
    assert np.abs(errors.real if mirrored else errors.imag).max() < 1e-13
    assert rule.weights.min() > 0


@kinds
@sizes
@pytest.mark.parametrize("term", TERMS)
def test_drift(kind, size, term):
    reference, state = dense(kind, size), flat_spectrum(SIZES[size][0])
    expected = reference.project(TERMS[term](reference.values(state), reference.coordinates[0]))
    discretisation = discretise(kind, reference.modes, drift=term)
    assert_close(explicit_change(discretisation, state, np.zeros(0)), expected)


def assert_noise_term(kind, size, term, noise):
    reference, state = dense(kind, size), flat_spectrum(SIZES[size][0])
    discretisation = discretise(kind, reference.modes, diffusion=term, noise=noise)
    increments, basis = flat_spectrum(noise.modes), discretisation.bases[0]
    field = basis.evaluate(reference.points) @ (np.sqrt(basis.eigenvalues) * increments)
    sigma = TERMS[term](reference.values(state), reference.coordinates[0])
    expected = reference.project(sigma * field.reshape(sigma.shape))
    assert_close(explicit_change(discretisation, state, increments), expected)


@pytest.mark.slow
@kinds
@sizes
@pytest.mark.parametrize("term", ["2.5", "u**2", "u - u**3", "exp(x)*u**2 + sin(20*x)"])
def test_noise_term_with_modes_beyond_the_space(kind, size, term):
    modes = SIZES[size][0]
    count = {1: modes[0] + 20, 2: 60, 3: 24}[len(modes)]
    assert_noise_term(kind, size, term, fs.LaplacianNoise(count, decay=0))


@kinds
@pytest.mark.parametrize("size", ["1D", "1D by FFT", "2D"])
@pytest.mark.parametrize(
    "noise",
    [
        SeriesNoise(1, 1),
        SeriesNoise([1, 0.5, 2], ["exp(-40*(x - 0.2)**2)", "x", "sin(31*x)"]),
        KernelNoise("gaussian", modes=6, length=0.8),
    ],
    ids=["scalar", "series", "kernel"],
)
def test_noise_term_in_any_basis(kind, size, noise):
    assert_noise_term(kind, size, "u**2", noise)


@kinds
@pytest.mark.parametrize("modes", [(260, 3), (3, 260)])
def test_fft_along_either_axis(kind, modes):
    reference, state = DenseGalerkin(kind, BOUNDS[:2], modes, 36), flat_spectrum(modes)
    change = explicit_change(discretise(kind, modes, drift="u**2"), state, np.zeros(0))
    assert_close(change, reference.project(reference.values(state) ** 2))


@kinds
@sizes
def test_initial_data_that_break_the_boundary_condition(kind, size):
    reference = dense(kind, size)
    last = "xyz"[len(reference.modes) - 1]
    discretisation = discretise(kind, reference.modes, initial=f"1 + exp(x*{last}) + cos(25*x)")
    first, last = reference.coordinates[0], reference.coordinates[-1]
    expected = reference.project(1 + np.exp(first * last) + np.cos(25 * first))
    assert_close(discretisation.initial(0, range(1))[0], expected)


def test_initial_data_far_finer_than_the_space_do_not_alias():
    discretisation = discretise("dirichlet", (4,), initial="sin(2000*pi*(x + 0.5)/1.5)")
    assert np.abs(discretisation.initial(0, range(1))).max() < 1e-11


def test_initial_data_with_a_jump():
    discretisation = discretise("dirichlet", (8,), initial="where(x < 0.1, 1, 0)")
    frequencies = np.arange(1, 9) * np.pi / 1.5
    expected = np.sqrt(2 / 1.5) * (1 - np.cos(0.6 * frequencies)) / frequencies
    assert_close(discretisation.initial(0, range(1))[0], expected, 2e-4)


@kinds
@pytest.mark.parametrize("size", ["1D", "1D by FFT", "2D"])
def test_drifts_that_are_no_polynomials(kind, size):
    reference = dense(kind, size)
    state = flat_spectrum(reference.modes) / (1 + np.sqrt(reference.eigenvalues) / np.pi)
    for drift, function in (("sin(u)", np.sin), ("exp(-u)", lambda u: np.exp(-u))):
        change = explicit_change(discretise(kind, reference.modes, drift), state, np.zeros(0))
        assert_close(change, reference.project(function(reference.values(state))), 1e-8)


@kinds
@pytest.mark.parametrize(("count", "cells"), [(6, 12), (300, 600), (301, 7)])
def test_nodal_values(kind, count, cells):
    space = fs.Spectral(fs.box(BOUNDS[:1], cells), count)
    discretisation = space.discretise(fs.SPDE(0, 0, 0, boundary=kind), Ranks.of(None))
    nodes, state = np.linspace(*BOUNDS[0], cells + 1), flat_spectrum(count)
    table, _ = eigenfunctions(kind, count, *BOUNDS[0], nodes)
    np.testing.assert_allclose(discretisation.geometry.points[:, 0], nodes)
    assert_close(discretisation.nodal(state[None])[0], table @ state)


@kinds
@sizes
def test_observables_distances_and_quadrature(kind, size):
    reference, state = dense(kind, size), flat_spectrum(SIZES[size][0])
    discretisation, dimension = discretise(kind, reference.modes), len(reference.modes)
    values, energy = reference.values(state), reference.eigenvalues @ state**2
    x = reference.coordinates[0]
    expected = {
        "u": np.sum(reference.weights * values),
        "t*x*u**3": np.sum(reference.weights * 2 * x * values**3),
        " + ".join(f"u_{name}**2" for name in "xyz"[:dimension]): energy,
        "(x + 0.5)*(1 - x)*u_x": np.sum(reference.weights * (2 * x - 0.5) * values),  # by parts
    }
    for source, value in expected.items():
        assert_close(discretisation.observable("o", source)(state[None], Context(2.0)), value, 1e-9)
    rule = discretisation.quadrature()
    assert_close(rule.values(state[None]) ** 2 @ rule.weights, state @ state)
    assert_close((rule.gradients(state[None]) ** 2).sum(axis=3) @ rule.weights, energy)

    lower = tuple(max(count - 2, 1) for count in reference.modes)
    shared = state.reshape(reference.modes)[tuple(map(slice, lower))]
    tail = state.reshape(reference.modes).copy()
    tail[tuple(map(slice, lower))] = 0
    distances = discretisation.squared_distances(discretise(kind, lower))
    squares = tail.ravel() ** 2
    computed = distances(shared.reshape(1, -1), state[None])[:, 0]
    np.testing.assert_allclose(computed, [squares.sum(), reference.eigenvalues @ squares])
