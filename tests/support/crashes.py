"""Kill a job with SIGKILL before each of its changes to a directory in turn, and resume it.

It forks, so it runs in a process of its own, where MPI has not started.
"""

import itertools
import os
import signal
import sys
import warnings
from pathlib import Path

from support import jobs
from tqdm import tqdm

import fespde as fs

_CHANGES = {"open", "os.rename", "os.remove", "os.mkdir", "os.rmdir"}
_OLD = {"paths": 2, "steps": 4}


def killed(number, out, arguments):
    """Whether the job was still running at its change `number`."""
    if child := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, -signal.SIGKILL)
        return status != 0
    changes = itertools.count()

    def audit(event, details):
        inside = event in _CHANGES and str(details[0]).startswith(str(out))
        writes = inside and (event != "open" or details[2] & (os.O_WRONLY | os.O_RDWR))
        if writes and next(changes) == number:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(audit)
    jobs.ensemble(out=out, **arguments)
    os._exit(0)


def survive_every_kill(folder, before, arguments):
    overwrite = before is not None and "seed" in arguments
    by_paths = {case["paths"]: jobs.ensemble(**case) for case in (before, arguments) if case}
    for number in itertools.count():
        out = folder / str(number)
        if before:
            jobs.ensemble(out=out, **before)
        if not killed(number, out, arguments | {"overwrite": overwrite}):
            return number
        try:
            found = fs.load(out)
        except fs.InputError:
            assert before is None, "the finished result is lost"
        else:
            jobs.assert_same(found, by_paths[found.paths])
        jobs.ensemble(out=out, overwrite=overwrite, **arguments)
        jobs.assert_same(fs.load(out), by_paths[arguments["paths"]])
        assert {path.name for path in out.iterdir()} == {"data.h5", "fespde.json", "summary.json"}


if __name__ == "__main__":
    warnings.simplefilter("ignore", fs.FespdeWarning)
    tqdm.monitor_interval = 0  # its thread has no place in a process that forks
    root, more = Path(sys.argv[1]), _OLD | {"paths": 5}
    jobs.ensemble(out=root / "warm")
    print(survive_every_kill(root / "fresh", None, more))
    print(survive_every_kill(root / "raised", _OLD, more))
    print(survive_every_kill(root / "replaced", _OLD, more | {"seed": 4}))
