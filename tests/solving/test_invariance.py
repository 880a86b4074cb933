"""What must change no answer: units, an added constant, an unrelated unknown. All is seeded."""

import numpy as np
import pytest
from support.spaces import each_method, space

import fespde as fs

seeds = pytest.mark.parametrize("seed", range(3))
NORMALS = np.random.default_rng(1).normal(size=(3, 8, 3))


def over(t_end, modes):
    """The same Brownian paths in any unit of time."""
    increments = NORMALS[..., :modes] * np.sqrt(t_end / 8)
    return {"t_end": t_end, "steps": 8, "paths": 3, "increments": increments}


def powers_of_ten(seed, count):
    return (10.0 ** np.random.default_rng(seed).uniform(-12, 12, count)).tolist()


def allen_cahn(method, dimension, L=1.0, T=1.0, U=1.0, C=0.0):
    """With x, t and u in the units L, T and U, and C added to u."""
    equation = fs.SPDE(
        "5*U/T*((u - C)/U - ((u - C)/U)**3)",
        "(u - C + U)/sqrt(T)/2",
        "C + U*cos(pi*x/L)",
        fs.SeriesNoise("1/k**2", "cos(k*pi*x/L)", 3, parameters={"L": L}),
        0.05 * L**2 / T,
        "neumann",
        {"L": L, "T": T, "U": U, "C": C},
    )
    values = fs.solve(equation, space(method, 12, dimension, L), **over(T / 2, 3)).values[:, -1]
    return (values - C) / U


@pytest.mark.slow
@each_method
@pytest.mark.parametrize(("seed", "dimension"), [(0, 1), (1, 2), (2, 2)])
def test_units_change_no_field(method, dimension, seed):
    scaled = allen_cahn(method, dimension, *powers_of_ten(seed, 3))
    np.testing.assert_allclose(scaled, allen_cahn(method, dimension), atol=1e-7)


@pytest.mark.slow
@each_method
@pytest.mark.parametrize("dimension", [1, 2])
def test_an_added_constant_changes_no_field(method, dimension):
    shifted = allen_cahn(method, dimension, C=1e5)
    np.testing.assert_allclose(shifted, allen_cahn(method, dimension), atol=1e-7)


def predator_and_prey(T=1.0, X=1.0, Y=1.0, N=None):
    drift, noise = ["x/T*(3 - 2*y/Y - x/X)", "y/T*(x/X - 1) - y**3/T/Y**2"], ["x/sqrt(T)/4", "0"]
    names, initial = ["x", "y"], [4 * X, Y / 2]
    if N is not None:
        drift, noise, names, initial = [*drift, "-n/T"], [*noise, "0"], [*names, "n"], [*initial, N]
    sigma, units = [[each] for each in noise], {"T": T, "X": X, "Y": Y}
    equation = fs.SODE(drift, sigma, initial, variables=names, parameters=units)
    return fs.solve(equation, **over(T, 1)).values[:, -1, :2] / [X, Y]


@seeds
def test_units_and_an_unrelated_component_change_no_sode(seed):
    changed = predator_and_prey(*powers_of_ten(seed, 4))
    np.testing.assert_allclose(changed, predator_and_prey(), atol=1e-7)


def cahn_hilliard(method, dimension, L=1.0, T=1.0, U=1.0, P=1.0, N=None):
    drift, initial = {"c": "U*L**2/(P*T)*laplace(mu)"}, {"c": "U*(0.1 + 0.8*cos(pi*x/L))"}
    if N is not None:
        drift, initial = drift | {"n": "-n/T"}, initial | {"n": N}
    equation = fs.System(
        drift,
        initial,
        auxiliary={"mu": "P*((c/U)**3 - c/U - 0.02*L**2/U*laplace(c))"},
        boundary="neumann",
        parameters={"L": L, "T": T, "U": U, "P": P},
    )
    on = space(method, 12, dimension, L)
    solution = fs.solve(equation, on, t_end=0.04 * T, steps=4, observables={"mass": "c"})
    np.testing.assert_allclose(solution.observables["mass"] / (U * L**dimension), 0.1, 1e-9)
    return solution["c"].values[0, -1] / U, solution["mu"].values[0, -1] / P


@pytest.mark.slow
@each_method
@pytest.mark.parametrize(("seed", "dimension"), [(3, 1), (4, 2)])
def test_units_and_an_unrelated_field_change_no_system_and_mass_is_kept(method, dimension, seed):
    changed = cahn_hilliard(method, dimension, *powers_of_ten(seed, 5))
    np.testing.assert_allclose(changed, cahn_hilliard(method, dimension), atol=1e-7)


@each_method
@seeds
def test_what_one_field_loses_to_another_is_kept(method, seed):
    rate, nu = 10.0 ** np.random.default_rng(seed).uniform(-2, 6, 2)
    equation = fs.System(
        {"a": "nu*laplace(a) - k*(a**3 - b)", "b": "div((1 + b**2)*grad(b)) + k*(a**3 - b)"},
        {"a": "1 + cos(pi*x)/2", "b": "x"},
        boundary="neumann",
        parameters={"k": rate, "nu": nu},
    )
    solution = fs.solve(equation, space(method, 16), t_end=1, steps=5, observables={"all": "a + b"})
    np.testing.assert_allclose(solution.observables["all"], 1.5, 3e-8)
