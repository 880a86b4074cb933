"""Refuse a run that cannot fit, before it starts."""

import socket
from collections.abc import Mapping
from pathlib import Path

import psutil

from fespde.errors import InputError
from fespde.parallel import Ranks

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(needs: Mapping[str, float], ranks: Ranks) -> None:
    """Collective. `needs` holds one rank's bytes, keyed by what the user can lower to save them."""
    hosts = ranks.collect(socket.gethostname())
    neighbours = hosts.count(hosts[ranks.rank])
    needed, present = neighbours * sum(needs.values()), _machine_bytes()
    with ranks.together():
        if needed > present:
            sharing = f" for {neighbours} ranks" if neighbours > 1 else ""
            raise InputError(
                f"this run needs about {needed / 1e9:,.1f} GB of memory{sharing}, and the machine "
                f"has {present / 1e9:,.1f} GB. Lower {max(needs, key=needs.__getitem__)}."
            )


def _machine_bytes() -> int:
    texts = [path.read_text().strip() for path in map(Path, _CONTAINER_LIMITS) if path.exists()]
    return min([psutil.virtual_memory().total, *(int(text) for text in texts if text.isdigit())])
