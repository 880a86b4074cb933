"""Systems and weak forms in the driver and in the studies."""

import pickle
import signal

import numpy as np
import pytest
from support import jobs
from support.spaces import each_engine, space
from support.systems import EQUATIONS, RUN

import fespde as fs

each_equation = pytest.mark.parametrize("name", EQUATIONS)
LINE = space("batched", 8)
# c = exp(-π⁴t/100) cos πx, and mu = -c'' = π²c.
LINEAR = fs.System(
    {"c": "laplace(mu)/100"},
    {"c": "cos(pi*x)"},
    auxiliary={"mu": "-laplace(c)"},
    diffusion={"c": "c/2"},
    noise=fs.SeriesNoise([1], ["1"]),
    boundary="neumann",
)
C = "exp(W/2 - t/8 - pi**4*t/100)*cos(pi*x)"
EXACT = {"mu": f"pi**2*{C}", "c": C}


@each_equation
def test_pickles_give_the_same_paths(name):
    solution = fs.solve(EQUATIONS[name], LINE, **RUN)
    again = fs.solve(pickle.loads(pickle.dumps(EQUATIONS[name])), LINE, **RUN)
    np.testing.assert_array_equal(again.values, solution.values)
    last = solution.fields[-1]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(solution))[last].mean, again[last].mean)


@each_equation
def test_times_are_taken_at_steps_and_refused_between_them(name):
    plain = fs.solve(EQUATIONS[name], LINE, frames=4, **RUN)
    chosen = fs.solve(EQUATIONS[name], LINE, times=[0.03], **RUN)
    np.testing.assert_array_equal(chosen.values, plain.values[:, [0, 3, 4]])
    with pytest.raises(fs.InputError, match="multiples of τ"):
        fs.solve(EQUATIONS[name], LINE, times=[0.025], **RUN)


def test_an_auxiliary_field_keeps_its_equation_at_every_saved_time():
    """cos πx is an eigenvector of the discrete Laplacian, with a known eigenvalue."""
    solution = fs.solve(LINEAR, LINE, times=[0.01], **RUN)
    eigenvalue = 6 * 64 * (1 - np.cos(np.pi / 8)) / (2 + np.cos(np.pi / 8))
    np.testing.assert_allclose(solution["mu"].values, eigenvalue * solution["c"].values, atol=1e-5)


@pytest.mark.slow
@each_equation
@each_engine
def test_a_stopped_run_resumes(name, method):
    def solve(**options):
        return fs.solve(EQUATIONS[name], space(method, 8), **RUN | {"steps": 8}, **options)

    def interrupt():
        if len(before) == 3:
            signal.raise_signal(signal.SIGTERM)

    with jobs.watched_steps(interrupt) as before, pytest.raises(KeyboardInterrupt):
        solve(out="stopped")
    with jobs.watched_steps(lambda: None) as after:
        resumed = solve(out="stopped")
    assert 0 < jobs.work(after) == 4 * 8 - jobs.work(before)
    np.testing.assert_allclose(resumed.values, solve().values, atol=1e-6)


@pytest.mark.slow
@each_equation
@pytest.mark.filterwarnings("ignore::fespde.FespdeWarning")  # so few paths and levels
@pytest.mark.parametrize(
    ("refine", "levels", "reference"),
    [("time", [2, 4, 8], 64), ("space", [4, 8, 16], 64), ("noise", [1, 2, 3], 4)],
)
def test_errors_fall_under_each_refinement(name, refine, levels, reference):
    run = RUN | {"paths": 32, "levels": levels, "reference": reference, "refine": refine, "p": 2}
    assert fs.convergence(EQUATIONS[name], LINE, **run).order(2).estimate > 0.3


def test_the_order_in_space_is_two_against_an_exact_solution_by_field():
    run = {"t_end": 1e-3, "steps": 16, "paths": 64, "seed": 1, "p": 2}
    study = fs.convergence(LINEAR, LINE, refine="space", levels=[4, 8, 16], exact=EXACT, **run)
    assert study.order(2).estimate == pytest.approx(2, abs=0.1)


def test_the_order_in_time_is_one_half_against_an_exact_solution_by_field():
    run = {"t_end": 0.1, "paths": 256, "seed": 1, "p": 2}
    study = fs.convergence(LINEAR, space("batched", 128), levels=[8, 16, 32], exact=EXACT, **run)
    assert study.order(2).estimate == pytest.approx(0.5, abs=0.15)


@pytest.mark.slow
def test_an_estimate_meets_the_closed_form():
    run = {"t_end": 0.25, "steps": 4, "tolerance": 0.02, "seed": 1}
    result = fs.estimate(LINEAR, LINE, observable="c*mu", **run)
    exact = np.pi**2 / 2 * np.exp(0.25 * (1 / 4 - np.pi**4 / 50))
    assert result.estimate == pytest.approx(exact, abs=3 * 0.02)


@each_equation
def test_check_guarantees_nothing_that_the_theorems_do_not_cover(name):
    report = str(fs.check(EQUATIONS[name], LINE, t_end=0.04, steps=4))
    assert f"Guaranteed: no order, because a {type(EQUATIONS[name]).__name__} is not ex" in report
    assert "proved" not in report
