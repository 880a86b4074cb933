"""What a run tells its user on the way: warnings, and notices of a long wait.

Under mpirun only the first rank speaks. Nothing here is collective.
"""

import contextlib
import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from threading import Timer

from fespde.errors import FespdeWarning
from fespde.runtime.clock import SYSTEM_CLOCK, Clock
from fespde.runtime.ranks import is_first_process

_subject = ContextVar("subject", default="")


@contextmanager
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


@dataclass
class _Wait:
    """How long one kind of work has lasted, when it last ended, and whether it was announced."""

    seconds: float = 0.0
    ended: float = -math.inf
    announced: bool = False


@dataclass(frozen=True)
class LongWaits:
    """Decides when a wait is long enough to be announced, and remembers those that were.

    Attributes:
        seconds: A wait of this length is announced.
        pause_seconds: Work that follows the same kind of work this soon is part of the same wait.
    """

    seconds: float = 2.0
    pause_seconds: float = 5.0
    clock: Clock = SYSTEM_CLOCK
    _by_work: dict[str, _Wait] = field(default_factory=dict, init=False)

    @contextmanager
    def timing(self, work: str, wanted: bool) -> Iterator[None]:
        """Add this block to the wait for `work`. If a notice is `wanted`, give it when due."""
        wait, started = self._by_work.setdefault(work, _Wait()), self.clock.now()
        if started - wait.ended > self.pause_seconds:
            wait.seconds = 0.0
        timer = Timer(self.seconds - wait.seconds, _announce, (work, wait))
        if wanted and not wait.announced:
            timer.start()
        try:
            yield
        finally:
            timer.cancel()
            if timer.is_alive():
                timer.join()
            wait.ended = self.clock.now()
            wait.seconds += wait.ended - started


_WAITS_OF_THIS_PROCESS = LongWaits()
_waits = ContextVar("waits", default=_WAITS_OF_THIS_PROCESS)
_progress: ContextVar[bool | None] = ContextVar("progress", default=None)


def in_notebook() -> bool:
    """Whether this is a Jupyter kernel, and not a program that one started."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def notices(progress: bool | None, waits: LongWaits | None = None) -> Iterator[None]:
    """Set whether long waits in this block are announced.

    With `progress` None they are announced in a terminal and in a notebook. Without `waits`, those
    of the enclosing block are kept.
    """
    progress_token, waits_token = _progress.set(progress), _waits.set(waits or _waits.get())
    try:
        yield
    finally:
        _progress.reset(progress_token)
        _waits.reset(waits_token)


def announced(work: str) -> AbstractContextManager[None]:
    """Name the `work` on stderr as soon as its blocks add up to a long wait, once in a process."""
    chosen = _progress.get()
    watched = sys.stderr is not None and (sys.stderr.isatty() or in_notebook())
    wanted = watched if chosen is None else chosen
    return _waits.get().timing(work, wanted and is_first_process())


def _announce(work: str, wait: _Wait) -> None:
    from tqdm import tqdm

    wait.announced = True
    # This clears a progress bar first, and draws it again below.
    tqdm.write(f"{work}. The result is cached, so later runs start sooner.", sys.stderr)
