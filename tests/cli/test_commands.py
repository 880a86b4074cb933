"""Each command gives what its Python function gives."""

import csv
import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from support.cases import FEM_CASE, SODE_CASE, SPDE_CASE, fespde, overrides, written

import fespde as fs

CUBIC = fs.SODE("x - x**3", "x", 1)
STUDY = "[study]\nlevels = [16, 32, 64]\nreference = 1024\np = [2, 4]\n"
ESTIMATE = '[estimate]\nobservable = "square"\ntolerance = 0.02\n'


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


@pytest.mark.parametrize(
    ("text", "space"),
    [(SPDE_CASE, fs.Spectral([(0, 1)], 8)), (FEM_CASE, fs.FiniteElements(fs.box([(0, 1)], 8)))],
    ids=["spectral", "fem"],
)
def test_run(text, space):
    outcome = fespde("run", written(text), "--out", "my results")
    equation = fs.SPDE("4*(u - u**3)", "u", "sin(pi*x)", fs.LaplacianNoise(4, 2.1))
    settings = {"t_end": 0.25, "steps": 10, "paths": 6, "seed": 1, "frames": 10}
    expected = fs.solve(equation, space, **settings, observables={"mass": "u**2"})
    stored = fs.load("my results")
    assert stored.values == pytest.approx(expected.values[:4])
    assert stored.mean == pytest.approx(expected.mean)

    masses = expected.observables["mass"][:, -1]
    mean, error = masses.mean(), masses.std(ddof=1) / np.sqrt(6)
    printed = re.search(r"mass +(\S+) ± (\S+)", outcome.out)
    assert float(printed[1]) == pytest.approx(mean, abs=0.06 * error)
    assert float(printed[2]) == pytest.approx(error, rel=0.05)
    with open("my results/observables.csv") as file:
        assert float([*csv.DictReader(file)][-1]["mass mean"]) == pytest.approx(mean)
    assert not outcome.err


def test_one_path_of_a_deterministic_equation():
    clock = ("equation.drift=t", "equation.diffusion=0", "equation.initial=0", "time.steps=10")
    outcome = fespde("run", written(SODE_CASE), *overrides(*clock, "sampling.paths="))
    assert re.search(r"\n  x +0\.55\n", outcome.out)
    assert "±" not in outcome.out


def test_times_replace_the_frames():
    fespde("run", written(SODE_CASE), "--set", 'output.times=[0.3, "1/2"]')
    assert fs.load("results/case").times.tolist() == [0, 0.3, 0.5, 1]


def test_a_result_is_extended_and_is_replaced_only_on_request():
    case = written(SODE_CASE)
    fespde("run", case)
    fespde("run", case, "--set", "sampling.paths=120")
    refusal = fespde("run", case, "--set", "time.steps=16", status=2).err
    assert "time.steps is 8 there and 16 here" in refusal
    assert "--overwrite" in refusal
    assert summary("results/case")["paths"] == 120
    fespde("run", case, "--set", "time.steps=16", "--overwrite")
    assert summary("results/case")["case"]["time"]["steps"] == 16


def test_quiet_and_progress():
    case = written(SODE_CASE)
    assert fespde("run", case, "--quiet") == (0, "", "")
    assert "100/100" in fespde("run", case, "--progress", "--overwrite").err


def test_a_failed_step_has_status_1():
    outcome = fespde("run", written(SODE_CASE), "--set", "solver.max_iterations=1", status=1)
    assert re.fullmatch(r"error: path \d+ failed in step \d+ .*\n", outcome.err)


def test_a_warning_is_one_line_even_when_quiet():
    exploding = overrides("equation.initial=10", "time.scheme=explicit_euler")
    outcome = fespde("run", written(SODE_CASE), *exploding, "--quiet")
    assert re.fullmatch(r"warning: .*blew up.*\n", outcome.err)


