"""Refuse a run that cannot fit, before it starts."""

import socket
from collections.abc import Mapping

from fespde.errors import InputError
from fespde.runtime.limits import usable_bytes
from fespde.runtime.ranks import Ranks


def require_memory(needs: Mapping[str, float], ranks: Ranks) -> None:
    """Collective. `needs` holds one rank's bytes, keyed by what the user can lower to save them."""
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
