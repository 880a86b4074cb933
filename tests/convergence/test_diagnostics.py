"""Each warning comes when it should, a sound study has none, and bad input is refused."""

import csv
import math
import warnings

import numpy as np
import pytest

import fespde as fs

CUBIC, DECAY = fs.SODE("x - x**3", "x", 1), fs.SODE("-x", 0, 1)
FIELD = fs.SPDE("u - u**3", "u", "sin(pi*x)", noise=fs.LaplacianNoise(8, 2), diffusivity=0.01)
SINES = fs.Spectral([(0, 1)], modes=8)


def diagnosed(equation, **changes):
    """The study, whose warnings are the ones that were raised."""
    case = {"t_end": 1, "levels": [16, 32, 64], "paths": 256, "p": 2, "seed": 1}
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        study = fs.convergence(equation, **case | changes)
    assert [str(each.message) for each in raised] == study.summary["warnings"]
    return study, " ".join(study.warnings)


def test_a_sound_study_has_no_warning():
    assert diagnosed(CUBIC, levels=[32, 64, 128])[1] == ""


@pytest.mark.parametrize(("s", "p", "paths"), [(0.1, 8, 128), (0.25, 4, 512)])
def test_high_moments_of_low_noise_are_not_marked(s, p, paths):
    study, text = diagnosed(fs.SODE("-x", f"{s}*x", 1), levels=[4, 8, 16], p=p, paths=paths)
    assert (text, study.rate().marked) == ("", False)


def test_a_small_ensemble_is_told_so_in_plain_words():
    _, text = diagnosed(CUBIC, paths=16)
    assert text.startswith("16 paths are too few to carry the moment, so")


def test_a_marked_order_shows_in_every_table():
    study, text = diagnosed(fs.SODE("-x", "x/2", 1), levels=[4, 8, 16], p=[2, 8], paths=512)
    assert [study.rate(p).marked for p in study.p] == [False, True]
    assert "for p = 8)" in text
    assert "p = 8 †" in str(study)
    assert study.to_latex().count(r"\dagger") == 1
    rows = csv.DictReader(study.to_csv().splitlines())
    assert {(row["p"], row["marked"]) for row in rows if row["norm"] == "e_max"} == {
        ("2.0", "0"),
        ("8.0", "1"),
    }


def test_one_path_is_enough_without_randomness():
    study, text = diagnosed(DECAY, exact="exp(-t)", paths=1)
    assert text == ""
    expected = [(1 + 1 / steps) ** -steps - math.exp(-1) for steps in study.levels]
    np.testing.assert_allclose(study.rate(norm="final").errors, expected, rtol=1e-7)
    assert math.isnan(study.order().low)


@pytest.mark.parametrize(
    ("equation", "changes", "expected"),
    [
        (CUBIC, {"reference": 128}, "the reference, 128, is too close"),
        (CUBIC, {"p": [2, 16]}, "for p = 16), so those errors may be too small"),
        (CUBIC, {"observables": {"rare": "x > 2.5"}}, "for the weak error of rare"),
        (CUBIC, {"paths": 1}, "one path is too few"),
        (fs.SODE("-a*x", 0, 1, parameters={"a": "uniform(0)"}), {"paths": 1}, "one path is too"),
        (fs.SODE("-x", 0, "normal(1)"), {"paths": 4}, "4 paths are too few"),
        (fs.SODE("-40*x", 0, 1), {"levels": [2, 8, 64, 512], "paths": 1}, "have not settled"),
        (DECAY, {"exact": "exp(-2*t)", "paths": 1}, "The exact solution may be wrong"),
        (
            DECAY,
            {"exact": "1 - I", "integrals": {"I": "exp(-t)"}, "reference": 64, "paths": 1},
            "integrals are taken in 64 steps",
        ),
        (
            FIELD,
            {"space": SINES, "refine": "both", "levels": [[2, 4], [4, 16]], "reference": [16, 32]},
            "32 steps are too close",
        ),
    ],
)
def test_a_warning_is_raised(equation, changes, expected):
    assert expected in diagnosed(equation, **changes)[1]


@pytest.mark.parametrize("reference", [{}, {"exact": "W"}])
def test_brownian_motion_has_errors_at_round_off_and_no_order(reference):
    study, text = diagnosed(fs.SODE(0, 1, 0), **reference)
    assert "no order is fitted" in text
    for norm in study.norms:
        assert study.rate(norm=norm).errors.max() < 1e-13
        assert math.isnan(study.order(norm=norm).estimate)
    assert "not fitted" in str(study)


