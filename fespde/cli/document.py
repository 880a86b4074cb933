"""A case file with its --set options, as tables whose names and keys are all known.

A `Document` remembers the line of each value, so that it can give any error its place in the file.
"""

import datetime
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np

from fespde.cli.schema import PARAMETERS, TABLES, argument_name
from fespde.cli.toml_text import load_toml, parse, read_text
from fespde.errors import InputError, suggestion
from fespde.expressions.functions import normal_name
from fespde.expressions.source import shown
from fespde.runtime.foreign import Json, JsonObject

type Address = tuple[str, ...]
"""The place of a value: a table, then a key of it, then perhaps an entry of that key."""

_LONGEST_MESSAGE = 1500
_PYTHON_ENTRY = re.compile(r"""(?<=[{ ])["'](\w+)["']: """)
# The deepest value is a point of a probe in a time average in a hitting time in [observables].
_MOST_NESTING = 6


class CaseError(InputError):
    """Bad input whose message already names its place in the case file."""


@dataclass(frozen=True)
class Document:
    """The values of a case, not yet checked, in tables whose names and keys are all known."""

    path: Path
    tables: Mapping[str, Mapping[str, Json]]
    lines: Mapping[Address, int]
    """The number of the line that gives each value."""
    overridden: frozenset[Address] = frozenset()
    """The values that --set has changed."""

    def error(self, address: Address, message: str) -> CaseError:
        """An error at a table, at a key of one, or at an entry of a key."""
        known = (self.lines.get(_folded(address[:depth])) for depth in (3, 2, 1))
        line = next(filter(None, known), None)
        place = " with --set" if self._is_overridden(address) else f":{line}" if line else ""
        table = f"[{address[0]}] " if address else ""
        text = "".join(c if c.isprintable() or c == "\n" else "?" for c in table + message)
        if len(text) > _LONGEST_MESSAGE:  # It quotes a huge value, and ends with the fix.
            text = f"{text[:200]} … {text[-300:]}"
        return CaseError(f"{self.path}{place}: {text}", ".".join(address[:2]) or None)

    def _is_overridden(self, address: Address) -> bool:
        """Whether --set has changed this value, one that holds it or, for a key, one inside it."""
        return any(
            changed == address[: len(changed)]
            or (address[1:] and address == changed[: len(address)])
            for changed in self.overridden
        )

    def value(self, address: Address) -> Json:
        """The value at an address, which must exist."""
        return reduce(getitem, address, self.tables)

    def file(self, *address: str) -> Path:
        """The path at an address, relative to the case file.

        A path that --set gives is first tried from the working folder.
        """
        written, (table, key) = self.value(address), address[:2]
        if not isinstance(written, str) or not written.strip() or not written.isprintable():
            example = '"values.npy"' if address[2:] else TABLES[table][key].example
            fix = f"Give one such as {example}, with / between its folders."
            raise self.error(address, f"{key} = {shown(written)} is not a path. {fix}")
        path = os.path.expanduser(written.strip().replace("\\", "/"))
        if self._is_overridden(address) and os.path.exists(path):
            return Path(path)
        return self.path.parent / path

    def array(self, address: Address, contents: str) -> np.ndarray:
        """The array in the .npy file that an address names. `contents` says what it should hold."""
        file = self.file(*address)
        try:
            return np.lib.format.open_memmap(file, mode="r")  # This never unpickles.
        except (OSError, ValueError) as error:
            reason = error.strerror if isinstance(error, OSError) else None
            reason = reason or "it is not a whole .npy file of numbers"
            raise self.error(
                address,
                f"{'.'.join(address[1:])} = {str(file)!r} cannot be read: {reason}. "
                f"Write {contents} with numpy.save.",
            ) from None

    def refuse(self, table: str, keys: Collection[str], reason: str) -> None:
        """Refuse a case that has one of these keys."""
        for key, value in self.tables[table].items():
            if key in keys:
                raise self.error((table, key), f"{key} = {shown(value)} {reason}")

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
            if error.key == "out":  # That is a flag, and has no place in the file.
                raise
            raise self._located(error, tables) from None

    def _located(self, error: InputError, tables: Sequence[str]) -> CaseError:
        """The error at the key that it blames, reworded in the spelling of a case file."""
        message = _PYTHON_ENTRY.sub(r"\1 = ", str(error))
        argument = re.split(r"[.\[]", error.key or "")[0]
        if argument == PARAMETERS:
            name = str(error.key).partition(".")[2]
            return self.error((PARAMETERS, name), message.removeprefix(f"{PARAMETERS}."))
        candidates = [
            (t, key) for t in tables for key in TABLES[t] if argument_name(t, key) == argument
        ]
        given = [(table, key) for table, key in candidates if key in self.tables.get(table, {})]
        for table, key in given or candidates:
            if message.startswith(argument):
                message = key + message.removeprefix(argument)
            named = re.search(rf"\b{key}\b", message)
            entry = _entry(self.tables.get(table, {}).get(key), error)
            return self.error((table, key, *entry), message if named else f"{key}: {message}")
        return self.error((argument,) if argument in self.tables else (), message)


