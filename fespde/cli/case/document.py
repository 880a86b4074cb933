"""A case file's tables under their proper names, and where each value came from."""

import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import numpy as np

from fespde.cli.case.schema import PARAMETERS, TABLES, argument_name
from fespde.errors import InputError
from fespde.expressions.functions import normal_name
from fespde.expressions.source import shown

type Address = tuple[str, ...]

_LONGEST_MESSAGE = 1500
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
        """An error at a table, at a key of one, or at an entry of a key."""
        known = (self.lines.get(folded(address[:depth])) for depth in (3, 2, 1))
        line = next(filter(None, known), None)
        place = " with --set" if self._is_overridden(address) else f":{line}" if line else ""
        table = f"[{address[0]}] " if address else ""
        text = "".join(c if c.isprintable() or c == "\n" else "?" for c in table + message)
        if len(text) > _LONGEST_MESSAGE:  # it quotes a huge value, and ends with the fix
            text = f"{text[:200]} … {text[-300:]}"
        return CaseError(f"{self.path}{place}: {text}", ".".join(address[:2]) or None)

    def _is_overridden(self, address: Address) -> bool:
        """By a --set of this value, of one that holds it or, for a key, of one inside it."""
        return any(
            each == address[: len(each)] or (address[1:] and address == each[: len(address)])
            for each in self.overridden
        )

    def value(self, address: Address) -> Any:
        return reduce(getitem, address, self.tables)

    def file(self, *address: str) -> Path:
        """A path, relative to the case file. One given with --set is first tried from here."""
        written, (table, key) = self.value(address), address[:2]
        if not isinstance(written, str) or not written.strip() or not written.isprintable():
            example = '"values.npy"' if address[2:] else TABLES[table][key].example
            fix = f"Give one such as {example}, with / between its folders."
            raise self.error(address, f"{key} = {shown(written)} is not a path. {fix}")
        path = os.path.expanduser(written.strip().replace("\\", "/"))
        if self._is_overridden(address) and os.path.exists(path):
            return Path(path)
        return self.path.parent / path

    def array(self, address: Address, contents: str) -> Any:
        """The .npy file that is named there. `contents` says what it should hold."""
        file = self.file(*address)
        try:
            return np.lib.format.open_memmap(file, mode="r")  # which never unpickles
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or "it is not a whole .npy file of numbers"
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
            if error.key == "out":  # which is the command line's
                raise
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
            if message.startswith(argument):
                message = key + message.removeprefix(argument)
            named = re.search(rf"\b{key}\b", message)
            entry = _entry(self.tables.get(table, {}).get(key), error)
            return self.error((table, key, *entry), message if named else f"{key}: {message}")
        return self.error((argument,) if argument in self.tables else (), message)


def _entry(value: object, error: InputError) -> list[str]:
    """The entry of a table by field or by part that an error is about, if it names one."""
    names = [*str(error.key).split(".")[1:2], *re.findall(r"'(\w+)'", str(error))[:1]]
    return [name for name in names if isinstance(value, dict) and name in value][:1]


def _stated(argument: str, value: object) -> str:
    return rf"{argument} = {re.escape(str(value).removesuffix('.0'))}\b"


def names_in(text: str) -> set[str]:
    """Every word that could be a name in a formula."""
    return set(re.findall(r"[^\W\d]\w*", normal_name(re.sub("[⁰¹²³⁴-⁹]", " ", text))))


def normal_key(name: str) -> str:
    """One spelling for a table's or a key's name."""
    return re.sub(r"[-\s]", "_", name.strip().lower())


def folded(address: Address) -> Address:
    """As `lines` has it. Parameters and a key's entries, such as fields, keep their case."""
    table, *key = map(normal_key, address[:2] or ("",))
    return (table, *(address[1:2] if table == PARAMETERS else key), *address[2:])
