"""Files that are whole or absent, whenever the process dies or the disk fills.

Each is written under another name, synced, and then renamed. Functions are rank-local unless they
say otherwise.
"""

import io
import os
from collections.abc import Buffer, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from fespde.errors import StorageError
from fespde.runtime.foreign import Hdf5Dataset, Hdf5Group, StoredItem
from fespde.runtime.mapped import from_first, is_large, release, slab_shape, slabs
from fespde.runtime.ranks import Ranks
from fespde.runtime.signals import held_signals

type Tree = Mapping[str, StoredItem]
"""A tree holds arrays, numbers, strings and further trees, by name."""

PARTIAL = ".partial"


class _PatientFile(io.FileIO):
    """A file that keeps a write error for later, because HDF5 cannot close a file after one."""

    error: OSError | None = None

    def write(self, data: Buffer) -> int:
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
    """Open a draft that takes the place of `path` once it is whole and on the disk."""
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
    """Return the error for a failed write, with the advice that nothing is lost."""
    return StorageError(
        f"cannot write {path}: {error.strerror or error}. Nothing stored earlier is lost: "
        "make room or mend that, and the same command carries on."
    )


def rename(source: Path, target: Path) -> None:
    """Rename a file atomically, and put that on the disk before anything that follows."""
    source.replace(target)
    folder = os.open(target.parent, os.O_RDONLY)
    with suppress(OSError):  # Some network file systems cannot sync a folder.
        os.fsync(folder)
    os.close(folder)


def write_text(path: Path, text: str) -> None:
    with _replacing(path) as file:
        file.write(text.encode())


def write_tree(path: Path, tree: Tree) -> None:
    """Write a tree as HDF5. An array that is in the tree twice is stored once."""
    import h5py

    # From HDF5 1.10 on the file's own structure has checksums too.
    with (
        held_signals(),
        _replacing(path) as file,
        h5py.File(file, "w", track_order=True, libver=("v110", "v110")) as root,
    ):
        _write_group(root, tree, {})


def _write_group(group: Hdf5Group, tree: Tree, written: dict[int, Hdf5Dataset]) -> None:
    """Write a tree into a group. `written` has the datasets so far, by their arrays' identity."""
    for name, item in tree.items():
        link = _link_name(name)
        if isinstance(item, Mapping):
            _write_group(group.create_group(link, track_order=True), item, written)
        elif isinstance(item, np.ndarray) and id(item) in written:
            group[link] = written[id(item)]
        elif isinstance(item, np.ndarray) and item.ndim and item.size:
            # HDF5 keeps checksums only for data that is stored in chunks.
            checked = {"chunks": slab_shape(item.shape), "fletcher32": True}
            written[id(item)] = data = group.create_dataset(link, item.shape, item.dtype, **checked)
            for slab in slabs(item.shape):
                data[slab] = item[slab]
                release(item)
        else:
            written[id(item)] = group.create_dataset(link, data=item)


def _link_name(name: str) -> str:
    """Escape a name of the user's so that HDF5 takes it. A lone % stands for the empty name."""
    for character in "%/\0":
        name = name.replace(character, f"%{ord(character):02X}")
    return {"": "%", ".": "%2E"}.get(name, name)


def read_tree(
    path: Path, inside: str = "/", without: str | None = None, ranks: Ranks | None = None
) -> StoredItem:
    """Read what `write_tree` wrote, or the part `inside`. Return None if there is no such part.

    The group named `without` is left out. With `ranks`, this is collective: the first of them reads
    for all, and the ranks map large arrays from a shared file.
    """
    import h5py

    def read(item: Hdf5Group | Hdf5Dataset) -> StoredItem:
        if isinstance(item, h5py.Group):
            links = (link for link in item if f"{item.name.rstrip('/')}/{link}" != without)
            return {"" if link == "%" else unquote(link): read(item[link]) for link in links}
        if h5py.check_string_dtype(item.dtype):
            return item.asstr()[()]
        if job.size > 1 and is_large(item.nbytes) and item.shape:
            return _Unread(item.name, item.shape, item.dtype)
        return item[()] if item.shape else item[()].item()

    def opened() -> StoredItem:
        roots.append(stack.enter_context(h5py.File(path, "r", locking=False)))
        return read(roots[0][inside]) if inside in roots[0] else None

    def completed(item: StoredItem) -> StoredItem:
        if isinstance(item, _Unread):
            source = roots[0][item.name] if roots else None
            return from_first(job, item.shape, item.dtype, source)
        return {k: completed(e) for k, e in item.items()} if isinstance(item, dict) else item

    job, roots = ranks or Ranks(), list[Hdf5Group]()
    with ExitStack() as stack:
        return completed(job.on_first(opened))


@dataclass(frozen=True)
class _Unread:
    """Stands for a large array while the small ones are broadcast."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
