"""Boundary conditions: one for all, by part, by field, or by field and part."""

from collections.abc import Callable, Collection
from typing import Any

from fespde.equations.boundary import REST, Dirichlet, Flux
from fespde.errors import InputError
from fespde.expressions.source import shown
from fespde.mesh.box import Kind

# The conditions that are written { kind = value }. A further kind is a row here.
_WITH_A_VALUE: dict[str, Callable[[Any], Any]] = {Kind.DIRICHLET: Dirichlet, "flux": Flux}


def boundary_of(given: Any, fields: Collection[str], from_a_mesh: bool) -> Any:
    """The Python argument. A table that names one of a system's `fields` is by field."""
    if isinstance(given, dict) and not given.keys().isdisjoint(fields):
        return {name: _by_part(given[name], f"boundary.{name}", from_a_mesh) for name in given}
    return _by_part(given, "boundary", from_a_mesh)


def _by_part(given: Any, key: str, from_a_mesh: bool) -> Any:
    """A mesh's physical names keep their letter case, and one may even be "dirichlet"."""
    if not isinstance(given, dict) or _with_a_value(given) is not None:
        return _condition(given, key)
    parts = {}
    for name, condition in given.items():
        part = name if from_a_mesh and name.lower() != REST else name.lower()
        if part in parts:
            raise InputError(f"{key} names the part {part} twice. Keep one.", key)
        parts[part] = _condition(condition, f"{key}.{name}")
    return parts


def _with_a_value(given: dict[str, Any]) -> Any:
    if len(given) != 1:
        return None
    [(kind, value)] = given.items()
    if kind.lower() not in _WITH_A_VALUE or isinstance(value, dict) or str(value).lower() in Kind:
        return None
    return _WITH_A_VALUE[kind.lower()](value)


def _condition(given: Any, key: str) -> Any:
    if isinstance(given, str):
        return given
    if isinstance(given, dict) and (condition := _with_a_value(given)) is not None:
        return condition
    raise InputError(
        f'{key} = {shown(given)} is not a boundary condition. Give "dirichlet", "neumann" or a '
        'value such as { dirichlet = "1 + x*t" } or { flux = "1 - u" }.',
        key,
    )
