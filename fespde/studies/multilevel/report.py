"""An estimate in words: its summary, its warnings and its table."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from fespde.noise.brownian import MAX_PATHS
from fespde.results.ensemble import ObservableKind
from fespde.results.report import Report, Table
from fespde.stepping.schemes.catalogue import DEFAULT
from fespde.studies.multilevel.adaptive import Goal
from fespde.studies.multilevel.decay import Decay, decay
from fespde.studies.multilevel.rounds import Limit, Rounds
from fespde.studies.multilevel.statistics import Statistics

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


def summarised(rounds: Rounds, goal: Goal, limit: Limit | None) -> dict[str, Any]:
    """The entries of summary.json that the paths decide."""
    statistics = rounds.statistics()
    verdict = (
        decay(statistics, goal.tolerance)
        if goal.max_levels > 1 and limit is not Limit.NOT_FINITE
        else None
    )
    if limit is Limit.TIME:
        statistics = _most_accurate(statistics)
    columns = ("mean", "variance", "kurtosis", "fine_mean", "fine_variance", "telescoping")
    levels = []
    for level, tally in enumerate(rounds.levels[: len(statistics.paths)]):
        size = rounds.hierarchy.describe(level)
        row = {"level": level, **size, "paths": tally.count}
        row |= {name: float(getattr(statistics, name)[level]) for name in columns}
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


def _not_finite(summary: Mapping[str, Any], case: Mapping[str, Any]) -> str:
    """Beside this, nothing else that the paths show means anything."""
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
    """Without a last level whose few paths so far add more noise than they take away bias."""
    if (levels := len(statistics.paths)) < 3:
        return statistics
    shorter, last = statistics.first(levels - 1), abs(statistics.mean[-1])
    noise = math.sqrt(statistics.variance[-1] / statistics.paths[-1])
    without = math.hypot(shorter.standard_error, shorter.bias)
    better = without < math.hypot(statistics.standard_error, statistics.bias)
    return shorter if better and last < 3 * noise else statistics


def _warnings(summary: Mapping[str, Any], random: bool) -> Iterator[str]:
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
        if unsure and not summary["converged"]:  # a converged one has allowed for it
            yield (
                f"a few paths carry the variance of level {row['level']} (kurtosis "
                f"{row['kurtosis']:.0f}), so the standard error is unsure. Raise pilot_paths."
            )
        if row["telescoping"] > 1:
            yield (
                f"the telescoping check fails on level {row['level']} ({row['telescoping']:.2f}, "
                "above 1): it and the level below disagree about one mean. Raise pilot_paths."
            )


def _headline(summary: Mapping[str, Any]) -> str:
    estimate, error, bias = summary["estimate"], summary["standard_error"], summary["bias"]
    finest = min(summary["tolerance"], error) if error > 0 else summary["tolerance"]
    ratio = min(abs(estimate) / finest, 1e13) if math.isfinite(estimate) else 1
    digits = 2 + math.ceil(math.log10(max(ratio, 1)))
    about_bias = "bias not estimated" if math.isnan(bias) else f"estimated bias {bias:.2g}"
    return f"{estimate:#.{digits}g} ± {error:.2g} (standard error), {about_bias}"


def shown(summary: Mapping[str, Any]) -> Report:
    """The result for a terminal or a notebook."""
    case, noise = summary["case"], summary["noise"]
    rows = [[title for title, _ in _COLUMNS.values()]]
    rows += [
        [_cell(row[key], form) for key, (_, form) in _COLUMNS.items()] for row in summary["levels"]
    ]
    verdict = "reached" if summary["converged"] else "NOT reached"
    if case["estimate"]["method"] == "plain":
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
