"""Time averages and hitting times, against closed forms and against every step kept."""

import tracemalloc

import numpy as np
import pytest
from scipy.integrate import quad
from support import jobs, mpi
from support.spaces import each_method, space

import fespde as fs
from fespde.cli import main

WELLS = fs.SODE("x - x**3", 1, -1)
FIELD = fs.SPDE("u - u**3", 1, 0, fs.WhiteNoise(), boundary="neumann")
RUNNING = {
    "average": fs.TimeAverage("u**2", start=0.25),
    "hit": fs.HittingTime(fs.Maximum("u"), above=0.8, censored=True),
}


def test_the_mean_passage_time_is_that_of_the_level_moved_out():
    tau = 2.0**-6
    hit = {"hit": fs.HittingTime("x", above=0)}
    run = fs.solve(WELLS, t_end=32, steps=32 * 64, paths=2048, seed=1, observables=hit)

    def weight(y):
        return np.exp(2 * (y**2 / 2 - y**4 / 4))

    expected = 2 * quad(lambda y: quad(weight, -6, y)[0] / weight(y), -1, 0.5826 * tau**0.5)[0]
    mean, error = run.expectation("hit")
    assert abs(mean[-1] - expected) < 4 * error[-1] < 0.1 * expected
    assert run.summary["observables"]["hit"]["not_hit"] == 0


@pytest.mark.parametrize(("boundary", "gibbs"), [("neumann", 0.85131), ("periodic", 0.86581)])
def test_the_long_time_average_is_that_of_the_gibbs_measure(boundary, gibbs):
    equation = fs.SPDE("u - u**3", 1, 0, fs.WhiteNoise(), boundary=boundary)
    average = {"average": fs.TimeAverage("u**2", start=4)}
    run = {"t_end": 36, "steps": 36 * 32, "paths": 128, "seed": 1, "scheme": "crank_nicolson"}
    solution = fs.solve(equation, space("batched", 16), observables=average, **run)
    mean, error = solution.expectation("average")
    assert abs(mean[-1] - gibbs) < 4 * error[-1] < 0.05


@each_method
def test_they_are_what_every_step_gives(method):
    run = {"t_end": 1, "steps": 16, "paths": 11, "seed": 1}
    every = fs.solve(FIELD, space(method, 8), frames=16, observables={"f": "u**2"}, **run)
    found = fs.solve(FIELD, space(method, 8), observables=RUNNING, **run).observables
    average = np.trapezoid(every.observables["f"][:, 4:], every.times[4:]) / 0.75
    times = np.where(every.values.max(axis=2) >= 0.8, every.times, 1).min(axis=1)
    assert 0 < (times < 1).sum() < 11
    np.testing.assert_allclose(found["average"][:, -1], average, rtol=1e-12)
    np.testing.assert_array_equal(found["hit"][:, -1], times)


def test_a_start_and_a_saved_time_may_lie_between_steps():
    observables = {
        "average": fs.TimeAverage("t", start=0.3),
        "exit": fs.HittingTime("-t", above=1, below=-0.7),
        "nested": fs.HittingTime(fs.TimeAverage("t"), above=0.25),
    }
    run = fs.solve(WELLS, t_end=1, steps=4, times=[0.25, 0.6], observables=observables)
    np.testing.assert_allclose(run.observables["average"][0], [0, 0.25, 0.4, 0.65])
    assert run.observables["exit"][0].tolist() == [np.inf, np.inf, np.inf, 0.75]
    assert run.observables["nested"][0, -1] == 0.5


def test_paths_that_have_not_hit_are_counted_and_kept(tmp_path):
    hit, run = fs.HittingTime("x", above=0), {"t_end": 1, "steps": 16}
    with pytest.warns(fs.FespdeWarning, match="of 64 paths have not hit by t = 1"):
        fs.solve(WELLS, paths=64, observables={"hit": hit}, out=tmp_path / "run", **run)
    solution = fs.load(tmp_path / "run")
    waiting = np.isinf(solution.observables["hit"][:, -1]).sum()
    assert 0 < waiting == solution.summary["observables"]["hit"]["not_hit"] < 64
    assert solution.expectation("hit")[0][-1] == np.inf
    with pytest.warns(fs.FespdeWarning, match="have not hit"):
        fs.estimate(WELLS, observable=hit, tolerance=0.1, **run)


