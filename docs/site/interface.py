"""The public interface member by member: what the reference shows, and what must be documented."""

import inspect
from dataclasses import fields, is_dataclass
from typing import Any

import fespde as fs
from fespde.diagnostics.findings import Finding
from fespde.equations.equation import Equation
from fespde.results.distribution import Histogram
from fespde.run.callback import Step
from fespde.run.observables import Observable
from fespde.stepping.schemes.scheme import Operator
from fespde.studies.convergence.rates import Interval, Rate
from fespde.studies.convergence.result import Cost

NOT_EXPORTED = (Operator, Step, Histogram, Interval, Rate, Cost, Finding)
"""Users are handed these, and never make one."""
EVERYTHING = [*(getattr(fs, name) for name in fs.__all__), *NOT_EXPORTED]

# Of these kinds only the arguments are public.
_INPUTS = (Equation, Observable, fs.Covariance, fs.FiniteElements, fs.Spectral, Exception)
_OWN_MEMBERS = {fs.Covariance: ["modes", "eigenpairs"]}
# Of any other class every member is public, but for these.
_INTERNAL = {
    *("from_stored", "has_theorems", "departures", "left_out", "certainty", "checked_norm"),
    *("cost_panels", "floor", "of_orders", "kind", "stored_arrays", "write_reports"),
    *("Rate.describe", "Convergence.describe", "WorkPrecision.describe"),
}
_PARTS = {
    "Computing": (),
    "Equations": ("equations",),
    "Noises": ("noise",),
    "Spaces": ("mesh", "fem", "spectral"),
    "Observables": ("run.observables",),
    "Schemes": ("stepping",),
    "Results": (),
    "Errors": ("errors",),
}


def is_result(thing: Any) -> bool:
    """Whether fespde makes it, so that its members matter and its arguments do not."""
    return thing in (*NOT_EXPORTED, fs.Assessment) or hasattr(thing, "from_stored")


def members(thing: Any) -> list[str]:
    """A class's public attributes and methods, less those that another public class shows."""
    if not inspect.isclass(thing) or issubclass(thing, _INPUTS):
        return _OWN_MEMBERS.get(thing, [])
    owners = thing.__mro__[:1] if set(thing.__mro__[1:]) & set(EVERYTHING) else thing.__mro__[::-1]
    ours = [each for each in owners if each.__module__.startswith("fespde")]
    names = [name for each in ours for name in (*inspect.get_annotations(each), *vars(each))]
    arguments = fields(thing) if is_dataclass(thing) and not is_result(thing) else ()
    hidden = _INTERNAL | {each.name for each in arguments}
    return [
        name
        for name in dict.fromkeys(names)
        if (name == "__getitem__" or not name.startswith("_"))
        and not {name, f"{thing.__name__}.{name}"} & hidden
    ]


def parts() -> dict[str, list[Any]]:
    """Everything, by the page of the reference that shows it."""
    pages: dict[str, list[Any]] = {title: [] for title in _PARTS}
    for thing in EVERYTHING:
        module = thing.__module__.removeprefix("fespde.")
        titles = (title for title, packages in _PARTS.items() if module.startswith(packages))
        pages[next(titles, "Results" if inspect.isclass(thing) else "Computing")].append(thing)
    # What a newcomer looks for goes first.
    first = (fs.solve, fs.SPDE, fs.LaplacianNoise, fs.Solution)
    return {title: sorted(page, key=lambda x: x not in first) for title, page in pages.items()}
