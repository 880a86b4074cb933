"""Materials in an equation: the variable `material`, and the regions of a form's `dx`."""

import inspect
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress

import sympy

from fespde.errors import InputError
from fespde.expressions.functions import ParameterValues
from fespde.expressions.source import is_function
from fespde.expressions.symbols import MATERIAL

NAME = "material"
_START = MATERIAL.name.removesuffix(")")


def region(name: str) -> sympy.Symbol:
    """1 in the cells that have this name or tag, and 0 in the others."""
    return sympy.Symbol(f"{_START}{name!r})", real=True)


def regions_in(expression: sympy.Basic) -> dict[sympy.Symbol, str]:
    """Each `region` symbol, with its name."""
    found = (each for each in expression.free_symbols if each.name.startswith(_START))
    return {each: each.name[len(_START) + 1 : -2] for each in found if each != MATERIAL}


def uses_materials(description: object) -> bool:
    """For anything that shows its formulas as text."""
    return _START in str(description)


def asks_for_material(source: object) -> bool:
    """A function's argument that has a default keeps it."""
    if is_function(source):
        with suppress(TypeError, ValueError, KeyError):
            argument = inspect.signature(source).parameters[NAME]
            return argument.default is argument.empty
    return isinstance(source, str | sympy.Basic) and bool(re.search(rf"\b{NAME}\b", str(source)))


def with_material(
    variables: Mapping[str, sympy.Symbol], source: object, parameters: ParameterValues
) -> dict[str, sympy.Symbol]:
    """With `material` too, if the source asks for it and the user gave it no other meaning."""
    free = NAME not in parameters and asks_for_material(source)
    return ({NAME: MATERIAL} if free else {}) | {**variables}


def refuse_materials(expressions: Iterable[sympy.Basic], key: str, reason: str) -> None:
    if any(uses_materials(each.free_symbols) for each in expressions):
        raise InputError(f"{key} uses materials, but {reason}", key)
