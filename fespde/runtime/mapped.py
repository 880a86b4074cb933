"""Arrays that are whole on every rank, and take no rank's memory until it reads them.

Each is a nameless temporary file on each host, which that host's ranks map. So reading one needs
no other rank, and the file goes with the last array that uses it.
"""

import ctypes
import math
import mmap
import os
import socket
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from itertools import product
from typing import BinaryIO, Protocol

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fespde.runtime.ranks import Ranks

type Slab = tuple[slice, ...]
"""A block of consecutive entries of an array, as one slice for each axis."""

SLAB_ENTRIES = 2**19
_SMALLEST_BYTES = 2**20
_NO_RESERVE = 0x4000 if sys.platform == "linux" else 0  # or it could not exceed the memory

_libc = ctypes.CDLL(None)
_libc.mmap.restype = ctypes.c_void_p
_libc.mmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64)


class Sliceable(Protocol):
    """Something that is sliced like an array, such as a dataset in an HDF5 file."""

    def __getitem__(self, slab: Slab, /) -> ArrayLike: ...


def slab_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of an array's slabs, which take in as much of its last axes as fits a few
    megabytes.
    """
    lengths, room = [], SLAB_ENTRIES
    for length in reversed(shape):
        pieces = -(-max(length, 1) // max(room, 1))
        lengths.append(-(-max(length, 1) // pieces))
        room = room // lengths[-1] if pieces == 1 else 1
    return tuple(reversed(lengths))


def slabs(shape: tuple[int, ...]) -> Iterator[Slab]:
    """Yield the slabs that cover an array of this shape, in the order of its entries."""
    axes = zip(shape, slab_shape(shape), strict=True)
    return product(*([slice(k, min(k + n, end)) for k in range(0, end, n)] for end, n in axes))


def runs(array: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield some rows at a time, each run after the number of its first row.

    The memory that a mapped array's rows have taken is given back after each run.
    """
    count = max(1, SLAB_ENTRIES // math.prod(array.shape[1:]))
    for first in range(0, len(array), count):
        yield first, array[first : first + count]
        release(array)


def mapped(
    ranks: Ranks,
    shape: tuple[int, ...],
    dtype: DTypeLike,
    read: Callable[[Slab], np.ndarray | None],
    everywhere: bool = True,
) -> np.ndarray:
    """Build an array from the slabs that `read` returns on the first rank. This is collective.

    All ranks call `read` for every slab. Unless the array is wanted `everywhere`, the other ranks
    get zeros. Where no temporary file can be had, it is in plain memory. Otherwise it is read-only
    until `hand_over`.
    """
    size, wanted = math.prod(shape) * np.dtype(dtype).itemsize, everywhere or ranks.rank == 0
    with ExitStack() as stack:
        file, writes = _host_file(ranks, size, wanted, stack)
        pages = None if file is None else _Pages.of(file, size)
        array = np.broadcast_to(np.zeros((), dtype), shape)
        if wanted:
            array = np.empty(shape, dtype) if pages is None else np.asarray(pages).view(dtype)
        array, failure = array.reshape(shape), None
        receivers = ranks.collect(writes or (wanted and pages is None))
        for slab in slabs(shape):
            found = read(slab)
            found = ranks.scatter([found if receives else None for receives in receivers])
            if found is not None and pages is None:
                array[slab] = found
            if found is not None and file is not None and writes:
                try:
                    file.write(np.ascontiguousarray(found, dtype).data)
                    file.flush()
                except OSError as error:
                    failure = error
        ranks.raise_any(failure)
    if pages is not None:
        array.flags.writeable = False
    return array


def from_first(
    ranks: Ranks, shape: tuple[int, ...], dtype: DTypeLike, source: Sliceable | None
) -> np.ndarray:
    """Make a `mapped` copy of `source`, which only the first rank needs. This is collective."""

    def read(slab: Slab) -> np.ndarray | None:
        with ranks.together():
            return None if source is None or ranks.rank else np.asarray(source[slab])

    return mapped(ranks, shape, dtype, read)


def is_mapped(array: np.ndarray) -> bool:
    """Whether the array's entries lie in a file, and so take memory only while they are read."""
    return _pages_of(array) is not None


def is_large(size: int) -> bool:
    """Whether an array of so many bytes is worth a file."""
    return size >= _SMALLEST_BYTES


def release(array: np.ndarray) -> None:
    """Give back the memory that reading a mapped array has taken. It stays readable."""
    if (pages := _pages_of(array)) and pages.unchanged:
        _libc.madvise(*pages.extent, mmap.MADV_DONTNEED)


def hand_over(item: object) -> None:
    """Make a mapped array writable, or all those in a mapping.

    A rank's changes are private to it.
    """
    for value in item.values() if isinstance(item, Mapping) else ():
        hand_over(value)
    if isinstance(item, np.ndarray) and (pages := _pages_of(item)):
        pages.unchanged, item.flags.writeable = False, True  # `release` would undo the changes


def _pages_of(array: object) -> "_Pages | None":
    """The mapped file that an array is a view of, if any."""
    while isinstance(array, np.ndarray):
        array = array.base
    return array if isinstance(array, _Pages) else None


class _Pages:
    """A file's bytes, mapped into memory.

    Python's `mmap` is not used, since it keeps the file open and a process may open only so many.
    """

    def __init__(self, address: int, size: int) -> None:
        self.extent, self.unchanged = (ctypes.c_void_p(address), ctypes.c_size_t(size)), True
        self.__array_interface__ = {"shape": (size,), "typestr": "|u1", "data": (address, False)}
        self._unmap = partial(_libc.munmap, *self.extent)

    def __del__(self) -> None:
        self._unmap()

    @staticmethod
    def of(file: BinaryIO, size: int) -> "_Pages | None":
        """Map the file so that writes stay private to this process. Return None if that fails."""
        access, flags = mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_PRIVATE | _NO_RESERVE
        address = _libc.mmap(None, size, access, flags, file.fileno(), 0)
        return None if address == ctypes.c_void_p(-1).value else _Pages(address, size)


def _host_file(
    ranks: Ranks, size: int, wanted: bool, stack: ExitStack
) -> tuple[BinaryIO | None, bool]:
    """Open this host's temporary file, if there can be one. This is collective.

    The second value tells whether this rank is the one that writes it.
    """
    if not is_large(size):
        return None, False
    hosts = ranks.collect(socket.gethostname())
    first, name = hosts.index(hosts[ranks.rank]), None
    file: BinaryIO | None = None
    with ExitStack() as naming:
        if wanted and first == ranks.rank:
            with suppress(OSError):
                descriptor, made = tempfile.mkstemp(prefix="fespde-")
                naming.callback(os.unlink, made)
                created = stack.enter_context(os.fdopen(descriptor, "r+b"))
                created.truncate(size)
                if hasattr(os, "posix_fallocate"):  # to learn now that the disk is too full
                    os.posix_fallocate(descriptor, 0, size)
                name, file = made, created
        name = ranks.collect(name)[first]
        if wanted and name and file is None:
            with suppress(OSError):  # a rank in a container may have another temporary folder
                file = stack.enter_context(os.fdopen(os.open(name, os.O_RDONLY), "rb"))
        ranks.collect(None)  # all have opened it
    return file, file is not None and first == ranks.rank
