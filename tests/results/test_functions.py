"""A folder never mixes two equations, however a Python function gets its data."""

import json
import shutil
import subprocess
import sys
import types
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from support import jobs, mpi

import fespde as fs

KNOTS = np.linspace(-50, 50, 11)
RATE = 1.0


def through_a_global(x):
    return RATE * np.interp(x, KNOTS, KNOTS)


def opaque(x):
    """The identity, which no formula can be read from."""
    return np.interp(x, KNOTS, KNOTS)


def carrier(kind, value, folder):
    """A function of an array that is `value` times the identity, with the same code each time."""
    global RATE
    RATE, module, file = value, types.ModuleType("settings"), folder / "rate.txt"
    module.rate = value
    file.write_text(repr(value))
    spline, settings = CubicSpline(KNOTS, value * KNOTS), type("Settings", (), {"rate": value})
    return {
        "spline": lambda x: spline(x),
        "module": lambda x: module.rate * opaque(x),
        "class": lambda x: settings.rate * opaque(x),
        "global": lambda x: through_a_global(x),
        "file": lambda x: float(file.read_text()) * opaque(x),
    }[kind]


def run(equation, space=None, **changes):
    return fs.solve(equation, space, **{"t_end": 0.5, "steps": 4} | changes)


def field(initial="x*(1 - x)", noise=None, space=None, **changes):
    equation = fs.SPDE(0, 1 if noise else 0, initial, noise)
    return run(equation, space or fs.Spectral([(0, 1)], 4), **changes)


def own_noise(f):
    class Own(fs.Covariance):
        modes = 1

        def eigenpairs(self, points):
            return [1.0], f(points[:, :1])

    return Own()


def own_scheme(f):
    @dataclass(frozen=True)
    class Own(fs.Scheme):
        def step(self, op, u, t, tau, dW):
            return op.solve(op.mass(u) + op.noise(u, t, dW), float(f(tau)), t + tau, guess=u)

    return Own()


PLACES = {
    "drift": lambda f, **k: run(fs.SODE(lambda x: -f(x), 1, 1), **k),
    "diffusion": lambda f, **k: run(fs.SODE("-x", lambda x: f(x), 1), **k),
    "start": lambda f, **k: run(fs.SODE("-x", 1, lambda rng: f(rng.random())), **k),
    "observable": lambda f, **k: run(fs.SODE("-x", 1, 1), observables={"f": lambda x: f(x)}, **k),
    "scheme": lambda f, **k: run(fs.SODE("-x", 1, 1), scheme=own_scheme(f), **k),
    "initial": lambda f, **k: field(lambda x: f(x) * (1 - x), **k),
    "nodal": lambda f, **k: field(
        fs.Nodal(lambda x: f(x)), space=fs.FiniteElements(fs.box([(0, 1)], 4)), **k
    ),
    "kernel": lambda f, **k: field(noise=fs.KernelNoise(lambda r: np.exp(-f(r)), 2), **k),
    "series": lambda f, **k: field(noise=fs.SeriesNoise([1.0], [lambda x: f(x)]), **k),
    "noises": lambda f, **k: run(
        fs.System(
            {"u": "laplace(u)", "v": "laplace(v)"},
            {"u": 0, "v": 0},
            diffusion={"u": 1, "v": 1},
            noise={"u": fs.WhiteNoise(), "v": own_noise(f)},
        ),
        fs.Spectral([(0, 1)], 4),
        **k,
    ),
    "covariance": lambda f, **k: field(noise=own_noise(f), **k),
}
CASES = [("drift", kind) for kind in ("spline", "module", "class", "global")]


@pytest.mark.slow
@pytest.mark.parametrize(("place", "kind"), [*CASES, *((place, "file") for place in PLACES)])
def test_other_data_is_refused_and_the_same_data_carries_on(tmp_path, place, kind):
    solve, out = PLACES[place], tmp_path / "out"
    solve(carrier(kind, 1.0, tmp_path), out=out)
    for paths in (1, 2):
        with pytest.raises(fs.InputError, match=r"Python code of .* returns other values"):
            solve(carrier(kind, 1.0001, tmp_path), out=out, paths=paths)
    with jobs.watched_steps() as taken:
        solve(carrier(kind, 1 + 2e-16, tmp_path), out=out, paths=2)
    assert jobs.work(taken) == 4


@pytest.mark.filterwarnings("ignore::fespde.FespdeWarning")
@pytest.mark.parametrize(
    "study",
    [
        lambda sode, **k: fs.convergence(sode, t_end=1, levels=[2, 4], reference=8, paths=4, **k),
        lambda sode, **k: fs.estimate(sode, t_end=1, steps=2, observable="x", tolerance=1, **k),
    ],
)
def test_an_unfinished_study_is_guarded_too(tmp_path, monkeypatch, study):
    def attempt(value):
        f = carrier("file", value, tmp_path)
        with jobs.watched_steps(lambda: 1 / (3 - len(taken))) as taken:
            study(fs.SODE(lambda x: -f(x), "x/4", 1), out=tmp_path / "out")

    monkeypatch.setenv("FESPDE_CHECKPOINT_SECONDS", "0")
    with pytest.raises(ZeroDivisionError):
        attempt(1.0)
    with pytest.raises(fs.InputError, match="drift returns other values"):
        attempt(2.0)


def test_data_counts_also_where_no_probe_goes(tmp_path):
    settings = types.SimpleNamespace(far=1e9)
    equation = fs.SODE(lambda x: -opaque(x) + (x > settings.far), 1, 1)
    run(equation, out=tmp_path)
    settings.far = 2e9
    with pytest.raises(fs.InputError, match="drift refers to other data"):
        run(equation, out=tmp_path, paths=2)


