"""`convergence`: strong and weak errors on a ladder of levels, and their orders."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from time import perf_counter
from typing import Any

from fespde.diagnostics.assumptions import warn_outside_theory
from fespde.discretisation.contract import Space
from fespde.equations.equation import Equation
from fespde.results.directory import ResultDirectory, result_directory
from fespde.results.stored import Stored, folder_path
from fespde.results.stored_mesh import numbered_as_stored
from fespde.results.summary import completed
from fespde.run import arguments
from fespde.run.march import solver_statistics
from fespde.run.memory import require_memory
from fespde.run.sampling import Job, sample, start_job
from fespde.runtime.messages import warn
from fespde.runtime.ranks import collective
from fespde.runtime.validation import positive_number
from fespde.stepping.schemes.catalogue import DEFAULT
from fespde.stepping.schemes.scheme import Scheme
from fespde.stepping.stepping import checked_steps
from fespde.stepping.stopping import Newton
from fespde.studies.coupling import is_random
from fespde.studies.design import Design
from fespde.studies.files import write_files
from fespde.studies.findings import checked_p
from fespde.studies.guarantee import guarantee
from fespde.studies.result import Convergence


@collective
def convergence(
    equation: Equation,
    space: Space | None = None,
    *,
    t_end: float,
    steps: int | None = None,
    step_size: float | None = None,
    refine: str = "time",
    levels: Sequence[Any],
    reference: int | Sequence[int] | None = None,
    reference_scheme: str | Scheme | None = None,
    exact: Any = None,
    integrals: Mapping[str, Any] | None = None,
    p: float | Sequence[float] = (2, 4),
    paths: int | range = 128,
    seed: int = 0,
    scheme: str | Scheme | Sequence[str | Scheme] = DEFAULT.label,
    observables: Mapping[str, Any] | None = None,
    solver: Newton | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    comm: Any = None,
) -> Convergence:
    """Measure the L^p errors of `levels` against a reference on the same paths, and their orders.

    Warns of whatever makes the orders doubtful. Collective on `comm`, and every rank gets the
    whole result.

    Args:
        steps: Of every level, or of the coarsest when both are refined. Unused in time.
        step_size: In place of `steps`.
        refine: "time", "space", "noise" or "both".
        levels: Steps; cells along x, modes per axis or a given mesh's subdivisions; or modes of
            the noise. For "both", sizes in space, with steps ∝ size², or [size, steps] pairs.
        reference: A finer level: by default 16 times the finest in time, 4 times in space, and
            all of the noise. With `exact`, the steps of the grid that it is evaluated on.
        reference_scheme: When time is refined. By default one of no lower order than `scheme`.
        exact: The solution as formulas in t, the Brownian motions W1, W2, ... (W if there is one)
            and `integrals`; and in x, y, z for an SPDE, or initial values like `x_0` for an SODE.
        integrals: Integrands by name, such as {"I": "exp(W)"}, integrated over time from 0.
        p: The exponents. Any other can be read from the result afterwards.
        scheme: One, or several to compare on the same paths.
        observables: Expressions by name, whose weak error at `t_end` is measured.
        out: A folder for checkpoints, the result, its tables and its figures.
        paths: How many paths each level takes.
        equation, space, t_end, seed, solver, overwrite, progress, comm: As in `solve`.

    Returns:
        A `Convergence`.

    Raises:
        InputError: For a bad argument, such as levels whose steps do not divide the reference's.
        SolverError: If a step of some level has no solution.
        StorageError: If `out` cannot be written.
    """
    storage = Storage(out, overwrite, progress, comm)
    if step_size is not None:
        steps = checked_steps(positive_number(t_end, "t_end"), steps, step_size)
    ladder = {"refine": refine, "levels": levels, "reference": reference, "steps": steps}
    design = Design.checked(
        equation,
        storage.space(equation, space),
        t_end,
        ladder | {"exact": exact, "integrals": integrals},
        scheme,
        reference_scheme,
        observables,
        solver,
        seed,
    )
    return conducted(design, paths, {"p": p}, storage, "converge", Convergence)


@dataclass(frozen=True)
class Storage:
    """Where a study runs and is kept, as the user gave it."""

    out: Any
    overwrite: bool
    progress: bool | None
    comm: Any

    def space(self, equation: Equation, space: Any) -> Space:
        return numbered_as_stored(arguments.checked_space(equation, space), self.out, self.comm)


def conducted[Result: Convergence](
    design: Design,
    paths: object,
    reading: dict[str, Any],
    storage: Storage,
    kind: str,
    result_type: type[Result],
) -> Result:
    """Collective. `reading` has p and whatever else decides only how the errors are read."""
    numbers, case = arguments.checked_paths(paths), design.describe()
    case["sampling"] |= {"paths": len(numbers), "first_path": numbers.start}
    case["study"] |= reading | {"p": checked_p(reading["p"])}
    out, comm, free = storage.out, storage.comm, [f"study.{key}" for key in reading]
    with (
        start_job(design.finest_space, len(numbers), comm, storage.progress) as job,
        result_directory(
            out, kind, case, job.ranks, storage.overwrite, free, design.space, design.probes
        ) as directory,
    ):
        stored = directory.finished or _run(design, numbers, job, directory, result_type)
        result = result_type.from_stored(stored)
        if out is not None:
            fresh = directory.finished is None
            job.ranks.on_first(lambda: write_files(result, folder_path(out, "out"), fresh, comm))
    for message in result.warnings:
        warn(message)
    return result


def _run(
    design: Design,
    paths: range,
    job: Job,
    directory: ResultDirectory,
    result_type: type[Convergence],
) -> Stored:
    started, ranks = perf_counter(), job.ranks
    require_memory(design.memory(len(paths)), ranks)
    with ranks.together():
        experiment = design.experiment(job.team)
        coarsest = experiment.levels[0].discretisation
        geometry = coarsest.geometry
        if result_type.of_orders:
            dimension = geometry.cells.shape[1] - 1
            points = geometry.node_share.gathered(geometry.points.T).T
            warn_outside_theory(design.equation, points, dimension, design.grid.t_end)
        random = is_random(design.equation, coarsest, design.seed)
    directory.confirm(experiment)
    theory = ranks.on_first(lambda: guarantee(design))
    ready = perf_counter()
    tally = sample(experiment, paths, job, directory.checkpoints())

    solvers = [solver_statistics(experiment, tally, n) for n in range(len(experiment.levels))]
    count = len(design.plan.levels)
    summary = {
        "paths": len(paths),
        "unit": design.unit,
        "random": random,
        "theory": theory,
        "noise": {"modes": coarsest.modes, "dropped_trace": coarsest.dropped_trace},
        "solver": {
            **{each: solvers[n * count :][:count] for n, each in enumerate(design.labels)},
            "reference": solvers[count * len(design.schemes) :],
        },
        "ranks": ranks.size,
        "seconds": {"set_up": ready - started, "sampling": perf_counter() - ready},
    }
    samples = {name: tally.stacked(name) for name in tally.rows}
    measured = result_type(completed(directory.kind, directory.case, summary), samples)
    summary |= ranks.on_first(measured.describe)
    return directory.finish(summary, {"samples": samples}, {"paths": tally})
