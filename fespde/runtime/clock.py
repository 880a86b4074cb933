"""The clock that decides when to give up waiting, to announce a wait, or to write a checkpoint."""

import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Clock:
    """A source of time. Code that depends on time takes one, so that a test need not wait.

    Attributes:
        now: Returns the seconds since some fixed moment. They never decrease.
        sleep: Returns after the given number of seconds.
    """

    now: Callable[[], float] = time.monotonic
    sleep: Callable[[float], None] = time.sleep


SYSTEM_CLOCK = Clock()
