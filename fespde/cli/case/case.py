"""A case: the equation, the space and the other arguments that a file describes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from fespde.cli.case.document import Document
from fespde.cli.case.observables import observable_of
from fespde.cli.case.problem import equation_of, space_of
from fespde.cli.case.reader import read_document
from fespde.cli.case.schema import PARAMETERS, TABLES, argument_name
from fespde.equations.equation import Equation
from fespde.errors import InputError, suggestion
from fespde.expressions.algebra import constant_value
from fespde.expressions.functions import ParameterValues
from fespde.expressions.parameters import checked_parameters
from fespde.expressions.source import to_expression
from fespde.noise.brownian import MAX_PATHS
from fespde.run.arguments import checked_observables, checked_paths
from fespde.run.observables.observable import formulas
from fespde.runtime.ranks import Ranks
from fespde.runtime.validation import whole_number
from fespde.stepping.contract import Space
from fespde.stepping.stopping import Newton


@dataclass(frozen=True)
class Case:
    """What a case file describes. The functions that get its arguments check them."""

    document: Document
    equation: Equation
    space: Space | None
    solver: Newton
    written: Document
    """Before its formulas were worked out."""

    def arguments(self, *tables: str) -> dict[str, Any]:
        """These tables' values, as keyword arguments."""
        return {
            argument_name(table, key): value
            for table in tables
            for key, value in self.document.tables.get(table, {}).items()
        }

    def with_parameter(self, name: str, value: float, ranks: Ranks) -> "Case":
        """Collective. As if the file had this value, in whatever key uses it."""
        tables = self.written.tables
        if name not in (own := tables.get(PARAMETERS, {})):
            advice = suggestion(name, own) if own else f"Add {name} = {value:g} there."
            raise InputError(f"parameter = {name!r} is not in [parameters]. {advice}", "parameter")
        changed = {**tables, PARAMETERS: {**own, name: value}}
        return _case(replace(self.written, tables=changed), ranks)

    def sampling(self) -> dict[str, Any]:
        """[sampling] as `solve` takes it: a range of paths, and the increments read from disk."""
        given = self.arguments("sampling")
        if "increments" in given:
            shape = "an array of shape (paths, steps, modes)"
            given["increments"] = self.document.array(("sampling", "increments"), shape)
        if "first_path" in given:
            self.document.require("sampling", "paths")
            with self.document.blame("sampling"):
                count = len(checked_paths(given["paths"]))
                first = whole_number(given.pop("first_path"), "first_path", 0, MAX_PATHS - count)
            given["paths"] = range(first, first + count)
        return given


def read_case(path: Path, overrides: Sequence[str], ranks: Ranks) -> Case:
    """Collective. The first rank reads the file, so that all see one text and one error."""
    return _case(ranks.on_first(lambda: read_document(path, overrides)), ranks)


def _case(written: Document, ranks: Ranks) -> Case:
    written.require("equation", "drift", "initial")
    written.require("time", "end")
    document = _with_numbers(written)
    with document.blame("solver"):
        solver = Newton(**document.tables.get("solver", {}))
    with ranks.together():
        equation, space = equation_of(document), space_of(document)
    with document.blame("output"):
        observables = checked_observables(document.tables.get("output", {}).get("observables"))
        formulas(equation, observables)
    return Case(document, equation, space, solver, written)


def _with_numbers(document: Document) -> Document:
    """The document with formulas, such as end = "2*pi", worked out where numbers are expected."""
    with document.blame():
        parameters = checked_parameters(document.tables.get(PARAMETERS, {}), (), random=True)
    tables = {table: dict(entries) for table, entries in document.tables.items()}
    for table, entries in tables.items():
        for key in entries:
            if table != PARAMETERS and TABLES[table][key].numeric:
                with document.blame(table):
                    entries[key] = _numbers(entries[key], argument_name(table, key), parameters)
    number = partial(_numbers, parameters=parameters)
    if isinstance(named := tables.get("output", {}).get("observables"), dict):
        with document.blame("output"):
            tables["output"]["observables"] = {
                name: observable_of(each, f"observables.{name}", number)
                for name, each in named.items()
            }
    if "observable" in (own := tables.get("estimate", {})):
        with document.blame("estimate"):
            own["observable"] = observable_of(own["observable"], "observable", number)
    return replace(document, tables=tables | {PARAMETERS: dict(parameters)})


def _numbers(value: Any, key: str, parameters: ParameterValues) -> Any:
    if isinstance(value, list):
        return [_numbers(entry, key, parameters) for entry in value]
    if isinstance(value, dict):
        return {name: _numbers(entry, key, parameters) for name, entry in value.items()}
    if not isinstance(value, str):
        return value
    if value.isdecimal() and len(value) < 30:  # a seed has more digits than a float
        return int(value)
    expression = to_expression(value, key=key, variables={}, parameters=parameters)
    for symbol in sorted(expression.free_symbols, key=str):
        message = f"{key} = {value!r} uses the random parameter {symbol}, but all paths share it."
        raise InputError(f"{message} Give a fixed value, or sweep over {symbol}.", key)
    return constant_value(expression)
