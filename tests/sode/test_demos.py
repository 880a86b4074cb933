"""The SODE demos at their small size."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from support import mpi

pytestmark = pytest.mark.slow

DEMOS = Path(__file__).parents[2] / "demos"


def table(file):
    return np.genfromtxt(file, delimiter=",", names=True, dtype=None, encoding="utf-8")


def run(name, out, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--small", "--out", str(out)])
    runpy.run_path(str(DEMOS / f"{name}.py"))
    assert (out / f"{name}.png").stat().st_size > 10_000


def test_ginzburg_landau_on_two_ranks(tmp_path):
    result = mpi.run(DEMOS / "ginzburg_landau.py", "--small", "--out", tmp_path, ranks=2)
    assert result.stdout.count("order") == 1
    errors = table(tmp_path / "errors.csv")
    constants = errors["error"] * np.sqrt(errors["steps"])
    assert np.all((constants > 0.5) & (constants < 1))


def test_exploding_moments(tmp_path, monkeypatch):
    run("exploding_moments", tmp_path, monkeypatch)
    explicit, tamed, backward = table(tmp_path / "moments.csv")
    assert explicit["blown_up"] > tamed["blown_up"] == backward["blown_up"] == 0
    assert explicit["largest_second_moment"] == np.inf
    assert backward["largest_second_moment"] < 4  # d/dt E X² ≤ 8 E X² − 2 (E X²)²


def test_double_well(tmp_path, monkeypatch):
    run("double_well", tmp_path, monkeypatch)
    moments = table(tmp_path / "moments.csv")
    assert moments["standard_error"].max() < 0.02
    assert np.all(np.abs(moments["mean"] - moments["stationary"]) < 4 * moments["standard_error"])
