"""A `fespde` command in processes of its own, held at one of its steps for a test to act on.

Each rank talks to the test through files in a folder of notes, which works under mpirun too.
"""

import multiprocessing
import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import psutil
from support import jobs, mpi

from fespde.cli import main
from fespde.runtime.ranks import Ranks

_PATIENCE_SECONDS = 240


def wait_for(condition):
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, "the job hangs"
        time.sleep(0.005)


@dataclass
class Job:
    """The test's side. `process` is the command itself, or mpirun."""

    process: psutil.Process
    notes: Path
    poll: object

    def ranks(self):
        """The processes that are held, by their rank."""
        files = sorted(self.notes.glob("held-*"))
        return [psutil.Process(int(file.name.split("-")[2])) for file in files]

    def release(self, order=""):
        (self.notes / "order").write_text(order)
        (self.notes / "go").touch()

    def finish(self):
        """The exit status and the standard error."""
        wait_for(lambda: self.poll() is not None)
        return self.poll(), (self.notes / "stderr").read_text()

    def work(self):
        """The steps of single paths taken by all ranks that lived to tell."""
        return sum(int(file.read_text()) for file in self.notes.glob("work-*"))


@contextmanager
def held(arguments, notes, step, ranks=1, interval=3600):
    """The command once each rank has taken `step` steps. It saves every `interval` seconds."""
    notes.mkdir()
    settings = [str(each) for each in (notes, step, interval, *arguments)]
    if ranks == 1:
        child = _forks().Process(target=_command, args=settings)
        child.start()
        job = Job(psutil.Process(child.pid), notes, lambda: child.exitcode)
    else:
        with (notes / "stderr").open("a") as errors:
            child = subprocess.Popen(
                mpi.command("-m", __name__, *settings, ranks=ranks),
                env=mpi.environment(),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=errors,
            )
        job = Job(psutil.Process(child.pid), notes, child.poll)
    try:
        wait_for(lambda: job.poll() is not None or len(job.ranks()) == ranks)
        assert job.poll() is None, job.finish()
        yield job
    finally:
        if job.poll() is None:
            for member in [*job.process.children(recursive=True), job.process]:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
            job.finish()


@cache
def _forks():
    """Copies of one clean process that has the imports behind it, and has not started MPI."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pytest", "h5py", "scipy.fft", "fespde.cli.commands"])
    return context


def _command(notes, step, interval, *arguments):
    notes, step, rank = Path(notes), int(step), Ranks.of().rank
    size = Ranks.of().size
    os.environ["FESPDE_CHECKPOINT_SECONDS"] = interval
    os.environ["FESPDE_HEARTBEAT_SECONDS"] = "0"
    os.environ["FESPDE_PATIENCE_SECONDS"] = "0.5"
    os.dup2(os.open(notes / "stderr", os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell ignores it

    def before_step():
        if len(taken) == step:
            (notes / f"held-{rank}-{os.getpid()}").touch()
            wait_for((notes / "go").exists)
            _obey((notes / "order").read_text(), rank)
        elif size > 1 and step < len(taken) < step + 50:
            # mpirun passes a signal on in its own time, and a rank hears of another's failure only
            # when that one has run. These cases would be over before either.
            time.sleep(0.03)

    with jobs.watched_steps(before_step) as taken:
        status = main([*arguments, "--quiet"])
    (notes / f"work-{rank}").write_text(str(jobs.work(taken)))
    sys.exit(status)


def _obey(order, rank):
    if order == f"fail on {rank}":
        raise ZeroDivisionError("this rank alone has failed")
    if order == "no room":
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))


if __name__ == "__main__":
    _command(*sys.argv[1:])
