"""A case file's tables under their proper names, and where each value came from."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fespde.errors import InputError
from fespde.expressions.source import shown
from fespde.expressions.spelling import normal_name
from fespde.io.case.schema import PARAMETERS, TABLES, argument_name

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
        """An error at a table, or at a key of one."""
        line = self.lines.get(folded(address), self.lines.get(folded(address[:1])))
        place = " with --set" if address in self.overridden else f":{line}" if line else ""
        table = f"[{address[0]}] " if address else ""
        text = "".join(c if c.isprintable() or c == "\n" else "?" for c in table + message)
        if len(text) > _LONGEST_MESSAGE:  # it quotes a huge value, and ends with the fix
            text = f"{text[:200]} … {text[-300:]}"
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
            return self.error((table, key), message if named else f"{key}: {message}")
        return self.error((argument,) if argument in self.tables else (), message)


def _stated(argument: str, value: object) -> str:
    return rf"{argument} = {re.escape(str(value).removesuffix('.0'))}\b"


def names_in(text: str) -> set[str]:
    """Every word that could be a name in a formula."""
    return set(re.findall(r"[^\W\d]\w*", normal_name(re.sub("[⁰¹²³⁴-⁹]", " ", text))))


def normal_key(name: str) -> str:
    """One spelling for a table's or a key's name."""
    return re.sub(r"[-\s]", "_", name.strip().lower())


def folded(address: Address) -> Address:
    """As `lines` has it. Parameters alone keep their letter case."""
    table, *rest = map(normal_key, address or ("",))
    return (table, *(address[1:] if table == PARAMETERS else rest))
