"""The course that every run takes: check, describe, admit, sample, finish and warn.

`solve`, `convergence`, `compare`, `estimate` and `sweep` each check their arguments into a subclass
of `Run`, and hand that to `perform`, which does the rest in the same order for all of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from fespde.discretisation.contract import Space
from fespde.equations.equation import Equation
from fespde.results.case import checked_space
from fespde.results.directory import ResultDirectory, result_directory
from fespde.results.result import Result
from fespde.results.stored import Stored, folder_path, numbered_as_stored
from fespde.run.job import Job, Limits, start_job
from fespde.runtime.files import FileName
from fespde.runtime.foreign import Communicator, JsonObject
from fespde.runtime.messages import warn


@dataclass(frozen=True)
class RunOptions:
    """Where and how a run takes place, as the user gave it. None of this changes a path."""

    out: FileName | None
    overwrite: bool
    progress: bool | None
    comm: Communicator
    limits: Limits = field(default_factory=Limits.from_environment)
    started: float = field(init=False)
    """When the user's call began by the limits' clock, so that the checks count as set-up."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "started", self.limits.clock.now())

    def checked(self, equation: Equation, space: Space | None) -> tuple[Equation, Space]:
        """Collective. Return the equation and the space that the run is to use.

        Every run calls this first. The equation has the values that the user's mutable data has
        now, and the space numbers its mesh as the work stored in `out` does.
        """
        given = checked_space(equation, space)
        return equation.current(given.dolfinx_domain), numbered_as_stored(
            given, self.out, self.comm
        )


class Run[Prepared, Sampled, Outcome: Result](ABC):
    """The checked arguments of one call, with its own part of each phase.

    `perform` calls the methods in the order in which they stand here. Those that take the job are
    collective on its ranks, and the others are rank-local.
    """

    result_type: type[Outcome]

    @abstractmethod
    def describe(self) -> JsonObject:
        """Return the case, which is all that decides the result, ready for JSON."""

    @abstractmethod
    def team_size(self, ranks: int) -> int:
        """Return how many of the job's ranks share each path."""

    @property
    def may_change(self) -> Collection[str]:
        """The dotted keys of the case that may differ from those of the work that is carried on."""
        return ()

    @property
    def stored_space(self) -> Space | None:
        """The space whose mesh the folder keeps, if that mesh came from DOLFINx."""
        return None

    def probes(self) -> dict[str, str]:
        """Return the behaviour of each Python function in the case, which has no formula."""
        return {}

    def reused(self, stored: Stored) -> Outcome | None:
        """Return the result that the folder holds of this very case, or None to go on working."""
        return self.result_type.from_stored(stored)

    @abstractmethod
    def prepare(self, job: Job, directory: ResultDirectory) -> Prepared:
        """Refuse a run that does not fit in memory, discretise, and confirm the stored work."""

    @abstractmethod
    def sample(self, prepared: Prepared, job: Job, directory: ResultDirectory) -> Sampled:
        """Compute the paths that the folder does not hold yet."""

    @abstractmethod
    def finish(
        self,
        prepared: Prepared,
        sampled: Sampled,
        cost: JsonObject,
        job: Job,
        directory: ResultDirectory,
    ) -> Outcome:
        """Make the result and store it. `cost` has the summary's entries for ranks and seconds."""

    def warnings(self, result: Outcome) -> Iterable[str]:
        """Return the reasons why the result may not be trusted."""
        return ()


def perform[Prepared, Sampled, Outcome: Result](
    run: Run[Prepared, Sampled, Outcome], options: RunOptions
) -> Outcome:
    """Collective. Take a checked run through its other phases, and return its result."""
    case, out, clock = run.describe(), options.out, options.limits.clock
    with (
        start_job(run.team_size, options.comm, options.progress, options.limits) as job,
        result_directory(
            out,
            run.result_type.kind,
            case,
            job.ranks,
            options.overwrite,
            run.may_change,
            run.stored_space,
            run.probes,
            clock,
        ) as directory,
    ):
        result = run.reused(directory.finished) if directory.finished else None
        fresh = result is None
        if result is None:
            prepared = run.prepare(job, directory)
            ready = clock.now()
            sampled = run.sample(prepared, job, directory)
            seconds = {"set_up": ready - options.started, "sampling": clock.now() - ready}
            cost = {"ranks": job.ranks.size, "seconds": seconds}
            result = run.finish(prepared, sampled, cost, job, directory)
        if out is not None:
            folder = folder_path(out, "out")
            job.ranks.on_first(lambda: result.write_reports(folder, fresh, options.comm))
    for message in run.warnings(result):
        warn(message)
    return result
