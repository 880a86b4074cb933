"""The command's last words when it is stopped, or when nobody reads its output."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import mpi
from support.cases import FEM_CASE

import fespde as fs

pytestmark = pytest.mark.slow

SCRIPT = [Path(sys.executable).with_name("fespde")]
MODULE = [sys.executable, "-m", "fespde"]
LINES = {signal.SIGINT: "stopped by Ctrl-C.", signal.SIGTERM: "stopped by SIGTERM."}


def started(program, folder, *options, stdout=subprocess.DEVNULL, **variables):
    (folder / "case.toml").write_text(FEM_CASE)
    return subprocess.Popen(
        [*program, "run", "case.toml", "--out", "result", *options],
        cwd=folder,
        env=mpi.environment(**variables),
        stdout=stdout,
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background job inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def assert_stops_with_one_line(job, number, is_time):
    deadline = time.monotonic() + 120
    try:
        while not is_time():
            assert job.poll() is None, job.stderr.read()
            assert time.monotonic() < deadline
            time.sleep(0.002)
        job.send_signal(number)
        lines = job.communicate(timeout=120)[1].splitlines()
    finally:
        job.kill()
    assert len(lines) == 1, (job.returncode, lines)
    assert lines[0].startswith(LINES[number])
    assert job.returncode == 128 + number


def has_loaded(job, library):
    return lambda: library in Path(f"/proc/{job.pid}/maps").read_text()


@pytest.mark.parametrize("number", LINES, ids=lambda number: number.name)
@pytest.mark.parametrize(
    ("program", "library"),
    [(SCRIPT, "_multiarray_umath"), (MODULE, "_multiarray_umath"), (SCRIPT, "libdolfinx")],
    ids=["script loads NumPy", "module loads NumPy", "script loads DOLFINx"],
)
def test_a_signal_while_starting(program, library, number, tmp_path):
    job = started(program, tmp_path, "--set", "sampling.paths=1000000")
    assert_stops_with_one_line(job, number, has_loaded(job, library))


@pytest.mark.parametrize("number", LINES, ids=lambda number: number.name)
def test_a_signal_while_compiling(number, tmp_path):
    compiler, marker = tmp_path / "cc", tmp_path / "waiting"
    compiler.write_text(
        f'#!/bin/sh\ncase "$PWD" in *forms*) touch {marker}; exec sleep 5; esac\nexec cc "$@"\n'
    )
    compiler.chmod(0o755)
    job = started(SCRIPT, tmp_path, CC=str(compiler), FESPDE_CACHE=str(tmp_path / "cache"))
    assert_stops_with_one_line(job, number, marker.exists)
    assert [*tmp_path.glob("cache/forms/*")] == []


def test_a_script_keeps_its_own_handlers_when_petsc_starts():
    script = (
        "import os, signal, fespde as fs\n"
        "signal.signal(signal.SIGTERM, lambda *_: print('mine'))\n"
        "fs.solve(fs.SPDE('-u', 0, 1), fs.FiniteElements(fs.box([(0, 1)], 2)), t_end=1, steps=1)\n"
        "os.kill(os.getpid(), signal.SIGTERM)"
    )
    result = mpi.run("-c", script)
    assert (result.stdout, result.stderr) == ("mine\n", "")


def assert_quiet_into_a_closed_pipe(folder, *options):
    reader, writer = os.pipe()
    os.close(reader)
    job = started(SCRIPT, folder, *options, stdout=writer)
    os.close(writer)
    assert job.communicate(timeout=120)[1] == ""
    assert job.returncode == 128 + signal.SIGPIPE


def test_a_closed_pipe_ends_the_command_quietly_with_its_files_written(tmp_path):
    assert_quiet_into_a_closed_pipe(tmp_path)
    assert fs.load(tmp_path / "result").paths == 6
    assert (tmp_path / "result" / "observables.csv").exists()


def test_a_closed_pipe_is_as_quiet_when_petsc_meets_it(tmp_path):
    assert_quiet_into_a_closed_pipe(tmp_path, "--set", "space.petsc_options.snes_monitor=true")