def test_a_path_that_blows_up_before_it_hits_has_no_time():
    observables = {"never": fs.HittingTime("atan(x)", above=2, censored=True)}
    run = {"t_end": 4, "steps": 16, "scheme": "explicit_euler", "observables": observables}
    with pytest.warns(fs.FespdeWarning, match="blew up"):
        solution = fs.solve(fs.SODE("-x**3", 0, 10), **run)
    assert np.isnan(solution.observables["never"][0, -1])


def test_they_survive_a_checkpoint(tmp_path):
    run = {"t_end": 1, "steps": 16, "paths": 3, "observables": RUNNING}
    whole = fs.solve(FIELD, space("batched", 8), **run)
    jobs.stop_after(9, fs.solve, equation=FIELD, space=space("batched", 8), out=tmp_path, **run)
    numbers = []
    with pytest.warns(fs.FespdeWarning, match="saw only"):
        resumed = fs.solve(
            FIELD,
            space("batched", 8),
            out=tmp_path,
            callback=lambda step: numbers.append(step.number),
            **run,
        )
    assert numbers == [*range(10, 17)]
    for name in RUNNING:
        np.testing.assert_allclose(resumed.observables[name], whole.observables[name], rtol=1e-7)


@pytest.mark.slow
def test_a_split_mesh_gives_the_same(tmp_path):
    script = f"""
import numpy as np
from fespde import *
from support.spaces import space
equation = SPDE("u - u**3", 1, 0, WhiteNoise(), boundary="neumann")
run = dict(t_end=1, steps=16, paths=2, observables={RUNNING} | {{
    "at": Probe("u_x", 0.3), "least": Minimum("u"), "end": BoundaryIntegral("u", "right")
}})
split = solve(equation, space("assembled", 8, ranks_per_path=2), **run).observables
whole = solve(equation, space("batched", 8), **run).observables
print(max(np.abs(split[name] - whole[name]).max() for name in split))
"""
    gaps = mpi.run("-c", script.replace("print(", "is_first_process() and print("), ranks=2).stdout
    assert float(gaps) < 1e-5


def test_each_level_of_a_study_averages_over_its_own_steps():
    # The trapezoidal rule overestimates the mean of t² on (0, 1) by τ²/6.
    average, run = fs.TimeAverage("t**2"), {"t_end": 1, "levels": [4, 8, 16], "paths": 64}
    study = fs.convergence(WELLS, reference=128, p=2, observables={"a": average}, **run)
    expected = (np.array([4.0, 8, 16]) ** -2 - 128.0**-2) / 6
    np.testing.assert_allclose(np.abs(study.weak("a").errors), expected, rtol=1e-9)


def test_an_estimate_finds_the_mean_of_a_time_average():
    # E β(t)² = t, whose mean over (1, 2) is 3/2.
    average = fs.TimeAverage("x**2", start=1)
    found = fs.estimate(fs.SODE(0, 1, 0), t_end=2, steps=4, observable=average, tolerance=0.02)
    assert abs(found.estimate - 1.5) < 4 * 0.02


def test_an_estimate_finds_the_mean_exit_time():
    # A Brownian motion's exit from (−1, 1), stopped at t = 1. The series' next term is 6e-7.
    exact = 1 - 32 / np.pi**3 * np.exp(-(np.pi**2) / 8)
    leaving = fs.HittingTime("x", above=1, below=-1, censored=True)
    found = fs.estimate(fs.SODE(0, 1, 0), t_end=1, steps=4, observable=leaving, tolerance=0.04)
    assert abs(found.estimate - exact) < 3 * 0.04 < found.summary["levels"][0]["mean"] - exact


