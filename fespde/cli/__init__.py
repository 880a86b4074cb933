"""The `fespde` command, which ends with one message and one exit status on any number of ranks.

`parser.py` has the grammar and `commands.py` the subcommands. A case file goes through
`toml_text.py` and `document.py`, which checks it against `schema.py`, to `case.py`, which makes the
Python objects.
"""

import errno
import io
import os
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stdout, suppress
from functools import partial

from fespde.cli.parser import parse
from fespde.errors import FespdeError, FespdeWarning, InputError, Interrupted
from fespde.runtime.foreign import Communicator
from fespde.runtime.ranks import Ranks, abort, is_first_process, turn_to_abort
from fespde.runtime.startup import raising_signals


def main(arguments: Sequence[str] | None = None, *, patience: float = 10.0) -> int:
    """Run one command. The call is collective.

    Args:
        arguments: The words of the command line, by default those of this process.
        patience: The seconds for which a rank that has failed waits for the others to fail too,
            before it aborts the job.

    Returns:
        The exit status, which is 0 when done, 2 for bad input, and 1 if the computation failed.
    """
    ranks = Ranks.of()
    with ExitStack() as stack:
        # An unfinished collective operation on the job's communicator cannot block this one.
        comm = None if ranks.comm is None else ranks.comm.Dup()
        stack.enter_context(warnings.catch_warnings(action="always", category=FespdeWarning))
        warnings.showwarning = partial(_show_warning, set())
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="replace")  # A legacy locale may lack τ and ±.
        if ranks.rank > 0:
            stack.enter_context(redirect_stdout(io.StringIO()))
        stack.callback(_drop_unread_output)
        status = 0
        try:
            with raising_signals():
                options = parse(sys.argv[1:] if arguments is None else arguments)
                options.command(options, ranks)
        except (Exception, KeyboardInterrupt) as error:
            status = _report(error, comm, patience)
    if comm is not None:
        comm.Free()
    return status


def _report(error: BaseException, comm: Communicator | None, patience: float) -> int:
    """Print a failure once, and return the exit status. A rank that fails alone aborts the job."""
    message, status = _message_and_status(error)
    alone = comm is not None and not _all_have_failed(comm, patience)
    if message and (alone or comm is None or comm.rank == 0):
        with suppress(BrokenPipeError):
            print(message, file=sys.stderr, flush=True)
    if alone:
        abort(status)
    return status


def _all_have_failed(comm: Communicator, patience: float) -> bool:
    """Whether every rank gets here in time."""
    # If several have failed, the lowest runs out of patience first and speaks for them.
    deadline = time.monotonic() + patience + turn_to_abort(comm.rank)
    request = comm.Ibarrier()
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def _drop_unread_output() -> None:
    """Flush the output. If a pipe's reader has gone, discard it, or Python complains on exit."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except BrokenPipeError:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())


def _show_warning(seen: set[str], message: object, *_: object, **__: object) -> None:
    """Print a warning on one line, once, and on the first rank only."""
    text = " ".join(str(message).split())
    if is_first_process() and text not in seen:
        seen.add(text)
        print("warning:", text, file=sys.stderr, flush=True)


def _message_and_status(error: BaseException) -> tuple[str, int]:
    """What to print for an error, and the exit status that goes with it."""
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
    """The signal or the closed pipe that caused an error, if any.

    PETSc reports both as errors of its own, and shows a closed pipe only in the text.
    """
    while error is not None and not isinstance(error, KeyboardInterrupt):
        if os.strerror(errno.EPIPE) in str(error):
            return BrokenPipeError()
        error = error.__cause__ or error.__context__
    return error
