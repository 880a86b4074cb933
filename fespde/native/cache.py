"""Where compiled kernels and other costly, reproducible things are kept."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from platformdirs import user_cache_path

from fespde.errors import InputError


def cache_directory(kind: str) -> Path:
    """The folder for one kind of thing, under FESPDE_CACHE or the user's cache folder."""
    directory = Path(os.environ.get("FESPDE_CACHE") or user_cache_path("fespde")) / kind
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the cache folder {directory} ({error.strerror}). "
            "Set FESPDE_CACHE to a folder that you can write to."
        ) from None
    return directory


@contextmanager
def published(target: Path) -> Iterator[Path]:
    """A private file that becomes `target` in one rename if the block succeeds.

    Ranks may race and writers may be killed: no lock is left, and no half-written file is seen.
    """
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".partial-") as folder:
        draft = Path(folder) / target.name
        yield draft
        draft.replace(target)
