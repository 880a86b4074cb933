"""The processes that work on a run, and the clock and the limits that they work by."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from threadpoolctl import threadpool_limits

from fespde.errors import InputError
from fespde.runtime.clock import SYSTEM_CLOCK, Clock
from fespde.runtime.foreign import Communicator
from fespde.runtime.limits import usable_bytes
from fespde.runtime.messages import notices
from fespde.runtime.ranks import Ranks

# Only FESPDE_CHECKPOINT_SECONDS is public. Tests set the others for the commands that they start.
_VARIABLES = {
    "heartbeat_seconds": "FESPDE_HEARTBEAT_SECONDS",
    "checkpoint_seconds": "FESPDE_CHECKPOINT_SECONDS",
    "patience_seconds": "FESPDE_PATIENCE_SECONDS",
}


@dataclass(frozen=True)
class Limits:
    """How often a job looks up from its work, how long it waits, and how much memory it may use.

    None of these changes a path.
    """

    memory_bytes: int
    """What all ranks on one host may use together."""
    clock: Clock = SYSTEM_CLOCK
    heartbeat_seconds: float = 0.1
    """How often a rank reports its progress, and looks whether to stop or to save."""
    checkpoint_seconds: float | None = None
    """How often the work is saved. With None, the time that a save takes decides."""
    patience_seconds: float = 20.0
    """How long a rank that has failed waits for the rest of its team, before it aborts the job."""

    @staticmethod
    def from_environment() -> "Limits":
        """Return this machine's limits, with the intervals that environment variables set."""
        given = {key: _seconds(name) for key, name in _VARIABLES.items() if os.environ.get(name)}
        return Limits(usable_bytes(), SYSTEM_CLOCK, **given)

    @property
    def seconds_between_beats(self) -> float:
        """The heartbeat's interval, shortened if checkpoints are wanted more often."""
        wanted = math.inf if self.checkpoint_seconds is None else self.checkpoint_seconds
        return min(self.heartbeat_seconds, wanted)


def _seconds(variable: str) -> float:
    text = os.environ[variable]
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not seconds >= 0:
        raise InputError(f"{variable} = {text!r} is not a time. Give one, such as 60.")
    return seconds


@dataclass(frozen=True)
class Job:
    """All ranks that work on a run, and the team of those that share this rank's paths."""

    ranks: Ranks
    team: Ranks
    progress: bool | None
    """Whether to show a progress bar. None shows one in a terminal."""
    limits: Limits


@contextmanager
def start_job(
    team_size: Callable[[int], int], comm: Communicator, progress: bool | None, limits: Limits
) -> Iterator[Job]:
    """Collective. Form the teams, and keep each rank's BLAS to one thread while they work.

    `team_size` maps the number of all ranks to the number that share each path.
    """
    ranks = Ranks.of(comm)
    with notices(progress), ExitStack() as stack:
        if ranks.size > 1:
            stack.enter_context(threadpool_limits(1))
        team = stack.enter_context(ranks.teams(team_size(ranks.size)))
        yield Job(ranks, team, progress, limits)
