"""How ranks that work apart learn of each other's progress and failure."""

import time
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from fespde.run.signals import Signals
from fespde.runtime.ranks import Ranks, abort, turn_to_abort

_WORK, _FAILED, _FINISHED = range(3)


class Heartbeat:
    """A chain of non-blocking sums, so that no rank ever waits for a slower one's step.

    All ranks see the same sums in the same order, and so agree on which is the last.
    """

    def __init__(self, ranks: Ranks, signals: Signals, report: Callable[[float], None]) -> None:
        self._ranks, self._signals, self._report = ranks, signals, report
        self._own, self._sent, self._sums = np.zeros((3, 3))
        self._request: Any = None

    def beat(self, work: float) -> bool:
        """Pass on this rank's work so far, without blocking. True once all must stop."""
        self._own[_WORK] = work
        signalled = self._signals.received is not None
        self._own[_FAILED] += signalled
        if self._ranks.comm is None:
            self._sums[:] = self._own
            self._report(work)
        elif not self._ended():
            if self._request is None:
                self._sent[:] = self._own
                self._request = self._ranks.comm.Iallreduce(self._sent, self._sums)
            if self._request.Test():
                self._request = None
                self._report(self._sums[_WORK])
        return signalled or (self._request is None and bool(self._sums[_FAILED]))

    def finish(self, work: float, failure: BaseException | None, patience: float) -> None:
        """Wait until all ranks have finished or one has failed, and raise that failure on all.

        A rank that has failed aborts the job if the others do not answer within `patience`
        seconds: they may be waiting for it inside a collective operation.
        """
        self._own[_FAILED], self._own[_FINISHED] = failure is not None, 1
        deadline = time.monotonic() + patience + turn_to_abort(self._ranks.rank)
        self.beat(work)
        while not self._ended():
            if failure is not None and time.monotonic() > deadline:
                traceback.print_exception(failure)
                abort(1)
            time.sleep(0.0005)
            self.beat(work)
        self._ranks.raise_any(failure)

    def _ended(self) -> bool:
        over = self._sums[_FAILED] > 0 or self._sums[_FINISHED] == self._ranks.size
        return self._request is None and bool(over)
