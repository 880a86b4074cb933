"""`check` against constants worked out by hand."""

import json
import math

import numpy as np
import pytest
from support.cases import ROOT

import fespde as fs

LINE = fs.Spectral([(0, 1)], 8)
SMOOTH = fs.LaplacianNoise(8, 3)


def spde(space=LINE, steps=100, **changes):
    given = {"drift": "u - u**3", "diffusion": "u", "initial": 0, "noise": SMOOTH} | changes
    return fs.check(fs.SPDE(**given), space, t_end=1, steps=steps)


def sode(*arguments, steps=100, **changes):
    return fs.check(fs.SODE(*arguments, **changes), t_end=1, steps=steps)


def cube(dimension):
    return fs.FiniteElements(fs.box([(0, 1)] * dimension, 10**6))


def answer(finding):
    return finding.holds, finding.basis


def failed(assessment):
    return {finding.name for finding in assessment.findings if finding.holds is False}


def test_allen_cahn_is_proved_throughout():
    found = spde(cube(3), drift="25*(u - u**3)", diffusion="2*u")
    assert {answer(finding) for finding in found.findings} == {(True, "proved")}
    values = [found[name].value for name in ("L_b", "q", "L_sigma", "solvable", "stable")]
    assert values == [25, 3, 2, 0.25, 0.5]
    assert (found.time_order, found.space_order, found.lowest_p, found.reason) == (0.5, 1, 4, "")
    assert "order 1/2 in time and order 1 in space" in str(found)
    assert json.loads(json.dumps(found.describe()))["findings"][0]["value"] == 25


def test_sampled_constants_say_so():
    found = spde(drift="3*sin(u) - u**3", diffusion="sqrt(1 + 4*u**2)")
    assert [found[name].value for name in ("L_b", "q", "L_sigma")] == pytest.approx([3, 3, 2])
    assert {answer(found[name]) for name in ("L_b", "q", "L_sigma", "B2")} == {(True, "sampled")}
    assert "estimated by sampling" in str(found)
    assert (found.time_order, found.proved) == (0.5, False)
    assert "Likely: order 1/2" in str(found)
    assert "guaranteed" not in str(found).lower()


@pytest.mark.parametrize(
    ("initial", "proved"),
    [
        ("normal(0)*sin(3*pi*x)", True),
        ("x*(1 - x)*exp(x)", True),
        ("min(x, 1 - x)", True),
        ("sin(3.1415926*x)", False),
        ("sin(pi*x) + (abs(x - 0.3) < 1e-12)", False),
    ],
)
def test_initial_data_that_are_only_sampled_make_the_order_likely(initial, proved):
    found = spde(initial=initial)
    assert (found.time_order, found.proved) == (0.5, proved)
    assert ("Guaranteed" in str(found)) == proved


@pytest.mark.parametrize(
    ("drift", "diffusion", "words"),
    [
        ("-x**1.5", 1, "the drift is undefined for x < 0"),
        ("-x", "(3 - x)**1.5/(1 + x**2)", "the diffusion is undefined for x > 3"),
        ("-((x - 100)**2 - 1e-3)**1.5", 1, "the drift is undefined for x = 100"),
        (lambda x: -(np.asarray(x, dtype=float) ** 1.5), 1, "the drift is undefined for x = -"),
        ("-sign(x - 100)*sqrt(abs(x - 100))", 1, "not locally Lipschitz"),
        ("-x - exp(x/1e20)", 1, "polynomial growth"),
        ("sin(x) + x**5/1e200", 1, "no upper bound"),
        ("-x", "sin(x) + x**2/1e80", "not globally Lipschitz"),
    ],
)
def test_faults_far_from_the_initial_state_end_the_guarantee(drift, diffusion, words):
    found = sode(drift, diffusion, 1)
    assert (found.time_order, found.proved) == (None, False)
    assert words in found.reason


def test_a_root_that_a_choice_guards_is_defined():
    assert sode("where(x > 0, -x**1.5, 0)", 1, 1).time_order == 0.5


@pytest.mark.parametrize(
    "drift", ["x - x**5/1e80", "sin(x) - x**5/1e80", "-x*sqrt(1 + (x/1e20)**8)"]
)
def test_a_small_factor_hides_no_degree(drift):
    assert sode(drift, 1, 1)["q"].value == 5


@pytest.mark.parametrize("diffusion", ["sqrt(abs(x - y))", "abs(x + 2*y - 1000)**0.9"])
def test_a_cusp_off_the_axes_is_found(diffusion):
    assert failed(sode(["-x", "-y"], [diffusion, 1], [1, 2], ["x", "y"])) == {"L_sigma"}


@pytest.mark.parametrize(
    ("changes", "names"),
    [
        ({"drift": "u**2"}, {"L_b", "solvable", "stable"}),
        ({"drift": "exp(-u)"}, {"q"}),
        ({"drift": "-sign(u)"}, {"q"}),
        ({"diffusion": "u**2"}, {"L_sigma", "B2", "B3"}),
        ({"diffusion": "sqrt(abs(u))"}, {"L_sigma", "B2", "B3"}),
        ({"drift": "t - u"}, {"autonomous"}),
        ({"diffusion": "x*u"}, {"autonomous"}),
        ({"boundary": "neumann"}, {"operator"}),
        ({"boundary": fs.Dirichlet(1)}, {"operator"}),
        ({"diffusivity": 0}, {"operator"}),
        ({"diffusivity": "1 + x"}, {"operator"}),
        ({"initial": "1"}, {"initial"}),
        ({"initial": "where(abs(x - 0.5) < 0.2, 1, 0)"}, {"initial"}),
        ({"initial": "(x*(1 - x))**0.3"}, {"initial"}),
        ({"diffusion": 1, "noise": fs.SeriesNoise(1, 1)}, {"B3"}),
        ({"diffusion": 1, "noise": fs.KernelNoise("gaussian", 4)}, {"B3"}),
        ({"noise": fs.SeriesNoise(1, "sign(x - 0.4)")}, {"B3"}),
    ],
)
def test_a_failed_assumption_is_named_and_ends_the_guarantee(changes, names):
    found = spde(**changes)
    assert failed(found) == names
    assert found.time_order is found.space_order is None
    assert all(found[name].detail in found.reason for name in names)
    assert "no order" in str(found)


