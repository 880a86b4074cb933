"""`estimate`, which finds an observable's expected value to a tolerance, and its result."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Self

from fespde.discretisation.contract import Space
from fespde.equations.equation import Equation
from fespde.errors import InputError
from fespde.noise.brownian import MAX_PATHS
from fespde.plotting.output import present
from fespde.plotting.studies import draw_levels
from fespde.results.case import checked_seed, describe_case, with_cell_tags
from fespde.results.directory import ResultDirectory
from fespde.results.ensemble import ObservableKind
from fespde.results.labelled import data_frame
from fespde.results.report import Report, Table
from fespde.results.result import Result
from fespde.results.storage import is_read_only
from fespde.results.stored import Stored
from fespde.run.checkpoints import confirm_stored_work
from fespde.run.job import Job
from fespde.run.observables import ObservableSource, as_observable, uses_cell_tags
from fespde.run.probes import Probes
from fespde.run.run import Run, RunOptions, perform
from fespde.run.sampling import stopping_together
from fespde.runtime.foreign import Communicator, Json, JsonObject, PandasFrame
from fespde.runtime.ranks import collective
from fespde.runtime.validation import choice, positive_number, whole_number
from fespde.stepping.schemes.catalogue import DEFAULT
from fespde.stepping.schemes.scheme import Scheme
from fespde.stepping.stepping import Stepping
from fespde.stepping.stopping import Newton
from fespde.studies.multilevel.hierarchy import Hierarchy
from fespde.studies.multilevel.sampler import FEWEST_PATHS, Goal, Limit, Rounds, Sampler
from fespde.studies.multilevel.statistics import Decay, Statistics, decay

_CAUSES = {
    Limit.LEVELS: "the bias needs more levels than max_levels. Raise that, or refine the case.",
    Limit.TIME: "max_seconds ran out. With a result directory, the same command carries on.",
    Limit.MEMORY: "the bias needs another level, which does not fit in memory.",
    Limit.PATHS: f"it would take more than {MAX_PATHS:,} paths on one level. Give a larger one.",
    Limit.VARIANCE: "too few paths show how the observable varies. Raise pilot_paths.",
}
_COLUMNS = {
    "level": ("level", "d"),
    "steps": ("steps", ",d"),
    "nodes": ("size", ",d"),
    "paths": ("paths", ",d"),
    "mean": ("mean", ".3e"),
    "variance": ("variance", ".2e"),
    "kurtosis": ("kurtosis", ".1f"),
    "telescoping": ("check", ".2f"),
    "cost": ("cost/path", ".2e"),
    "seconds": ("seconds", ".2f"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Result):
    """An expectation with its errors, the same on every rank. Print it for the table of levels."""

    estimate: float
    """The sum of the levels' means."""
    standard_error: float
    """The sampling error of that sum."""
    bias: float
    """The estimated size of the finest level's bias; NaN if there is nothing to go by."""
    converged: bool
    """Whether the tolerance was reached."""
    summary: Mapping[str, Json]
    """The case, the levels, the rates and the warnings, as in summary.json."""

    kind = "estimate"

    @classmethod
    def from_stored(cls, stored: Stored) -> Self:
        names = ("estimate", "standard_error", "bias", "converged")
        return cls(**{name: stored.summary[name] for name in names}, summary=stored.summary)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Why the estimate may not be trusted, each with what would help."""
        return tuple(self.summary["warnings"])

    def plot(
        self, *, file: str | PathLike[str] | None = None, comm: Communicator = None
    ) -> Path | None:
        """Draw the table of levels: their means, variances, costs, paths and checks.

        Args:
            file: A .png, .pdf, .svg or .jpg; by default a window or the notebook.
            comm: The communicator whose first rank draws.

        Returns:
            The file that this rank wrote, if any.

        Raises:
            InputError: For another suffix, or a file that cannot be written.
        """
        return present(partial(draw_levels, self.summary), file, "levels", comm)

    def to_pandas(self) -> PandasFrame:
        """The table of levels, for pandas.

        Returns:
            A `pandas.DataFrame` with the columns of `summary["levels"]`.
        """
        levels = self.summary["levels"]
        header = list(levels[0] if levels else ["level"])
        return data_frame(header, ([row[key] for key in header] for row in levels), "level")

    def write_reports(self, folder: Path, fresh: bool, comm: Communicator) -> None:
        if not is_read_only(folder):
            self.plot(file=folder / "levels.png", comm=comm)

    def _store(self, target: ResultDirectory) -> None:
        """The case alone does not decide an estimate, since a limit may have stopped it."""
        if target.finished is None:
            target.finish(self.summary, {}, {}, final=self.summary["limit"] != Limit.TIME)
            return
        there, here = (
            [level["paths"] for level in summary["levels"]]
            for summary in (target.finished.summary, self.summary)
        )
        if there != here:
            raise InputError(
                f"{target.folder} holds another estimate of this case: its levels have {there} "
                f"paths, and these have {here}. Choose another folder, or give overwrite=True.",
                "directory",
            )

    def _report(self) -> Report:
        return _estimate_report(self.summary)

    def _shown_warnings(self) -> tuple[str, ...]:
        return self.warnings

    def __repr__(self) -> str:
        levels = len(self.summary["levels"])
        return f"<Estimate: {self.estimate:.6g} ± {self.standard_error:.2g}, {levels} levels>"


class EstimateMethod(StrEnum):
    """The values that `method` may have in `estimate`."""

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
    observable: ObservableSource,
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
    comm: Communicator = None,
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
    seed, chosen = checked_seed(seed), choice(method, "method", EstimateMethod)
    if pilot_paths is None:
        pilot_paths = 128 if equation.spatial else 1024
    levels = whole_number(max_levels, "max_levels", 3, 24)
    goal = Goal(
        positive_number(tolerance, "tolerance"),
        1 if chosen is EstimateMethod.PLAIN else levels,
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
    method: EstimateMethod
    goal: Goal
    deadline: float
    """The time of the job's clock at which the sampling stops."""

    result_type = Estimate

    def describe(self) -> JsonObject:
        case = describe_case(self.equation, self.space, self.stepping, self.seed)
        case["estimate"] = {
            "observable": _formula(self.equation, self.observable),
            "tolerance": self.goal.tolerance,
            "method": self.method,
            "max_levels": self.goal.max_levels,
            "pilot_paths": self.goal.pilot_paths,
        }
        used = uses_cell_tags(self.equation, {"observable": self.observable})
        return with_cell_tags(case, self.space, used)

    def team_size(self, ranks: int) -> int:
        return self.space.team_size(self.equation, MAX_PATHS, ranks)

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
        confirm_stored_work(job, directory, hierarchy.experiment(0), "level-0-")
        return Rounds(hierarchy, directory, self.deadline)

    def sample(self, prepared: Rounds, job: Job, directory: ResultDirectory) -> Limit | None:
        with stopping_together(job, directory.folder is not None):
            return Sampler(prepared, self.goal).run()

    def finish(
        self,
        prepared: Rounds,
        sampled: Limit | None,
        cost: JsonObject,
        job: Job,
        directory: ResultDirectory,
    ) -> Estimate:
        summary = _summarised(prepared, self.goal, sampled) | cost
        tallies = {name: tally.tree() for name, tally in prepared.tallies.items()}
        final = sampled is not Limit.TIME
        return Estimate.from_stored(directory.finish(summary, {}, tallies, final))

    def warnings(self, result: Estimate) -> tuple[str, ...]:
        return result.warnings


