"""`convergence` and `compare`, which measure the errors of levels and of schemes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike

from fespde.diagnostics.assumptions import warn_outside_theory
from fespde.discretisation.contract import Space
from fespde.equations.equation import Equation
from fespde.errors import InputError
from fespde.expressions.source import Source
from fespde.results.case import checked_paths, completed
from fespde.results.directory import ResultDirectory
from fespde.run.checkpoints import CheckpointFiles, confirm_stored_work
from fespde.run.job import Job
from fespde.run.observables import ObservableSource
from fespde.run.run import Run, RunOptions, perform
from fespde.run.sampling import sample
from fespde.run.tally import Tally
from fespde.run.time_loop import Experiment
from fespde.runtime.foreign import Communicator, JsonObject
from fespde.runtime.limits import require_memory
from fespde.runtime.ranks import collective
from fespde.runtime.validation import positive_number
from fespde.stepping.grid import TimeGrid
from fespde.stepping.schemes.catalogue import DEFAULT
from fespde.stepping.schemes.scheme import Scheme
from fespde.stepping.stopping import Newton
from fespde.studies.check import check
from fespde.studies.convergence.design import Design, Plan, Refine
from fespde.studies.convergence.errors import checked_p
from fespde.studies.convergence.references import ExactSource
from fespde.studies.convergence.result import Convergence, WorkPrecision
from fespde.studies.coupling import is_random


@collective
def convergence(
    equation: Equation,
    space: Space | None = None,
    *,
    t_end: float,
    steps: int | None = None,
    step_size: float | None = None,
    refine: str = "time",
    levels: Sequence[int | Sequence[int]],
    reference: int | Sequence[int] | None = None,
    reference_scheme: str | Scheme | None = None,
    exact: ExactSource | None = None,
    integrals: Mapping[str, Source] | None = None,
    p: float | Sequence[float] = (2, 4),
    paths: int | range = 128,
    seed: int = 0,
    scheme: str | Scheme | Sequence[str | Scheme] = DEFAULT.label,
    observables: Mapping[str, ObservableSource] | None = None,
    solver: Newton | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    comm: Communicator = None,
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
    options = RunOptions(out, overwrite, progress, comm)
    equation, space = options.checked(equation, space)
    if step_size is not None:
        steps = TimeGrid.checked(t_end, steps, step_size).steps
    plan = Plan.checked(equation, refine, levels, reference, steps, exact, integrals)
    design = Design.checked(
        equation, space, t_end, plan, scheme, reference_scheme, observables, solver, seed
    )
    run = ConvergenceRun(design, checked_paths(paths), {"p": checked_p(p)}, Convergence)
    return perform(run, options)


@collective
def compare(
    equation: Equation,
    space: Space | None = None,
    *,
    t_end: float,
    schemes: Sequence[str | Scheme],
    levels: Sequence[int],
    relative_error: float = 0.01,
    reference: int | None = None,
    reference_scheme: str | Scheme | None = None,
    exact: ExactSource | None = None,
    integrals: Mapping[str, Source] | None = None,
    p: float | Sequence[float] = 2,
    paths: int | range = 128,
    seed: int = 0,
    observables: Mapping[str, ObservableSource] | None = None,
    solver: Newton | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    comm: Communicator = None,
) -> WorkPrecision:
    """Run `schemes` on the same paths, and measure their L^p errors and their seconds.

    Collective on `comm`, and every rank gets the whole result.

    Args:
        schemes: Names, or a `Scheme` of your own.
        levels: The numbers of steps that each scheme takes.
        relative_error: The error whose cost the table gives, as a share of the solution's size.
        reference, reference_scheme, exact, integrals, p, paths, observables: As in `convergence`
            when it refines time.
        equation, space, t_end, seed, solver, out, overwrite, progress, comm: As in `solve`.

    Returns:
        A `WorkPrecision`.

    Raises:
        InputError: For a bad argument, such as a scheme that does not suit the equation.
        SolverError: If a step of some level has no solution.
        StorageError: If `out` cannot be written.
    """
    target = {"relative_error": positive_number(relative_error, "relative_error")}
    options = RunOptions(out, overwrite, progress, comm)
    equation, space = options.checked(equation, space)
    plan = Plan.checked(equation, Refine.TIME, levels, reference, None, exact, integrals)
    try:
        design = Design.checked(
            equation, space, t_end, plan, schemes, reference_scheme, observables, solver, seed
        )
        numbers, analysis = checked_paths(paths), {"p": checked_p(p), **target}
        return perform(ConvergenceRun(design, numbers, analysis, WorkPrecision), options)
    except InputError as error:
        error.key = "schemes" if error.key == "scheme" else error.key
        raise


type _Prepared = tuple[Experiment, JsonObject]
"""The experiment, and the summary's entries that are known before any path is computed."""


