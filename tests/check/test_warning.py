"""An equation outside the theory runs, with one warning."""

import warnings

import numpy as np
import pytest

import fespde as fs
from fespde.theory import bounds

TIME = {"t_end": 0.01, "steps": 2}
LINE = fs.Spectral([(0, 1)], 4)
STUDIES = {
    "solve": lambda *case: fs.solve(*case, **TIME).mean,
    "convergence": lambda *case: fs.convergence(*case, **TIME, levels=[1, 2], paths=8).order(2)[0],
    "estimate": lambda *case: fs.estimate(*case, **TIME, observable="x", tolerance=0.1).estimate,
}


def theory_warnings(study, *case):
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert np.isfinite(STUDIES[study](*case)).all()
    return [each for each in caught if "outside the convergence theory" in str(each.message)]


@pytest.mark.parametrize("study", STUDIES)
def test_one_warning_names_every_fault(study):
    [warning] = theory_warnings(study, fs.SODE("exp(-x)", "x**2", 1))
    assert "polynomial growth" in str(warning.message)
    assert "diffusion is not globally Lipschitz" in str(warning.message)
    assert (warning.category, warning.filename) == (fs.FespdeWarning, __file__)
    assert not theory_warnings(study, fs.SODE("x - x**3", "x", 1))


def test_an_spde():
    [warning] = theory_warnings("solve", fs.SPDE("u**2", 0, "sin(pi*x)"), LINE)
    assert "L_b" in str(warning.message)


def test_a_quintic_drift_in_3d_alone():
    quintic = fs.SPDE("-u**5", 0, "sin(pi*x)")
    assert not theory_warnings("solve", quintic, LINE)
    [warning] = theory_warnings("solve", quintic, fs.Spectral([(0, 1)] * 3, 2))
    assert "q = 5" in str(warning.message)


def test_a_repeated_run_analyses_nothing_again(monkeypatch):
    def run():
        fs.solve(fs.SODE("x - x**3", "x", 1), **TIME)
        fs.solve(fs.SPDE("sin(u) - u**3", 0, 0), LINE, **TIME)

    run()
    for analysis in ("exact_slope", "sampled_slope", "growth_exponent"):
        monkeypatch.setattr(bounds, analysis, lambda *_, **__: pytest.fail("analysed again"))
    run()
