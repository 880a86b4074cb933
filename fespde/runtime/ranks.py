"""The ranks of an MPI job, or the one process where there is no MPI."""

import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from types import TracebackType
from typing import NoReturn

from fespde.runtime.foreign import Communicator, NumberOrArray

_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")
_SHARED_WITH = "_raised_on_ranks"

given_comm: ContextVar[Communicator] = ContextVar("given_comm", default=None)
"""The `comm` of the collective function that is running, if it was given one."""
all_may_start_petsc: ContextVar[bool] = ContextVar("all_may_start_petsc", default=False)
"""Whether the whole job is in a collective function, and no rank had started PETSc before."""


def _from_launcher(variables: tuple[str, ...], default: int) -> int:
    """The value of the first of these environment variables that the launcher has set."""
    return next((int(os.environ[name]) for name in variables if name in os.environ), default)


def launched_size() -> int:
    """How many processes mpirun or srun started, found without starting MPI."""
    return _from_launcher(_SIZE_VARIABLES, 1)


def _choose_network() -> bool:
    """Keep conda-forge's MPICH 5.0 from using UCX between hosts, and return whether it is too late.

    With UCX a receive from any source never ends if its message came first, and PETSc hangs.
    """
    size = launched_size()
    on_this_host = _from_launcher(("MPI_LOCALNRANKS",), size)
    one_host = on_this_host == size and _from_launcher(("SLURM_STEP_NUM_NODES",), 1) == 1
    if one_host or "MPIR_CVAR_CH4_NETMOD" in os.environ:
        return False
    if not any(Path(sys.prefix, "conda-meta").glob("mpich-5.0.*-h*.json")):
        return False
    os.environ["MPIR_CVAR_CH4_NETMOD"] = "ofi"
    return "mpi4py.MPI" in sys.modules


NETWORK_MAY_HANG = _choose_network()


def collective[**Arguments, Value](
    function: Callable[Arguments, Value],
) -> Callable[Arguments, Value]:
    """Mark a function whose `comm=` stands for the whole job until it returns."""

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        comm = keywords.get("comm")
        together = _all_lack_petsc(Ranks.of(comm))
        comm_token, petsc_token = given_comm.set(comm), all_may_start_petsc.set(together)
        try:
            return function(*arguments, **keywords)
        finally:
            given_comm.reset(comm_token)
            all_may_start_petsc.reset(petsc_token)

    return call


def _all_lack_petsc(ranks: "Ranks") -> bool:
    """Whether these ranks are the whole job and none has started PETSc. This is collective."""
    if ranks.comm is None or ranks.size < sys.modules["mpi4py.MPI"].COMM_WORLD.size:
        return False
    ranks.wait()
    return not any(ranks.collect("petsc4py.PETSc" in sys.modules))


def is_first_process() -> bool:
    """Tell the one process that should print. It asks no other rank and starts no MPI.

    Returns:
        Whether this is rank 0, or the only process.
    """
    comm = given_comm.get()
    return bool((_from_launcher(_RANK_VARIABLES, 0) if comm is None else comm.rank) == 0)


