"""`converged` is said only of corrections that decay and of a variance that is known."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import jobs

import fespde as fs
from fespde.run.run import RunOptions, perform
from fespde.stepping.stepping import Stepping
from fespde.studies.multilevel.estimate import EstimateMethod, EstimateRun
from fespde.studies.multilevel.sampler import Goal, Rounds
from fespde.studies.multilevel.statistics import error_for

MOTION = fs.SODE(0, 1, 0)


def oscillator(frequency, noise):
    return fs.SODE([f"-{frequency}*y", f"{frequency}*x"], noise, [1, 0], variables=["x", "y"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frequency", "noise", "observable", "exact"),
    [
        (20, [0.1, 0.1], "x", math.cos(20)),
        (20, 0, "1 + x", 1 + math.cos(20)),
        (20, 0, "x > 0.3", 1),
        (30, ["x/10", "y/10"], "x", math.cos(30)),
    ],
)
def test_an_oscillation_that_the_first_levels_damp_away_is_found(
    frequency, noise, observable, exact
):
    case = {"t_end": 1, "steps": 4, "observable": observable, "tolerance": 0.04}
    result = fs.estimate(oscillator(frequency, noise), **case)
    assert result.converged
    assert abs(result.estimate - exact) < 0.04 / 2 + 3 * result.standard_error


def test_corrections_that_grow_leave_the_bias_unknown():
    case = {"t_end": 1, "steps": 4, "observable": "x", "tolerance": 0.008, "max_levels": 3}
    with pytest.warns(fs.FespdeWarning) as caught:
        result = fs.estimate(oscillator(20, [0.1, 0.1]), **case)
    assert "do not decay" in str(caught[-1].message)
    assert (result.converged, result.summary["decay"]) == (False, "absent")
    assert math.isnan(result.bias)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equation", "observable", "exact"),
    [
        (fs.SODE("-100*x", 0, 1), "x", 0),
        (fs.SODE("-2000*x", "x", 1), "x", 0),
        (fs.SODE("-100*x", 1, 1), "x**2", 1 / 200),
        (fs.SODE(["y - x", "x - y"], [["x"], ["-x"]], [1, 0], ["x", "y"]), "x + y", 1),
    ],
)
def test_stiff_and_conserved_observables_converge_without_a_warning(equation, observable, exact):
    result = fs.estimate(equation, t_end=1, steps=4, observable=observable, tolerance=1e-3)
    assert result.converged
    assert abs(result.estimate - exact) < 1e-3 / 2 + 3 * result.standard_error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observable", "exact", "tolerance", "method"),
    [
        ("x > 3.5", stats.norm.sf(3.5), 5e-5, "multilevel"),
        ("x > 3.5", stats.norm.sf(3.5), 5e-5, "plain"),
        ("5 + max(x - 3, 0)", 5 + stats.norm.pdf(3) - 3 * stats.norm.sf(3), 1e-4, "multilevel"),
    ],
)
def test_an_event_that_the_pilot_misses_is_sought(observable, exact, tolerance, method):
    case = {"t_end": 1, "steps": 1, "observable": observable, "tolerance": tolerance}
    results = [fs.estimate(MOTION, **case, method=method, seed=seed) for seed in range(6)]
    assert all(result.converged and result.standard_error > 0 for result in results)
    errors = np.array([result.estimate - exact for result in results]) / tolerance
    assert np.sum(errors**2) < stats.chi2.ppf(0.999, len(errors))


def test_an_event_that_is_never_seen_is_not_converged():
    options, goal = RunOptions(None, False, False, None), Goal(1e-13, 12, 1024, search_work=2**16)
    equation, space = options.checked(MOTION, None)
    stepping, method = (
        Stepping.checked(equation, 1, 1, "backward_euler", None),
        EstimateMethod.MULTILEVEL,
    )
    run = EstimateRun(equation, space, stepping, 0, "x > 7", method, goal, math.inf)
    with pytest.warns(fs.FespdeWarning) as caught:
        result = perform(run, options)
    assert (result.converged, result.summary["limit"]) == (False, "variance")
    assert "same value on every path" in str(caught[-1].message)


def test_wherever_time_runs_out_the_paths_are_shared_nearly_as_well_as_they_can_be(monkeypatch):
    """If half of the work has gone to levels with thrice their share, the error is √(4/3) of it."""
    excess, extend = [], Rounds.extend

    def watched(rounds, level, count):
        extend(rounds, level, count)
        found = rounds.statistics()
        excess.append(found.standard_error / error_for(found, found.paths @ found.cost))

    monkeypatch.setattr(Rounds, "extend", watched)
    jobs.expectation(tolerance=0.004)
    assert len(excess) > 20
    assert np.quantile(excess, 0.9) < math.sqrt(4 / 3), "all but the moments when a level is new"


def test_a_new_level_that_only_adds_noise_is_left_out_when_time_runs_out(monkeypatch):
    extend = Rounds.extend

    def stopping(rounds, level, count):
        extend(rounds, level, count)
        if level == 6:
            rounds.deadline = 0

    monkeypatch.setattr(Rounds, "extend", stopping)
    monkeypatch.setattr(Goal, "pilot", lambda goal, level: 1024 if level < 6 else 8)
    with pytest.warns(fs.FespdeWarning, match="max_seconds"):
        result = jobs.expectation(tolerance=1e-4, max_seconds=1000)
    assert len(result.summary["levels"]) == 6


@pytest.mark.slow
@jobs.without_figures()
def test_the_paths_of_an_estimate_that_the_first_release_stopped_are_kept(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("stopped-by-0.1"), tmp_path / "stopped")
    before = [row["paths"] for row in json.loads((folder / "summary.json").read_text())["levels"]]
    with jobs.watched_steps() as taken:
        result = jobs.expectation(out=folder)
    levels = result.summary["levels"]
    steps = np.array([row["steps"] * (1.5 if row["level"] else 1) for row in levels])
    assert result.converged
    assert jobs.work(taken) <= steps @ [row["paths"] for row in levels] - steps[:3] @ before
    assert abs(result.estimate - jobs.expectation().estimate) < 3 * math.sqrt(2) * 0.01
