"""Real commands, stopped by real signals and failing writes, end as an unbroken run does."""

import signal
from pathlib import Path

import pytest
from support import jobs, mpi
from support.interruptions import held

import fespde as fs
from fespde.cli import main

STEP = 26
"""In the middle of a path in every case."""
SAVED = "The work so far is saved: the same command carries on.\n"


def assert_unfinished(out):
    with pytest.raises(fs.InputError, match="unfinished"):
        fs.load(out)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["run", "path", "converge", "estimate"])
def test_one_mishap_after_another(case, unbroken, tmp_path):
    out, (expected, whole) = tmp_path / "out", unbroken(case)
    command, done = case.command(out), 0

    for number, word in [(signal.SIGINT, "Ctrl-C"), (signal.SIGTERM, "SIGTERM")]:
        with held(command, tmp_path / word, STEP) as job:
            job.process.send_signal(number)
            job.release()
            assert job.finish() == (128 + number, f"stopped by {word}. {SAVED}")
        assert_unfinished(out)
        done += job.work()

    with held(command, tmp_path / "killed", STEP, interval=0) as job:
        job.process.kill()
        assert job.finish() == (-signal.SIGKILL, "")
    assert_unfinished(out)

    with held(command, tmp_path / "full", STEP, interval=0) as job:
        job.release("no room")
        status, message = job.finish()
    assert (status, message.count("\n")) == (1, 1)
    assert message.startswith("error: cannot write")
    assert "the same command carries on" in message
    assert_unfinished(out)

    result, rest = case.finish(out)
    jobs.assert_same(result, expected, 1e-7)
    # Both of the last two jobs had saved within their last eight steps.
    assert 0 < rest <= whole - done - 2 * (STEP - 8)
    assert not (out / "checkpoints").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "number"),
    [("run", signal.SIGTERM), ("converge", signal.SIGINT), ("estimate", signal.SIGTERM)],
)
def test_a_signal_to_mpirun_loses_no_step(case, unbroken, tmp_path, number):
    out, (expected, whole) = tmp_path / "out", unbroken(case)
    with held(case.command(out), tmp_path / "notes", 6, ranks=2) as job:
        job.process.send_signal(signal.SIGUSR2 if mpi.is_open_mpi() else number)
        job.release()
        status, message = job.finish()
    assert status != 0
    assert message.count(SAVED) == 1
    assert_unfinished(out)
    result, rest = case.finish(out)
    jobs.assert_same(result, expected)
    assert rest == whole - job.work() < whole


@pytest.mark.slow
@pytest.mark.parametrize("name", ["path"])
def test_a_path_moves_to_a_split_mesh_and_back_when_one_rank_is_killed(case, unbroken, tmp_path):
    out, (expected, whole) = tmp_path / "out", unbroken(case)
    with held(case.command(out), tmp_path / "alone", STEP, interval=0):
        pass
    split = case.command(out, "space.ranks_per_path=2")
    with held(split, tmp_path / "split", STEP, ranks=2, interval=0) as job:
        job.ranks()[1].kill()
        assert job.finish()[0] != 0
    result, rest = case.finish(out)
    jobs.assert_same(result, expected, 1e-7)
    assert rest <= whole - 2 * (STEP - 8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["run"])
def test_an_exception_on_one_rank_ends_the_job_and_the_other_saves(case, unbroken, tmp_path):
    out, (expected, whole) = tmp_path / "out", unbroken(case)
    with held(case.command(out), tmp_path / "notes", 6, ranks=2) as job:
        job.release("fail on 1")
        status, message = job.finish()
    assert status == 1
    assert message.count("ZeroDivisionError: this rank alone has failed") == 1
    assert "in _obey" in message, "the traceback is that of the rank that failed"
    result, rest = case.finish(out)
    jobs.assert_same(result, expected)
    assert rest == whole - job.work() + 2 * 6, "the failed rank's six steps of two paths"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["path"])
def test_an_exception_in_half_of_a_split_mesh_leaves_no_rank_waiting(case, tmp_path):
    split = case.command(tmp_path / "out", "space.ranks_per_path=2")
    with held(split, tmp_path / "notes", 6, ranks=2) as job:
        job.release("fail on 0")
        status, message = job.finish()
    assert status != 0
    assert message.count("ZeroDivisionError: this rank alone has failed") == 1


@pytest.mark.slow
def test_an_exception_in_one_rank_of_a_script_ends_the_job():
    script = (
        "from support.jobs import ensemble, fs\n"
        "ensemble()\n"
        "1 / (1 - fs.runtime.ranks.Ranks.of().rank)\n"
        "ensemble()"
    )
    result = mpi.run("-c", script, ranks=2, status=None)
    assert result.returncode != 0
    assert result.stderr.count("ZeroDivisionError") == 1


@pytest.mark.parametrize("name", ["run"])
@pytest.mark.parametrize("file", ["data.next.h5", "summary.json"])
def test_a_disk_that_is_full_at_the_end_costs_no_step(case, unbroken, tmp_path, file):
    out = tmp_path / "out"
    with held(case.command(out), tmp_path / "notes", STEP) as job:
        (out / f"{file}.partial").symlink_to(Path("/dev/full"))
        job.release()
        status, message = job.finish()
    assert status == 1
    assert f"{file}: No space left on device" in message
    assert_unfinished(out)
    result, rest = case.finish(out)
    jobs.assert_same(result, unbroken(case)[0])
    assert rest == 0


@pytest.mark.parametrize("name", ["run"])
def test_a_second_process_is_refused_and_the_first_goes_on(case, unbroken, tmp_path, capsys):
    out = tmp_path / "out"
    with held(case.command(out), tmp_path / "notes", STEP) as job:
        assert main([*case.command(out), "--overwrite"]) == 2
        assert "is in use by another run" in capsys.readouterr().err
        assert_unfinished(out)
        job.release()
        assert job.finish() == (0, "")
    jobs.assert_same(fs.load(out), unbroken(case)[0])


@pytest.mark.slow
def test_a_kill_before_any_change_to_the_directory(tmp_path):
    """In a new folder, while raising `paths`, and while replacing another case."""
    kills = mpi.run("-m", "support.crashes", tmp_path).stdout.split()
    assert len(kills) == 3
    assert min(map(int, kills)) >= 12