def _end_job(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    """Report an uncaught error once, and leave no rank waiting for one that has died."""
    world = sys.modules["mpi4py.MPI"].COMM_WORLD
    if vars(error).get(_SHARED_WITH) == world.size:
        if world.rank == 0:
            sys.__excepthook__(kind, error, trace)
        return
    time.sleep(turn_to_abort(world.rank))
    sys.__excepthook__(kind, error, trace)
    abort(1)


def turn_to_abort(rank: int) -> float:
    """How many seconds a failed rank waits, so that of several only the lowest reports."""
    return 2.0 * min(rank, 5)


def abort(status: int) -> NoReturn:
    """End the whole job from this rank, whatever the others are doing."""
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(1)  # an aborting launcher drops the output that it has not yet passed on
    sys.modules["mpi4py.MPI"].COMM_WORLD.Abort(status)
    os._exit(status)  # Abort can return before the launcher has acted


@dataclass(frozen=True)
class Ranks:
    """A group of processes: an mpi4py communicator, or None for this process alone.

    Every method but `of`, `rank` and `size` is collective: all ranks of the group must call it.
    """

    comm: Communicator = None

    @staticmethod
    def of(comm: Communicator = None) -> "Ranks":
        """Wrap the given communicator, or by default the whole job.

        A serial run never starts MPI.
        """
        if comm is None and (launched_size() > 1 or "mpi4py.MPI" in sys.modules):
            from mpi4py import MPI

            comm = MPI.COMM_WORLD
            if comm.size > 1 and sys.excepthook is sys.__excepthook__:
                sys.excepthook = _end_job
        return Ranks(comm if comm is not None and comm.size > 1 else None)

    @property
    def rank(self) -> int:
        return 0 if self.comm is None else int(self.comm.rank)

    @property
    def size(self) -> int:
        return 1 if self.comm is None else int(self.comm.size)

    def wait(self) -> None:
        """Wait for all ranks, asleep. MPI's barrier spins, and takes the core from a busy rank."""
        if self.comm is not None:
            request = self.comm.Ibarrier()
            while not request.Test():
                time.sleep(0.0005)

    def broadcast[Value](self, value: Value, root: int = 0) -> Value:
        """Return the root's value on every rank."""
        if self.comm is None:
            return value
        from mpi4py.util.pkl5 import Intracomm  # lifts pickle's limit of 2 GB

        return Intracomm(self.comm).bcast(value, root)

    def collect[Value](self, value: Value) -> list[Value]:
        """Return the list of all ranks' values on every rank."""
        return [value] if self.comm is None else self.comm.allgather(value)

    def gather[Value](self, value: Value) -> list[Value] | None:
        """Return the list of all ranks' values on the first rank, and None on the others."""
        return [value] if self.comm is None else self.comm.gather(value)

    def scatter[Value](self, values: list[Value]) -> Value:
        """Return to each rank its entry of the first rank's list."""
        return values[0] if self.comm is None else self.comm.scatter(values)

    def anywhere(self, condition: object) -> bool:
        """Whether the condition is true on any rank."""
        return any(self.collect(bool(condition)))

    def total(self, values: NumberOrArray) -> NumberOrArray:
        """The sum of the ranks' numbers or small arrays, with the same bits on all."""
        import numpy as np  # not at the top: the command handles signals before NumPy loads

        return values if self.comm is None else np.sum(self.collect(values), axis=0)

    def largest(self, values: NumberOrArray) -> NumberOrArray:
        """The maximum over the ranks, entry by entry. It is NaN where any rank has NaN."""
        import numpy as np

        return values if self.comm is None else np.max(self.collect(values), axis=0)

    def best[Value](self, score: float, value: Value) -> tuple[float, Value]:
        """The highest score of any rank, with that rank's value."""
        return max(self.collect((score, value)), key=lambda pair: pair[0])

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank what the block raised on any.

        The block may make collective calls on a smaller team, but not on all these ranks.
        """
        failure: BaseException | None = None
        try:
            yield
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            failure = error
        self.raise_any(failure)

    def raise_any(self, failure: BaseException | None) -> None:
        """Raise the lowest rank's failure on every rank, if any rank has one."""
        self.wait()
        for rank, reported in enumerate(self.collect(self._portable(failure))):
            if reported is not None:
                error = failure if failure is not None and rank == self.rank else reported
                vars(error)[_SHARED_WITH] = self.size
                raise error

    def _portable(self, failure: BaseException | None) -> BaseException | None:
        """Copy an error so that it can be sent. A traceback cannot, so it goes along as a note."""
        if failure is None:
            return None
        try:
            copy: BaseException = pickle.loads(pickle.dumps(failure))
        except Exception:
            copy = RuntimeError(f"{type(failure).__name__}: {failure}")
        if _SHARED_WITH not in vars(failure):
            calls = "".join(traceback.format_tb(failure.__traceback__))
            copy.add_note(f"It was raised on rank {self.rank}:\n{calls.rstrip()}")
        return copy

    def on_first[Value](self, compute: Callable[[], Value]) -> Value:
        """Run `compute` on rank 0 alone, and hand its value or its error to every rank."""
        values = []
        with self.together():
            if self.rank == 0:
                values.append(compute())
        return self.broadcast(values)[0]

    @contextmanager
    def teams(self, size: int) -> Iterator["Ranks"]:
        """Divide consecutive ranks into teams of `size`, and yield this rank's team."""
        if size == 1:
            yield Ranks()
            return
        with self.grouped(self.rank // size) as team:
            yield team

    @contextmanager
    def grouped(self, group: int) -> Iterator["Ranks"]:
        """Yield the ranks that give the same `group` as this one, in their order."""
        comm = self.comm.Split(group)
        try:
            yield Ranks(comm if comm.size > 1 else None)
        finally:
            comm.Free()
