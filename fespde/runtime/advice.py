"""Warnings that point at the user's own line of code, and appear once under mpirun."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

from fespde.errors import FespdeWarning
from fespde.runtime.parallel import is_first_process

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
