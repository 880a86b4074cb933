"""A convergence study of an equation outside the theory has one warning. Other runs have none."""

import warnings

import numpy as np
import pytest

import fespde as fs
from fespde.diagnostics import bounds

TIME = {"t_end": 0.01, "steps": 2}
LINE = fs.Spectral([(0, 1)], 4)


def theory_warnings(*case):
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert np.isfinite(fs.convergence(*case, **TIME, levels=[1, 2], paths=8).order(2)[0])
    return [each for each in caught if "outside the convergence theory" in str(each.message)]


@pytest.mark.slow
def test_one_warning_names_every_fault():
    [warning] = theory_warnings(fs.SODE("exp(-x)", "x**2", 1))
    assert "polynomial growth" in str(warning.message)
    assert "diffusion is not globally Lipschitz" in str(warning.message)
    assert (warning.category, warning.filename) == (fs.FespdeWarning, __file__)
    assert not theory_warnings(fs.SODE("x - x**3", "x", 1))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_solve_and_estimate_claim_no_order_and_are_silent():
    logistic = fs.SODE("x*(1 - x)", "x/10", 0.5)
    assert fs.solve(logistic, **TIME).mean[-1] == pytest.approx(0.5, abs=0.03)
    assert fs.estimate(logistic, **TIME, observable="x", tolerance=0.1).converged
    assert np.isfinite(fs.solve(fs.SPDE("u**2", 0, "sin(pi*x)"), LINE, **TIME).mean).all()


def test_an_spde():
    [warning] = theory_warnings(fs.SPDE("u**2", 0, "sin(pi*x)"), LINE)
    assert "L_b" in str(warning.message)


def test_a_quintic_drift_in_3d_alone():
    quintic = fs.SPDE("-u**5", 0, "sin(pi*x)")
    assert not theory_warnings(quintic, LINE)
    [warning] = theory_warnings(quintic, fs.Spectral([(0, 1)] * 3, 2))
    assert "q = 5" in str(warning.message)


def test_a_repeated_run_analyses_nothing_again(monkeypatch):
    def run():
        fs.solve(fs.SODE("x - x**3", "x", 1), **TIME)
        fs.solve(fs.SPDE("sin(u) - u**3", 0, 0), LINE, **TIME)

    run()
    for analysis in ("exact_slope", "sampled_slope", "growth_by_terms"):
        monkeypatch.setattr(bounds, analysis, lambda *_, **__: pytest.fail("analysed again"))
    run()
