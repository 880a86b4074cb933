"""The commands that take a case file."""

import os
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import fespde as fs
from fespde.cli.case.case import Case, read_case
from fespde.errors import InputError, suggestion
from fespde.results.report import as_text
from fespde.results.run_report import run_report
from fespde.results.storage import is_read_only
from fespde.runtime.ranks import Ranks
from fespde.stepping.schemes.catalogue import DEFAULT
from fespde.stepping.stepping import Stepping
from fespde.studies.sweeps.sweep import swept

# Less than Python keeps, since a result on disk should stay small however many paths it has.
_KEPT_PATHS = 4
_FRAMES = 16
# Where to look for the key of an error, after the command's own table.
_TABLES = ("time", "equation", "space", "noise", "sampling", "solver")


def run(options: Namespace, ranks: Ranks) -> None:
    """Solve the paths, print their statistics and store them."""
    case = read_case(options.case, options.set, ranks)
    arguments = _run_arguments(case, options, ranks, "")
    with case.document.blame(*_TABLES, "output"):
        solution = fs.solve(case.equation, case.space, **arguments)
    out = Path(arguments["out"]).expanduser()
    with suppress(BrokenPipeError):  # the files are wanted also when nobody reads the report
        _say(options, as_text([run_report(solution)]))
    written = []
    with ranks.together():
        if solution.observables:
            written.append(_unless_read_only(out / "observables.csv", solution.export))
        if options.plot:
            written.append(_unless_read_only(out / "overview.png", solution.plot))
    _say(options, f"\nThe result is in {out}", *(f"  {file}" for file in written))


def sweep(options: Namespace, ranks: Ranks) -> None:
    """Solve the paths at each value in [sweep], and leave the table and the picture."""
    case = read_case(options.case, options.set, ranks)
    case.document.require("sweep", "parameter", "values")
    case.document.require("output", "observables")
    given, out = case.arguments("sweep"), _shared_arguments(case, options, "-sweep")["out"]

    def arguments(value: float) -> dict[str, Any]:
        own = case.with_parameter(given["parameter"], value, ranks)
        found = _run_arguments(own, options, ranks, "-sweep")
        del found["out"], found["overwrite"]
        return {"equation": own.equation, "space": own.space, **found}

    with case.document.blame("sweep", *_TABLES, "output"):
        result = swept(given["parameter"], given["values"], arguments, out, options.overwrite, None)
    with suppress(BrokenPipeError):
        _say(options, str(result))
    out = Path(out).expanduser()
    with ranks.together():
        writers: dict[str, Any] = {"sweep.csv": result.export, "sweep.png": result.plot}
        written = [_unless_read_only(out / name, write) for name, write in writers.items()]
    _say(options, f"\nThe result is in {out}", *(f"  {file}" for file in written))


def _run_arguments(case: Case, options: Namespace, ranks: Ranks, ending: str) -> dict[str, Any]:
    with ranks.together():
        arguments = {"keep_paths": _KEPT_PATHS, **case.sampling(), **case.arguments("output")}
        start = _start(case)
    steps = _stepping(case, start).steps
    if "times" not in arguments:
        arguments.setdefault("frames", min(_FRAMES, steps))
    return arguments | _shared_arguments(case, options, ending) | {"start": start}


def _unless_read_only(file: Path, write: Callable[..., Any]) -> Any:
    """A finished result may be read-only, and have the file already."""
    return file if file.exists() and is_read_only(file.parent) else write(file=file)


def converge(options: Namespace, ranks: Ranks) -> None:
    """Run the convergence study in [study]."""
    case = read_case(options.case, options.set, ranks)
    case.document.require("study", "levels")
    _refuse(case, "increments", "start")
    arguments = _shared_arguments(case, options, "-converge") | case.arguments("study")
    arguments |= _some(case.sampling() | case.arguments("output"), "paths", "seed", "observables")
    with case.document.blame("study", *_TABLES, "output"):
        result = fs.convergence(case.equation, case.space, **arguments)
    _say(options, str(result), f"\nThe result is in {arguments['out']}")


