"""The code and the data that a Python function refers to, as far as reading them can tell.

What the code itself writes to is a cache or a counter, and is left out. So is a library's code.
"""

import dataclasses
import dis
import hashlib
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np

from fespde.runtime.arrays import Floats

_MAX_DEPTH = 40
_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(Path(__file__).parents[1] / "_")[:-1],
)
_NAMED_LOADS = ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_FAST", "LOAD_ATTR")
_NAMED_STORES = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
_CHANGING_METHODS = ("append", "extend", "add", "update", "setdefault", "pop", "clear", "insert")


@dataclass(frozen=True)
class References:
    code: str
    """A digest of the bytecode, which each release of Python changes."""
    exact: str
    """A digest of the data, but for the values of its floating-point numbers."""
    numbers: list[Floats]


def references(item: Any, methods: Iterable[str] = ()) -> References:
    """Of a function, or of an object on which these `methods` are called."""
    used, written = {"__call__", *methods}, set[str]()
    while True:  # an attribute counts once some code is found that names it
        walk = _Walk(frozenset(used), frozenset(written))
        walk.visit(item, 0)
        names = {name for code in walk.codes for name in code.co_names}
        changed = {name for code in walk.codes for name in _written(code)}
        if names <= used and changed <= written:
            break
        used, written = used | names, written | changed
    code = _digest(repr((each.co_code, each.co_names, _literals(each))) for each in walk.codes)
    return References(code, _digest(walk.texts), walk.numbers)


def _digest(texts: Iterable[str]) -> str:
    return hashlib.sha256("\0".join(texts).encode(errors="replace")).hexdigest()[:16]


def _literals(code: CodeType) -> list[Any]:
    own = (each for each in code.co_consts if not isinstance(each, CodeType))
    return [sorted(map(repr, each)) if isinstance(each, frozenset) else each for each in own]


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _with_inner(each)


def _written(code: CodeType) -> Iterator[str]:
    """The `a` of `a += 1`, `self.a = x`, `a[key] = x`, `a.append(x)` and `f(x, out=a)`."""
    last: dict[Any, str] = {}
    """By the place where an expression starts, its last name so far."""
    before = ""
    for step in dis.get_instructions(code):
        start = step.positions and (step.positions.lineno, step.positions.col_offset)
        is_change = step.opname == "LOAD_ATTR" and step.argval in _CHANGING_METHODS
        if step.opname in _NAMED_STORES:
            yield step.argval
        elif is_change or step.opname in ("STORE_SUBSCR", "STORE_SLICE"):
            yield last.get(start, "")
        elif isinstance(step.argval, tuple) and step.argval[-1:] == ("out",):
            yield before
        elif step.opname.startswith(_NAMED_LOADS):
            before = last[start] = str(step.argval)


def _is_library(module: Any) -> bool:
    if module is None or module.__name__ == "__main__":
        return False
    file = getattr(module, "__file__", None)
    return file.startswith(_LIBRARIES) if file else module.__name__ in sys.builtin_module_names


@dataclass
class _Walk:
    used: frozenset[str]
    written: frozenset[str]
    codes: list[CodeType] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)
    numbers: list[Floats] = field(default_factory=list)
    _seen: dict[int, Any] = field(default_factory=dict)

    def visit(self, item: Any, depth: int) -> None:
        if isinstance(item, float | complex | np.generic | np.ndarray):
            self._array(np.asarray(item), depth)
        elif item is None or isinstance(item, str | bytes | int | range | PurePath):
            # A file may be moved; what it holds shows in the function's values.
            is_file = isinstance(item, PurePath) or (isinstance(item, str) and "/" in item)
            self.texts.append("" if is_file else repr(item))
        elif id(item) not in self._seen and depth < _MAX_DEPTH:
            self._seen[id(item)] = item
            for part in self._parts(item):
                self.visit(part, depth + 1)

    def _array(self, array: np.ndarray, depth: int) -> None:
        self.texts.append(str(array.shape))
        if array.dtype.kind in "fc":
            self.numbers.append(np.append(array.real, array.imag[np.iscomplex(array)]))
        elif array.dtype.kind in "biu":
            self.texts.append(hashlib.sha256(array.astype("<i8").tobytes()).hexdigest())
        elif array.dtype == object:
            self.visit(list(array.flat), depth + 1)

    def _parts(self, item: Any) -> Iterable[Any]:
        if isinstance(item, FunctionType):
            return self._variables(item)
        if isinstance(item, MethodType):
            return item.__func__, item.__self__
        if isinstance(item, staticmethod | classmethod):
            return [item.__func__]
        if isinstance(item, partial):
            return item.func, item.args, item.keywords
        if isinstance(item, property | cached_property):
            return [item.fget if isinstance(item, property) else item.func]
        if isinstance(item, dict | MappingProxyType):  # not os.environ, say, or an open file
            return [item[key] for key in sorted(item, key=repr) if key not in self.written]
        if isinstance(item, list | tuple):
            return [np.array(item)] if {*map(type, item)} == {float} else item
        if isinstance(item, ModuleType):
            return () if _is_library(item) else self._named(vars(item))
        return self._attributes(item)

    def _variables(self, function: FunctionType) -> list[Any]:
        code, found = function.__code__, dict[str, Any]()
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # a variable that is assigned later
                found[name] = cell.cell_contents
        if code.co_filename.startswith(_LIBRARIES):
            return [each for each in found.values() if callable(each)]
        self.codes += (codes := list(_with_inner(code)))
        steps = (step for each in codes for step in dis.get_instructions(each))
        names = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
        found |= {name: function.__globals__[name] for name in names & {*function.__globals__}}
        arguments = code.co_varnames[: code.co_argcount][::-1]
        found |= dict(zip(arguments, (function.__defaults__ or ())[::-1], strict=False))
        return [found | (function.__kwdefaults__ or {})]

    def _attributes(self, item: Any) -> list[Any]:
        kind = item if isinstance(item, type) else type(item)
        own = [each for each in kind.__mro__ if not _is_library(sys.modules.get(each.__module__))]
        members = {name: value for each in own[::-1] for name, value in vars(each).items()}
        held = {} if item is kind else dict(getattr(item, "__dict__", {}))
        for name in (name for each in kind.__mro__ for name in vars(each).get("__slots__", ())):
            held[name] = getattr(item, name, None)
        if dataclasses.is_dataclass(item) and not isinstance(item, type):
            given = {
                each.name: held.get(each.name) for each in dataclasses.fields(item) if each.init
            }
            return [given, *self._named(members | held if own else {})]
        if own or kind.__name__ == "SimpleNamespace":
            return self._named(members | held)
        # Of a library's object, such as a spline or a decorator: its tables and its functions.
        kept = (np.ndarray, FunctionType)
        return [{name: value for name, value in held.items() if isinstance(value, kept)}]

    def _named(self, members: Mapping[str, Any]) -> list[Any]:
        return [{name: members[name] for name in self.used & members.keys()}]
