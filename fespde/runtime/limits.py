"""How much memory this process may use, and giving back what it no longer needs."""

import ctypes
import socket
from collections.abc import Iterator, Mapping
from pathlib import Path

import psutil

from fespde.errors import InputError
from fespde.runtime.ranks import Ranks

_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}
"""By the controller's name in /proc/self/cgroup: none in version 2, and its own in version 1."""


def usable_bytes() -> int:
    """The machine's memory, or less if a container or a batch scheduler says so."""
    return min([psutil.virtual_memory().total, *control_group_limits(Path("/"))])


def return_free_memory() -> None:
    """glibc keeps what was freed in small pieces, and does not use it for large arrays."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))


def control_group_limits(root: Path) -> Iterator[int]:
    """What a container or a batch scheduler allows this process's group and the groups above."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controller, name = line.split(":", 2)
        if controller in _LIMIT_FILES:
            group = Path(name.lstrip("/"))
            for each in (group, *group.parents):
                text = _text(root / "sys/fs/cgroup" / controller / each / _LIMIT_FILES[controller])
                if text.isdigit():
                    yield int(text)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def require_memory(needs: Mapping[str, float], ranks: Ranks) -> None:
    """Collective. Refuse a run that cannot fit in memory, before it starts.

    `needs` holds one rank's bytes, keyed by what the user can lower to save them.
    """
    hosts = ranks.collect(socket.gethostname())
    neighbours = hosts.count(hosts[ranks.rank])
    needed, present = neighbours * sum(needs.values()), usable_bytes()
    with ranks.together():
        if needed > present:
            sharing = f" for {neighbours} ranks" if neighbours > 1 else ""
            raise InputError(
                f"this run needs about {needed / 1e9:,.1f} GB of memory{sharing}, and may use "
                f"{present / 1e9:,.1f} GB. Lower {max(needs, key=needs.__getitem__)}."
            )