def test_caches_and_counters_do_not_count(tmp_path):
    calls, cache, log = 0, {}, []

    class Model:
        calls_so_far = 0

        def drift(self, x, t):
            nonlocal calls
            calls += 1
            self.calls_so_far += 1
            log.append(t)
            if t not in cache:
                cache[t] = float(opaque(t))
            return cache[t] - opaque(x)

    drift = Model().drift
    for paths in (1, 2, 3):
        with jobs.watched_steps() as taken:
            run(fs.SODE(drift, 1, 1), steps=7, paths=paths, out=tmp_path)
        assert jobs.work(taken) == 7


ON_RANKS = """
import sys, numpy as np, fespde as fs
from scipy.interpolate import CubicSpline

spline = CubicSpline([0, 0.5, 1], [0, float(sys.argv[1]), 0])
noise = fs.KernelNoise(lambda r: np.exp(-r * spline(0.5)), 2)
equation = fs.SPDE(0, 1, lambda x, rng: rng.random() * spline(x), noise)
space = fs.FiniteElements(fs.box([(0, 1)], 4))
print(fs.solve(equation, space, t_end=1, steps=2, paths=int(sys.argv[2]), out="out").paths)
"""


@pytest.mark.slow
def test_other_ranks_see_the_same_functions(tmp_path):
    mpi.run("-c", ON_RANKS, 1, 1, cwd=tmp_path)
    assert mpi.run("-c", ON_RANKS, 1, 3, ranks=2, cwd=tmp_path).stdout.count("3") == 2
    refused = mpi.run("-c", ON_RANKS, 1.1, 4, ranks=2, cwd=tmp_path, status=None)
    assert "initial returns other values" in refused.stderr


STORED = Path(__file__).with_name("stored") / "functions-of-version-1"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["run", "moments", "unfinished", "converge", "estimate"])
def test_a_folder_of_version_1_is_judged_by_its_paths(tmp_path, name):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    done = subprocess.run([sys.executable, "make.py", name], cwd=tmp_path, capture_output=True)
    assert done.stdout.split() == [b"refused", b"finished"], done.stderr
    assert json.loads((tmp_path / name / "summary.json").read_text())["format_version"] == 2


def test_paths_with_better_quadrature_are_not_added_to_version_1(tmp_path):
    out = shutil.copytree(STORED / "narrow", tmp_path / "narrow")
    equation = fs.SPDE("exp(-((x - 0.33)/0.002)**2)", 0, 0)
    space, missed = fs.FiniteElements(fs.box([(0, 1)], 4)), fs.load(out).mean.max()
    with pytest.raises(fs.InputError, match="missed part of the initial data or a source"):
        run(equation, space, paths=2, out=out)
    assert run(equation, space, paths=2, out=out, overwrite=True).values[0].max() > 10 * missed


def test_a_failed_run_with_overwrite_keeps_the_earlier_result(tmp_path):
    earlier = jobs.ensemble(out=tmp_path)
    with pytest.raises(fs.SolverError):
        run(fs.SODE("x**2", 0, 10), out=tmp_path, overwrite=True)
    jobs.assert_same(fs.load(tmp_path), earlier, 0)
    jobs.assert_same(jobs.ensemble(out=tmp_path, paths=14), jobs.ensemble(paths=14))


def test_work_that_replaces_a_result_never_builds_on_it(tmp_path, monkeypatch):
    earlier = jobs.ensemble(out=tmp_path)
    monkeypatch.setenv("FESPDE_CHECKPOINT_SECONDS", "0")
    for _ in range(2):
        stopping = jobs.watched_steps(lambda: 1 / (3 - len(taken)))
        with stopping as taken, pytest.raises(ZeroDivisionError):
            jobs.ensemble(out=tmp_path, seed=4, overwrite=True)
    with pytest.warns(fs.FespdeWarning, match="seed = 4 is unfinished"):
        jobs.assert_same(fs.load(tmp_path), earlier, 0)
    monkeypatch.undo()
    jobs.assert_same(jobs.ensemble(out=tmp_path, seed=4), jobs.ensemble(seed=4))


@pytest.mark.parametrize(
    "space", [None, fs.Spectral([(0, 1)], 4), fs.FiniteElements(fs.box([(0, 1)], 4))]
)
def test_an_observable_that_is_undefined_on_a_path_is_named_once(space):
    equation = fs.SODE("-u", 1, 0.1, ["u"])
    equation = fs.SPDE(0, 1, 0, fs.LaplacianNoise(2, 2)) if space else equation
    case, named = {"t_end": 0.5, "steps": 4}, {"entropy": "u*log(u)", "mass": "u"}
    for job in (
        lambda: fs.solve(equation, space, **case, paths=8, observables=named),
        lambda: fs.estimate(equation, space, **case, observable="u*log(u)", tolerance=0.1),
    ):
        with warnings.catch_warnings(record=True, action="always") as caught:
            job()
        (warning,) = caught
        assert "u*log(u) is not finite" in str(warning.message)


def test_too_many_steps_or_modes_are_refused():
    with pytest.raises(fs.InputError, match=r"steps = 10{15} is too large"):
        run(jobs.cubic(), steps=10**15)
    with pytest.raises(fs.InputError, match=r"modes = 100000 .* 9 nodes"):
        field(noise=fs.LaplacianNoise(10**5, 2), space=fs.FiniteElements(fs.box([(0, 1)], 8)))
