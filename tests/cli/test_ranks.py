"""Under mpirun a command gives the same result and says each thing once."""

import json
from pathlib import Path

import pytest
from support import mpi
from support.cases import FEM_CASE, SODE_CASE, edited, fespde, written

import fespde as fs

pytestmark = pytest.mark.slow

# One job runs every command, since starting it takes longer than they do.
JOB = """
import json, sys
from mpi4py import MPI
from support.cases import fespde

outcomes = [fespde(*words.split(), status=None) for words in sys.argv[1:]]
gathered = MPI.COMM_WORLD.gather(outcomes)
if gathered:
    with open("outcomes.json", "w") as file:
        json.dump(list(zip(*gathered)), file)
"""
COMMANDS = {
    "run fem.toml --out run": 0,
    "run sode.toml --out warned --set equation.drift=exp(-x) --quiet --overwrite": 0,
    "check fem.toml": 0,
    "plot run --out run/table.csv": 0,
    "examples": 0,
    "rnu": 2,
    "run absent.toml": 2,
    "run fem.toml --set equation.drift=2u": 2,
    "run fem.toml --set equation.initial=y": 2,
    "run fem.toml --set time.steps=5 --out run": 2,
    "run no_mesh.toml": 2,
    "run sode.toml --set sampling.increments=absent.npy": 2,
    "converge sode.toml --set study.levels=[4,4]": 2,
    "plot nowhere": 2,
    "run sode.toml --out failed --set solver.max_iterations=1": 1,
}


def test_two_ranks_behave_as_one():
    written(FEM_CASE, "fem.toml")
    written(SODE_CASE, "sode.toml")
    written(edited(FEM_CASE, "box = [[0, 1]]\ncells = 8", 'mesh = "absent.msh"'), "no_mesh.toml")
    mpi.run("-c", JOB, *COMMANDS, ranks=2)
    outcomes = json.loads(Path("outcomes.json").read_text())
    for (words, status), (first, second) in zip(COMMANDS.items(), outcomes, strict=True):
        assert second == [status, "", ""], words
        alone = fespde(*words.split(), status=status)
        if status == 1:  # which path fails first depends on how they are shared out
            assert first[2].startswith("error: path ")
            assert first[2].count("\n") == 1
        else:
            assert first == list(alone), words
    fespde("run", "fem.toml", "--out", "serial")
    shared, serial = fs.load("run"), fs.load("serial")
    assert (shared.summary["ranks"], serial.summary["ranks"]) == (2, 1)
    assert shared.observables["mass"] == pytest.approx(serial.observables["mass"], rel=1e-7)


def test_a_rank_that_fails_alone_ends_the_job():
    """The second rank has no such option, and the first waits for it in vain."""
    script = (
        "import sys; from mpi4py import MPI; from fespde.cli import main;"
        "sys.exit(main(['examples', '--ot'][: 1 + MPI.COMM_WORLD.rank], patience=0))"
    )
    result = mpi.run("-c", script, ranks=2, status=2, timeout=120)
    assert result.stderr.count("error:") == 1
    assert "Traceback" not in result.stderr
