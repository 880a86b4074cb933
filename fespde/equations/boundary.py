"""Boundary conditions: what the user writes, and its parsed form."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral

import sympy

from fespde.equations.coefficients import refuse_mesh_coefficients
from fespde.equations.terms import Facets, Term
from fespde.errors import InputError, suggestion
from fespde.expressions.description import formula
from fespde.expressions.functions import ParameterValues
from fespde.expressions.source import Source, shown, to_expression
from fespde.expressions.symbols import COORDINATES, by_name, t
from fespde.mesh.box import Kind
from fespde.runtime.foreign import Json
from fespde.runtime.validation import choice

REST = "rest"


@dataclass(frozen=True)
class Dirichlet:
    """The condition u = `value` on the boundary or a part of it.

    Args:
        value: An expression in x, y, z and t. It is taken at the nodes, at the end of each step.

    Raises:
        InputError: From the equation that is given it, if `value` cannot be read.
    """

    value: Source = 0


@dataclass(frozen=True)
class Flux:
    """ν∇u · n = `value` with n the outward normal, so that a positive value adds mass.

    In a `System` it is F · n for the whole of div(F).

    Args:
        value: An expression in the fields, x, y, z and t: `"h*(1 - u)"` is a Robin condition, and
            `"1 - u**4"` one of radiation.

    Raises:
        InputError: From the equation that is given it, if `value` cannot be read.
    """

    value: Source


type Boundary = str | Dirichlet | Flux | Mapping[str | int, str | Dirichlet | Flux]


@dataclass(frozen=True)
class Condition:
    """The condition on one part: a physical name, a tag as text, or REST for all other facets."""

    part: str
    kind: Kind
    value: sympy.Expr
    """The value of the field on a part of the kind DIRICHLET."""
    key: str = field(default="boundary", compare=False)
    """What messages call it."""
    flux: sympy.Expr = sympy.S.Zero
    """The flux through a part of the kind NEUMANN."""

    def describe(self) -> Json:
        if self.flux != 0:
            return {"flux": formula(self.flux)}
        return self.kind.value if self.value == 0 else {"dirichlet": formula(self.value)}


def flux_terms(field: int, conditions: Sequence[Condition]) -> Iterator[Term]:
    """The terms of a field's `Flux` conditions. Where parts overlap, the last one holds."""
    named = tuple(each.part for each in conditions if each.part != REST)
    for each in (each for each in conditions if each.flux != 0):
        if each.part == REST:
            facets = Facets(without=named)
        else:
            facets = Facets(each.part, without=named[named.index(each.part) + 1 :])
        yield Term(field, each.flux, facets=facets)


def conditions_by_field(
    boundary: Boundary | Mapping[str, Boundary],
    fields: Sequence[sympy.Symbol],
    parameters: ParameterValues,
) -> list[tuple[Condition, ...]]:
    """Each field's conditions. A mapping that names a field is by field, and otherwise by part."""
    names = [each.name for each in fields]
    given: Json = boundary  # Only its keys tell whether it is by field or by part.
    if not isinstance(given, Mapping) or given.keys().isdisjoint(names):
        return [parse_boundary(given, parameters, fields)] * len(names)
    for name in given:
        if name not in names:
            advice = suggestion(str(name), names)
            raise InputError(f"boundary names the unknown field {name!r}. {advice}", "boundary")
    for name in names:
        if name not in given:
            message = f'boundary lacks the field {name!r}. Add "{name}": "neumann", say.'
            raise InputError(message, "boundary")
    return [parse_boundary(given[name], parameters, fields, f"boundary.{name}") for name in names]


def parse_boundary(
    boundary: Boundary,
    parameters: ParameterValues,
    fields: Sequence[sympy.Symbol],
    whole: str = "boundary",
) -> tuple[Condition, ...]:
    """The conditions in the order given. One for the whole boundary has the part REST."""
    if not isinstance(boundary, Mapping):
        return (_condition(REST, boundary, whole, parameters, fields),)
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
        conditions[part] = _condition(part, given, key, parameters, fields)
    return tuple(conditions.values())


def _condition(
    part: str,
    given: object,
    key: str,
    parameters: ParameterValues,
    fields: Sequence[sympy.Symbol],
) -> Condition:
    """Parse the user's condition on one part. Messages call it `key`."""
    if isinstance(given, Flux):
        variables = by_name(*fields, *COORDINATES, t)
        flux = to_expression(given.value, key=key, variables=variables, parameters=parameters)
        return Condition(part, Kind.NEUMANN, sympy.S.Zero, key, flux)
    if isinstance(given, Dirichlet):
        variables = by_name(*COORDINATES, t)
        value = to_expression(given.value, key=key, variables=variables, parameters=parameters)
        refuse_mesh_coefficients([value], key, "a Dirichlet value is a formula in x, y, z and t.")
        return Condition(part, Kind.DIRICHLET, value, key)
    if not isinstance(given, str):
        raise InputError(
            f"{key} = {shown(given)} is not a boundary condition. Give 'dirichlet', 'neumann', "
            "'periodic', Dirichlet(value) or Flux(value).",
            key,
        )
    return Condition(part, choice(given, key, Kind), sympy.S.Zero, key)
