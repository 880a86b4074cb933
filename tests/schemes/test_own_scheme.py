"""A scheme and a covariance that a user writes."""

from dataclasses import dataclass

import numpy as np
import pytest
from support.spaces import METHODS, each_method, insulated, space

import fespde as fs


@dataclass(frozen=True)
class Theta(fs.Scheme):
    theta: float = 0.5

    def step(self, op, u, t, tau, dW):
        known = op.mass(u) + (1 - self.theta) * tau * op.drift(u, t) + op.noise(u, t, dW)
        return op.solve(known, self.theta * tau, t + tau, guess=u)


@dataclass(frozen=True)
class Bridge(fs.Covariance):
    modes: int

    def eigenpairs(self, points):
        k = np.pi * np.arange(1, self.modes + 1)
        return 1 / k**2, np.sqrt(2) * np.sin(points[:, :1] * k)


@pytest.mark.parametrize("method", [None, *METHODS])
@pytest.mark.parametrize(("theta", "factor"), [(0, 0), (0.5, 1 / 3), (1, 1 / 2)])
def test_one_step_of_decay(method, theta, factor):
    equation = insulated("-u", 1) if method else fs.SODE("-x", 0, 1)
    solution = fs.solve(
        equation, method and space(method, 4), t_end=1, steps=1, scheme=Theta(theta)
    )
    np.testing.assert_allclose(solution.values[0, -1], factor, atol=1e-9)


@each_method
def test_the_whole_drift_is_halved_in_a_system_with_an_auxiliary_field(method):
    equation = fs.System(
        {"c": "laplace(mu)"},
        {"c": "cos(pi*x)"},
        auxiliary={"mu": "-laplace(c)"},
        boundary="neumann",
    )
    solution = fs.solve(equation, space(method, 256), t_end=0.02, steps=2, scheme=Theta())
    factor = ((1 - np.pi**4 / 200) / (1 + np.pi**4 / 200)) ** 2
    np.testing.assert_allclose(solution.values[0, -1, :, 0], [factor, np.pi**2 * factor], 2e-4)


@each_method
def test_theta_of_1_is_backward_euler(method):
    equation = fs.SPDE("(1 + t)*(u - u**3)", "u", "sin(pi*x)", fs.LaplacianNoise(4, 2))
    own, default = (
        fs.solve(equation, space(method, 8), t_end=0.1, steps=4, paths=3, **given).values
        for given in ({"scheme": Theta(1)}, {})
    )
    np.testing.assert_allclose(own, default, atol=1e-9)


def test_a_study_shows_its_second_order_and_a_folder_knows_its_parameter(tmp_path):
    equation = fs.SODE("-x**3", 0, 1)
    study = fs.convergence(
        equation, t_end=1, levels=[8, 16, 32], exact="1/sqrt(1 + 2*t)", scheme=Theta()
    )
    assert study.order(2).estimate == pytest.approx(2, abs=0.02)
    fs.solve(equation, t_end=1, steps=2, scheme=Theta(0.6), out=tmp_path)
    with pytest.raises(fs.InputError, match=r"0\.6"):
        fs.solve(equation, t_end=1, steps=2, scheme=Theta(0.7), out=tmp_path)


class Forgetful(fs.Scheme):
    def step(self, op, u, t, tau, dW):
        op.solve(op.mass(u), tau, t + tau, guess=u)


@pytest.mark.parametrize(
    ("scheme", "message"),
    [(Theta, r"scheme=Theta\(\)"), (Forgetful(), "returns no state"), (Theta(-1), "0 or more")],
)
def test_a_faulty_scheme(scheme, message):
    with pytest.raises(fs.InputError, match=message):
        fs.solve(fs.SODE("-x", 0, 1), t_end=1, steps=1, scheme=scheme)


@each_method
def test_a_covariance_of_ones_own_gives_the_paths_of_the_same_series(method):
    own, series = (
        fs.solve(fs.SPDE("-u**3", 1, 0, noise), space(method, 16), t_end=1, steps=4, paths=2).values
        for noise in (Bridge(3), fs.SeriesNoise("1/(k*pi)**2", "sqrt(2)*sin(k*pi*x)", 3))
    )
    assert abs(own).max() > 0.01
    np.testing.assert_allclose(own, series, atol=1e-8)
