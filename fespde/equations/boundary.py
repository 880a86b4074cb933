"""Boundary conditions: what the user writes, and its parsed form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import sympy

from fespde.errors import InputError, suggestion
from fespde.expressions.source import Source, shown, to_expression
from fespde.expressions.symbols import COORDINATES, by_name, t
from fespde.mesh.sides import Kind
from fespde.validation import choice

REST = "rest"


@dataclass(frozen=True)
class Dirichlet:
    """u = `value` on the boundary or a part of it; `value` is an expression in x, y, z and t."""

    value: Source = 0


type Boundary = str | Dirichlet | Mapping[str | int, str | Dirichlet]


@dataclass(frozen=True)
class Condition:
    """The condition on one part: a physical name, a tag as text, or REST for all other facets."""

    part: str
    kind: Kind
    value: sympy.Expr
    key: str = field(default="boundary", compare=False)
    """What messages call it."""


def conditions_by_field(
    boundary: Boundary | Mapping[str, Boundary],
    fields: Sequence[sympy.Symbol],
    parameters: Mapping[str, float],
) -> list[tuple[Condition, ...]]:
    """Each field's conditions. A mapping that names a field is by field, and otherwise by part."""
    names = [each.name for each in fields]
    given: Any = boundary
    if not isinstance(given, Mapping) or given.keys().isdisjoint(names):
        return [parse_boundary(given, parameters)] * len(names)
    for name in given:
        if name not in names:
            advice = suggestion(str(name), names)
            raise InputError(f"boundary names the unknown field {name!r}. {advice}", "boundary")
    for name in names:
        if name not in given:
            message = f'boundary lacks the field {name!r}. Add "{name}": "neumann", say.'
            raise InputError(message, "boundary")
    return [parse_boundary(given[name], parameters, f"boundary.{name}") for name in names]


def parse_boundary(
    boundary: Boundary, parameters: Mapping[str, float], whole: str = "boundary"
) -> tuple[Condition, ...]:
    """The conditions in the order given. One for the whole boundary has the part REST."""
    if not isinstance(boundary, Mapping):
        return (_condition(REST, boundary, whole, parameters),)
    if not boundary:
        raise InputError(
            "boundary = {} names no part. Give 'dirichlet', 'neumann' or a mapping like "
            "{'inlet': 'dirichlet', 'rest': 'neumann'}.",
            "boundary",
        )
    conditions: dict[str, Condition] = {}
    for name, given in boundary.items():
        if isinstance(name, bool) or not isinstance(name, str | Integral) or name == "":
            raise InputError(
                f"boundary has the part {shown(name)}. Give a physical name or an integer tag.",
                "boundary",
            )
        part, key = str(name), f"{whole}.{name}"
        if part in conditions:
            raise InputError(f"boundary names the part {part} twice. Keep one.", key)
        conditions[part] = _condition(part, given, key, parameters)
        if conditions[part].kind is Kind.PERIODIC and list(boundary) != [REST]:
            raise InputError(
                f"{key} = {given!r} is for the whole boundary only. Write boundary='periodic'.", key
            )
    return tuple(conditions.values())


def _condition(part: str, given: object, key: str, parameters: Mapping[str, float]) -> Condition:
    if isinstance(given, Dirichlet):
        variables = by_name(*COORDINATES, t)
        value = to_expression(given.value, key=key, variables=variables, parameters=parameters)
        return Condition(part, Kind.DIRICHLET, value, key)
    if not isinstance(given, str):
        raise InputError(
            f"{key} = {shown(given)} is not a boundary condition. Give 'dirichlet', 'neumann' or "
            "Dirichlet(value).",
            key,
        )
    return Condition(part, choice(given, key, Kind), sympy.S.Zero, key)
