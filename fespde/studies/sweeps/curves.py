"""Each observable's statistics at the final time, against the parameter."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fespde.plotting.sweep import Curve
from fespde.results.ensemble import Ensemble, kind_of
from fespde.results.moments import mean_and_error
from fespde.results.report import Report, Table
from fespde.results.run_report import with_error


def curve_of(solutions: Sequence[Ensemble], name: str) -> Curve:
    samples = np.array([each.observables[name][:, -1] for each in solutions])
    mean, error = mean_and_error(samples.T)
    if not (kind := kind_of(solutions[0], name)).is_time:
        return Curve(name, len(samples[0]), mean, error)
    ends = np.array([each.times[-1] for each in solutions])[:, None]
    # A censored time does not tell a hit in the last step from none.
    waiting = np.isinf(samples) if kind.infinite_until_hit else samples >= ends
    stopped = np.minimum(samples, ends).mean(axis=1)
    return Curve(name, len(samples[0]), mean, error, waiting.sum(axis=1), stopped)


def columns(
    parameter: str, solutions: Mapping[float, Ensemble]
) -> Iterator[tuple[str, np.ndarray]]:
    """Named columns with a row for each value."""
    runs = [*solutions.values()]
    yield parameter, np.array([*solutions])
    for name in runs[0].observables:
        curve = curve_of(runs, name)
        yield from ((f"{name} mean", curve.mean), (f"{name} standard error", curve.error))
        if curve.not_hit is not None:
            yield f"{name} not hit", curve.not_hit
    if (blown_up := np.array([each.blown_up[-1] for each in runs])).any():
        yield "paths blown up", blown_up


def report(parameter: str, solutions: Mapping[float, Ensemble]) -> Report:
    runs = [*solutions.values()]
    ends, paths = {f"{each.times[-1]:g}" for each in runs}, runs[0].paths
    what = f"mean ± standard error of {paths} paths" if paths > 1 else "one path"
    when = f"t = {min(ends)}" if len(ends) == 1 else "the end of each run"
    table: list[list[Any]] = [[parameter, *(f"{value:.10g}" for value in solutions)]]
    for name in runs[0].observables:
        curve = curve_of(runs, name)
        table.append([name, *(_cell(curve, place) for place in range(len(runs)))])
    if any(each.blown_up[-1] for each in runs):
        table.append(["blown up", *(str(each.blown_up[-1]) for each in runs)])
    title = f"Sweep of {parameter}: {what} at {when}, seed {runs[0].summary['seed']}"
    return [title, "", Table([*zip(*table, strict=True)], left=True)]


def _cell(curve: Curve, place: int) -> str:
    text = with_error(curve.mean[place], curve.error[place])
    if curve.not_hit is None or curve.stopped is None or not curve.not_hit[place]:
        return text
    text = f"above {curve.stopped[place]:.4g}" if np.isinf(curve.mean[place]) else text
    return f"{text} ({curve.not_hit[place]} not hit)"