def test_an_estimate_probes_a_field():
    heat = fs.SPDE(0, 0, "cos(pi*x)", boundary="neumann", diffusivity="1/pi**2")
    average = fs.TimeAverage(fs.Probe("u", 1 / 3))
    run = {"t_end": 1, "steps": 4, "observable": average, "tolerance": 0.005}
    found = fs.estimate(heat, space("spectral", 0, modes=2), **run)
    assert abs(found.estimate - (1 - np.exp(-1)) / 2) < 3 * 0.005


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fespde.FespdeWarning")
def test_each_level_of_a_resumed_study_hits_on_its_own_steps(tmp_path):
    observables = {"hit": fs.HittingTime("t", above=0.3), "a": fs.TimeAverage("t")}
    run = {"t_end": 1, "levels": [4, 8, 16], "reference": 128, "paths": 4, "out": tmp_path}
    with jobs.without_figures():
        jobs.stop_after(100, fs.convergence, equation=WELLS, observables=observables, **run)
        with jobs.watched_steps() as taken:
            study = fs.convergence(WELLS, observables=observables, **run)
    assert len(taken) < 100
    expected = np.array([2 / 4, 3 / 8, 5 / 16]) - 39 / 128
    np.testing.assert_allclose(np.abs(study.weak("hit").errors), expected)
    np.testing.assert_allclose(study.weak("a").errors, 0, atol=1e-12)


def test_their_memory_does_not_grow_with_the_steps():
    def peak(steps):
        running = {"a": fs.TimeAverage("x"), "h": fs.HittingTime("x", above=0, censored=True)}
        tracemalloc.start()
        fs.solve(WELLS, t_end=1, steps=steps, paths=512, observables=running)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1)
    # Keeping one number for each path and step would add 2 MB.
    assert peak(640) - peak(128) < 2**18


def test_a_case_file_has_those_of_a_field(tmp_path):
    (tmp_path / "case.toml").write_text(
        '[equation]\ndrift = 0\ndiffusion = 0\ninitial = "cos(pi*x)"\nboundary = "neumann"\n'
        '[space]\nbox = [[0, 1]]\nmethod = "spectral"\nmodes = 8\n'
        "[time]\nend = 1\nsteps = 1\n[output.observables]\n"
        'sensor = { probe = "u", at = ["1/3"] }\npeak = { maximum = "2*u" }\n'
        'least = { minimum = "3*u" }\nend = { boundary_integral = "4*u", part = "right" }\n'
    )
    assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path / "out")]) == 0
    found = {name: rows[0, 0] for name, rows in fs.load(tmp_path / "out").observables.items()}
    assert found == pytest.approx({"sensor": 0.5, "peak": 2, "least": -3, "end": -4})


def test_a_case_file_spells_them_as_tables(tmp_path, capsys):
    (tmp_path / "case.toml").write_text(
        '[equation]\ndrift = "x - x**3"\ndiffusion = 1\ninitial = -1\nvariables = ["x"]\n'
        "[time]\nend = 1\nsteps = 4\n[sampling]\npaths = 2\n[output.observables]\n"
        'early = { hitting_time = { time_average = "t" }, above = "1/4" }\n'
        'never = { hitting_time = "t", above = 2 }\n'
    )
    command = ["run", str(tmp_path / "case.toml"), "--out", str(tmp_path / "out")]
    assert main(command) == 0
    assert "2 of 2 paths have not hit" in capsys.readouterr().out
    assert fs.load(tmp_path / "out").observables["early"][0, -1] == 0.5
    assert main([*command, "--set", "output.observables.never.abov=1"]) == 2
    assert "Did you mean" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fs.HittingTime("x"), "needs a level"),
        (lambda: fs.HittingTime("x", above=0, below=1), "every path hits at once"),
        (lambda: fs.TimeAverage(fs.HittingTime("x", 1)), "means nothing"),
        (lambda: fs.TimeAverage("x", start=1), "averages over no time"),
        (lambda: fs.TimeAverage(fs.Probe("x", 0.5)), "an SODE has none"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(fs.InputError, match=message):
        fs.solve(WELLS, t_end=1, steps=4, observables={"f": make()})
