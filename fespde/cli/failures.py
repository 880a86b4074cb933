"""One message and one exit status for a failure, however many ranks have met it."""

import errno
import os
import signal
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from fespde.errors import FespdeError, InputError, Interrupted
from fespde.runtime.ranks import Ranks, abort, turn_to_abort

_PATIENCE_SECONDS = 10.0


@dataclass(frozen=True)
class Referee:
    """Holds a communicator of its own, which no unfinished collective operation can block."""

    comm: Any

    @staticmethod
    @contextmanager
    def of(ranks: Ranks) -> Iterator["Referee"]:
        comm = None if ranks.comm is None else ranks.comm.Dup()
        yield Referee(comm)
        if comm is not None:
            comm.Free()

    def report(self, error: BaseException) -> int:
        """Print the message and give the status. A rank that has failed alone ends the job."""
        message, status = _verdict(error)
        alone = not self._all_have_failed()
        if message and (alone or self.comm is None or self.comm.rank == 0):
            with suppress(BrokenPipeError):
                print(message, file=sys.stderr, flush=True)
        if alone:
            abort(status)
        return status

    def _all_have_failed(self) -> bool:
        if self.comm is None:
            return True
        # If several have failed, the lowest runs out of patience first and speaks for them.
        deadline = time.monotonic() + _PATIENCE_SECONDS + turn_to_abort(self.comm.rank)
        request = self.comm.Ibarrier()
        while not request.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.002)
        return True


def _verdict(error: BaseException) -> tuple[str, int]:
    match _interruption(error) or error:
        case InputError():
            return f"error: {error}", 2
        case FespdeError():
            return f"error: {error}", 1
        case Interrupted() as stop:
            return str(stop), 128 + stop.signal
        case KeyboardInterrupt():
            return "stopped by Ctrl-C.", 128 + signal.SIGINT
        case BrokenPipeError():
            return "", 128 + signal.SIGPIPE
        case MemoryError():
            return "error: out of memory. Lower the resolution, batch_size or keep_paths.", 1
    trace = "".join(traceback.format_exception(error))
    return f"{trace}error: fespde did not expect this. Please report it with the case file.", 1


def _interruption(error: BaseException | None) -> BaseException | None:
    """A signal or a closed pipe behind an error: PETSc reports both as errors of its own."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        if os.strerror(errno.EPIPE) in str(error):
            return BrokenPipeError()
        error = error.__cause__ or error.__context__
    return error
