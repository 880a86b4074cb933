"""Computing an experiment's paths, shared out over the ranks, with checkpoints and progress."""

import math
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from itertools import chain
from typing import Any, Protocol

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from fespde.errors import InputError, SolverError, StorageError
from fespde.run.gathering import Conversion, of_all_teams
from fespde.run.march import Experiment, March, Snapshot
from fespde.run.tally import Tally, batches, missing, share
from fespde.runtime.mapped import hand_over
from fespde.runtime.messages import notices
from fespde.runtime.ranks import Ranks, abort, turn_to_abort
from fespde.runtime.signals import Signals, held_signals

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


_BEAT_SECONDS = 0.1
_PATIENCE_SECONDS = 20.0


@dataclass(frozen=True)
class Job:
    """All ranks of a job, and the team that this rank is in."""

    ranks: Ranks
    team: Ranks
    progress: bool | None
    """Whether to show a progress bar; None shows one in a terminal."""


@contextmanager
def start_job(team_size: Callable[[int], int], comm: Any, progress: bool | None) -> Iterator[Job]:
    """Form the teams, and keep each rank's BLAS to one thread while they work."""
    ranks = Ranks.of(comm)
    with notices(progress), ExitStack() as stack:
        if ranks.size > 1:
            stack.enter_context(threadpool_limits(1))
        team = stack.enter_context(ranks.teams(team_size(ranks.size)))
        yield Job(ranks, team, progress)


class Checkpoints(Protocol):
    """Where one experiment's unfinished work is kept."""

    def restore(self, own: Callable[[Tally], Tally]) -> tuple[Tally, list[Snapshot]]:
        """Collective. What earlier runs finished, each part taken through `own`, and began."""

    def due(self) -> bool:
        """Whether it is time to save. Asked of each team's first rank, several times a second."""

    def save(self, finished: Tally, begun: Sequence[Snapshot], started: float) -> None:
        """On a team's first rank: keep its work since `restore`, in place of its last save.

        The team has `started` to gather it at that time of `time.monotonic`.
        """


@contextmanager
def stopping_together(ranks: Ranks, saving: bool) -> Iterator[Signals]:
    """Collective. A signal in this block waits for `sample`, which stops all ranks in order."""
    advice = "The work so far is saved: the same command carries on." if saving else ""
    held = held_signals(advice) if saving or ranks.size > 1 else nullcontext(Signals())
    with ranks.together(), held as signals:
        yield signals


def sample(
    experiment: Experiment,
    paths: range,
    job: Job,
    checkpoints: Checkpoints | None = None,
    label: str = "paths",
    leave_bar: bool = True,
    deadline: float = math.inf,
) -> Tally:
    """Collective. The tally of `paths`, on every rank. A failure anywhere is raised everywhere.

    Of a split mesh's nodes, a rank has its share. Past `deadline`,
    a time of `time.monotonic`, the tally has only the paths finished by then.
    """
    ranks, team = job.ranks, job.team
    shares = Conversion.to_shares(experiment)
    total, begun = checkpoints.restore(shares.tally) if checkpoints else (Tally(), [])
    fresh = missing(paths, [*total.spans, *(snapshot.paths for snapshot in begun)])
    number, teams = ranks.rank // team.size, ranks.size // team.size
    own = batches(share(fresh, number, teams), experiment.batch_size)
    with (
        stopping_together(ranks, checkpoints is not None) as signals,
        _progress_bar(job, len(paths), total.count, label, leave_bar) as bar,
    ):
        heartbeat = Heartbeat(
            ranks, signals, lambda work: bar.update(total.count + int(work) - bar.n)
        )
        worker = _Worker(experiment, job, checkpoints, heartbeat, deadline, Tally())
        failure, patience = None, math.inf
        try:
            worker.run([_own(shares.snapshot(each)) for each in begun[number::teams]], own)
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            failure = error
            if team.size > 1 and not isinstance(error, InputError | SolverError | StorageError):
                patience = _PATIENCE_SECONDS
        heartbeat.finish(worker.work(), failure, patience)
    for each in of_all_teams(worker.finished, experiment.split, ranks, team):
        total.absorb(each)
    return total


def _own(snapshot: Snapshot) -> Snapshot:
    """With arrays that a batch may write to."""
    tally, states = snapshot.tally, chain(snapshot.dofs, *snapshot.histories.values())
    for each in (tally.rows, tally.scratch, *map(vars, tally.moments.values()), *states):
        hand_over(each)
    return snapshot


@dataclass
class _Worker:
    """One rank's part in its team's work."""

    experiment: Experiment
    job: Job
    checkpoints: Checkpoints | None
    heartbeat: Heartbeat
    deadline: float
    finished: Tally
    """By this team, in this call."""
    next_beat: float = 0.0

    def run(self, begun: list[Snapshot], fresh: Iterator[range]) -> None:
        starts: Iterator[Snapshot | range] = chain(begun, fresh)
        for taken, start in enumerate(starts, 1):
            march = March(self.experiment, start)
            for _ in march:
                stop, save = self._orders(march)
                if save:
                    self._save([march.snapshot(), *begun[taken:]])
                if stop:
                    return
            self.finished.absorb(march.tally)
        if self.finished.spans:
            self._save([])

    def work(self, march: March | None = None) -> float:
        """The paths that this rank answers for, counting a batch under way by its share."""
        under_way = len(march.paths) * march.step / self.experiment.grid.steps if march else 0
        return self.finished.count + under_way if self.job.team.rank == 0 else 0

    def _orders(self, march: March) -> tuple[bool, bool]:
        """Whether to stop and whether to save, as the team's first rank decides."""
        orders = (False, False)
        if time.monotonic() >= self.next_beat:
            self.next_beat = time.monotonic() + _BEAT_SECONDS
            stop = self.heartbeat.beat(self.work(march)) or time.monotonic() > self.deadline
            if self.job.team.rank == 0:
                orders = (stop, self.checkpoints is not None and (stop or self.checkpoints.due()))
        return self.job.team.broadcast(orders)

    def _save(self, begun: list[Snapshot]) -> None:
        if (checkpoints := self.checkpoints) is not None:
            started, team = time.monotonic(), self.job.team
            whole = Conversion.to_whole(self.experiment, team, everywhere=False)
            work = whole.tally(self.finished), [*map(whole.snapshot, begun)]
            team.on_first(lambda: checkpoints.save(*work, started))


def _progress_bar(job: Job, total: int, initial: int, label: str, leave: bool) -> tqdm:
    wanted = sys.stderr.isatty() if job.progress is None else job.progress
    return tqdm(
        total=total,
        initial=initial,
        desc=label,
        leave=leave,
        unit="path",
        smoothing=0,
        delay=1.0 if job.progress is None else 0.0,
        mininterval=0.5,
        disable=not wanted or job.ranks.rank > 0,
    )
