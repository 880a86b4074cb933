from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pytest
from support import jobs

import fespde as fs
from fespde.cli import main


@dataclass(frozen=True)
class Case:
    """One of the files in cases/."""

    name: str

    def command(self, out, *settings):
        verb = "run" if self.name == "path" else self.name
        file = Path(__file__).with_name("cases") / f"{self.name}.toml"
        changes = [word for setting in settings for word in ("--set", setting)]
        return [verb, str(file), "--out", str(out), *changes]

    def finish(self, out, *settings):
        """Run it in this process. Returns the result and the work that it took."""
        with jobs.watched_steps() as taken, jobs.without_figures():
            assert main([*self.command(out, *settings), "--quiet"]) == 0
        return fs.load(out), jobs.work(taken)


@pytest.fixture
def case(name):
    return Case(name)


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """From a case to the result and the work of a run that nothing disturbs."""
    return cache(lambda case: case.finish(tmp_path_factory.mktemp(case.name)))
