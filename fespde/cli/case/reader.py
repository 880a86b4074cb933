"""From a file and the --set options to a Document."""

import datetime
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fespde.cli.case.document import Address, CaseError, Document, folded, names_in, normal_key
from fespde.cli.case.schema import PARAMETERS, TABLES
from fespde.cli.case.text import load_toml, parse, read_text
from fespde.errors import suggestion
from fespde.expressions.functions import normal_name

_MOST_NESTING = 3


def read_document(path: Path, overrides: Sequence[str] = ()) -> Document:
    """The case in a file, changed by assignments such as "time.steps=512". Rank-local."""
    text = read_text(path)
    blank = Document(path, {}, _key_lines(text))
    tables: dict[str, dict[str, Any]] = {}
    for written, entries in parse(text, path).items():
        table = _table_name(written, entries, blank)
        if table in tables:
            raise blank.error((table,), "is given twice. Merge the two tables.")
        tables[table] = {}
        for name, value in entries.items():
            key = _key_name(table, name, blank)
            if key in tables[table]:
                raise blank.error((table, key), f"{key} is given twice. Keep one.")
            tables[table][key] = value
    values = (assignment.partition("=")[2] for assignment in overrides)
    words = names_in(" ".join([text, *values]))
    overridden = frozenset(_assign(tables, assignment, path, words) for assignment in overrides)
    document = Document(path, tables, blank.lines, overridden)
    for table, entries in tables.items():
        for key, value in entries.items():
            if fault := _fault(value):
                raise document.error((table, key), f"{key} {fault}")
    _refuse_grouped_counts(document, text.split("\n"))
    return document


def _fault(value: object, depth: int = 0) -> str | None:
    """Why no key could take this value."""
    if isinstance(value, datetime.date | datetime.time):
        return f"has the date or time {value}. Give a number, or put a formula in quotes."
    if isinstance(value, int) and value.bit_length() > 1000:
        return "has a number of more than 300 digits. Give a smaller one."
    if not isinstance(value, list | dict):
        return None
    if depth == _MOST_NESTING:
        return "is nested too deeply. Remove the inner brackets."
    entries = value.values() if isinstance(value, dict) else value
    return next(filter(None, (_fault(entry, depth + 1) for entry in entries)), None)


def _refuse_grouped_counts(document: Document, lines: Sequence[str]) -> None:
    """To TOML, paths = 1.000 is one path. To much of the world it is a thousand."""
    for table, keys in TABLES.items():
        for key in keys:
            number = document.lines.get((table, key))
            if not (number and keys[key].counts) or (table, key) in document.overridden:
                continue
            if found := re.fullmatch(
                r"[^=]*=[\s\"']*([1-9]\d?\d?)\.000[\s\"']*", lines[number - 1]
            ):
                message = f"{key} = {found[1]}.000 is ambiguous. Write {found[1]} or {found[1]}000."
                raise document.error((table, key), message)


def _key_lines(text: str) -> dict[Address, int]:
    lines: dict[Address, int] = {}
    table: Address = ()
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.fullmatch(r"\s*\[+\s*([^\W\d][\w. -]*)\]+\s*", line):
            table = address = tuple(header[1].split("."))
        elif entry := re.match(r"\s*([\w\"'][\w.\"' -]*+)\s*=", line):
            address = (*table, *re.sub("[\"']", "", entry[1]).split("."))
        else:
            continue
        for depth in (1, 2, 3):
            lines.setdefault(folded(tuple(map(str.strip, address[:depth]))), number)
    return lines


def _homes(key: str) -> list[str]:
    return [table for table, keys in TABLES.items() if key in keys]


def _table_name(written: str, entries: object, document: Document) -> str:
    table, is_table = normal_key(written), isinstance(entries, dict)
    if table in TABLES and is_table:
        return table
    if table in TABLES:
        problem = f"is not a table. Put its keys under a line [{table}], with single brackets."
    elif homes := _homes(table):
        fix = f"Write [{homes[0]}.{table}]." if is_table else f"Put it under [{homes[0]}]."
        problem = f"is a key, not a table. {fix}"
    else:
        problem = f"is not a table of a case file. {suggestion(table, TABLES)}"
    raise document.error((written[:70],), problem)


def _key_name(table: str, written: str, document: Document) -> str:
    key = normal_key(written)
    if table == PARAMETERS:
        return written
    if key in TABLES[table]:
        return key
    if homes := _homes(key):
        advice = f"It belongs under {' or '.join(f'[{home}]' for home in homes)}."
    else:
        advice = suggestion(key, TABLES[table])
    raise document.error((table, written), f"{written[:70]!r} is not a key of this table. {advice}")


def _assign(
    tables: dict[str, dict[str, Any]], assignment: str, path: Path, words: set[str]
) -> Address:
    """Set a key, or remove it if the value is empty."""
    target, equals, value = (part.strip() for part in assignment.partition("="))
    names = target.split(".")
    document = Document(
        path,
        {},
        {},
        frozenset({(names[0],), (normal_key(names[0]), *names[1:2]), folded(tuple(names[:2]))}),
    )
    if not equals or len(names) < 2 or not all(names):
        homes = _homes(normal_key(target)) if equals else []
        example = f"{homes[0]}.{assignment}" if homes else "time.steps=512"
        raise CaseError(f"--set {assignment!r} is not table.key=value. Write --set {example}.")
    table = _table_name(names[0], {}, document)
    names[:2] = table, _key_name(table, names[1], document)
    if table == PARAMETERS and normal_name(names[1]) not in words:
        known = tables.get(PARAMETERS)
        advice = suggestion(names[1], known) if known else "Add it to the file."
        raise document.error((table, names[1]), f"{names[1]} is not in the case. {advice}")
    is_list = table != PARAMETERS and TABLES[table][names[1]].example.startswith("[")
    if is_list and re.fullmatch(r"[\d.]+(\s*,\s*[\d.]+)+", value):
        message = f"{names[1]} = {value} is not a list. Write --set '{target}=[{value}]'."
        raise document.error((table, names[1]), message)
    if not value and table not in tables:
        return (table, names[1])
    holder: dict[str, Any] = tables
    for name in names[:-1]:
        if not isinstance(holder.get(name), dict):
            holder[name] = {}
        holder = holder[name]
    if value:
        holder[names[-1]] = _value(value)
    else:
        holder.pop(names[-1], None)
    return tuple(names[:3])


def _value(text: str) -> Any:
    """A TOML value; anything else is text, since the shell has taken its quotes."""
    try:
        [value] = load_toml(f"value = {text}").values()
    except ValueError:
        return text
    return value
