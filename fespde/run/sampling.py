"""Computing an experiment's paths, shared out over the ranks, with checkpoints and progress.

Each team of ranks advances its batches of paths one after another, and waits for no other team. A
heartbeat tells all teams of each other's progress, and of any failure or signal that stops them.
"""

import math
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import chain

import numpy as np
from tqdm import tqdm

from fespde.errors import InputError, SolverError, StorageError
from fespde.run.checkpoints import CheckpointFiles
from fespde.run.gathering import Conversion, of_all_teams
from fespde.run.job import Job
from fespde.run.tally import Tally, batches, missing, share
from fespde.run.time_loop import EnsembleState, Experiment, UnfinishedBatch
from fespde.runtime.foreign import MpiRequest
from fespde.runtime.mapped import hand_over
from fespde.runtime.ranks import abort, turn_to_abort
from fespde.runtime.signals import Signals, held_signals


def sample(
    experiment: Experiment,
    paths: range,
    job: Job,
    checkpoints: CheckpointFiles | None = None,
    label: str = "paths",
    leave_bar: bool = True,
    deadline: float = math.inf,
) -> Tally:
    """Collective. Return the tally of `paths` on every rank, or raise any rank's failure on all.

    Of arrays over a split mesh's nodes, each rank has its share. Once the job's clock has passed
    `deadline`, the work stops, and the tally has only the paths that were finished by then.
    """
    ranks, team = job.ranks, job.team
    shares = Conversion.to_shares(experiment)
    total, unfinished = checkpoints.restore(shares.tally) if checkpoints else (Tally(), [])
    fresh = missing(paths, [*total.spans, *(each.paths for each in unfinished)])
    number, teams = ranks.rank // team.size, ranks.size // team.size
    with (
        stopping_together(job, checkpoints is not None) as signals,
        _progress_bar(job, len(paths), total.count, label, leave_bar) as bar,
    ):
        heartbeat = Heartbeat(
            job, signals, lambda work: bar.update(total.count + int(work) - bar.n)
        )
        work = _TeamWork(experiment, job, checkpoints, heartbeat, deadline)
        failure, patience = None, math.inf
        try:
            work.waiting = [
                _writable(shares.unfinished(each)) for each in unfinished[number::teams]
            ]
            new = batches(share(fresh, number, teams), experiment.batch_size)
            for state, tally in chain(work.resumed(), map(experiment.begin, new)):
                listeners, stop = experiment.listeners(tally), partial(work.after_step, tally)
                if not state.advance(experiment.grid.end, listeners, stop):
                    break
                tally.absorb(state.take_effort())
                work.finished.absorb(tally)
            else:
                if work.finished.spans:
                    work.save([])
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            failure = error
            # The errors of these kinds are raised on all of a team, and others may not be.
            if team.size > 1 and not isinstance(error, InputError | SolverError | StorageError):
                patience = job.limits.patience_seconds
        heartbeat.finish(work.progress(), failure, patience)
    for each in of_all_teams(work.finished, experiment.split, ranks, team):
        total.absorb(each)
    return total


@contextmanager
def stopping_together(job: Job, saving: bool) -> Iterator[Signals]:
    """Collective. A signal in this block waits for `sample`, which stops all ranks in order."""
    advice = "The work so far is saved: the same command carries on." if saving else ""
    deferred = saving or job.ranks.size > 1
    block = held_signals(advice, job.limits.clock) if deferred else nullcontext(Signals())
    with job.ranks.together(), block as signals:
        yield signals


def _writable(batch: UnfinishedBatch) -> UnfinishedBatch:
    """Give a batch that was read from a checkpoint arrays that this rank may write to."""
    state, tally = batch.state, batch.tally
    moments = map(vars, tally.moments.values())
    for each in (tally.rows, state.memory, *moments, *chain(state.dofs, *state.histories.values())):
        hand_over(each)
    return batch


_WORK, _FAILED, _FINISHED = range(3)


