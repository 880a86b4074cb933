"""`compare`, and intervals that stay honest whichever scheme computes the reference."""

from dataclasses import dataclass

import numpy as np
import pytest
from support import jobs, mpi
from support.cases import written

import fespde as fs
from fespde.cli import main

GROWTH, EXACT = fs.SODE("x/8", "x/2", 1), "exp(W/2)"
RUN = {"t_end": 1, "levels": [16, 32, 64], "paths": 1000, "seed": 1}
BOTH = ["backward_euler", "milstein"]


@dataclass(frozen=True)
class OwnMilstein(fs.Scheme):
    """For σ = x/2 alone, where σ′σ = x/4."""

    def step(self, op, u, t, tau, dW):
        known = op.mass(u) + op.noise(u, t, dW + (dW**2 - tau) / 4)
        return op.solve(known, tau, t + tau, guess=u)


@pytest.fixture(scope="module")
def truth():
    return fs.compare(GROWTH, schemes=[*BOTH, OwnMilstein()], exact=EXACT, **RUN)


def test_the_steps_to_an_error_are_those_of_the_closed_form(truth):
    """Euler's error at T = 1 is σ² √(τ/2) ‖X(1)‖ to leading order, so 1 % takes 312 steps."""
    cost = truth.cost("backward_euler", norm="final")
    assert truth.target(norm="final") == pytest.approx(0.01 * np.exp(0.25), rel=0.06)
    assert cost.basis == "extrapolated"
    per_step = truth.seconds_per_path("backward_euler")[-1] / 64
    assert cost.seconds.estimate == pytest.approx(cost.steps * per_step)
    assert cost.seconds.low < 312.5 * per_step < cost.seconds.high < 4 * cost.seconds.low


def test_a_cost_says_what_it_rests_on(truth):
    errors, seconds = truth.rate(scheme="milstein").errors, truth.seconds_per_path("milstein")
    between = truth.cost("milstein", np.sqrt(errors[0] * errors[1]))
    assert between[1:] == (pytest.approx(16 * 2**0.5), "interpolated")
    assert between.seconds.estimate == pytest.approx(np.sqrt(seconds[0] * seconds[1]))
    assert truth.cost("milstein", 1.0)[1:] == (pytest.approx(16), "at most")
    assert truth.cost("milstein", 1e-12)[1:] == (np.inf, "not reached")


def covers(study, truth, scheme):
    found, true = study.rate(scheme=scheme), truth.rate(scheme=scheme)
    assert (found.low <= true.errors).all()
    assert (true.errors <= found.high).all()
    assert found.order.low <= true.order.estimate <= found.order.high


def test_the_default_reference_suits_a_users_scheme_of_order_1(truth):
    study = fs.compare(GROWTH, schemes=["backward_euler", OwnMilstein()], **RUN)
    assert study.reference_scheme == "milstein"
    for scheme in study.schemes:
        covers(study, truth, scheme)
        errors = study.rate(scheme=scheme).errors
        assert errors == pytest.approx(truth.rate(scheme=scheme).errors, rel=0.08)


def test_a_worse_reference_is_measured_allowed_for_and_warned_of(truth):
    with pytest.warns(fs.FespdeWarning, match="milstein: the reference, by backward_euler, may"):
        study = fs.compare(GROWTH, schemes=BOTH, reference_scheme="backward_euler", **RUN)
    covers(study, truth, "milstein")
    leading_order = 0.25 * np.sqrt(0.5 / 1024) * np.exp(0.25)
    assert leading_order < study.reference_error(norm="final") < 2.5 * leading_order


def test_without_noise_the_reference_has_order_2():
    equation, run = fs.SODE("-x**3", 0, 1), RUN | {"paths": 1}
    schemes = ["backward_euler", "crank_nicolson"]
    study = fs.compare(equation, schemes=schemes, **run)
    exact = fs.compare(equation, schemes=schemes, exact="1/sqrt(1 + 2*t)", **run)
    for scheme in schemes:
        errors = exact.rate(scheme=scheme).errors
        assert study.rate(scheme=scheme).errors == pytest.approx(errors, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "space", [fs.Spectral([(0, 1)], 8), fs.FiniteElements(fs.box([(0, 1)], 8))]
)
def test_milstein_needs_fewer_steps_on_a_field(space):
    equation = fs.SPDE("-u**3/4", "u/2", "sin(pi*x)", fs.LaplacianNoise(4, 2), 0.01)
    study = fs.compare(equation, space, t_end=0.25, schemes=BOTH, levels=[8, 16, 32], paths=1024)
    aim = study.rate(scheme="backward_euler").errors[-1]
    assert study.cost("milstein", aim).steps < study.cost("backward_euler", aim).steps


@pytest.mark.slow
def test_it_is_stored_loaded_and_carried_on(tmp_path):
    run = RUN | {"schemes": ["backward_euler", OwnMilstein()], "levels": [8, 16]}
    with jobs.without_figures():
        fs.compare(GROWTH, **run | {"paths": 600}, out=tmp_path)
        with jobs.watched_steps() as taken:
            fs.compare(GROWTH, **run, out=tmp_path)
            study = fs.compare(GROWTH, **run, relative_error=0.02, out=tmp_path)
    assert jobs.work(taken) == 400 * (3 * 24 + 256)
    jobs.assert_same(study, fs.compare(GROWTH, **run))
    assert str(fs.load(tmp_path)) == str(study)
    assert study.summary["costs"]["2"]["error"] == study.target()
    with pytest.raises(fs.InputError, match="reference_scheme"):
        fs.compare(GROWTH, **run, reference_scheme="bdf2", out=tmp_path)


CASE = """
[equation]
drift = "x/8"
diffusion = "x/2"
initial = 1
[time]
end = 1
[sampling]
paths = 1000
seed = 1
[compare]
schemes = ["backward_euler", "milstein"]
levels = [16, 32, 64]
exact = "exp(W/2)"
"""


@pytest.mark.slow
def test_the_command_on_two_ranks(tmp_path, truth):
    case, out = written(CASE, tmp_path / "case.toml"), tmp_path / "out"
    done = mpi.run("-m", "fespde", "compare", case, "--out", out, ranks=2)
    assert done.stdout.count("To reach an error of") == 1
    assert fs.load(out).cost("milstein").steps == pytest.approx(truth.cost("milstein").steps)
    assert main(["plot", str(out), "--out", str(tmp_path / "cost.svg")]) == 0
    assert "target" in (tmp_path / "cost.svg").read_text()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"reference_scheme": "milstien"}, "reference_scheme = 'milstien' is not known"),
        ({"reference_scheme": "bdf2", "exact": EXACT}, "exact is the reference"),
        ({"relative_error": 0}, "relative_error"),
        ({"schemes": []}, "has none"),
    ],
)
def test_mistakes(changes, words):
    with pytest.raises(fs.InputError, match=words):
        fs.compare(GROWTH, **RUN | {"schemes": BOTH} | changes)
