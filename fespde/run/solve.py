"""`solve`: many paths of one equation."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from fespde.discretisation.contract import Space
from fespde.equations.equation import Equation
from fespde.results.case import checked_paths, checked_seed, describe_case, with_cell_tags
from fespde.results.directory import ResultDirectory
from fespde.results.ensemble import DEFINE_EVERYWHERE, NOT_HIT, ObservableKind, formula_of
from fespde.results.moments import mean_and_error
from fespde.results.solution import Solution
from fespde.results.stored import Stored
from fespde.run.callback import Callback, CallbackRecorder, check_callback, warn_of_stored_steps
from fespde.run.checkpoints import CheckpointFiles, confirm_stored_work
from fespde.run.frames import FrameRecorder, Schedule, checked_frames
from fespde.run.gathering import Conversion
from fespde.run.job import Job
from fespde.run.observables import (
    Meter,
    ObservableSource,
    ObservedSolution,
    as_observable,
    checked_observables,
    formulas,
    uses_cell_tags,
)
from fespde.run.probes import Probes
from fespde.run.run import Run, RunOptions, perform
from fespde.run.sampling import sample
from fespde.run.start import Start, last_values_digest
from fespde.run.tally import Tally
from fespde.run.time_loop import Experiment, Level
from fespde.runtime.arrays import Floats
from fespde.runtime.files import FileName
from fespde.runtime.foreign import Communicator, JsonObject
from fespde.runtime.limits import require_memory
from fespde.runtime.ranks import Ranks, collective
from fespde.runtime.validation import whole_number
from fespde.stepping.increments import GivenIncrements, Increments, SeededIncrements
from fespde.stepping.schemes.catalogue import DEFAULT
from fespde.stepping.schemes.scheme import Scheme
from fespde.stepping.stepping import Stepping
from fespde.stepping.stopping import Newton


class _Default(int):
    """An argument's default value, which can be told from the same number given by the user.

    None would not do for the seed, since it reads as a request for a random one.
    """


_NO_SEED = _Default(0)


@collective
def solve(
    equation: Equation,
    space: Space | None = None,
    *,
    t_end: float,
    steps: int | None = None,
    step_size: float | None = None,
    start: Solution | None = None,
    paths: int | range | None = None,
    seed: int = _NO_SEED,
    increments: ArrayLike | None = None,
    observables: Mapping[str, ObservableSource] | None = None,
    frames: int = 1,
    times: ArrayLike | None = None,
    keep_paths: int | None = None,
    callback: Callback | None = None,
    scheme: str | Scheme = DEFAULT.label,
    solver: Newton | None = None,
    batch_size: int | None = None,
    out: FileName | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    comm: Communicator = None,
) -> Solution:
    """Solve an SPDE in `space`, or an SODE, from time 0 to `t_end` in `steps` equal steps.

    Collective on `comm`, by default all ranks of the job. Every rank gets the whole solution.

    Args:
        equation: An `SPDE`, a `System`, a `WeakForm` or an `SODE`.
        space: `FiniteElements` or `Spectral`. An SODE takes none.
        t_end: The final time.
        steps: The number of steps.
        step_size: In place of `steps`. It must divide the duration.
        start: A solution whose kept paths are carried on from its last time, in place of the
            equation's initial data. With the same step size, that equals one unbroken run.
        paths: How many paths, or a range of path numbers such as `range(17, 18)`; by default
            one, or all that `start` has kept.
        seed: With a path's number, it decides that path. By default 0, or that of `start`.
        increments: Your own Δβ of variance τ, shape (paths, steps, modes), in place of the seed's.
        observables: By name, recorded for every path: expressions, which are integrated over an
            SPDE's domain, or objects such as `fs.Probe`, `fs.TimeAverage` and `fs.HittingTime`.
        frames: How many times are saved after t = 0, at the steps nearest to an even spacing.
        times: The times to save besides 0 and `t_end`, in place of `frames`. For an SODE they
            may lie between steps, and give the interpolation process on the same Brownian path.
        keep_paths: How many of the first paths are kept whole; by default all.
        callback: A function that gets each batch of paths at the first time and after every step,
            as an object with `number`, `time`, `paths`, `values` and `points`. It runs on the rank
            that computes the batch, and does not see steps that `out` holds already.
        scheme: The name of one, by default backward Euler; or an `fs.Scheme` of your own.
        solver: The tolerance and the iteration limit of each step.
        batch_size: How many paths advance together. It changes the speed, and not the paths.
        out: A folder for checkpoints and the result. The same call carries on from what is there.
        overwrite: Whether to replace a finished result in `out`, or another case's work.
        progress: Whether to show a progress bar; by default in a terminal only. With it, and in a
            notebook, one line says when a long wait is for the compiler.
        comm: An mpi4py communicator.

    Returns:
        A `Solution`.

    Raises:
        InputError: For a bad argument, a run that would not fit in memory, or a folder `out` that
            holds another case.
        SolverError: If a step has no solution.
        StorageError: If `out` cannot be written.
        FespdeError: If the C compiler is missing or fails.
    """
    options = RunOptions(out, overwrite, progress, comm)
    equation, space = options.checked(equation, space)
    earlier = None if start is None else Start.checked(start, equation, paths)
    t_start = earlier.time if earlier else 0.0
    stepping = Stepping.checked(equation, t_end, steps, scheme, solver, step_size, t_start)
    numbers = earlier.paths if earlier else checked_paths(1 if paths is None else paths)
    seed = checked_seed(start.summary["seed"] if start and seed is _NO_SEED else seed)
    check_callback(callback)
    sources = checked_observables(observables)
    frames = checked_frames(frames, stepping.grid.steps, times)
    asked = None if times is None else Schedule.checked(times, stepping.grid, not equation.spatial)
    run = EnsembleRun(
        equation=equation,
        space=space,
        stepping=stepping,
        start=earlier,
        paths=numbers,
        seed=seed,
        increments=increments,
        observables=sources,
        frames=len(asked.times) - 1 if asked else frames,
        asked=asked,
        keep_paths=None if keep_paths is None else whole_number(keep_paths, "keep_paths", 0),
        callback=callback,
        batch_size=None if batch_size is None else whole_number(batch_size, "batch_size"),
    )
    return perform(run, options)


type _Prepared = tuple[Experiment, FrameRecorder]
"""The experiment, and its recorder of the saved times."""


@dataclass(frozen=True, eq=False, kw_only=True)
class EnsembleRun(Run[_Prepared, Tally, Solution]):
    """The checked arguments of `solve`."""

    equation: Equation
    space: Space
    stepping: Stepping
    start: Start | None
    paths: range
    seed: int
    increments: ArrayLike | None
    """The user's own increments. They are checked once the number of modes is known."""
    observables: Mapping[str, ObservableSource]
    frames: int
    """How many times are saved after the first."""
    asked: Schedule | None
    """The saved times, if the user has listed them."""
    keep_paths: int | None
    callback: Callback | None
    batch_size: int | None

    result_type = Solution

    def describe(self) -> JsonObject:
        return self._case

    def team_size(self, ranks: int) -> int:
        return self.space.team_size(self.equation, len(self.paths), ranks)

    @property
    def stored_space(self) -> Space:
        return self.space

    def probes(self) -> dict[str, str]:
        schemes = [self.stepping.scheme]
        return Probes(
            self.equation, self.space, self.stepping, self.seed, self.observables, schemes
        )()

    def reused(self, stored: Stored) -> Solution:
        if self.callback is not None:
            warn_of_stored_steps("was never called")
        return Solution.from_stored(stored)

    def prepare(self, job: Job, directory: ResultDirectory) -> _Prepared:
        start, grid = self.start, self.stepping.grid
        space = self.space.for_job(self.equation, len(self.paths), job.ranks.size)
        require_memory(self._memory(space, job.team), job.ranks, job.limits.memory_bytes)
        with job.ranks.together():
            discretisation = space.discretise(self.equation, job.team)
            initial = start.initial(discretisation, self._seed_of_parameters) if start else None
            observables = dict(sorted(self.observables.items()))
            earlier = start.observed if start else None
            meter = Meter(observables, ObservedSolution(discretisation), grid, "paths", earlier)
            level = Level.of(discretisation, self.stepping)
        modes = discretisation.modes
        motions = (start.increments if start else SeededIncrements.on)(grid, self.seed, modes)
        increments: Increments = motions.of_modes(discretisation.motions.local_rows)
        if self.increments is not None:
            increments = GivenIncrements.checked(self.increments, self.paths, grid, modes)
        schedule = self.asked or Schedule.even(self.frames, grid)
        frames = FrameRecorder(
            discretisation, schedule, self.paths.start + self._kept, meter, motions
        )
        history = None
        if start and "history" in self._case["start"]:
            history = partial(start.history, discretisation.geometry.dof_share)
        experiment = Experiment(
            levels=[level],
            grid=grid,
            increments=increments,
            seed=self._seed_of_parameters,
            recorders=[frames],
            chosen_batch_size=self.batch_size,
            initial=initial,
            history=history,
            split=frames.split,
        )
        confirm_stored_work(job, directory, experiment)
        return experiment, frames

    def sample(self, prepared: _Prepared, job: Job, directory: ResultDirectory) -> Tally:
        experiment, frames = prepared
        shown = None
        if self.callback is not None:
            shown = CallbackRecorder.of(self.callback, frames.discretisation)
            experiment = replace(experiment, recorders=[frames, shown])
        tally = sample(experiment, self.paths, job, CheckpointFiles.of(job, directory))
        if shown:
            shown.warn_unless_seen(len(self.paths) * (experiment.grid.steps + 1), job.ranks)
        return tally

    def finish(
        self,
        prepared: _Prepared,
        sampled: Tally,
        cost: JsonObject,
        job: Job,
        directory: ResultDirectory,
    ) -> Solution:
        experiment, recorder = prepared
        discretisation = recorder.discretisation
        tally = Conversion.to_whole(experiment, job.ranks).tally(sampled)
        ensemble = recorder.ensemble(sampled, tally, job.ranks)
        # The tally has the observables by the alphabet, so that their order is no part of the case.
        observables = {name: ensemble.observables[name] for name in self.observables}
        drawn = self.equation.parsed_parameters.drawn(self._seed_of_parameters, self.paths)
        parameters = {symbol.name: values for symbol, values in drawn.items()}
        solution = Solution(
            **vars(replace(ensemble, observables=observables, parameters=parameters))
        )
        summary = {
            "paths": solution.paths,
            "blown_up": int(solution.blown_up[-1]),
            "observables": {
                name: _final_statistics(rows, as_observable(self.observables[name]).kind)
                for name, rows in solution.observables.items()
            },
            "noise": {"modes": discretisation.modes, "dropped_trace": discretisation.dropped_trace},
            "solver": experiment.solver_statistics(tally, 0),
            **cost,
        }
        if series := discretisation.geometry.series:
            summary["series"] = series
        if solution.history.size:
            summary["last_values"] = last_values_digest(solution)
        stored = directory.finish(summary, solution.stored_arrays(), {"paths": tally.tree()})
        return Solution.from_stored(stored)

    def warnings(self, result: Solution) -> Iterator[str]:
        blown_up, paths = result.blown_up, result.paths
        if blown_up[-1]:
            yield (
                f"{blown_up[-1]} of {paths} paths blew up under {self.stepping.scheme.label}, "
                "so the means are not finite. Use more steps, or backward Euler."
            )
        for name, rows in result.observables.items():
            formula = formula_of(result, name)
            may_be_infinite = as_observable(self.observables[name]).kind.infinite_until_hit
            if may_be_infinite and (not_hit := np.isinf(rows[:, -1]).sum()) and paths > 1:
                yield (
                    f"{not_hit} of {paths} paths have not hit by t = {result.times[-1]:g}, "
                    f"so the mean of {name} = {formula} is infinite. {NOT_HIT}"
                )
            # On its way to blowing up, a path makes any power of it overflow.
            lost = np.isnan(rows) if blown_up[-1] or may_be_infinite else ~np.isfinite(rows)
            if (counts := lost.sum(axis=0) - blown_up).max() > 0:
                first = np.argmax(counts > 0)
                yield (
                    f"the observable {name} = {formula} is not finite on "
                    f"{counts[first]} of {paths} paths at t = {result.times[first]:g}, "
                    f"where the solution is. {DEFINE_EVERYWHERE}"
                )

    @cached_property
    def _case(self) -> JsonObject:
        case = describe_case(self.equation, self.space, self.stepping, self.seed)
        case["sampling"] |= {"paths": len(self.paths), "first_path": self.paths.start}
        if self.increments is not None:
            case["sampling"]["increments"] = GivenIncrements.fingerprint(self.increments)
        case["output"] = {
            "frames": self.frames,
            "keep_paths": self.keep_paths,
            "observables": formulas(self.equation, self.observables),
        }
        if self.asked:
            case["output"]["times"] = self.asked.times.tolist()
        case = with_cell_tags(case, self.space, uses_cell_tags(self.equation, self.observables))
        if self.start:
            case["start"] = self.start.describe(self.stepping, case)
            if self.equation.is_random:
                case["start"]["seed_of_parameters"] = self._seed_of_parameters
        return case

    @property
    def _seed_of_parameters(self) -> int:
        """The seed of the random parameters. Paths that are carried on keep theirs."""
        return self.start.seed_of_parameters(self.seed) if self.start else self.seed

    @property
    def _kept(self) -> int:
        """How many of the first paths are kept whole."""
        return len(self.paths[: self.keep_paths])

    def _memory(self, space: Space, team: Ranks) -> dict[str, float]:
        """Return the bytes that one rank needs, by the argument that would lower them."""
        footprint, times = space.footprint(self.equation), self.frames + 1
        path_bytes = 8 * times * footprint.nodes // team.size
        return {
            footprint.advice: footprint.working_bytes,
            "keep_paths or frames": 2 * self._kept * path_bytes,
            "frames": 8 * path_bytes,
            "paths or frames": 16 * len(self.paths) * times * len(self.observables),
        }


def _final_statistics(samples: Floats, kind: ObservableKind) -> dict[str, float]:
    """Return the summary's entry for one observable, from its samples of shape (paths, times)."""
    mean, error = mean_and_error(samples[:, -1])
    not_hit = {"not_hit": int(np.isinf(samples[:, -1]).sum())} if kind.infinite_until_hit else {}
    return {"mean": float(mean), "standard_error": float(error), **not_hit}