def test_errors_that_grow_give_a_negative_order():
    """The scheme lies above exp(−t), and so moves away from a wrong solution further above."""
    study, text = diagnosed(DECAY, exact="exp(-0.9*t)", levels=[8, 16, 32], paths=1)
    assert study.order().estimate < -0.1
    assert "the errors grow under refinement" in text


@pytest.mark.slow
def test_a_scheme_that_blows_up_has_infinite_errors_and_leaves_the_others_alone(tmp_path):
    schemes = ["backward_euler", "explicit_euler"]
    case = {"levels": [16, 256, 512], "reference": 4096, "paths": 32, "scheme": schemes}
    study, text = diagnosed(fs.SODE("x - x**3", "x", 10), **case, observables={"mean": "x"})
    assert "explicit_euler: of 32 paths some blew up: 32 at level 16" in text
    assert study.rate(scheme="explicit_euler").errors[0] == math.inf
    assert math.isfinite(study.order(scheme="explicit_euler").estimate)
    assert study.blown_up() == [0, 0, 0]
    assert "blown up" in str(study)
    assert "blown up" in study.to_latex()
    assert study.plot(file=tmp_path / "errors.png").stat().st_size > 10_000


def test_an_equation_outside_the_theory_has_one_warning_and_no_guarantee():
    with pytest.warns(fs.FespdeWarning, match="outside the convergence theory") as raised:
        study = fs.convergence(fs.SODE("exp(-x)", 0, 0), t_end=1, levels=[16, 32], paths=1)
    assert len(raised) == 1
    assert study.guaranteed() is None


def test_a_failed_step_names_its_level():
    case = {"t_end": 1, "levels": [4, 8], "solver": fs.Newton(max_iterations=1)}
    with pytest.raises(fs.SolverError, match=r"step 1 .* on the level with 4 steps"):
        fs.convergence(fs.SODE("x - x**3", "x", 10), **case)


@pytest.mark.parametrize(
    ("changes", "key", "message"),
    [
        ({"levels": [8]}, "levels", "two or more"),
        ({"levels": [8, 8]}, "levels", "twice"),
        ({"levels": [8, 2.5]}, "levels", "whole number"),
        ({"levels": [0, 8]}, "levels", "too small"),
        ({"levels": [[8, 8], [16, 32]]}, "levels", "whole number"),
        ({"levels": [997, 1009, 1013]}, "levels", "factors in common"),
        ({"reference": 16}, "reference", "not finer"),
        ({"reference": 100}, "reference", "Give reference = 112"),
        ({"refine": "tiem"}, "refine", "Did you mean 'time'"),
        ({"refine": "space"}, "refine", "is for SPDEs"),
        ({"p": 0.5}, "p", "from 1 up"),
        ({"p": []}, "p", "from 1 up"),
        ({"p": math.inf}, "p", "finite"),
        ({"scheme": []}, "scheme", "has none"),
        ({"scheme": "linearly_implicit_euler"}, "scheme", "other kind"),
        ({"exact": "2*exp(W)"}, "exact", "exact is 2 at t = 0"),
        ({"exact": "sqrt(1 + 10*W)"}, "exact", "not finite at t"),
        ({"exact": ["1", "1"]}, "exact", "has 2 formulas"),
        ({"exact": "exp(W2)"}, "exact", "W2"),
        ({"integrals": {"I": "W"}}, "integrals", "Give exact too"),
        ({"paths": 2**32}, None, "Lower paths"),
    ],
)
def test_bad_arguments_for_an_sode(changes, key, message):
    with pytest.raises(fs.InputError, match=message) as raised:
        fs.convergence(CUBIC, **{"t_end": 1, "levels": [8, 16]} | changes)
    assert raised.value.key == key


@pytest.mark.parametrize(
    ("changes", "key", "message"),
    [
        ({"steps": None}, "steps", "needs the steps of every level"),
        ({"refine": "noise", "levels": [4, 16]}, "levels", "the noise has 8"),
        ({"refine": "noise", "levels": [4, 8]}, "reference", "Give the noise more modes"),
        ({"exact": "sin(pi*x)", "reference": 64}, "reference", "two references"),
        ({"exact": "sin(pi*y)"}, "exact", "y"),
        ({"reference": 10**10}, None, "Lower the reference"),
    ],
)
def test_bad_arguments_for_an_spde(changes, key, message):
    case = {"t_end": 1, "steps": 8, "refine": "space", "levels": [2, 4]}
    with pytest.raises(fs.InputError, match=message) as raised:
        fs.convergence(FIELD, SINES, **case | changes)
    assert raised.value.key == key