def _entry(value: object, error: InputError) -> list[str]:
    """The entry that an error is about, if `value` is a table by field or by part of the boundary.

    The error's key may name it. Failing that, the first name that the message quotes is tried. This
    only chooses the line that is shown, which is otherwise that of the whole key.
    """
    names = [*str(error.key).split(".")[1:2], *re.findall(r"'(\w+)'", str(error))[:1]]
    return [name for name in names if isinstance(value, dict) and name in value][:1]


def names_in(text: str) -> set[str]:
    """Every word that could be a name in a formula."""
    return set(re.findall(r"[^\W\d]\w*", normal_name(re.sub("[⁰¹²³⁴-⁹]", " ", text))))


def _normal_key(name: str) -> str:
    """A table's or a key's name in lower case, with underscores for hyphens and spaces."""
    return re.sub(r"[-\s]", "_", name.strip().lower())


def _folded(address: Address) -> Address:
    """An address as `Document.lines` has it.

    Tables and keys are normalised. Parameters, and a key's entries such as fields, keep their case.
    """
    table, *key = map(_normal_key, address[:2] or ("",))
    return (table, *(address[1:2] if table == PARAMETERS else key), *address[2:])


def read_document(path: Path, overrides: Sequence[str] = ()) -> Document:
    """The case in a file, changed by assignments such as "time.steps=512". It is rank-local."""
    text = read_text(path)
    blank = Document(path, {}, _key_lines(text))
    tables: dict[str, JsonObject] = {}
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
            if fault := _unusable(value):
                raise document.error((table, key), f"{key} {fault}")
    _refuse_grouped_counts(document, text.split("\n"))
    return document


def _unusable(value: object, depth: int = 0) -> str | None:
    """The reason why no key could take this value, if there is one."""
    if isinstance(value, datetime.date | datetime.time):
        return f"has the date or time {value}. Give a number, or put a formula in quotes."
    if isinstance(value, int) and value.bit_length() > 1000:
        return "has a number of more than 300 digits. Give a smaller one."
    if not isinstance(value, list | dict):
        return None
    if depth == _MOST_NESTING:
        return "is nested too deeply. Remove the inner brackets."
    entries = value.values() if isinstance(value, dict) else value
    return next(filter(None, (_unusable(entry, depth + 1) for entry in entries)), None)


def _refuse_grouped_counts(document: Document, lines: Sequence[str]) -> None:
    """Refuse a count such as 1.000, which is one to TOML and a thousand to much of the world."""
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
    """The first line on which each table, key and entry appears."""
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
            lines.setdefault(_folded(tuple(map(str.strip, address[:depth]))), number)
    return lines


def _tables_with(key: str) -> list[str]:
    """The tables that have this key."""
    return [table for table, keys in TABLES.items() if key in keys]


def _table_name(written: str, entries: object, document: Document) -> str:
    """The proper name of a table, or an error that says what was probably meant."""
    table, is_table = _normal_key(written), isinstance(entries, dict)
    if table in TABLES and is_table:
        return table
    if table in TABLES:
        problem = f"is not a table. Put its keys under a line [{table}], with single brackets."
    elif candidates := _tables_with(table):
        fix = (
            f"Write [{candidates[0]}.{table}]." if is_table else f"Put it under [{candidates[0]}]."
        )
        problem = f"is a key, not a table. {fix}"
    else:
        problem = f"is not a table of a case file. {suggestion(table, TABLES)}"
    raise document.error((written[:70],), problem)


def _key_name(table: str, written: str, document: Document) -> str:
    """The proper name of a table's key, or an error that says what was probably meant."""
    key = _normal_key(written)
    if table == PARAMETERS:
        return written
    if key in TABLES[table]:
        return key
    if candidates := _tables_with(key):
        advice = f"It belongs under {' or '.join(f'[{home}]' for home in candidates)}."
    else:
        advice = suggestion(key, TABLES[table])
    raise document.error((table, written), f"{written[:70]!r} is not a key of this table. {advice}")


def _assign(tables: dict[str, JsonObject], assignment: str, path: Path, words: set[str]) -> Address:
    """Carry out one --set, and return the address that it changed. An empty value removes a key.

    `words` are the names that occur in the case. A parameter that is not among them is a slip.
    """
    target, equals, value = (part.strip() for part in assignment.partition("="))
    names = target.split(".")
    document = Document(
        path,
        {},
        {},
        frozenset({(names[0],), (_normal_key(names[0]), *names[1:2]), _folded(tuple(names[:2]))}),
    )
    if not equals or len(names) < 2 or not all(names):
        candidates = _tables_with(_normal_key(target)) if equals else []
        example = f"{candidates[0]}.{assignment}" if candidates else "time.steps=512"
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
    holder: JsonObject = tables
    for name in names[:-1]:
        if not isinstance(holder.get(name), dict):
            holder[name] = {}
        holder = holder[name]
    if value:
        holder[names[-1]] = _value(value)
    else:
        holder.pop(names[-1], None)
    return tuple(names[:3])


def _value(text: str) -> Json:
    """The value in a --set. What is not TOML is text, since the shell has removed its quotes."""
    try:
        [value] = load_toml(f"value = {text}").values()
    except ValueError:
        return text
    return value
