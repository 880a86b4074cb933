"""The choices of `estimate`, its limits, its report and its figure."""

import json
import math
import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import jobs, mpi

import fespde as fs
from fespde.plotting.studies import draw_levels
from fespde.run.job import Limits
from fespde.run.run import RunOptions, perform
from fespde.runtime.clock import Clock
from fespde.sode.space import Euclidean
from fespde.stepping.grid import TimeGrid
from fespde.stepping.stepping import Stepping
from fespde.studies.multilevel.estimate import EstimateMethod, EstimateRun
from fespde.studies.multilevel.hierarchy import level_seed
from fespde.studies.multilevel.sampler import Goal
from fespde.studies.multilevel.statistics import Statistics, paths_for


def ideal(levels=5):
    """Corrections that follow α = 2, β = 3 and γ = 4 exactly."""
    halves = 0.5 ** np.arange(levels)
    mean, ones = halves**2, np.ones(levels)
    return Statistics(
        1e6 * ones, mean, halves**3, 3 * ones, mean.cumsum(), ones, 0 * ones, halves**-4, 2
    )


def test_rates_bias_and_counts_on_exact_power_laws():
    statistics = ideal()
    rates = [statistics.weak_rate, statistics.variance_rate, statistics.cost_rate]
    assert rates == pytest.approx([2, 3, 4])
    assert statistics.estimate + statistics.bias == pytest.approx(4 / 3, rel=1e-5)
    counts = np.array(paths_for(statistics, 1e-5, with_margin=False), float)
    assert 0.96e-10 < (statistics.variance / counts).sum() <= 1e-10
    np.testing.assert_allclose(counts[:-1] / counts[1:], 2**3.5, rtol=0.04)


def test_a_last_mean_that_is_zero_by_chance_does_not_hide_the_bias():
    statistics = ideal()
    assert (
        replace(statistics, mean=statistics.mean * [1, 1, 1, 1, 0]).bias >= 0.99 * statistics.bias
    )


def test_a_last_variance_that_is_tiny_by_chance_does_not_starve_its_level():
    """Planning allows a fall by 32 at most, in place of the true 8, which halves the paths."""
    missed = replace(ideal(), variance=ideal().variance * [1, 1, 1, 1, 1e-6])
    usual, found = (paths_for(each, 1e-5, with_margin=False)[-1] for each in (ideal(), missed))
    assert 0.4 * usual < found < 0.5 * usual


def test_noise_in_the_fine_means_does_not_ask_for_levels_without_end():
    # With β = γ the best counts give every level the same standard error, here 0.3 ε.
    levels, tolerance, errors = np.arange(10), 0.01, np.random.default_rng(0).normal(size=(400, 10))
    variance, exact = 0.5**levels, 0.2 * 0.5**levels
    statistics = replace(
        ideal(10), paths=variance / (0.3 * tolerance) ** 2, variance=variance, expected_rate=1
    )
    assert exact[-1] < 0.04 * tolerance, "the true bias"
    biases = [replace(statistics, mean=exact + 0.3 * tolerance * each).bias for each in errors]
    assert np.mean(np.array(biases) > tolerance / 2) < 0.1


def test_a_weak_rate_from_noisy_means_is_rough_and_does_not_set_the_bias():
    statistics = replace(ideal(3), paths=np.array([1e6, 1e6, 8]), mean=np.array([1, 0.25, 0.1]))
    assert math.isnan(statistics.clear_weak_rate)
    assert statistics.weak_rate == pytest.approx(math.log2(2.5))
    assert statistics.bias == pytest.approx(ideal(3).bias, rel=0.1)


def test_levels_before_a_change_of_sign_are_left_out_of_the_weak_rate():
    statistics = ideal(4)
    turning = replace(statistics, mean=statistics.mean * [1, -0.1, 1, 1])
    assert [turning.weak_rate, turning.bias] == pytest.approx([2, statistics.bias], rel=0.01)


def test_the_telescoping_check_finds_a_level_that_disagrees():
    statistics = ideal()
    assert statistics.telescoping[1:].max() < 1e-9
    shifted = replace(statistics, fine_mean=statistics.fine_mean + np.array([0, 0, 0, 0, 0.01]))
    assert (shifted.telescoping > 1).tolist() == [False] * 4 + [True]


def test_a_level_is_two_plain_runs_on_paths_of_its_own():
    assert len({level_seed(seed, level) for seed in range(50) for level in range(24)}) == 1200
    row = jobs.expectation().summary["levels"][2]
    case = {"paths": row["paths"], "seed": level_seed(3, 2), "frames": 1, "batch_size": None}
    fine, coarse = (jobs.ensemble(steps=n, **case).observables["square"][:, -1] for n in (16, 8))
    found = [row["fine_mean"], row["mean"], row["variance"]]
    assert found == pytest.approx(
        [fine.mean(), (fine - coarse).mean(), (fine - coarse).var(ddof=1)]
    )


@pytest.mark.slow
def test_a_seed_gives_one_estimate_on_any_ranks(tmp_path):
    script = (
        "from mpi4py import MPI\n"
        "from support.jobs import expectation\n"
        "expectation(out='.', comm=MPI.COMM_WORLD.Split(0, -MPI.COMM_WORLD.rank), progress=True)"
    )
    assert "level 2, to " in mpi.run("-c", script, ranks=2, cwd=tmp_path).stderr
    alone = jobs.expectation()
    jobs.assert_same(fs.load(tmp_path), alone)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["estimate"] == pytest.approx(alone.estimate)
    assert summary["standard_error"] == pytest.approx(alone.standard_error)
    assert (tmp_path / "levels.png").read_bytes().startswith(b"\x89PNG")