@pytest.mark.parametrize(
    "changes",
    [
        {"initial": "sin(pi*x)"},
        {"initial": "min(x, 1 - x)"},
        {"initial": "tanh(50*sin(2*pi*x))"},
        {"initial": "normal(0)*sin(pi*x)"},
        {"diffusion": 1},
        {"noise": None, "diffusion": 0},
        {"noise": fs.SeriesNoise(1, 1)},
        {"noise": fs.SeriesNoise("1/k**4", "sin(k*pi*x)", 16), "diffusion": 1},
        {"noise": fs.KernelNoise("matern", 4, smoothness=1.5)},
        {"noise": fs.KernelNoise("1/(1 + r**2)", 4)},
    ],
)
def test_within_the_theory(changes):
    found = spde(**changes)
    assert (failed(found), found.time_order, found.reason) == (set(), 0.5, "")


def test_the_degree_is_limited_in_3d_alone():
    assert spde(cube(2), drift="u - u**5").lowest_p == 6
    assert failed(spde(cube(3), drift="u - u**5")) == {"q_in_3D"}


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_decay_s_thresholds(dimension):
    for excess, names in [(0, {"full_trace", "full_H1"}), (1, {"full_H1"}), (1.01, set())]:
        found = spde(cube(dimension), noise=fs.LaplacianNoise(8, dimension / 2 + excess))
        assert failed(found) == names
        assert found.time_order == 0.5
        assert ("truncated noise only" in found.reason) == bool(names)


def test_a_rough_kernel():
    assert failed(spde(noise=fs.KernelNoise("matern", 4, smoothness=1))) == {"full_H1"}
    found = spde(noise=fs.KernelNoise("exp(-r)", 4))
    assert answer(found["full_H1"]) == (False, "sampled")
    assert answer(found["B3"]) == (None, "unknown")
    assert found.time_order is None


def test_the_step_conditions_name_the_steps_that_would_do():
    found = sode("10*(x - x**3)", "x", 1, steps=10)
    assert "at least 11 steps" in found["solvable"].detail
    assert "at least 21 steps" in found["stable"].detail
    assert failed(sode("10*(x - x**3)", "x", 1, steps=20)) == {"stable"}
    assert sode("10*(x - x**3)", "x", 1, steps=21).time_order == 0.5


def test_diffusion_helps_a_step_to_be_solvable():
    # L_b − π² = 10.13
    assert failed(spde(drift="20*(u - u**3)", steps=11)) == {"stable"}
    assert "at least 11 steps" in spde(drift="20*(u - u**3)", steps=10)["solvable"].detail


def test_a_mesh_file():
    disc = fs.FiniteElements(ROOT / "meshes/disc.msh")
    assert failed(spde(disc, initial="1 - x**2 - y**2")) == set()
    assert failed(spde(disc, initial="1 - x**2")) == {"initial"}


def test_a_system():
    found = sode(["-x**3 + 3*y", "-x - y**5"], [["y", 0], [0, "2*x"]], [1, 1], ["x", "y"])
    assert [found[name].value for name in ("L_b", "q", "L_sigma")] == pytest.approx([1, 5, 2])
    assert (found.time_order, found.space_order) == (0.5, None)
    lorenz = ["10*(y - x)", "x*(28 - z) - y", "x*y - 8/3*z"]
    assert answer(sode(lorenz, [1, 1, 1], [1, 1, 1], ["x", "y", "z"])["L_b"]) == (False, "sampled")


def test_functions_without_formulas_are_sampled():
    def opaque(formula):
        return lambda x: formula(np.asarray(x, dtype=float))

    equation = fs.SODE(opaque(lambda x: 2 * x - x**3), opaque(lambda x: 3 * np.sin(x)), 1)
    assert equation.b is None
    found = fs.check(equation, t_end=1, steps=100)
    values = [found[name].value for name in ("L_b", "q", "L_sigma")]
    assert values == pytest.approx([2, 3, 3], rel=1e-3)
    assert answer(found["autonomous"]) == answer(found["L_b"]) == (True, "sampled")


def test_what_is_unknown_of_the_initial_data_is_assumed_aloud():
    found = sode("-x", 1, lambda rng: rng.standard_cauchy())
    assert answer(found["moments"]) == (None, "unknown")
    assert "assumed that the initial data have all moments" in str(found)
    assert found.unproved == ("moments",)


def test_bad_arguments():
    with pytest.raises(fs.InputError, match="uses y"):
        spde(initial="y")
    with pytest.raises(fs.InputError, match="needs a space"):
        spde(space=None)
    with pytest.raises(fs.InputError, match="steps"):
        spde(steps=math.nan)
