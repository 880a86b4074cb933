"""Over many seeds, the error is within what was asked."""

import math

import numpy as np
import pytest
from scipy import stats

import fespde as fs

MU = (np.pi * np.arange(1, 9)) ** 2
LAMBDA, NU = MU[0] / MU, 0.1


def linear_equation():
    return fs.SPDE(0, 1, 0, noise=fs.LaplacianNoise(modes=8, decay=1), diffusivity=NU)


def assert_within(results, exact, tolerance):
    """The band is the χ² quantile that errors of exactly this size pass 999 times in 1,000."""
    errors = np.array([result.estimate for result in results]) - exact
    assert all(result.converged for result in results)
    assert np.sum((errors / tolerance) ** 2) < stats.chi2.ppf(0.999, len(errors))
    assert max(np.hypot(result.standard_error, result.bias) for result in results) <= tolerance
    reported = np.mean([result.standard_error**2 for result in results])
    low, high = stats.chi2.ppf([0.0005, 0.9995], len(errors) - 1) / (len(errors) - 1)
    assert low < errors.var(ddof=1) / reported < high, "the standard error is not the spread"


@pytest.mark.slow
def test_the_ginzburg_landau_moment():
    equation = fs.SODE("2*x - x**3", "2*x", 1.0)
    case = {"t_end": 3, "steps": 192, "observable": "x**2", "tolerance": 0.03}
    results = [fs.estimate(equation, seed=seed, **case) for seed in range(20)]
    assert_within(results, 0.4687, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "space",
    [lambda: fs.Spectral([(0, 1)], modes=2), lambda: fs.FiniteElements(fs.box([(0, 1)], cells=4))],
    ids=["spectral", "elements"],
)
def test_the_variance_of_the_linear_equation(space):
    exact = np.sum(LAMBDA * -np.expm1(-2 * NU * MU) / (2 * NU * MU))
    equation, case = linear_equation(), {"t_end": 1, "steps": 2, "observable": "u**2"}
    results = [fs.estimate(equation, space(), tolerance=0.02, seed=n, **case) for n in range(30)]
    assert_within(results, exact, 0.02)
    assert exact - results[0].summary["levels"][0]["mean"] > 0.1, "level 0 alone is far off"


def test_each_level_has_the_variance_of_its_own_scheme():
    space = fs.Spectral([(0, 1)], modes=2)
    case = {"t_end": 1, "steps": 2, "observable": "u**2", "tolerance": 0.006}
    result = fs.estimate(linear_equation(), space, **case)
    for row in result.summary["levels"]:
        steps, modes = 2 * 4 ** row["level"], 2 * 2 ** row["level"]
        decay = (1 + NU * MU / steps) ** (-2 * np.arange(1, steps + 1)[:, None])
        exact = (LAMBDA * decay.sum(axis=0) / steps)[:modes].sum()
        assert abs(row["fine_mean"] - exact) < 4 * np.sqrt(row["fine_variance"] / row["paths"])
    assert "not included: the bias of cutting the noise to 8 modes (it drops 7.1%" in str(result)


def test_the_bias_of_a_deterministic_equation_is_found():
    case = {"t_end": 1, "steps": 4, "observable": "x", "tolerance": 1e-3}
    result = fs.estimate(fs.SODE("-x", 0, 1.0), pilot_paths=8, **case)
    steps = result.summary["levels"][-1]["steps"]
    assert result.estimate == pytest.approx((1 + 1 / steps) ** -steps, abs=1e-7)
    assert result.bias == pytest.approx(result.estimate - np.exp(-1), rel=0.1)
    assert 2.5e-4 < result.bias <= 5e-4


@pytest.mark.slow
def test_the_rates_of_geometric_brownian_motion():
    case = {"t_end": 1, "steps": 16, "observable": "x", "tolerance": 4e-4}
    result = fs.estimate(fs.SODE("-x", "x/2", 1.0), **case)
    assert abs(result.estimate - np.exp(-1)) < 4 * 4e-4
    rates = result.summary["rates"]
    assert rates["weak"] == pytest.approx(1, abs=0.15)
    assert 0.9 < rates["variance"] < 1.5
    assert rates["cost"] == pytest.approx(1)


@pytest.mark.slow
def test_a_rare_event_is_not_left_at_the_coarsest_level():
    """The pilot paths see no correction, yet the coarsest level is off by 6 tolerances."""
    exact, tolerance = math.erfc(1.5 / math.sqrt(1 - math.exp(-2))) / 2, 2e-4
    options = {"t_end": 1, "steps": 16, "observable": "x > 1.5", "tolerance": tolerance}
    for seed in range(2):
        result = fs.estimate(fs.SODE("-x", 1, 0), seed=seed, **options)
        assert abs(result.estimate - exact) < 3.5 * tolerance