def _formula(equation: Equation, observable: ObservableSource) -> str:
    """The observable's text in the case, or an error that names the argument `observable`."""
    try:
        return as_observable(observable).formula(equation, "observable")
    except InputError as error:
        raise InputError(str(error).removeprefix("observables."), "observable") from None


def _summarised(rounds: Rounds, goal: Goal, limit: Limit | None) -> JsonObject:
    """The entries of summary.json that the paths decide."""
    statistics = rounds.statistics()
    verdict = (
        decay(statistics, goal.tolerance)
        if goal.max_levels > 1 and limit is not Limit.NOT_FINITE
        else None
    )
    if limit is Limit.TIME:
        statistics = _most_accurate(statistics)
    columns = {
        "mean": statistics.mean,
        "variance": statistics.variance,
        "kurtosis": statistics.kurtosis,
        "fine_mean": statistics.fine_mean,
        "fine_variance": statistics.fine_variance,
        "telescoping": statistics.telescoping,
    }
    levels = []
    for level, tally in enumerate(rounds.levels[: len(statistics.paths)]):
        size = rounds.hierarchy.describe(level)
        row = {"level": level, **size, "paths": tally.count}
        row |= {name: float(column[level]) for name, column in columns.items()}
        row["not_finite"] = int(statistics.not_finite[level])
        row["seconds"] = tally.totals["seconds_0"] + tally.totals.get("seconds_1", 0.0)
        iterations = tally.totals["newton_iterations_0"]
        row["newton_iterations_per_step"] = iterations / (tally.count * size["steps"])
        levels.append(row)
    summary = {
        "estimate": statistics.estimate,
        "standard_error": statistics.standard_error,
        "bias": math.nan if verdict is Decay.ABSENT else statistics.bias,
        "decay": verdict,
        "tolerance": goal.tolerance,
        "converged": limit is None,
        "limit": limit,
        "rates": {
            "weak": statistics.weak_rate,
            "weak_is_rough": math.isnan(statistics.clear_weak_rate),
            "variance": statistics.variance_rate,
            "cost": statistics.cost_rate,
        },
        "levels": levels,
        "noise": rounds.hierarchy.noise() | {"bias_included": False},
    }
    if limit is Limit.NOT_FINITE:
        return summary | {"warnings": [_not_finite(summary, rounds.directory.case)]}
    return summary | {"warnings": list(_warnings(summary, rounds.hierarchy.random))}


