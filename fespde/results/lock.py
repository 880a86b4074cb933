"""One job to a result directory."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fespde.errors import InputError
from fespde.results.stored import LOCK
from fespde.runtime.locks import Lock, file_lock
from fespde.runtime.messages import warn

_PATIENCE_SECONDS = 1.0
"""A job that has just been killed may take a moment to die."""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and hold it. One that was made here and stays empty is removed again."""
    with ExitStack() as stack:
        try:
            if not folder.exists():
                stack.callback(_remove_if_empty, folder)
            lock = stack.enter_context(file_lock(folder / LOCK, _PATIENCE_SECONDS))
        except OSError as error:
            message = f"cannot write to the folder {folder}: {error.strerror}. Choose another."
            raise InputError(message, "out") from None
        if lock is Lock.BUSY:
            message = f"{folder} is in use by another run. Wait for it, or choose another folder."
            raise InputError(message, "out")
        if lock is Lock.UNSUPPORTED:
            warn(f"the file system of {folder} has no locks. Do not start a second run in it.")
        yield


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
