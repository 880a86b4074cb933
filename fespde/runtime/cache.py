"""The cache of compiled kernels and of other things that are costly and reproducible.

An entry appears whole and never changes. So ranks may race and writers may be killed, and a lock
only saves work: nothing goes wrong where there is none.
"""

import atexit
import errno
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

from platformdirs import user_cache_path

from fespde.errors import InputError
from fespde.runtime.clock import SYSTEM_CLOCK, Clock
from fespde.runtime.locks import file_lock
from fespde.runtime.messages import announced, warn

_NO_ROOM = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOSPC, errno.EDQUOT)


def cache_directory(kind: str) -> Path:
    """The folder for one kind of thing, under FESPDE_CACHE or the user's cache folder."""
    root = Path(os.environ.get("FESPDE_CACHE") or user_cache_path("fespde"))
    try:
        root.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the cache folder {root} ({error.strerror}). "
            "Set FESPDE_CACHE to a folder that you can write to."
        ) from None
    return root / kind


def cached(
    entry: Path,
    make: Callable[[Path], object],
    patience: float = 60.0,
    work: str = "Compiling this equation",
    clock: Clock = SYSTEM_CLOCK,
) -> Path:
    """Return the path at which `entry` can be read. If it is missing, `make` writes a draft of it.

    The entry is a file or a folder. This waits up to `patience` seconds for another process that is
    making it. What a read-only or full cache lacks is kept in a temporary folder until this process
    ends. A long wait is announced as `work`.
    """
    try:
        return _made_if_missing(entry, make, patience, work, clock)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        root = _temporary_cache(entry.parents[1], error.strerror)
        return _made_if_missing(root.joinpath(*entry.parts[-2:]), make, patience, work, clock)


def _made_if_missing(
    entry: Path, make: Callable[[Path], object], patience: float, work: str, clock: Clock
) -> Path:
    """Make the entry in a draft folder beside its place, unless another process has made it."""
    if entry.exists():
        return entry
    entry.parent.mkdir(parents=True, exist_ok=True)
    with announced(work), ExitStack() as stack:
        with suppress(PermissionError):  # the lock file may be another user's
            stack.enter_context(file_lock(entry.with_name(f".{entry.name}.lock"), patience, clock))
        if not entry.exists():
            folder = tempfile.mkdtemp(dir=entry.parent, prefix=".partial-")
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            draft = Path(folder, entry.name)
            make(draft)
            _publish(draft, entry)
    return entry


def _publish(draft: Path, entry: Path) -> None:
    """Move the draft into place, unless the entry exists by now.

    The first writer wins, because on NFS replacing a library crashes the hosts that have loaded it.
    """
    with suppress(OSError):  # it is there already, or a folder, or the file system has no links
        os.link(draft, entry)
    try:
        if not entry.exists():
            draft.rename(entry)
    except OSError:
        if not entry.exists():
            raise


@cache
def _temporary_cache(root: Path, reason: str | None) -> Path:
    """Warn once that `root` cannot be added to, and return a folder that lasts for this process."""
    warn(
        f"cannot add to the cache in {root} ({reason}), so each run makes again what it "
        "lacks. Set FESPDE_CACHE to a folder that you can write to."
    )
    temporary = tempfile.mkdtemp(prefix="fespde-")
    atexit.register(shutil.rmtree, temporary, ignore_errors=True)
    return Path(temporary)