class Heartbeat:
    """A chain of non-blocking sums over all ranks, so that none waits for a slower one's step.

    The sums count the work done, the ranks that have failed, and those that have finished. All
    ranks see the same sums in the same order, and so agree on which is the last.
    """

    def __init__(self, job: Job, signals: Signals, report: Callable[[float], None]) -> None:
        """`report` is called with the work of all ranks, whenever a new sum has arrived."""
        self.signals = signals
        self._ranks, self._clock, self._report = job.ranks, job.limits.clock, report
        self._local, self._sent, self._sums = np.zeros((3, 3))
        self._request: MpiRequest = None

    def beat(self, work: float) -> bool:
        """Pass on this rank's work so far, without blocking. Return whether all must stop."""
        self._local[_WORK] = work
        signalled = self.signals.received is not None
        self._local[_FAILED] += signalled
        if self._ranks.comm is None:
            self._sums[:] = self._local
            self._report(work)
        elif not self._ended():
            if self._request is None:
                self._sent[:] = self._local
                self._request = self._ranks.comm.Iallreduce(self._sent, self._sums)
            if self._request.Test():
                self._request = None
                self._report(self._sums[_WORK])
        return signalled or (self._request is None and bool(self._sums[_FAILED]))

    def finish(self, work: float, failure: BaseException | None, patience: float) -> None:
        """Collective. Wait until all ranks have finished or one has failed, and raise that on all.

        A rank that has failed aborts the job if the others do not answer within `patience`
        seconds: they may be waiting for it inside a collective operation.
        """
        self._local[_FAILED], self._local[_FINISHED] = failure is not None, 1
        deadline = self._clock.now() + patience + turn_to_abort(self._ranks.rank)
        self.beat(work)
        while not self._ended():
            if failure is not None and self._clock.now() > deadline:
                traceback.print_exception(failure)
                abort(1)
            self._clock.sleep(0.0005)
            self.beat(work)
        self._ranks.raise_any(failure)

    def _ended(self) -> bool:
        over = self._sums[_FAILED] > 0 or self._sums[_FINISHED] == self._ranks.size
        return self._request is None and bool(over)


@dataclass
class _TeamWork:
    """One team's work in one call of `sample`. Its methods are collective on the team."""

    experiment: Experiment
    job: Job
    checkpoints: CheckpointFiles | None
    heartbeat: Heartbeat
    deadline: float
    finished: Tally = field(default_factory=Tally)
    """The paths that the team has finished in this call."""
    waiting: list[UnfinishedBatch] = field(default_factory=list)
    """The batches from checkpoints that the team has yet to carry on."""
    next_beat: float = -math.inf

    def resumed(self) -> Iterator[tuple[EnsembleState, Tally]]:
        """Take the waiting batches one by one."""
        while self.waiting:
            batch = self.waiting.pop(0)
            yield EnsembleState.from_arrays(self.experiment, batch.state), batch.tally

    def after_step(self, tally: Tally, state: EnsembleState) -> bool:
        """Save the work if it is time, and return whether to stop. The first rank decides both."""
        stop = save = False
        limits, team = self.job.limits, self.job.team
        now = limits.clock.now()
        if now >= self.next_beat or self.heartbeat.signals.received is not None:
            self.next_beat = now + limits.seconds_between_beats
            stop = self.heartbeat.beat(self.progress(state)) or now > self.deadline
            save = self.checkpoints is not None and (stop or self.checkpoints.due())
        stop, save = team.broadcast((stop, save))
        if save:
            tally.absorb(state.take_effort())
            self.save([UnfinishedBatch(state.arrays(), tally), *self.waiting])
        return stop

    def progress(self, state: EnsembleState | None = None) -> float:
        """Rank-local. Return the paths done, with a share of those under way, on the first rank."""
        under_way = len(state.paths) * state.step / self.experiment.grid.steps if state else 0
        return self.finished.count + under_way if self.job.team.rank == 0 else 0

    def save(self, unfinished: Sequence[UnfinishedBatch]) -> None:
        """Gather the team's work on its first rank, which writes the checkpoint."""
        if (checkpoints := self.checkpoints) is not None:
            started, team = self.job.limits.clock.now(), self.job.team
            whole = Conversion.to_whole(self.experiment, team, everywhere=False)
            work = whole.tally(self.finished), [*map(whole.unfinished, unfinished)]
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
