"""`estimate`: the expected value of an observable, to a tolerance."""

import math
import time
from enum import StrEnum
from os import PathLike
from pathlib import Path
from typing import Any

from fespde.discretisation.contract import Space
from fespde.equations.equation import Equation
from fespde.errors import InputError
from fespde.noise.brownian import MAX_PATHS
from fespde.results.directory import result_directory
from fespde.results.storage import is_read_only
from fespde.results.stored_mesh import numbered_as_stored
from fespde.run import arguments
from fespde.run.observables.observable import as_observable
from fespde.run.probes import Probes
from fespde.run.sampling import start_job, stopping_together
from fespde.runtime.messages import warn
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
    started = time.monotonic()
    space = numbered_as_stored(arguments.checked_space(equation, space), out, comm)
    stepping = Stepping.checked(equation, t_end, steps, scheme, solver, step_size)
    seed, chosen = arguments.checked_seed(seed), choice(method, "method", Method)
    if pilot_paths is None:
        pilot_paths = 128 if equation.spatial else 1024
    levels = whole_number(max_levels, "max_levels", 3, 24)
    goal = Goal(
        positive_number(tolerance, "tolerance"),
        1 if chosen is Method.PLAIN else levels,
        whole_number(pilot_paths, "pilot_paths", FEWEST_PATHS, MAX_PATHS),
    )
    allowed = math.inf if max_seconds is None else positive_number(max_seconds, "max_seconds")
    case = arguments.describe_case(equation, space, stepping, seed)
    case["estimate"] = {
        "observable": _formula(equation, observable),
        "tolerance": goal.tolerance,
        "method": chosen,
        "max_levels": goal.max_levels,
        "pilot_paths": goal.pilot_paths,
    }
    case = arguments.with_cell_tags(case, space)
    probes = Probes(equation, space, stepping, seed, {"observable": observable}, [stepping.scheme])

    with (
        start_job(space, MAX_PATHS, comm, progress) as job,
        result_directory(
            out, "estimate", case, job.ranks, overwrite, space=space, probes=probes
        ) as directory,
    ):
        stored = directory.finished
        if stored is None or stored.summary["limit"] in (Limit.TIME, Limit.MEMORY):
            hierarchy = Hierarchy(
                equation, space, stepping, observable, seed, job, goal.first_levels
            )
            directory.confirm(hierarchy.experiment(0), "level-0-")
            rounds, ready = Rounds(hierarchy, directory, started + allowed), time.monotonic()
            with stopping_together(job.ranks, out is not None):
                limit = Sampler(rounds, goal).run()
            seconds = {"set_up": ready - started, "sampling": time.monotonic() - ready}
            summary = summarised(rounds, goal, limit) | {
                "ranks": job.ranks.size,
                "seconds": seconds,
            }
            stored = directory.finish(summary, {}, rounds.tallies, final=limit is not Limit.TIME)
        result = Estimate.from_stored(stored)
        if out is not None:
            figure = Path(out).expanduser() / "levels.png"
            job.ranks.on_first(lambda: is_read_only(figure.parent) or result.plot(file=figure))
    for message in result.warnings:
        warn(message)
    return result


def _formula(equation: Equation, observable: Any) -> str:
    try:
        return as_observable(observable).formula(equation, "observable")
    except InputError as error:
        raise InputError(str(error).removeprefix("observables."), "observable") from None
