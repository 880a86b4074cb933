"""`fespde plot`."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from fespde.errors import InputError, suggestion
from fespde.load import load
from fespde.plotting.output import has_display
from fespde.results.exports import EXPORT_SUFFIXES
from fespde.results.pictures import SUFFIXES
from fespde.runtime.files import checked_file
from fespde.runtime.ranks import Ranks
from fespde.studies.multilevel.result import Estimate
from fespde.studies.result import Convergence
from fespde.studies.sweeps.result import Sweep
from fespde.studies.work_precision import WorkPrecision

# The method that draws each view of a study or an estimate. The first is the default.
_FIGURES = {
    Convergence: {"convergence": "plot", "cost": "plot_cost", "weak": "plot_weak"},
    WorkPrecision: {"cost": "plot_cost", "weak": "plot_weak"},
    Estimate: {"levels": "plot"},
}


def plot(options: Namespace, ranks: Ranks) -> None:
    """Draw or export a stored result, on the first rank."""
    ranks.on_first(lambda: _plot(options))


def _plot(options: Namespace) -> None:
    result, file = load(options.directory), options.out
    draw: Callable[..., Any]
    if options.field is not None and type(result) not in (*_FIGURES, Sweep):
        result = result[options.field]
    if isinstance(result, Sweep):
        _refuse(options, "a sweep, whose folders have the runs", "field", "path", "time", "limits")
        exported = file is not None and _is_export(file)
        view, draw = "sweep", result.export if exported else partial(result.plot, options.view)
    elif views := _FIGURES.get(type(result)):
        _refuse(options, "a study or an estimate", "field", "path", "time", "limits")
        view = options.view or next(iter(views))
        if view not in views:
            raise InputError(
                f"--view {view} is not a view of this result. {suggestion(view, views)}"
            )
        draw = getattr(result, views[view])
    elif file is not None and _is_export(file):
        _refuse(options, f"a {file.suffix} file, which holds all", "view", "path", "time", "limits")
        view, draw = "", result.export
    else:
        view = options.view or "overview"
        limits = options.limits and tuple(options.limits)
        draw = partial(result.plot, view, path=options.path, time=options.time, limits=limits)
    if file is None and not has_display():
        prefix = f"{options.field}-" if options.field else ""
        file = options.directory.expanduser() / f"{prefix}{Path(view).name}.png"
    draw(file=file)
    if file is not None:
        print(f"Wrote {file}")


def _is_export(file: Path) -> bool:
    return checked_file(file, SUFFIXES + EXPORT_SUFFIXES).suffix.lower() in EXPORT_SUFFIXES


def _refuse(options: Namespace, subject: str, *names: str) -> None:
    for name in names:
        if getattr(options, name) is not None:
            raise InputError(f"--{name} does not apply to {subject}. Leave it out.")
