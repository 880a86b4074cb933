"""One job to a result directory."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fespde.errors import InputError, warn
from fespde.io.stored import LOCK

_PATIENCE_SECONDS = 1.0
"""A job that has just been killed may take a moment to die."""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and hold it, with a lock that the system drops when the process dies.

    A folder that was made here and is still empty at the end is removed again.
    """
    made = not folder.exists()
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while (descriptor := _acquire(folder)) is None:
        if time.monotonic() > deadline:
            message = f"{folder} is in use by another run. Wait for it, or choose another folder."
            raise InputError(message, "out")
        time.sleep(0.05)
    try:
        yield
    finally:
        with suppress(OSError):
            (folder / LOCK).unlink()
            if made:
                folder.rmdir()
        os.close(descriptor)


def _acquire(folder: Path) -> int | None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        message = f"cannot write to the folder {folder}: {error.strerror}. Choose another."
        raise InputError(message, "out") from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The last holder may have removed the file between our opening and locking it.
        if os.path.samestat(os.fstat(descriptor), (folder / LOCK).stat()):
            return descriptor
    except (BlockingIOError, FileNotFoundError):
        pass
    except OSError:
        warn(f"the file system of {folder} has no locks. Do not start a second run in it.")
        return descriptor
    os.close(descriptor)
    return None