def test_a_petsc_monitor_is_switched_on_by_true():
    """An option that PETSc refuses is an error, and one that it does not use a warning."""
    monitor = "space.petsc_options.snes_converged_reason=true"
    assert not fespde("run", written(FEM_CASE), "--set", monitor).err


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fespde.FespdeWarning")
def test_converge():
    outcome = fespde("converge", written(SODE_CASE + STUDY), "--set", "time.steps=")
    study = fs.convergence(CUBIC, t_end=1, levels=[16, 32, 64], reference=1024, paths=100, seed=1)
    found = summary("results/case-converge")["orders"]["4"]
    assert [found[key] for key in ("estimate", "low", "high")] == pytest.approx(study.order(4)[:3])
    assert f"{found['estimate']:.2f} [" in outcome.out
    fespde("plot", "results/case-converge", "--view", "weak", "--out", "weak.svg")
    assert "<svg" in Path("weak.svg").read_text()
    assert "'cost'" in fespde("plot", "results/case-converge", "--view", "cots", status=2).err
    assert "--time" in fespde("plot", "results/case-converge", "--time", "1", status=2).err


@pytest.mark.slow
def test_estimate():
    fespde("estimate", written(SODE_CASE + ESTIMATE))
    expected = fs.estimate(CUBIC, t_end=1, steps=8, observable="x**2", tolerance=0.02, seed=1)
    found = summary("results/case-estimate")
    assert found["estimate"] == pytest.approx(expected.estimate)
    assert found["standard_error"] == pytest.approx(expected.standard_error)
    assert "levels.png" in fespde("plot", "results/case-estimate").out


def test_check():
    case = written(SODE_CASE)
    assert fespde("check", case).out == f"{fs.check(CUBIC, t_end=1, steps=8)}\n"
    assert "nothing of tamed_euler" in fespde("check", case, "--set", "time.scheme=tamed-euler").out
    assert not Path("results").exists()


def test_plot():
    fespde("run", written(SPDE_CASE), "--out", "run")
    assert fespde("plot", "run", "--view", "mean").out == "Wrote run/mean.png\n"
    assert Path("run/mean.png").read_bytes().startswith(b"\x89PNG")
    fespde("plot", "run", "--out", "table.csv")
    assert Path("table.csv").read_text() == Path("run/observables.csv").read_text()
    for words in ("--path 5", "--time 0.11", "--limits 1 -1", "--view means", "--out a.doc"):
        assert fespde("plot", "run", *words.split(), status=2).err.count("\n") == 1
    assert "--path" in fespde("plot", "run", "--path", "0", "--out", "a.xdmf", status=2).err


def test_the_module_is_the_command(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["fespde", "run", "absent.toml"])
    with pytest.raises(SystemExit, match="2"):
        runpy.run_module("fespde", run_name="__main__")
    assert capsys.readouterr().err == "error: absent.toml: there is no such file. Check the path.\n"


def test_version():
    import dolfinx

    lines = [line.split() for line in fespde("--version").out.splitlines()]
    assert lines[0][0] == "fespde"
    assert ["dolfinx", dolfinx.__version__] in lines
    assert ["numpy", np.__version__] in lines


def test_no_command_lists_the_commands():
    assert {"run", "converge", "estimate", "check", "plot", "examples"} <= {*fespde().out.split()}


@pytest.mark.parametrize("word", ["rn", "-", "-1"])
def test_a_word_that_is_no_command_is_named(word):
    assert f"{word!r} is not a command." in fespde(word, status=2).err


@pytest.mark.parametrize(
    ("drift", "advised"),
    [
        (["y", "-x"], True),
        (["x_1", "-y*x_0"], True),
        (["x_1", "-q*x_0"], True),
        (["x_1", "x_2"], False),
        (["sin(", "1e3"], False),
        (["k*pi", "sinn(t)"], False),
        (["k", "k", "k"], False),
    ],
)
def test_naming_the_variables_is_advised_only_for_an_unknown_name(drift, advised):
    equation = f"[equation]\ndrift = {drift}\ndiffusion = [0, 1]\ninitial = [1, 0]\n"
    case = written(equation + "[parameters]\nk = 2\n[time]\nend = 1\nsteps = 4\n")
    error = fespde("run", case, status=2).err
    assert "drift" in error
    assert ("Or name them" in error) == advised
