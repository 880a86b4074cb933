"""Small case files, and the command line run in this process."""

import contextlib
import io
from pathlib import Path
from typing import NamedTuple

import pytest

from fespde.cli import main
from fespde.cli.case import read_case
from fespde.runtime.ranks import Ranks

ROOT = Path(__file__).parents[2]

SPDE_CASE = """\
# Allen-Cahn on an interval
[equation]
drift = "(u - u**3) / eps**2"
diffusion = "u"
initial = "sin(pi*x)"

[parameters]
eps = 0.5

[noise]
kind = "laplacian"
modes = 4
decay = 2.1

[space]
method = "spectral"
box = [[0, 1]]
modes = 8

[time]
end = 0.25
steps = 10

[sampling]
paths = 6
seed = 1

[output]
observables = { mass = "u**2" }
"""

SODE_CASE = """\
[equation]
drift = "x - x**3"
diffusion = "x"
initial = 1

[time]
end = 1
steps = 8

[sampling]
paths = 100
seed = 1

[output]
observables = { square = "x**2" }
"""

FEM_CASE = SPDE_CASE.replace('"spectral"', '"fem"').replace("modes = 8", "cells = 8")


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")  # no window, even on a desktop


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def fespde(*arguments, status=0):
    """Run a command and check its exit status, unless `status` is None."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        found = main([str(argument) for argument in arguments])
    assert status is None or found == status, out.getvalue() + err.getvalue()
    return Outcome(found, out.getvalue(), err.getvalue())


def written(content, name="case.toml"):
    """A file in the working folder."""
    file = Path(name)
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return file


def read(content, *assignments, name="case.toml"):
    return read_case(written(content, name), assignments, Ranks())


def edited(text, old, new):
    assert text.count(old) == 1, old
    return text.replace(old, new)


def overrides(*assignments):
    return [word for assignment in assignments for word in ("--set", assignment)]
