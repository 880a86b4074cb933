"""The table that `fespde run` prints of a solution, and that a notebook shows."""

import math
from collections.abc import Iterator

from fespde.results.ensemble import Ensemble
from fespde.results.report import Table

_MOST_COMPONENTS = 8


def run_report(solution: Ensemble) -> Table:
    """Return the table of the final statistics, the noise, the blow-ups and the solver's work."""
    return Table([*_statistics(solution), ("", ""), *_facts(solution)], left=True)


def _statistics(solution: Ensemble) -> Iterator[tuple[str, str]]:
    """Yield a row for each observable, component and field at the final time."""
    heading = f"mean ± standard error of {solution.paths} paths"
    yield f"t = {solution.times[-1]:g}", heading if solution.paths > 1 else "one path"
    for name in solution.observables:
        mean, error = solution.expectation(name)
        if waiting := solution.summary["observables"][name].get("not_hit"):
            yield f"  {name}", f"infinite: {waiting} of {solution.paths} paths have not hit"
        else:
            yield f"  {name}", with_error(mean[-1], error[-1])
    mean, error = solution.mean[-1], solution.standard_error[-1]
    for number, name in enumerate(solution.components[:_MOST_COMPONENTS]):
        if name not in solution.observables:
            yield f"  {name}", with_error(mean[number], error[number])
    for field in solution.fields:
        mean, error = solution[field].mean[-1], solution[field].standard_error[-1]
        label = f"E {field}" if solution.paths > 1 else field
        for name, node in (("min", mean.argmin()), ("max", mean.argmax())):
            yield f"  {name} of {label}", with_error(mean[node], error[node])


def with_error(mean: float, error: float) -> str:
    """Write a mean to the two digits of its standard error."""
    if not math.isfinite(mean):
        return "not finite"
    if math.isnan(error):
        return f"{mean:.6g}"
    if not 0 < error < math.inf:
        return f"{mean:.6g} ± {error:g}"
    error = float(f"{error:.2g}")
    last = math.floor(math.log10(error)) - 1
    if last >= -7 and max(abs(mean), error) < 1e7:
        return f"{round(mean, -last):z.{max(-last, 0)}f} ± {error:.{max(-last, 0)}f}"
    digits = math.floor(math.log10(max(abs(mean), error))) - last + 1
    return f"{mean:#.{min(digits, 6)}g} ± {error:#.2g}"


def _facts(solution: Ensemble) -> Iterator[tuple[str, str]]:
    """Yield the rows on the scheme, the noise, the solver and the time taken."""
    summary = solution.summary
    time, solver, seconds = summary["case"]["time"], summary["solver"], summary["seconds"]
    size = f"{len(solution.points)} {'components' if solution.components else 'nodes'}"
    size += f" for each of {', '.join(solution.fields)}" * (len(solution.fields) > 1)
    engine = f", {solver['engine']} engine" if "engine" in solver else ""
    yield "scheme", f"{time['scheme']}, {time['steps']} steps, {size}{engine}"
    if "why_not_batched" in solver:
        yield "engine", f"the batched engine has declined: {solver['why_not_batched']}"
    calculus = "; Stratonovich" * (summary.get("calculus") == "stratonovich")
    yield "noise", f"{_noise(**summary['noise'])}{calculus}; seed {summary['seed']}"
    yield "blow-ups", f"{summary['blown_up']} of {solution.paths} paths"
    yield (
        "solver",
        f"{solver['newton_iterations_per_step']:.3g} Newton iterations a step "
        f"(at most {solver['most_newton_iterations']}), "
        f"{solver['linear_iterations_per_step']:.3g} linear iterations a step",
    )
    ranks = f"{summary['ranks']} rank{'s' if summary['ranks'] > 1 else ''}"
    yield "time", f"{seconds['set_up']:.1f} s to set up, {seconds['sampling']:.1f} s on {ranks}"


def _noise(modes: int, dropped_trace: float | None, **_: object) -> str:
    """Say in words how many Brownian motions act, and how much of the series they cover."""
    if not modes:
        return "none, so the equation is deterministic"
    motions = f"{modes} Brownian motion{'s' if modes > 1 else ''}"
    if not dropped_trace:
        return motions
    if dropped_trace >= 1:
        return f"{motions}, of a series whose trace is infinite"
    kept = math.floor(1000 * (1 - dropped_trace)) / 10  # It is never rounded up to all.
    return f"{motions}, with {min(kept, 99.9):g}% of the full series' variance"
