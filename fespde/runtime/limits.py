"""How much memory this process may use, and giving back what it no longer needs."""

import ctypes
import socket
from collections.abc import Iterator, Mapping
from pathlib import Path

import psutil

from fespde.errors import InputError
from fespde.runtime.ranks import Ranks

_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}
"""The file with a control group's memory limit, by its controller in /proc/self/cgroup.

The controller's name is empty in version 2 of control groups, and "memory" in version 1.
"""


def usable_bytes() -> int:
    """The machine's memory, or less if a container or a batch scheduler says so."""
    return min([psutil.virtual_memory().total, *control_group_limits(Path("/"))])


def return_free_memory() -> None:
    """Give freed memory back to the system.

    Otherwise glibc keeps what was freed in small pieces, and does not use it for large arrays.
    """
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))


def control_group_limits(root: Path) -> Iterator[int]:
    """Yield the memory limits, in bytes, of this process's control group and of those above it."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controller, name = line.split(":", 2)
        if controller in _LIMIT_FILES:
            group = Path(name.lstrip("/"))
            for ancestor in (group, *group.parents):
                text = _text(
                    root / "sys/fs/cgroup" / controller / ancestor / _LIMIT_FILES[controller]
                )
                if text.isdigit():
                    yield int(text)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def require_memory(needs: Mapping[str, float], ranks: Ranks, present: float) -> None:
    """Collective. Refuse a run that cannot fit in memory, before it starts.

    `needs` holds one rank's bytes, keyed by what the user can lower to save them. The ranks on
    one host may use `present` bytes together.
    """
    hosts = ranks.collect(socket.gethostname())
    neighbours = hosts.count(hosts[ranks.rank])
    needed = neighbours * sum(needs.values())
    with ranks.together():
        if needed > present:
            sharing = f" for {neighbours} ranks" if neighbours > 1 else ""
            raise InputError(
                f"this run needs about {needed / 1e9:,.1f} GB of memory{sharing}, and may use "
                f"{present / 1e9:,.1f} GB. Lower {max(needs, key=needs.__getitem__)}."
            )
