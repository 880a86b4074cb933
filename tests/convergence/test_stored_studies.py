"""A study's directory: its files, loading, resuming, and other numbers of ranks."""

import csv
import json
import pickle
import re
import signal

import numpy as np
import pytest
from support import jobs, mpi
from support.studies import small_studies

import fespde as fs

pytestmark = pytest.mark.filterwarnings("ignore:.*(carry the moment|have not settled)")

CUBIC, NAME = fs.SODE("x - x**3", "x", 1), "=sum(A1)_50%$"
CASE = {"t_end": 1, "levels": [4, 6, 16], "reference": 192, "paths": 32, "p": [2, 4], "seed": 3}
EXACT = {"exact": "exp(t/2 + W) / sqrt(1 + 2*I)", "integrals": {"I": "exp(t + 2*W)"}}


def assert_same_samples(found, expected):
    assert found.samples.keys() == expected.samples.keys()
    for name, rows in expected.samples.items():
        np.testing.assert_allclose(found.samples[name], rows, rtol=1e-6, atol=1e-12, err_msg=name)


@pytest.fixture
def no_figures(monkeypatch):
    """They take longer than these studies, and the first test has them."""
    monkeypatch.setattr("fespde.studies.convergence.result.present", lambda *arguments: None)


@pytest.mark.slow
def test_the_files_hold_what_the_study_found(tmp_path, request):
    more = {"scheme": ["backward_euler", "tamed_euler"], "observables": {NAME: "x**2"}, "p": 4}
    study = fs.convergence(CUBIC, **CASE | more, out=tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["orders"] == {"4": study.order(4)._asdict() | {"guaranteed": 0.5}}
    for name in ("convergence", "cost", "weak"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert b"/Type3" not in (tmp_path / f"{name}.pdf").read_bytes()

    rows = list(csv.DictReader((tmp_path / "errors.csv").read_text().splitlines()))
    assert len(rows) == 2 * (4 + 1) * 3
    sup = [row for row in rows if (row["scheme"], row["norm"]) == ("tamed_euler", "sup")]
    assert [float(row["error"]) for row in sup] == [*study.rate(4, "sup", "tamed_euler").errors]
    assert {row["observable"] for row in rows} == {"", f"'{NAME}"}

    table = (tmp_path / "errors.tex").read_text()
    assert "_euler" not in table
    assert table.count("{") == table.count("}")
    for line in (line for line in table.splitlines() if line.endswith(r"\\")):
        spanned = sum(int(n) - 1 for n in re.findall(r"multicolumn\{(\d+)", line))
        assert (line.count("&") + 1 + spanned, line.count("$") % 2) == (3, 0)
    digits, power = re.search(r"\n4 & \$([\d.]+)_.*?10\^\{(-?\d+)\}", table).groups()
    assert float(f"{digits}e{power}") == pytest.approx(study.rate(4).errors[0], rel=0.005)

    loaded = fs.load(tmp_path)
    assert str(loaded) == str(study)
    assert_same_samples(loaded, study)

    request.getfixturevalue("no_figures")
    fs.convergence(CUBIC, **CASE, out=tmp_path, overwrite=True)
    assert {file.stem for file in tmp_path.glob("*.p*")} == {"convergence"}


@pytest.mark.usefixtures("no_figures")
def test_another_p_needs_no_new_run_and_more_paths_only_the_new_ones(tmp_path):
    fs.convergence(CUBIC, **CASE, out=tmp_path)
    direct = fs.convergence(CUBIC, **CASE | {"p": [3, 6.5]})
    assert fs.load(tmp_path).with_p([3, 6.5]).summary["orders"] == direct.summary["orders"]
    with jobs.watched_steps() as taken:
        fs.convergence(CUBIC, **CASE | {"p": [3, 6.5]}, out=tmp_path)
    assert not taken
    assert fs.load(tmp_path).summary["orders"] == direct.summary["orders"]
    assert "p = 6.5" in (tmp_path / "errors.tex").read_text()

    with jobs.watched_steps() as taken:
        more = fs.convergence(CUBIC, **CASE | {"paths": 40}, out=tmp_path)
    assert set(map(tuple, taken)) == {tuple(range(32, 40))}
    assert_same_samples(more, fs.convergence(CUBIC, **CASE | {"paths": 40}))
    with pytest.raises(fs.InputError, match=r"study\.levels is \[4, 6, 16\] there"):
        fs.convergence(CUBIC, **CASE | {"paths": 40, "levels": [4, 8, 16]}, out=tmp_path)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("reference", [{}, EXACT])
def test_a_study_stopped_inside_a_coarse_step_carries_on(tmp_path, monkeypatch, reference):

    def stop_once():
        if len(taken) == 9:
            signal.raise_signal(signal.SIGINT)

    with jobs.watched_steps(stop_once) as taken, pytest.raises(KeyboardInterrupt):
        fs.convergence(CUBIC, **CASE, **reference, out=tmp_path)
    with jobs.watched_steps() as rest:
        resumed = fs.convergence(CUBIC, **CASE, **reference, out=tmp_path)
    with jobs.watched_steps() as whole:
        assert_same_samples(resumed, fs.convergence(CUBIC, **CASE, **reference))
    assert len(taken) + len(rest) == len(whole)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fespde.FespdeWarning")
def test_two_ranks_give_the_same_errors(tmp_path):
    """Also with fewer paths than ranks, and with each level's mesh split."""
    mpi.run("-m", "support.studies", tmp_path, ranks=2)
    for rank in (0, 1):
        found = pickle.loads((tmp_path / f"{rank}.pickle").read_bytes())
        for own, expected in zip(found, small_studies(), strict=True):
            assert own.summary["ranks"] == 2
            assert_same_samples(own, expected)
    assert_same_samples(fs.load(tmp_path / "out"), small_studies()[0])
    assert (tmp_path / "out" / "convergence.pdf").exists()
