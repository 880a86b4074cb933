"""`solve`: many paths of one equation."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fespde.discretisation.contract import Space
from fespde.equations.equation import Equation
from fespde.noise.brownian import BrownianPaths, GivenIncrements, Increments
from fespde.results.directory import result_directory
from fespde.results.start import Start, last_values_digest
from fespde.results.stored_mesh import numbered_as_stored
from fespde.run import arguments
from fespde.run.callback import Callback, calling, check_callback, warn_of_stored_steps
from fespde.run.distribution import Conversion
from fespde.run.frames import FrameRecorder, mean_and_error
from fespde.run.interpolation import InterpolatingRecorder
from fespde.run.march import Experiment, Level, solver_statistics
from fespde.run.memory import require_memory
from fespde.run.observables.meter import Meter
from fespde.run.observables.observable import Setting, Subject, formulas
from fespde.run.observables.running import NOT_HIT, waits
from fespde.run.probes import Probes
from fespde.run.sampling import sample, start_job
from fespde.run.schedule import Schedule, checked_frames
from fespde.runtime.messages import warn
from fespde.runtime.ranks import collective
from fespde.runtime.validation import whole_number
from fespde.solution import Solution, stored_arrays
from fespde.stepping.schemes.catalogue import DEFAULT
from fespde.stepping.schemes.scheme import Scheme
from fespde.stepping.stepping import Stepping
from fespde.stepping.stopping import Newton


class _Default(int):
    """A value that the caller did not give. None would read as a request for a random seed."""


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
    observables: Mapping[str, Any] | None = None,
    frames: int = 1,
    times: ArrayLike | None = None,
    keep_paths: int | None = None,
    callback: Callback | None = None,
    scheme: str | Scheme = DEFAULT.label,
    solver: Newton | None = None,
    batch_size: int | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    comm: Any = None,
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
    started = perf_counter()
    space = numbered_as_stored(arguments.checked_space(equation, space), out, comm)
    earlier = None if start is None else Start.checked(start, equation, paths)
    t_start = earlier.time if earlier else 0.0
    stepping = Stepping.checked(equation, t_end, steps, scheme, solver, step_size, t_start)
    numbers = earlier.paths if earlier else arguments.checked_paths(1 if paths is None else paths)
    seed = arguments.checked_seed(start.summary["seed"] if start and seed is _NO_SEED else seed)
    check_callback(callback)
    sources = arguments.checked_observables(observables)
    frames = checked_frames(frames, stepping.steps, times)
    asked = None if times is None else Schedule.checked(times, stepping, not equation.spatial)
    frames = len(asked.times) - 1 if asked else frames
    kept = len(numbers) if keep_paths is None else whole_number(keep_paths, "keep_paths", 0)
    size = None if batch_size is None else whole_number(batch_size, "batch_size")
    case = arguments.describe_case(equation, space, stepping, seed)
    case["sampling"] |= {"paths": len(numbers), "first_path": numbers.start}
    if increments is not None:
        case["sampling"]["increments"] = GivenIncrements.fingerprint(increments)
    case["output"] = {
        "frames": frames,
        "keep_paths": keep_paths if keep_paths is None else kept,
        "observables": formulas(equation, sources),
    }
    if asked:
        case["output"]["times"] = asked.times.tolist()
    case = arguments.with_cell_tags(case, space)
    drawing_seed = earlier.seed_of_parameters(seed) if earlier else seed
    if earlier:
        case["start"] = earlier.describe(stepping, case)
        case["start"] |= {"seed_of_parameters": drawing_seed} if equation.is_random else {}
    probes = Probes(equation, space, stepping, seed, sources, [stepping.scheme])

    with (
        start_job(space, len(numbers), comm, progress) as job,
        result_directory(
            out, "run", case, job.ranks, overwrite, space=space, probes=probes
        ) as directory,
    ):
        if directory.finished:
            if callback is not None:
                warn_of_stored_steps("was never called")
            return _reported(Solution.from_stored(directory.finished))
        space = space.for_job(len(numbers), job.ranks.size)
        footprint = space.footprint(equation)
        field_bytes = 8 * (frames + 1) * footprint.nodes // job.team.size
        needs = {
            footprint.advice: footprint.working_bytes,
            "keep_paths or frames": 2 * min(kept, len(numbers)) * field_bytes,
            "frames": 8 * field_bytes,
            "paths or frames": 16 * len(numbers) * (frames + 1) * len(sources),
        }
        require_memory(needs, job.ranks)
        with job.ranks.together():
            discretisation = space.discretise(equation, job.team)
            initial = earlier.initial(discretisation, drawing_seed) if earlier else None
            observed = earlier.observed() if earlier else {}
            setting = Setting(Subject(discretisation), stepping, "paths", observed)
            meter = Meter(dict(sorted(sources.items())), setting)
            level = Level.of(discretisation, stepping)
        motions = BrownianPaths(seed, discretisation.modes, stepping.step_size)
        motions = earlier.motions(seed, motions.modes, stepping) if earlier else motions
        noise: Increments = replace(motions, only=discretisation.motions.own)
        if increments is not None:
            noise = GivenIncrements.checked(
                increments, numbers, stepping.steps, discretisation.modes
            )
        saved = asked or Schedule.even(frames, stepping)
        recorder = FrameRecorder(
            discretisation, saved.on_grid, saved.times, numbers.start + kept, meter, stepping
        )
        at_all_times = InterpolatingRecorder(recorder, saved.between, stepping, motions)
        experiment = Experiment(
            [level], stepping.steps, noise, drawing_seed, at_all_times, size, initial
        )
        experiment = replace(experiment, split=recorder.split)
        if earlier and "history" in case["start"]:
            history = partial(earlier.history, discretisation.geometry.dof_share)
            experiment = replace(experiment, history=history)
        directory.confirm(experiment)
        ready = perf_counter()
        with calling(callback, experiment, len(numbers), job) as watched:
            own = sample(watched, numbers, job, directory.checkpoints())
        sampled = perf_counter()

        tally = Conversion.to_whole(experiment, job.ranks).tally(own)
        fields = recorder.fields(own, tally, job.ranks)
        # The tally has them by the alphabet, so that their order is no part of the case.
        fields["observables"] = {name: fields["observables"][name] for name in sources}
        drawn = equation.parsed_parameters.drawn(drawing_seed, numbers)
        solution = Solution(**fields, summary={}, parameters={s.name: drawn[s] for s in drawn})
        summary = {
            "paths": solution.paths,
            "blown_up": int(solution.blown_up[-1]),
            "observables": {
                name: _final(rows, case["output"]["observables"][name])
                for name, rows in solution.observables.items()
            },
            "noise": {"modes": discretisation.modes, "dropped_trace": discretisation.dropped_trace},
            "solver": solver_statistics(experiment, tally, 0),
            "ranks": job.ranks.size,
            "seconds": {"set_up": ready - started, "sampling": sampled - ready},
        }
        summary |= {"series": kind} if (kind := discretisation.geometry.series) else {}
        summary |= {"last_values": last_values_digest(solution)} if solution.history.size else {}
        stored = directory.finish(summary, stored_arrays(solution), {"paths": tally})
    return _reported(Solution.from_stored(stored))


def _reported(solution: Solution) -> Solution:
    case = solution.summary["case"]
    scheme = case["time"]["scheme"]
    if solution.blown_up[-1]:
        warn(
            f"{solution.blown_up[-1]} of {solution.paths} paths blew up under {scheme}, "
            "so the means are not finite. Use more steps, or backward Euler."
        )
    for name, rows in solution.observables.items():
        formula = case["output"]["observables"][name]
        if waits(formula) and (waiting := np.isinf(rows[:, -1]).sum()) and solution.paths > 1:
            warn(
                f"{waiting} of {solution.paths} paths have not hit by t = {solution.times[-1]:g}, "
                f"so the mean of {name} = {formula} is infinite. {NOT_HIT}"
            )
        # On its way to blowing up, a path makes any power of it overflow.
        lost = np.isnan(rows) if solution.blown_up[-1] or waits(formula) else ~np.isfinite(rows)
        if (counts := lost.sum(axis=0) - solution.blown_up).max() > 0:
            first = np.argmax(counts > 0)
            warn(
                f"the observable {name} = {formula} is not finite on "
                f"{counts[first]} of {solution.paths} paths at t = {solution.times[first]:g}, "
                f"where the solution is. {arguments.DEFINE_EVERYWHERE}"
            )
    return solution


def _final(samples: Any, formula: str) -> dict[str, float]:
    mean, error = mean_and_error(samples[:, -1])
    waiting = {"not_hit": int(np.isinf(samples[:, -1]).sum())} if waits(formula) else {}
    return {"mean": float(mean), "standard_error": float(error), **waiting}
