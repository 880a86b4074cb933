"""What a result directory accepts, what it refuses, and what `load` makes of it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import jobs

import fespde as fs
from fespde.cli import main
from fespde.runtime.limits import control_group_limits


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_raising_paths_computes_only_the_new_ones(tmp_path):
    jobs.ensemble(paths=5, keep_paths=7, out=tmp_path)
    with jobs.watched_steps() as taken:
        raised = jobs.ensemble(paths=12, keep_paths=7, out=tmp_path)
        again = jobs.ensemble(paths=12, keep_paths=7, out=tmp_path, batch_size=5)
    assert {path for paths in taken for path in paths} == set(range(5, 12))
    assert jobs.work(taken) == 7 * 40
    for result in (raised, again, fs.load(tmp_path)):
        jobs.assert_same(result, jobs.ensemble(paths=12, keep_paths=7), 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["converge"])
def test_a_study_adds_paths_too(case, unbroken, tmp_path):
    expected, whole = unbroken(case)
    case.finish(tmp_path, "sampling.paths=36")
    result, work = case.finish(tmp_path)
    jobs.assert_same(result, expected)
    assert result.summary["orders"] == expected.summary["orders"]
    assert work == whole / 4


def test_the_earlier_result_loads_with_a_warning_until_the_larger_one_is_whole(tmp_path):
    small = jobs.ensemble(paths=2, out=tmp_path)
    jobs.stop_after(3, jobs.ensemble, out=tmp_path)
    with pytest.warns(fs.FespdeWarning, match="paths = 12 is unfinished. This is the result for 2"):
        jobs.assert_same(fs.load(tmp_path), small, 0)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"seed": 4}, "sampling.seed is 3 there and 4 here"),
        ({"steps": 80}, "time.steps is 40 there and 80 here"),
        ({"paths": 11}, r"sampling.paths is 12 there and 11 here \(it can be raised"),
        ({"paths": range(1, 20)}, "sampling.first_path is 0 there and 1 here"),
        ({"equation": jobs.cubic("-x")}, 'equation.drift.* there and .*"-x".* here'),
        ({"equation": jobs.cubic("x - 1.000000000001*x**3")}, "equation.drift.* there"),
        ({"t_end": 1 + 1e-12}, "time.end is 1.0 there and 1.000000000001 here"),
        ({"observables": {"square": "x"}}, 'output.observables.square is "x..2" there and "x"'),
        ({"solver": fs.Newton(tolerance=1e-4)}, "solver.tolerance"),
        ({"frames": 5, "t_end": 2}, "time.end.*\n.*output.frames"),
        ({"increments": np.zeros((12, 40, 1))}, "sampling.increments is not given there"),
    ],
)
@pytest.mark.parametrize("finished", [True, False])
def test_another_case_is_refused_with_what_differs(tmp_path, finished, changes, words):
    jobs.ensemble(out=tmp_path) if finished else jobs.stop_after(3, jobs.ensemble, out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(fs.InputError, match=f"another case:\n.*{words}.*\n.*--overwrite"):
        jobs.ensemble(out=tmp_path, **changes)
    assert contents(tmp_path) == before
    jobs.ensemble(out=tmp_path, overwrite=True, **changes)
    jobs.assert_same(fs.load(tmp_path), jobs.ensemble(**changes), 0)


def test_another_command_is_refused(tmp_path):
    jobs.ensemble(out=tmp_path)
    with pytest.raises(fs.InputError, match='the command is "run" there and "estimate" here'):
        jobs.expectation(out=tmp_path)


def test_a_mesh_file_counts_by_its_contents(tmp_path):
    text = (Path(__file__).parents[2] / "meshes/interval.msh").read_text()

    def solve(name, text):
        (tmp_path / name).write_text(text)
        space = fs.FiniteElements(tmp_path / name)
        return fs.solve(fs.SPDE(0, 0, 1), space, t_end=1, steps=1, out=tmp_path / "out")

    points = solve("mesh.msh", text).points[:, 0]
    with jobs.watched_steps() as taken:
        solve("renamed.msh", text)
    assert not taken
    node = repr(float(np.sort(points)[3]))[:8]
    with pytest.raises(fs.InputError, match=r"space\.mesh is .* there and .* here"):
        solve("mesh.msh", text.replace(f"\n{node}", f"\n{node}1"))


def test_a_python_function_counts_by_the_data_that_it_uses(tmp_path):
    def solve(rate):
        return jobs.ensemble(fs.SODE(lambda x: -rate * x, "x", 1.0), out=tmp_path)

    solve(1)
    with pytest.raises(fs.InputError, match=r"equation\.drift"):
        solve(2)


def test_overwrite_resumes_its_own_case_and_spares_a_result_if_the_new_case_is_bad(tmp_path):
    jobs.stop_after(30, jobs.ensemble, out=tmp_path)
    with jobs.watched_steps() as taken:
        jobs.ensemble(out=tmp_path, overwrite=True)
    assert jobs.work(taken) == 12 * 40 - 2 * 30
    before = contents(tmp_path)
    with pytest.raises(fs.InputError, match="frames"):
        jobs.ensemble(out=tmp_path, overwrite=True, t_end=100, frames=-1)
    assert contents(tmp_path) == before


def test_a_folder_of_the_users_own_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(fs.InputError, match=r"not a result directory, and holds thesis\.tex"):
        jobs.ensemble(out=tmp_path)
    with pytest.raises(fs.InputError, match="cannot write to the folder"):
        jobs.ensemble(out=tmp_path / "thesis.tex")
    (tmp_path / "summary.json").write_text("mine too")
    with pytest.raises(fs.InputError, match=r"holds summary\.json"):
        jobs.ensemble(out=tmp_path, overwrite=True)
    (tmp_path / "summary.json").unlink()
    for seed in (1, 2):
        jobs.ensemble(out=tmp_path, overwrite=True, seed=seed)
    assert (tmp_path / "thesis.tex").read_text() == "mine"


def test_a_damaged_checkpoint_is_computed_again(tmp_path):
    jobs.stop_after(50, jobs.ensemble, out=tmp_path)
    (file,) = (tmp_path / "checkpoints").iterdir()
    file.write_bytes(file.read_bytes()[:1000])
    with pytest.warns(fs.FespdeWarning, match="damaged, so its paths are computed again"):
        jobs.assert_same(jobs.ensemble(out=tmp_path), jobs.ensemble(), 0)


@pytest.mark.parametrize("damage", ["truncated", "missing", "another's", "summary"])
def test_a_damaged_result_is_refused_and_can_be_replaced(tmp_path, damage):
    out, data = tmp_path / "out", tmp_path / "out/data.h5"
    expected = jobs.ensemble(out=out)
    jobs.ensemble(out=tmp_path / "other", seed=4)
    {
        "truncated": lambda: data.write_bytes(data.read_bytes()[:5000]),
        "missing": data.unlink,
        "another's": lambda: shutil.copy(tmp_path / "other/data.h5", data),
        "summary": lambda: (out / "summary.json").write_text("{"),
    }[damage]()
    for attempt in (lambda: fs.load(out), lambda: jobs.ensemble(out=out, paths=20)):
        with pytest.raises(fs.InputError, match=r"damaged.*--overwrite"):
            attempt()
    jobs.ensemble(out=out, overwrite=True)
    jobs.assert_same(fs.load(out), expected, 0)


def test_a_flipped_bit_in_an_array_is_found(tmp_path):
    solution = jobs.ensemble(out=tmp_path)
    data = bytearray((tmp_path / "data.h5").read_bytes())
    data[data.index(solution.mean[-1].tobytes())] ^= 1
    (tmp_path / "data.h5").write_bytes(data)
    with pytest.raises(fs.InputError, match="damaged"):
        fs.load(tmp_path)


def test_load_refuses_what_is_no_result_of_this_release(tmp_path):
    with pytest.raises(fs.InputError, match="is not a folder"):
        fs.load(tmp_path / "absent")
    with pytest.raises(fs.InputError, match=r"has no summary\.json"):
        fs.load(tmp_path)
    jobs.ensemble(out=tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    (tmp_path / "summary.json").write_text(json.dumps(summary | {"format_version": 99}))
    with pytest.raises(fs.InputError, match=r"format version 99.*Upgrade"):
        fs.load(tmp_path)


def test_any_name_and_any_number_survive_saving(tmp_path):
    names = ["a/b", "%2F", ".", "", "μ", "summary"]
    solution = jobs.ensemble(paths=1, observables=dict.fromkeys(names, "x"))
    solution.save(tmp_path)
    loaded = fs.load(tmp_path)
    assert list(loaded.observables) == names
    assert np.isnan(loaded.summary["observables"]["μ"]["standard_error"])
    text = (tmp_path / "summary.json").read_text()
    assert json.loads(text)["observables"]["μ"]["standard_error"] is None
    jobs.assert_same(loaded, solution, 0)


@pytest.mark.parametrize(
    ("name", "setting", "advice"),
    [
        ("run", "sampling.paths=4e9 output.keep_paths=4e9 space.modes=1000", "keep_paths"),
        ("path", "space.cells=1e12", "cells|keep_paths|frames"),
        ("converge", "sampling.paths=4e9 study.levels=[192,384,768] study.reference=6144", "paths"),
    ],
)
def test_a_run_that_cannot_fit_is_refused_up_front(case, tmp_path, capsys, setting, advice):
    assert main(case.command(tmp_path / "out", *setting.split())) == 2
    message = capsys.readouterr().err
    assert "GB of memory" in message
    assert any(word in message.partition("Lower")[2] for word in advice.split("|"))
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("line", "folder", "file"),
    [("0::/job/task", "", "memory.max"), ("4:memory:/job/task", "memory", "memory.limit_in_bytes")],
)
def test_a_schedulers_limit_on_memory_counts(tmp_path, line, folder, file):
    assert not list(control_group_limits(tmp_path))
    job = tmp_path / "sys/fs/cgroup" / folder / "job"
    for path, text in {
        tmp_path / "proc/self/cgroup": f"3:cpu:/other\n{line}",
        job / file: "1000",
        job / "task" / file: "max",
    }.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{text}\n")
    assert list(control_group_limits(tmp_path)) == [1000]
