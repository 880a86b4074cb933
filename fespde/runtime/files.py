"""Files that a user asks for by name: pictures, tables and exports."""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fespde.errors import InputError
from fespde.runtime.foreign import Communicator
from fespde.runtime.ranks import is_first_process

type FileName = str | os.PathLike[str]


def checked_file(file: object, suffixes: Collection[str]) -> Path:
    """Return `file` as a path, or raise InputError unless it ends in one of `suffixes`."""
    if isinstance(file, str | os.PathLike) and Path(file).suffix.lower() in suffixes:
        return Path(file).expanduser()
    shown = os.fspath(file) if isinstance(file, os.PathLike) else file
    message = f"file = {shown!r} is not of a kind that can be written here."
    raise InputError(f"{message} Give a name that ends in {', '.join(suffixes)}.", "file")


def is_writer(comm: Communicator = None) -> bool:
    """Whether this is the first rank of `comm`, by default of the job. It asks no other rank."""
    return is_first_process() if comm is None else bool(comm.rank == 0)


@contextmanager
def replacing(file: Path) -> Iterator[Path]:
    """Yield a draft to write, which takes the place of `file` once it is whole.

    This is rank-local.
    """
    draft = file.with_name(f".draft-{os.getpid()}{file.suffix}")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(file)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        message = f"file = {str(file)!r} cannot be written: {cause}. Choose another place."
        raise InputError(message, "file") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(file: Path, text: str) -> None:
    """Write all of `text` as UTF-8, or leave the file as it was. Rank-local."""
    with replacing(file) as draft:
        draft.write_text(text, encoding="utf-8")
