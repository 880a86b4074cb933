"""The start of a process: the command's signal handlers, and quick imports of large packages.

Ctrl-C and SIGTERM end the `fespde` command with one line, from its first moment. The package
imports this module before anything slow, because the command's own code runs only after that.
"""

import atexit
import gc
import os
import signal
import sys
import traceback
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from itertools import pairwise
from types import FrameType

from fespde.errors import Interrupted
from fespde.runtime.ranks import is_first_process

_MOST_FROZEN_BY_PYTHON = 1000


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the garbage collector in a block that imports large packages.

    Imports make many objects that last, which the collector would scan again and again as they age.
    """
    enabled, modules = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        # This makes them old at once. It would also thaw what the program itself has frozen.
        if len(sys.modules) > modules and gc.get_freeze_count() < _MOST_FROZEN_BY_PYTHON:
            gc.freeze()
            gc.unfreeze()
        if enabled:
            gc.enable()


# Open MPI's mpirun passes SIGUSR2 on, whereas after the other two it kills its ranks at once.
NAMES = {signal.SIGINT: "Ctrl-C", signal.SIGTERM: "SIGTERM", signal.SIGUSR2: "SIGUSR2"}


def raise_interruption(number: int, frame: FrameType | None) -> None:
    """Handle a signal by raising Interrupted, or by exiting at once if a module is loading."""
    calls = traceback.walk_stack(frame)
    if any(call.f_code.co_filename.startswith("<frozen importlib") for call, _ in calls):
        _exit_at_once(number, frame)
    raise Interrupted(_message(number), number)


@contextmanager
def raising_signals() -> Iterator[None]:
    """Raise a signal as Interrupted in this block, where the command has things to tidy."""
    _replace([_exit_at_once], raise_interruption)
    try:
        yield
    finally:
        _replace([raise_interruption], _exit_at_once)


def _exit_at_once(number: int, _frame: object) -> None:
    """Handle a signal by exiting.

    In a module that is loading, an exception may be lost or crash.
    """
    if is_first_process():
        os.write(2, f"{_message(number)}\n".encode())
    os._exit(128 + number)


def _message(number: int) -> str:
    return f"stopped by {NAMES[signal.Signals(number)]}."


def _replace(old: Collection[object], new: Callable[[int, FrameType | None], None]) -> None:
    """Install the handler `new` for each signal whose present handler is among `old`."""
    for number in NAMES:
        if signal.getsignal(number) in old:
            signal.signal(number, new)


def _is_the_command() -> bool:
    """Whether this process was started as `fespde` or as `python -m fespde`."""
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Python has yet to find the module
        return ("-m", "fespde") in pairwise(sys.orig_argv)
    return os.path.basename(program) == "fespde"


if _is_the_command():
    _replace([signal.SIG_DFL, signal.default_int_handler], _exit_at_once)
    # Python's last collection takes a quarter of a second, and the command closes its own files.
    atexit.register(gc.freeze)
