"""Files that are whole or absent, whenever the process dies or the disk fills."""

import io
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from fespde.driver.signals import held_signals
from fespde.errors import StorageError

type Tree = Mapping[str, Any]
"""Arrays, numbers, strings and further trees, by name."""

PARTIAL = ".partial"
_CHUNK_ENTRIES = 2**19


class _PatientFile(io.FileIO):
    """Keeps a write error for later, because HDF5 cannot close a file after meeting one."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0


@contextmanager
def _replacing(path: Path) -> Iterator[_PatientFile]:
    partial = path.with_name(path.name + PARTIAL)
    try:
        with _PatientFile(partial, "w+") as file:
            try:
                yield file
            finally:
                if file.error is not None:
                    raise file.error
            os.fsync(file.fileno())
        rename(partial, path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def is_read_only(folder: Path) -> bool:
    return folder.is_dir() and not os.access(folder, os.W_OK)


def cannot_write(path: Path, error: OSError) -> StorageError:
    return StorageError(
        f"cannot write {path}: {error.strerror or error}. Nothing stored earlier is lost: "
        "make room or mend that, and the same command carries on."
    )


def rename(source: Path, target: Path) -> None:
    """Atomically, and on the disk before anything that follows."""
    source.replace(target)
    folder = os.open(target.parent, os.O_RDONLY)
    with suppress(OSError):  # some network file systems cannot sync a folder
        os.fsync(folder)
    os.close(folder)


def write_text(path: Path, text: str) -> None:
    with _replacing(path) as file:
        file.write(text.encode())


def write_tree(path: Path, tree: Tree) -> None:
    """As HDF5. An array that is in the tree twice is stored once."""
    import h5py

    # From HDF5 1.10 on the file's own structure has checksums too.
    with (
        held_signals(),
        _replacing(path) as file,
        h5py.File(file, "w", track_order=True, libver=("v110", "v110")) as root,
    ):
        _write_group(root, tree, {})


def _write_group(group: Any, tree: Tree, written: dict[int, Any]) -> None:
    for name, item in tree.items():
        link = _link_name(name)
        if isinstance(item, Mapping):
            _write_group(group.create_group(link, track_order=True), item, written)
        elif isinstance(item, np.ndarray) and id(item) in written:
            group[link] = written[id(item)]
        else:
            written[id(item)] = group.create_dataset(link, data=item, **_checksum(item))


def _checksum(item: Any) -> dict[str, Any]:
    """HDF5 checks only chunks. These are the array's last axes, cut to a few megabytes."""
    if not isinstance(item, np.ndarray) or not item.ndim or not item.size:
        return {}
    chunk, room = [], _CHUNK_ENTRIES
    for length in reversed(item.shape):
        pieces = -(-length // max(room, 1))
        chunk.append(-(-length // pieces))
        room //= chunk[-1]
    return {"chunks": tuple(reversed(chunk)), "fletcher32": True}


def _link_name(name: str) -> str:
    """Any name of the user's as one that HDF5 takes. A lone % is the empty name."""
    for character in "%/\0":
        name = name.replace(character, f"%{ord(character):02X}")
    return {"": "%", ".": "%2E"}.get(name, name)


def read_tree(path: Path, inside: str = "/", without: str | None = None) -> Any:
    """What `write_tree` wrote, or the part `inside`; None if there is no such part."""
    import h5py

    def read(item: Any) -> Any:
        if isinstance(item, h5py.Group):
            links = (link for link in item if f"{item.name.rstrip('/')}/{link}" != without)
            return {"" if link == "%" else unquote(link): read(item[link]) for link in links}
        if h5py.check_string_dtype(item.dtype):
            return item.asstr()[()]
        return item[()] if item.shape else item[()].item()

    with h5py.File(path, "r", locking=False) as root:
        return read(root[inside]) if inside in root else None