def test_plain_monte_carlo_is_the_mean_at_the_cases_resolution():
    case = {"t_end": 1, "steps": 2, "observable": "x", "tolerance": 1e-3}
    result = fs.estimate(fs.SODE("-x", "x/2", 1.0), method="plain", **case)
    assert 0.8e-3 < result.standard_error <= 1e-3
    assert abs(result.estimate - 1.5**-2) < 4e-3
    assert math.isnan(result.bias)
    assert "bias not estimated" in str(result)


@pytest.mark.slow
@jobs.without_figures()
def test_the_level_limit_is_reported_and_can_be_raised(tmp_path):
    equation = fs.SODE("-x", "x/2", 1.0)
    case = {"t_end": 1, "steps": 2, "observable": "x", "tolerance": 2e-3}
    with pytest.warns(fs.FespdeWarning, match=r"0.002 was not reached.*max_levels.*Reached: 0\.3"):
        short = fs.estimate(equation, max_levels=3, out=tmp_path, **case)
    assert (short.converged, short.summary["limit"]) == (False, "levels")
    assert short.standard_error < 2e-3 < short.bias
    assert abs(short.estimate - 1.125**-8) < 4 * short.standard_error
    assert "NOT reached" in str(short)
    jobs.assert_same(fs.estimate(equation, out=tmp_path, **case), fs.estimate(equation, **case))


@pytest.mark.slow
@jobs.without_figures()
def test_the_time_limit_gives_what_was_reached_and_the_same_call_carries_on(tmp_path):
    with jobs.watched_steps() as all_steps:
        unbroken = jobs.expectation()

    equation, grid = jobs.cubic(), TimeGrid(1.0, 4)
    goal, deadline = Goal(0.01, 12, 1024), len(all_steps) // 2
    run = EstimateRun(
        equation, Euclidean(), Stepping(grid), 3, "x**2", EstimateMethod.MULTILEVEL, goal, deadline
    )
    limits = Limits(2**40, Clock(now=lambda: len(steps)))  # Each step takes a second.
    with jobs.watched_steps() as steps, pytest.warns(fs.FespdeWarning, match="max_seconds"):
        early = perform(run, RunOptions(tmp_path, False, False, None, limits))
    assert len(steps) == deadline + 1
    assert (early.converged, early.summary["limit"]) == (False, "time")
    with pytest.warns(fs.FespdeWarning, match="was not reached"):
        assert not fs.load(tmp_path).converged
    with jobs.watched_steps() as rest:  # as from a job script that always has the flag
        jobs.assert_same(jobs.expectation(out=tmp_path, overwrite=True), unbroken)
    assert len(steps) + len(rest) == len(all_steps)


def test_no_time_at_all_gives_no_number(tmp_path):
    with pytest.warns(fs.FespdeWarning, match="Too few paths"):
        result = jobs.expectation(max_seconds=1e-9)
    assert math.isnan(result.estimate)
    assert "NOT reached" in str(result)
    draw_levels(result.summary, Figure())


@pytest.mark.parametrize(
    ("changes", "limit", "words"),
    [
        ({"tolerance": 1e-300}, "paths", "more than 4,294,967,296 paths"),
        ({"observable": "log(x - 1)"}, "not_finite", r"log\(x - 1\) is not finite.* of 1024 paths"),
    ],
)
def test_a_hopeless_estimate_stops_at_once_and_says_why(changes, limit, words):
    with pytest.warns(fs.FespdeWarning) as caught:
        result = jobs.expectation(**changes)
    assert (result.converged, result.summary["limit"]) == (False, limit)
    assert any(re.search(words, str(warning.message)) for warning in caught)
    assert "NOT reached" in str(result)


@pytest.mark.parametrize(
    "changes",
    [
        {"tolerance": 0},
        {"tolerance": math.nan},
        {"observable": "mass"},
        {"method": "multi"},
        {"max_levels": 2},
        {"max_seconds": -1},
        {"pilot_paths": 1},
        {"out": 3},
    ],
)
def test_bad_input_names_its_key(changes):
    (key,) = changes
    with pytest.raises(fs.InputError, match=f"^{key}") as refusal:
        jobs.expectation(**changes)
    assert refusal.value.key == key


def test_the_figure_and_the_table_show_the_levels():
    result, figure = jobs.expectation(), Figure()
    draw_levels(result.summary, figure)
    levels = result.summary["levels"]
    variance, paths = figure.axes[1], figure.axes[3]
    assert variance.lines[1].get_ydata().tolist() == [row["variance"] for row in levels[1:]]
    assert paths.lines[0].get_ydata().tolist() == [row["paths"] for row in levels]
    [bars] = figure.axes[0].collections
    tops = [abs(row["mean"]) + 2 * math.sqrt(row["variance"] / row["paths"]) for row in levels[1:]]
    assert [bar[1, 1] for bar in bars.get_segments()] == pytest.approx(tops)
    assert all(f" {row['paths']:,} " in str(result) for row in levels)