def compare(options: Namespace, ranks: Ranks) -> None:
    """Compare the schemes in [compare]."""
    case = read_case(options.case, options.set, ranks)
    case.document.require("compare", "schemes", "levels")
    _refuse(case, "increments", "start")
    arguments = _shared_arguments(case, options, "-compare") | case.arguments("compare")
    arguments = {
        name: arguments[name] for name in arguments.keys() - {"steps", "step_size", "scheme"}
    }
    arguments |= _some(case.sampling() | case.arguments("output"), "paths", "seed", "observables")
    with case.document.blame("compare", *_TABLES, "output"):
        result = fs.compare(case.equation, case.space, **arguments)
    _say(options, str(result), f"\nThe result is in {arguments['out']}")


def estimate(options: Namespace, ranks: Ranks) -> None:
    """Estimate the expectation in [estimate]."""
    case = read_case(options.case, options.set, ranks)
    case.document.require("estimate", "observable", "tolerance")
    _require_steps(case)
    _refuse(case, "increments", "start", "first_path")
    arguments = _shared_arguments(case, options, "-estimate") | case.arguments("estimate")
    arguments |= _some(case.arguments("sampling"), "seed")
    arguments["observable"] = _observable(case, arguments["observable"])
    with case.document.blame("estimate", *_TABLES):
        result = fs.estimate(case.equation, case.space, **arguments)
    _say(options, str(result), f"\nThe result is in {arguments['out']}")


def check(options: Namespace, ranks: Ranks) -> None:
    """Print which of the theorems' assumptions hold."""
    case = read_case(options.case, options.set, ranks)
    _refuse(case, "start")
    stepping = _stepping(case, None)
    with case.document.blame(*_TABLES), ranks.together():
        grid: dict[str, Any] = {"t_end": stepping.t_end, "steps": stepping.steps}
        print(fs.check(case.equation, case.space, **grid, scheme=stepping.scheme))


def _require_steps(case: Case) -> None:
    if "step_size" not in case.arguments("time"):
        case.document.require("time", "steps")


def _start(case: Case) -> Any:
    """The solution in the folder that [sampling] names, if any."""
    if "start" not in case.arguments("sampling"):
        return None
    folder = case.document.file("sampling", "start")
    try:
        found = fs.load(folder)
    except InputError as error:
        raise case.document.error(("sampling", "start"), f"start: {error}") from None
    if not isinstance(found, fs.Solution):
        message = f"start: {folder} holds a study. Give the folder of a run."
        raise case.document.error(("sampling", "start"), message)
    return found


def _stepping(case: Case, start: fs.Solution | None) -> Stepping:
    _require_steps(case)
    with case.document.blame("time"):
        given = {"scheme": DEFAULT, "steps": None, **case.arguments("time")}
        t_start = 0.0 if start is None else float(start.times[-1])
        return Stepping.checked(case.equation, **given, solver=case.solver, t_start=t_start)


def _shared_arguments(case: Case, options: Namespace, ending: str) -> dict[str, Any]:
    default = os.path.join("results", options.case.stem + ending)
    return {
        **case.arguments("time"),
        "solver": case.solver,
        "out": default if options.out is None else options.out,
        "overwrite": options.overwrite,
        "progress": options.progress or (False if options.quiet else None),
    }


def _refuse(case: Case, *keys: str) -> None:
    """Keys of [sampling] that would change the result if this command could obey them."""
    for key in _some(case.arguments("sampling"), *keys):
        message = f"{key} is not for this command. Remove it, as with --set sampling.{key}="
        raise case.document.error(("sampling", key), message)


def _some(arguments: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: arguments[name] for name in names if name in arguments}


def _observable(case: Case, given: Any) -> Any:
    """The formula of one of [output]'s observables, or `given` if it is a formula itself."""
    named = case.arguments("output").get("observables", {})
    if not isinstance(given, str) or not named:
        return given
    if given in named:
        return named[given]
    try:
        case.equation.observable("", given)
    except InputError:
        if given.isidentifier():
            message = f"observable = {given!r} is not in [output]. {suggestion(given, named)}"
            raise case.document.error(("estimate", "observable"), message) from None
    return given


def _say(options: Namespace, *lines: str) -> None:
    if not options.quiet:
        print(*lines, sep="\n", flush=True)