def _not_finite(summary: Mapping[str, Json], case: Mapping[str, Json]) -> str:
    """The warning for samples that are not finite, beside which no other means anything."""
    rows = (row for row in summary["levels"] if row["not_finite"])
    where = " and ".join("{not_finite} of {paths} paths on level {level}".format(**r) for r in rows)
    also = "If the paths blew up, use more steps or backward Euler."
    return (
        f"tolerance = {summary['tolerance']:g} was not reached: the observable "
        f"{case['estimate']['observable']} is not finite, or too large to square, on "
        f"{where or 'some paths'}. "
        f"{ObservableKind.of_stored(case['estimate']['observable']).advice_if_not_finite}"
    ) + f" {also}" * (case["time"]["scheme"] != DEFAULT.label)


def _most_accurate(statistics: Statistics) -> Statistics:
    """The statistics without the last level, if its few paths add more noise than accuracy."""
    if (levels := len(statistics.paths)) < 3:
        return statistics
    shorter, last = statistics.first(levels - 1), abs(statistics.mean[-1])
    noise = math.sqrt(statistics.variance[-1] / statistics.paths[-1])
    without = math.hypot(shorter.standard_error, shorter.bias)
    better = without < math.hypot(statistics.standard_error, statistics.bias)
    return shorter if better and last < 3 * noise else statistics


