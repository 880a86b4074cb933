"""A case file's tables under their proper names, and where each value came from."""

import datetime
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fespde.errors import InputError, suggestion
from fespde.io.case.schema import PARAMETERS, TABLES, argument_name
from fespde.io.case.text import load_toml, parse, read_text
from fespde.model.expressions import shown
from fespde.model.spelling import normal_name

type Address = tuple[str, ...]

_MOST_NESTING = 3
_PYTHON_ENTRY = re.compile(r"""(?<=[{ ])["'](\w+)["']: """)


class CaseError(InputError):
    """Bad input whose message already names its place in the case file."""


@dataclass(frozen=True)
class Document:
    """The values of a case, not yet checked, with every table and key known."""

    path: Path
    tables: Mapping[str, Mapping[str, Any]]
    lines: Mapping[Address, int]
    overridden: frozenset[Address] = frozenset()

    def error(self, address: Address, message: str) -> CaseError:
        """An error at a table, or at a key of one."""
        line = self.lines.get(_folded(address), self.lines.get(_folded(address[:1])))
        place = " with --set" if address in self.overridden else f":{line}" if line else ""
        table = f"[{address[0]}] " if address else ""
        text = "".join(c if c.isprintable() or c == "\n" else "?" for c in table + message)
        return CaseError(f"{self.path}{place}: {text}", ".".join(address) or None)

    def file(self, table: str, key: str) -> Path:
        """A path, relative to the case file. One given with --set is first tried from here."""
        written = self.tables[table][key]
        if not isinstance(written, str) or not written.strip() or not written.isprintable():
            fix = f"Give one such as {TABLES[table][key].example}, with / between its folders."
            raise self.error((table, key), f"{key} = {shown(written)} is not a path. {fix}")
        path = os.path.expanduser(written.strip().replace("\\", "/"))
        if (table, key) in self.overridden and os.path.exists(path):
            return Path(path)
        return self.path.parent / path

    def require(self, table: str, *keys: str) -> None:
        """Refuse a case that lacks one of these keys."""
        for key in keys:
            if key not in self.tables.get(table, {}):
                example = TABLES[table][key].example
                fix = f"Add a line such as {key} = {example} under [{table}]."
                raise self.error((table,), f"{key} is missing. {fix}")

    @contextmanager
    def blame(self, *tables: str) -> Iterator[None]:
        """Give an InputError the place of its argument, in the first of `tables` that has it."""
        try:
            yield
        except CaseError:
            raise
        except InputError as error:
            raise self._located(error, tables) from None

    def _located(self, error: InputError, tables: Sequence[str]) -> CaseError:
        message = _PYTHON_ENTRY.sub(r"\1 = ", str(error))
        argument = re.split(r"[.\[]", error.key or "")[0]
        if argument == PARAMETERS:
            name = str(error.key).partition(".")[2]
            return self.error((PARAMETERS, name), message.removeprefix(f"{PARAMETERS}."))
        homes = [(t, key) for t in tables for key in TABLES[t] if argument_name(t, key) == argument]
        given = [(table, key) for table, key in homes if key in self.tables.get(table, {})]
        # Two tables may have the key, as [space] and [noise] have modes. The value tells which.
        quoted = [
            at for at in given if re.match(_stated(argument, self.tables[at[0]][at[1]]), message)
        ]
        for table, key in quoted or given or homes:
            named = message.startswith(argument)
            rest = message.removeprefix(argument) if named else f": {message}"
            return self.error((table, key), key + rest)
        return self.error((argument,) if argument in self.tables else (), message)


def _stated(argument: str, value: object) -> str:
    return rf"{argument} = {re.escape(str(value).removesuffix('.0'))}\b"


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


def names_in(text: str) -> set[str]:
    """Every word that could be a name in a formula."""
    return set(re.findall(r"[^\W\d]\w*", normal_name(re.sub("[⁰¹²³⁴-⁹]", " ", text))))


def _normal(name: str) -> str:
    return re.sub(r"[-\s]", "_", name.strip().lower())


def _folded(address: Address) -> Address:
    """Parameters alone keep their letter case."""
    table, *rest = map(_normal, address or ("",))
    return (table, *(address[1:] if table == PARAMETERS else rest))


def _key_lines(text: str) -> dict[Address, int]:
    lines: dict[Address, int] = {}
    table: Address = ()
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.fullmatch(r"\s*\[+\s*([^\W\d][\w. -]*)\]+\s*", line):
            table = address = tuple(header[1].split("."))
        elif entry := re.match(r"\s*[\"']?([\w.-]+)[\"']?\s*=", line):
            address = (*table, *entry[1].split("."))
        else:
            continue
        lines.setdefault(_folded(address[:1]), number)
        lines.setdefault(_folded(address[:2]), number)
    return lines


def _homes(key: str) -> list[str]:
    return [table for table, keys in TABLES.items() if key in keys]


def _table_name(written: str, entries: object, document: Document) -> str:
    table, is_table = _normal(written), isinstance(entries, dict)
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
    key = _normal(written)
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
    document = Document(path, {}, {}, frozenset({(names[0],), (_normal(names[0]), *names[1:2])}))
    if not equals or len(names) < 2 or not all(names):
        homes = _homes(_normal(target)) if equals else []
        example = f"{homes[0]}.{assignment}" if homes else "time.steps=512"
        raise CaseError(f"--set {assignment!r} is not table.key=value. Write --set {example}.")
    table = _table_name(names[0], {}, document)
    names[:2] = table, _key_name(table, names[1], document)
    if table == PARAMETERS and normal_name(names[1]) not in words:
        known = tables.get(PARAMETERS)
        advice = suggestion(names[1], known) if known else "Add it to the file."
        raise document.error((table, names[1]), f"{names[1]} is not in the case. {advice}")
    if not value and table not in tables:
        return (table, names[1])
    holder: dict[str, Any] = tables
    for name in names[:-1]:
        if not isinstance(holder.get(name), dict):
            holder[name] = {}
        holder = holder[name]
    holder.pop(names[-1], None)
    if value:
        holder[names[-1]] = _value(value)
    return (table, names[1])


def _value(text: str) -> Any:
    """A TOML value; anything else is text, since the shell has taken its quotes."""
    try:
        [value] = load_toml(f"value = {text}").values()
    except ValueError:
        return text
    return value
