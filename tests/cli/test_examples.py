"""The example cases, in a checkout and in the wheel."""

import json
import shutil
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest
from support import mpi
from support.cases import ROOT, fespde, overrides

import fespde as fs

DEMOS = ROOT / "demos"
NAMES = sorted(file.stem for file in DEMOS.glob("*.toml"))
SCRIPTS = sorted(file.stem for file in DEMOS.glob("gallery/*.py"))


def test_all_are_listed():
    listed = [line.split()[0] for line in fespde("examples").out.splitlines() if line[:1] == " "]
    assert listed == NAMES + SCRIPTS
    assert len(set(listed)) == len(listed)


@pytest.mark.parametrize("name", NAMES)
def test_a_copy_is_whole(name):
    fespde("examples", name, "--out", "my cases")
    copy = Path("my cases", f"{name}.toml")
    if mesh := tomllib.loads(copy.read_text()).get("space", {}).get("mesh"):
        assert Path("my cases", mesh).read_bytes() == (ROOT / "meshes" / mesh).read_bytes()
    assert {"Guaranteed:", "Likely:"} & {*fespde("check", copy).out.split()}


def test_a_changed_copy_is_never_overwritten():
    copy = Path("allen_cahn_2d.toml")
    fespde("examples", "allen_cahn_2d")
    fespde("examples", copy)
    copy.write_text("mine")
    assert "--out" in fespde("examples", "allen_cahn_2d", status=2).err
    assert copy.read_text() == "mine"


@pytest.mark.slow
def test_allen_cahn_2d():
    """Where the spiral is strong it decides the phase, and the energy falls as they form."""
    small = overrides("space.cells=32", "parameters.eps=0.04", "noise.modes=16", "sampling.paths=8")
    outcome = fespde("run", DEMOS / "allen_cahn_2d.toml", *small, "--out", "demo", "--plot")
    assert "batched engine" in outcome.out
    assert Path("demo/overview.png").read_bytes().startswith(b"\x89PNG")
    solution = fs.load("demo")
    start, end = solution.mean[[0, -1]]
    strong = np.abs(start) > 0.35
    assert strong.sum() > 30
    assert np.mean(np.sign(start[strong]) == np.sign(end[strong])) > 0.9
    energy, error = solution.expectation("energy")
    assert energy[-1] + 4 * error[-1] < energy[0]
    assert np.abs(solution.values).max() == pytest.approx(1, abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "small", "order"),
    [
        ("cubic_convergence", ["study.levels=[32, 64, 128]", "sampling.paths=400"], 0.5),
        ("allen_cahn_convergence", ["study.reference=256", "sampling.paths=16"], 2),
    ],
)
def test_studies(name, small, order):
    fespde("converge", DEMOS / f"{name}.toml", *overrides(*small, "study.p=2"), "--out", "study")
    found = json.loads(Path("study/summary.json").read_text())["orders"]["2"]
    # Twice the 95% interval, and 0.05 for levels that are not yet asymptotic.
    assert abs(found["estimate"] - order) < found["high"] - found["low"] + 0.05 < 0.25


WITHOUT_DOLFINX = """
import sys
sys.modules["dolfinx"] = None
import fespde.cli
assert "unpacked" in fespde.cli.__file__
for name in sys.argv[1:]:
    assert fespde.cli.main(["examples", name]) == 0
assert fespde.cli.main(["--version"]) == 0
assert fespde.cli.main(["check", "allen_cahn_2d.toml"]) == 0
sys.exit(fespde.cli.main(["run", "allen_cahn_2d.toml"]))
"""


@pytest.mark.slow
def test_the_wheel_without_dolfinx_in_an_ascii_locale(tmp_path):
    source = tmp_path / "source"
    for name in ("fespde", "demos", "meshes"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    mpi.run("-c", "from setuptools.build_meta import *; build_wheel('..')", cwd=source)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall("unpacked")
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    result = mpi.run(
        "-c", WITHOUT_DOLFINX, *NAMES, *SCRIPTS, status=2, PYTHONPATH="unpacked", **locale
    )
    assert sorted(file.stem for file in tmp_path.glob("*.toml")) == NAMES
    assert sorted(file.stem for file in tmp_path.glob("*.py")) == SCRIPTS
    assert "not installed" in result.stdout
    first, second = result.stderr.splitlines()
    assert "need DOLFINx" in first
    assert "fenicsx]" in second
