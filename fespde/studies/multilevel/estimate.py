"""`estimate`: the expected value of an observable, to a tolerance."""

import math
from dataclasses import dataclass
from enum import StrEnum
from os import PathLike
from pathlib import Path
from typing import Any

from fespde.discretisation.contract import Space
from fespde.equations.equation import Equation
from fespde.errors import InputError
from fespde.noise.brownian import MAX_PATHS
from fespde.results.case import checked_seed, describe_case, with_cell_tags
from fespde.results.directory import ResultDirectory
from fespde.results.storage import is_read_only
from fespde.results.stored import Stored
from fespde.run.checkpoints import confirm_stored_work
from fespde.run.observables import ObservableSource, as_observable
from fespde.run.probes import Probes
from fespde.run.run import Run, RunOptions, perform
from fespde.run.sampling import Job, stopping_together
from fespde.runtime.foreign import Communicator, JsonObject
from fespde.runtime.ranks import collective
from fespde.runtime.validation import choice, positive_number, whole_number
from fespde.stepping.schemes.catalogue import DEFAULT
from fespde.stepping.schemes.scheme import Scheme
from fespde.stepping.stepping import Stepping
from fespde.stepping.stopping import Newton
from fespde.studies.multilevel.adaptive import FEWEST_PATHS, Goal, Sampler
from fespde.studies.multilevel.hierarchy import Hierarchy
from fespde.studies.multilevel.report import summarised
from fespde.studies.multilevel.result import Estimate
from fespde.studies.multilevel.rounds import Limit, Rounds


class Method(StrEnum):
    MULTILEVEL = "multilevel"
    PLAIN = "plain"


@collective
def estimate(
    equation: Equation,
    space: Space | None = None,
    *,
    t_end: float,
    steps: int | None = None,
    step_size: float | None = None,
    observable: Any,
    tolerance: float,
    seed: int = 0,
    method: str = "multilevel",
    max_levels: int = 12,
    max_seconds: float | None = None,
    pilot_paths: int | None = None,
    scheme: str | Scheme = DEFAULT.label,
    solver: Newton | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    comm: Any = None,
) -> Estimate:
    """Estimate E[observable] at `t_end` with a root-mean-square error of `tolerance`.

    `space` and `steps` are the coarsest level. If a limit comes before the tolerance, this warns
    and returns what was reached. Collective on `comm`.

    Args:
        observable: An expression, which is integrated over an SPDE's domain, or an object such
            as `fs.Probe` or `fs.TimeAverage`.
        method: "plain" samples the coarsest level alone, until the standard error is `tolerance`.
        max_levels: The most levels to use, the coarsest included.
        max_seconds: The most wall time for this call.
        pilot_paths: The first paths on the coarsest level: 1,024 for an SODE, 128 for an SPDE.
        tolerance: The root-mean-square error to reach, absolute.
        equation, space, t_end, steps, step_size: As in `solve`, for the coarsest level.
        seed, scheme, solver, out, overwrite, progress, comm: As in `solve`.

    Returns:
        An `Estimate`.

    Raises:
        InputError: For a bad argument, or a folder `out` that holds another case.
        SolverError: If a step of some level has no solution.
        StorageError: If `out` cannot be written.
    """
    options = RunOptions(out, overwrite, progress, comm)
    equation, space = options.checked(equation, space)
    stepping = Stepping.checked(equation, t_end, steps, scheme, solver, step_size)
    seed, chosen = checked_seed(seed), choice(method, "method", Method)
    if pilot_paths is None:
        pilot_paths = 128 if equation.spatial else 1024
    levels = whole_number(max_levels, "max_levels", 3, 24)
    goal = Goal(
        positive_number(tolerance, "tolerance"),
        1 if chosen is Method.PLAIN else levels,
        whole_number(pilot_paths, "pilot_paths", FEWEST_PATHS, MAX_PATHS),
    )
    allowed = math.inf if max_seconds is None else positive_number(max_seconds, "max_seconds")
    deadline = options.started + allowed
    run = EstimateRun(equation, space, stepping, seed, observable, chosen, goal, deadline)
    return perform(run, options)


@dataclass(frozen=True, eq=False)
class EstimateRun(Run[Rounds, Limit | None, Estimate]):
    """The checked arguments of `estimate`."""

    equation: Equation
    space: Space
    stepping: Stepping
    seed: int
    observable: ObservableSource
    method: Method
    goal: Goal
    deadline: float
    """The time of the job's clock at which the sampling stops."""

    @property
    def result_type(self) -> type[Estimate]:
        return Estimate

    def describe(self) -> JsonObject:
        case = describe_case(self.equation, self.space, self.stepping, self.seed)
        case["estimate"] = {
            "observable": _formula(self.equation, self.observable),
            "tolerance": self.goal.tolerance,
            "method": self.method,
            "max_levels": self.goal.max_levels,
            "pilot_paths": self.goal.pilot_paths,
        }
        return with_cell_tags(case, self.space)

    def team_size(self, ranks: int) -> int:
        return self.space.team_size(MAX_PATHS, ranks)

    @property
    def stored_space(self) -> Space:
        return self.space

    def probes(self) -> dict[str, str]:
        observables, schemes = {"observable": self.observable}, [self.stepping.scheme]
        return Probes(self.equation, self.space, self.stepping, self.seed, observables, schemes)()

    def reused(self, stored: Stored) -> Estimate | None:
        # This call may have more time or more memory than the one that was stopped.
        stopped = stored.summary["limit"] in (Limit.TIME, Limit.MEMORY)
        return None if stopped else Estimate.from_stored(stored)

    def prepare(self, job: Job, directory: ResultDirectory) -> Rounds:
        hierarchy = Hierarchy(
            self.equation,
            self.space,
            self.stepping,
            self.observable,
            self.seed,
            job,
            self.goal.first_levels,
        )
        confirm_stored_work(directory, hierarchy.experiment(0), "level-0-")
        return Rounds(hierarchy, directory, self.deadline)

    def sample(self, prepared: Rounds, job: Job, directory: ResultDirectory) -> Limit | None:
        with stopping_together(job.ranks, directory.folder is not None):
            return Sampler(prepared, self.goal).run()

    def finish(
        self,
        prepared: Rounds,
        sampled: Limit | None,
        cost: JsonObject,
        job: Job,
        directory: ResultDirectory,
    ) -> Estimate:
        summary = summarised(prepared, self.goal, sampled) | cost
        final = sampled is not Limit.TIME
        return Estimate.from_stored(directory.finish(summary, {}, prepared.tallies, final))

    def write_reports(
        self, result: Estimate, folder: Path, fresh: bool, comm: Communicator
    ) -> None:
        if not is_read_only(folder):
            result.plot(file=folder / "levels.png")

    def warnings(self, result: Estimate) -> tuple[str, ...]:
        return result.warnings


def _formula(equation: Equation, observable: Any) -> str:
    try:
        return as_observable(observable).formula(equation, "observable")
    except InputError as error:
        raise InputError(str(error).removeprefix("observables."), "observable") from None
