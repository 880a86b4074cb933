"""Directories that earlier releases wrote. If one of these fails, mend the code and not them."""

import json
import runpy
import shutil
import socket
import sys
from pathlib import Path

import numpy as np
import pytest
from support import jobs

import fespde as fs
from fespde.results.case import FORMAT_VERSION

STORED = Path(__file__).with_name("stored")
RELEASED = runpy.run_path(str(STORED / "programs.py"))
SECOND = runpy.run_path(str(STORED / "programs_2.py"))


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def stored(request, tmp_path):
    return shutil.copytree(STORED / f"version-{request.param}", tmp_path / "stored")


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.parametrize("name", ["run", "converge"])
def test_a_stored_result_is_what_its_case_gives_today(stored, case, unbroken):
    jobs.assert_same(fs.load(stored / case.name), unbroken(case)[0], 1e-6)
    assert case.finish(stored / case.name)[1] == 0, "it is known for this case's"


@pytest.mark.parametrize("name", ["run"])
def test_a_stored_run_takes_more_paths(stored, case, tmp_path):
    solution = fs.load(stored / "run")
    assert solution.values.shape == (3, 5, len(solution.points))
    mean = summary(stored / "run")["observables"]["mass"]["mean"]
    assert solution.expectation("mass")[0][-1] == pytest.approx(mean)
    raised, work = case.finish(stored / "run", "sampling.paths=13")
    jobs.assert_same(raised, case.finish(tmp_path / "new", "sampling.paths=13")[0], 1e-6)
    assert work == 20


def test_a_stored_study_gives_its_orders(stored):
    study, order = fs.load(stored / "converge"), summary(stored / "converge")["orders"]["2"]
    assert study.order(2).estimate == pytest.approx(order["estimate"])
    assert f"{order['estimate']:.2f}" in str(study)


@pytest.mark.slow
def test_a_stored_estimate_gives_its_table_and_its_figure(stored, tmp_path):
    result, levels = fs.load(stored / "estimate"), summary(stored / "estimate")["levels"]
    assert result.converged
    assert result.estimate == pytest.approx(sum(row["mean"] for row in levels))
    assert all(f" {row['paths']:,} " in str(result) for row in levels)
    assert result.plot(file=tmp_path / "levels.svg").stat().st_size


@pytest.mark.parametrize("name", ["run"])
def test_a_stored_checkpoint_is_carried_on(stored, case, unbroken):
    with pytest.raises(fs.InputError, match="unfinished"):
        fs.load(stored / "unfinished")
    result, work = case.finish(stored / "unfinished")
    jobs.assert_same(result, fs.load(stored / "run"), 1e-6)
    assert work == unbroken(case)[1] - 2 * 27, "one batch was finished, and one at its step 7"


def test_a_result_says_nothing_of_the_machine(tmp_path):
    mesh = Path(__file__).parents[2] / "meshes/interval.msh"
    equation = fs.SPDE(0, 0, lambda x: x)
    fs.solve(equation, fs.FiniteElements(mesh), t_end=1, steps=1, out=tmp_path)
    private = [str(tmp_path), str(mesh.parents[1]), sys.prefix, f'"{socket.gethostname()}"']
    for file in filter(Path.is_file, [*tmp_path.iterdir(), *STORED.glob("version-*/**/*")]):
        assert not [text for text in private if text.encode() in file.read_bytes()], file


@pytest.mark.slow
@pytest.mark.parametrize("name", RELEASED["PROGRAMS"])
def test_a_seed_gives_the_paths_that_it_gave_in_version_1(name):
    np.testing.assert_allclose(RELEASED["final"](name), np.load(RELEASED["FILE"])[name], 0, 2e-7)


@pytest.mark.parametrize("name", SECOND["PROGRAMS"])
def test_a_seed_gives_the_paths_that_it_gave_in_version_2(name):
    expected = np.load(STORED / "version-2/paths.npz")[name]
    np.testing.assert_allclose(SECOND["final"](name), expected, 0, 2e-7)


def test_a_stored_sweep_opens_whole_and_takes_more_values_and_paths(tmp_path):
    folder = shutil.copytree(STORED / "version-2/sweep", tmp_path / "sweep")
    stored, more = fs.load(folder), {"values": [1, 2, 3], "paths": 3}
    fresh, raised = SECOND["sweep"](**more), SECOND["sweep"](**more, out=folder)
    for name in ("hit", "mean"):
        expected = fresh.observables[name]
        np.testing.assert_allclose(stored.observables[name], expected[:2, :2], 1e-6)
        np.testing.assert_allclose(raised.observables[name], expected, 1e-6)
    old, new = stored.solutions[1], fresh.solutions[1]
    np.testing.assert_array_equal(old.parameters["s"], new.parameters["s"][:2])
    np.testing.assert_allclose(old.history, new.history[:2], 1e-6)


def test_a_stored_comparison_gives_its_errors():
    stored, fresh = fs.load(STORED / "version-2/compare"), SECOND["compare"]()
    for scheme in fresh.schemes:
        found, expected = (each.rate(scheme=scheme).errors for each in (stored, fresh))
        np.testing.assert_allclose(found, expected, 1e-6)
