"""What a run tells its user on the way: warnings, and notices of a long wait.

Under mpirun only the first rank speaks. Nothing here is collective.
"""

import contextlib
import math
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from threading import Timer

from fespde.errors import FespdeWarning
from fespde.runtime.ranks import is_first_process

_subject = ContextVar("subject", default="")


@contextlib.contextmanager
def warnings_about(subject: str) -> Iterator[None]:
    """In this block, each warning begins by saying which of several runs it is about."""
    token = _subject.set(f"at {subject}, ")
    try:
        yield
    finally:
        _subject.reset(token)


def warn(message: str) -> None:
    """Warn at the user's line of code, and under mpirun on the first rank alone."""
    if is_first_process():
        ours: tuple[str, ...] = (
            str(Path(__file__).parents[1]),
            contextlib.__file__.removesuffix(".py"),
        )
        ours += ("<string>",) * (sys.argv[:1] != ["-c"])  # where a dataclass has its __init__
        warnings.warn(_subject.get() + message, FespdeWarning, skip_file_prefixes=ours)


_LONG_SECONDS = 2.0
_PAUSE_SECONDS = 5.0
"""Work that follows other work within so many seconds is part of the same wait."""

_progress: ContextVar[bool | None] = ContextVar("progress", default=None)


@dataclass
class _Wait:
    seconds: float = 0.0
    ended: float = -math.inf
    told: bool = False


_waits: dict[str, _Wait] = {}


def in_notebook() -> bool:
    """Whether this is a Jupyter kernel, and not a program that one started."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def notices(progress: bool | None) -> Iterator[None]:
    """Whether this block gives notices; with None, in a terminal and in a notebook."""
    token = _progress.set(progress)
    try:
        yield
    finally:
        _progress.reset(token)


@contextmanager
def announced(work: str) -> Iterator[None]:
    """Name the `work` on stderr as soon as its blocks add up to a long wait, once in a process."""
    wait, started = _waits.setdefault(work, _Wait()), time.monotonic()
    if started - wait.ended > _PAUSE_SECONDS:
        wait.seconds = 0.0
    timer = Timer(_LONG_SECONDS - wait.seconds, _tell, (work, wait))
    if not wait.told and _is_wanted():
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
        if timer.is_alive():
            timer.join()
        wait.ended = time.monotonic()
        wait.seconds += wait.ended - started


def _is_wanted() -> bool:
    chosen = _progress.get()
    watched = sys.stderr is not None and (sys.stderr.isatty() or in_notebook())
    return (watched if chosen is None else chosen) and is_first_process()


def _tell(work: str, wait: _Wait) -> None:
    from tqdm import tqdm

    wait.told = True
    # This clears a progress bar first, and draws it again below.
    tqdm.write(f"{work}. The result is cached, so later runs start sooner.", sys.stderr)