def _warnings(summary: Mapping[str, Json], random: bool) -> Iterator[str]:
    """The reasons not to trust an estimate. `random` says whether its paths differ at all."""
    levels = summary["levels"]
    if summary["limit"]:
        reached = f"Reached: {_headline(summary)}." if levels else "Too few paths were finished."
        cause = _CAUSES[summary["limit"]]
        yield f"tolerance = {summary['tolerance']:g} was not reached: {cause} {reached}"
    if summary["decay"] is Decay.ABSENT:
        yield (
            "the corrections do not decay yet, so the bias is unknown and may be far larger than "
            "they are. The levels do not resolve the solution: start from a finer case."
        )
    if levels and summary["limit"] and random and not any(row["variance"] for row in levels):
        yield (
            "the observable had the same value on every path. If it measures a rare event, none "
            "was seen and the standard error means nothing: its probability is likely below "
            f"{3 / sum(row['paths'] for row in levels):.1g}."
        )
    for row in levels:
        # The relative standard error of a sample variance is about √(kurtosis / paths).
        spread = row["variance"] / row["paths"] * math.sqrt(row["kurtosis"] / row["paths"])
        unsure = row["kurtosis"] > 100 and spread > 0.15 * summary["standard_error"] ** 2
        if unsure and not summary["converged"]:  # A converged estimate has allowed for it.
            yield (
                f"a few paths carry the variance of level {row['level']} (kurtosis "
                f"{row['kurtosis']:.0f}), so the standard error is unsure. Raise pilot_paths."
            )
        if row["telescoping"] > 1:
            yield (
                f"the telescoping check fails on level {row['level']} ({row['telescoping']:.2f}, "
                "above 1): it and the level below disagree about one mean. Raise pilot_paths."
            )


def _headline(summary: Mapping[str, Json]) -> str:
    """The estimate, to the digits that its error justifies, with its standard error and bias."""
    estimate, error, bias = summary["estimate"], summary["standard_error"], summary["bias"]
    finest = min(summary["tolerance"], error) if error > 0 else summary["tolerance"]
    ratio = min(abs(estimate) / finest, 1e13) if math.isfinite(estimate) else 1
    digits = 2 + math.ceil(math.log10(max(ratio, 1)))
    about_bias = "bias not estimated" if math.isnan(bias) else f"estimated bias {bias:.2g}"
    return f"{estimate:#.{digits}g} ± {error:.2g} (standard error), {about_bias}"


def _estimate_report(summary: Mapping[str, Json]) -> Report:
    """The estimate and its table of levels, for a terminal or a notebook."""
    case, noise = summary["case"], summary["noise"]
    rows = [[title for title, _ in _COLUMNS.values()]]
    rows += [
        [_cell(row[key], form) for key, (_, form) in _COLUMNS.items()] for row in summary["levels"]
    ]
    verdict = "reached" if summary["converged"] else "NOT reached"
    if case["estimate"]["method"] == EstimateMethod.PLAIN:
        verdict += " by the standard error, at the case's own resolution"
    elif not math.isnan(summary["bias"]):
        error = _cell(math.hypot(summary["standard_error"], summary["bias"]), ".2g")
        verdict += f": the root-mean-square error is about {error}"
    lines: Report = [
        f"Expectation of {case['estimate']['observable']} at t = {case['time']['end']:g}:",
        f"  {_headline(summary)}",
        f"  tolerance {summary['tolerance']:g} {verdict}",
    ]
    if case["equation"].get("noise") and noise["dropped_trace"] != 0:
        share = noise["dropped_trace"]
        dropped = "" if share is None else f" (it drops {100 * share:.2g}% of the trace)"
        lines.append(
            f"  not included: the bias of cutting the noise to {noise['modes']} modes{dropped}"
        )
    lines += ["", Table(rows)]
    if len(summary["levels"]) > 2:
        rates = summary["rates"]
        weak, variance, cost = (_cell(rates[name], ".2f") for name in ("weak", "variance", "cost"))
        if rates["weak_is_rough"] and not math.isnan(rates["weak"]):
            weak += " (rough: the finer means are mostly noise)"
        lines += [
            "",
            f"Rates, as powers of 2 per level: weak {weak}, variance {variance}, cost {cost}",
        ]
    return lines


def _cell(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)
