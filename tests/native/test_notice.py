"""The line that says when a wait is for the compiler."""

import io
import sys
import time

import pytest
from support.spaces import space
from tqdm import tqdm

import fespde as fs
from fespde.runtime.cache import cached
from fespde.runtime.messages import LongWaits, notices

LINE = "Compiling this equation. The result is cached, so later runs start sooner.\n"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def _every_wait_is_long():
    with notices(None, LongWaits(seconds=0)):
        yield


def slowly(file):
    time.sleep(0.05)
    file.touch()


@pytest.mark.slow
def test_a_kernels_compile_is_announced(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("FESPDE_CACHE", str(tmp_path))
    fs.solve(
        fs.SODE("-x*cos(t)*cosh(t)", 1, 0), t_end=1, steps=1, progress=True
    )  # in no other test
    out, err = capsys.readouterr()
    assert (out, err.count(LINE)) == ("", 1)


@pytest.mark.slow
def test_ffcx_is_announced_and_a_warm_cache_is_not(tmp_path, monkeypatch, capsys):
    case = fs.SPDE("u - u**3", 0, "sin(pi*x)"), space("assembled", 4)
    fs.solve(*case, t_end=0.1, steps=1)  # loads our own kernels for good
    monkeypatch.setenv("FESPDE_CACHE", str(tmp_path))
    for expected in (1, 0):
        with notices(None, LongWaits(seconds=0)):
            fs.solve(*case, t_end=0.1, steps=1, progress=True)
        assert capsys.readouterr().err.count(LINE) == expected
    assert [each.name for each in tmp_path.iterdir()] == ["forms"]


@pytest.mark.parametrize(
    ("stream", "progress", "rank", "long", "expected"),
    [
        (Terminal, None, 0, 0, LINE),
        (Terminal, None, 0, 1e6, ""),
        (Terminal, None, 1, 0, ""),
        (Terminal, False, 0, 0, ""),
        (io.StringIO, None, 0, 0, ""),
    ],
)
def test_it_is_for_a_user_who_watches(
    stream, progress, rank, long, expected, tmp_path, monkeypatch
):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setenv("PMI_RANK", str(rank))
    with notices(progress, LongWaits(seconds=long)):
        for name in "ab":
            cached(tmp_path / name, slowly)
    assert sys.stderr.getvalue() == expected


def test_a_progress_bar_makes_room_for_it(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    with tqdm(total=2, desc="paths"):
        cached(tmp_path / "a", slowly)
        before, after = sys.stderr.getvalue().split(LINE)
    assert before.endswith(" \r")
    assert after.startswith("\rpaths")
