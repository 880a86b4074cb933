"""Locks that the system drops when their holder dies, on file systems that may have none."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import Enum, auto
from pathlib import Path

from fespde.runtime.clock import SYSTEM_CLOCK, Clock


class Lock(Enum):
    """The outcome of an attempt to lock a file."""

    HELD = auto()
    BUSY = auto()
    """Another process held it for as long as this one would wait."""
    UNSUPPORTED = auto()
    """NFS, Lustre and others may refuse `flock`, each with an error number of its own."""


@contextmanager
def file_lock(file: Path, patience: float, clock: Clock = SYSTEM_CLOCK) -> Iterator[Lock]:
    """Make `file` with its folder, try for `patience` seconds to lock it, and remove it after."""
    deadline = clock.now() + patience
    while True:
        file.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
        lock = _attempt(descriptor, file)
        if lock is not Lock.BUSY or clock.now() > deadline:
            break
        os.close(descriptor)
        clock.sleep(0.02)
    try:
        yield lock
    finally:
        if lock is not Lock.BUSY:
            with suppress(OSError):
                file.unlink()
        os.close(descriptor)


def _attempt(descriptor: int, file: Path) -> Lock:
    """Try once to lock the open file, without waiting."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The last holder may have removed the file between our opening and locking it.
        return Lock.HELD if os.path.samestat(os.fstat(descriptor), file.stat()) else Lock.BUSY
    except (BlockingIOError, FileNotFoundError):
        return Lock.BUSY
    except OSError:
        return Lock.UNSUPPORTED