@dataclass(frozen=True, eq=False)
class ConvergenceRun[Study: Convergence](Run[_Prepared, Tally, Study]):
    """The checked arguments of `convergence` or of `compare`."""

    design: Design
    paths: range
    analysis: JsonObject
    """The exponents p, and whatever else decides only how the errors are read."""
    result_type: type[Study]

    def describe(self) -> JsonObject:
        case = self.design.describe()
        case["sampling"] |= {"paths": len(self.paths), "first_path": self.paths.start}
        case["study"] |= self.analysis
        return case

    def team_size(self, ranks: int) -> int:
        return self.design.finest_space.team_size(self.design.equation, len(self.paths), ranks)

    @property
    def may_change(self) -> list[str]:
        return [f"study.{key}" for key in self.analysis]

    @property
    def stored_space(self) -> Space:
        return self.design.space

    def probes(self) -> dict[str, str]:
        return self.design.probes()

    def prepare(self, job: Job, directory: ResultDirectory) -> _Prepared:
        """Build the levels, and warn if the equation is outside the theorems."""
        design, ranks = self.design, job.ranks
        require_memory(design.memory(len(self.paths)), ranks, job.limits.memory_bytes)
        with ranks.together():
            experiment = design.experiment(job.team)
            coarsest = experiment.levels[0].discretisation
            geometry = coarsest.geometry
            if self.result_type.of_orders:
                dimension = geometry.cells.shape[1] - 1
                points = geometry.node_share.gathered(geometry.points.T).T
                warn_outside_theory(design.equation, points, dimension, design.stepping.grid.end)
            random = is_random(design.equation, coarsest, design.seed)
        confirm_stored_work(job, directory, experiment)
        return experiment, {
            "paths": len(self.paths),
            "unit": design.unit,
            "random": random,
            "theory": ranks.on_first(lambda: _guarantee(design)),
            "noise": {"modes": coarsest.modes, "dropped_trace": coarsest.dropped_trace},
        }

    def sample(self, prepared: _Prepared, job: Job, directory: ResultDirectory) -> Tally:
        experiment, _ = prepared
        return sample(experiment, self.paths, job, CheckpointFiles.of(job, directory))

    def finish(
        self,
        prepared: _Prepared,
        sampled: Tally,
        cost: JsonObject,
        job: Job,
        directory: ResultDirectory,
    ) -> Study:
        """Read the orders from the samples on the first rank, and store them with the samples."""
        (experiment, known), design = prepared, self.design
        solvers = [experiment.solver_statistics(sampled, n) for n in range(len(experiment.levels))]
        count = len(design.plan.levels)
        by_scheme = {label: solvers[n * count :][:count] for n, label in enumerate(design.labels)}
        by_scheme["reference"] = solvers[count * len(design.schemes) :]
        summary = known | {"solver": by_scheme} | cost
        samples = {name: sampled.stacked(name) for name in sampled.rows}
        measured = self.result_type(completed(directory.kind, directory.case, summary), samples)
        summary |= job.ranks.on_first(measured.describe)
        stored = directory.finish(summary, measured.stored_arrays(), {"paths": sampled.tree()})
        return self.result_type.from_stored(stored)

    def warnings(self, result: Study) -> tuple[str, ...]:
        return result.warnings


def _guarantee(design: Design) -> JsonObject:
    """The order that the theorems give for this ladder of levels, as the summary stores it.

    The order may be None. With it come the reason for that or a reservation, and whether the
    assumptions were proved. The call is rank-local.
    """
    refine, (first, *_, last) = design.plan.refine, design.plan.levels
    if refine is Refine.NOISE:
        return {"order": None, "reason": "the theorems do not bound the error of truncated noise"}
    space = None if design.ordinary else design.finest_space
    fewest = min(level.steps for level in design.plan.levels)
    found = check(design.equation, space, t_end=design.stepping.grid.end, steps=fewest)
    order = found.space_order if refine is Refine.SPACE else found.time_order
    if refine is Refine.BOTH and order is not None and found.space_order is not None:
        # The bound is C (h + τ^½), and on this ladder τ ∝ h^power.
        power = math.log(last.steps / first.steps, refine.size(last) / refine.size(first))
        order = round(min(found.space_order, order * max(power, 0)), 6)
    return {"order": order, "reason": found.reason, "proved": found.proved}
