"""Observables in a case file: a formula, or a table such as { probe = "u", at = [0.5] }."""

from collections.abc import Callable
from dataclasses import MISSING, fields
from typing import Any

from fespde.errors import InputError, suggestion
from fespde.run.observables.pointwise import BoundaryIntegral, Maximum, Minimum, Probe
from fespde.run.observables.running import HittingTime, TimeAverage

_KINDS: dict[str, Any] = {
    "probe": Probe,
    "maximum": Maximum,
    "minimum": Minimum,
    "boundary_integral": BoundaryIntegral,
    "time_average": TimeAverage,
    "hitting_time": HittingTime,
}
_NUMERIC = ("at", "start", "above", "below")


def observable_of(given: Any, key: str, number: Callable[[Any, str], Any]) -> Any:
    """`number` works out a formula where a number is expected."""
    if not isinstance(given, dict):
        return given
    kinds = [name for name in given if name in _KINDS]
    if len(kinds) != 1:
        raise InputError(f"{key} is a table, so give it just one of {', '.join(_KINDS)}.", key)
    options, kind = dict(given), _KINDS[kinds[0]]
    inner = observable_of(options.pop(kinds[0]), key, number)
    known = {each.name: each.default for each in fields(kind)[1:]}
    for name in sorted(options.keys() - known.keys()):
        advice = suggestion(name, known) if known else "Remove it."
        raise InputError(f"{key} has {name}, which a {kinds[0]} does not take. {advice}", key)
    for name, default in known.items():
        if default is MISSING and name not in options:
            raise InputError(f"{key} lacks {name}. Add it, as in {name} = [0.5, 0.5].", key)
    try:
        return kind(inner, **{k: number(v, k) if k in _NUMERIC else v for k, v in options.items()})
    except InputError as error:
        raise InputError(f"{key}: {error}", key) from None
