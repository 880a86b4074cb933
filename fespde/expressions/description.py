"""Text that identifies an expression or a Python function, the same in every process."""

import dataclasses
import dis
import hashlib
import pickle
import re
import site
import sys
import sysconfig
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np
import sympy
from sympy.printing.precedence import precedence
from sympy.printing.str import StrPrinter

from fespde.runtime.arrays import Floats

_MAX_DEPTH = 40
FINGERPRINT = re.compile(r"\(Python function [0-9a-f]{16}\)")


class _Printer(StrPrinter):
    def _print_Float(self, number: sympy.Float) -> str:
        return repr(float(number))

    def _print_Piecewise(self, choice: sympy.Piecewise) -> str:
        text = self._print(choice.args[-1].expr)
        for value, condition in reversed(choice.args[:-1]):
            text = f"where({self._print(condition)}, {self._print(value)}, {text})"
        return text

    def _print_Relational(self, relation: sympy.Rel) -> str:
        if relation.rel_op in (">", ">="):
            relation = relation.reversed
        sides = [self.parenthesize(side, precedence(relation)) for side in relation.args]
        return f" {relation.rel_op} ".join(sides)


def formula(expr: sympy.Expr) -> str:
    """The expression as text that reads back as the same function, with every digit."""
    return str(_Printer({"order": "none"}).doprint(expr))


def fingerprint(function: Callable[..., Any]) -> str:
    """A function's name and a digest of its code and of the data that it refers to.

    Folders of format version 1 have this alone, so it never changes. Later ones go by `behaviour`.
    """
    digest = hashlib.sha256()
    for piece in _contents(function, {}, getattr(function, "__module__", None)):
        digest.update(piece if isinstance(piece, bytes) else piece.encode(errors="replace"))
        digest.update(b"\0")
    return f"{function_name(function)} (Python function {digest.hexdigest()[:16]})"


def has_fingerprint(description: object) -> bool:
    """Whether a `describe` has met a Python function."""
    return bool(FINGERPRINT.search(str(description)))


def _global_names(code: CodeType) -> list[str]:
    """The global variables that the code and the functions inside it read, in that order."""
    steps = (step for each in _with_inner(code) for step in dis.get_instructions(each))
    return [step.argval for step in steps if step.opname == "LOAD_GLOBAL"]


def _contents(
    item: Any, seen: dict[int, Any], module: str | None, depth: int = 0
) -> Iterator[bytes | str]:
    """Functions of other modules than `module` count by name and closure, not by their globals."""
    if item is None or isinstance(item, str | bytes | int | float | complex | np.generic):
        yield repr(item)
        return
    if id(item) in seen or depth > _MAX_DEPTH:
        return
    seen[id(item)] = item
    yield type(item).__name__
    parts: list[Any] = []
    if isinstance(item, ModuleType | type | np.ufunc):
        yield item.__name__
    elif isinstance(item, np.ndarray) and item.dtype != object:
        parts = [item.shape, item.dtype.str]
        yield item.tobytes()
    elif isinstance(item, CodeType):
        parts = [item.co_code, item.co_consts, item.co_names, item.co_varnames]
    elif isinstance(item, FunctionType):
        parts = [item.__code__, item.__defaults__, item.__kwdefaults__]
        for cell in item.__closure__ or ():
            with suppress(ValueError):  # a variable that is assigned later
                parts.append(cell.cell_contents)
        if module in (None, item.__module__):
            parts += [item.__globals__.get(name) for name in _global_names(item.__code__)]
    elif isinstance(item, MethodType):
        parts = [item.__func__, item.__self__]
    elif isinstance(item, partial):
        parts, module = [item.func, item.args, item.keywords], item.func.__module__
    elif isinstance(item, Mapping):
        parts = sorted(item.items(), key=lambda pair: repr(pair[0]))
    elif isinstance(item, set | frozenset):
        parts = sorted(item, key=repr)
    elif isinstance(item, list | tuple | np.ndarray):
        parts = list(item)
    elif isinstance(item, sympy.Basic):
        yield sympy.srepr(item)
    elif hasattr(item, "__dict__"):
        parts = [vars(item), type(item).__call__ if callable(item) else None]
    else:
        try:
            yield pickle.dumps(item, protocol=5)
        except (TypeError, AttributeError, pickle.PicklingError):
            yield getattr(item, "__name__", "")
    for part in parts:
        yield from _contents(part, seen, module, depth + 1)


def function_name(function: Callable[..., Any]) -> str:
    """How messages and summaries refer to a function."""
    return str(getattr(function, "__name__", type(function).__name__))


_ROUND_OFF = 1e-9
"""Relative to the norm of an array."""


def behaviour(item: Any, values: Iterable[Floats], *methods: str) -> str:
    """Of a function, or of an object with these `methods`, that has returned `values`."""
    with warnings.catch_warnings(action="ignore"):  # of arguments that the user did not choose
        marks = [_mark([each]) for each in values]
    # After the calls, so that a table that is read on first use is there.
    found = references(item, methods)
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    numbers = (f"{each:.11f}" for each in (_mark(found.numbers), *marks))
    return " ".join([python, found.code, found.exact, *numbers])


def what_changed(one: str, other: str) -> str | None:
    """The end of a sentence on how two behaviours differ, if they do."""
    (python, code, exact, *marks), (other_python, other_code, other_exact, *others) = (
        one.split(),
        other.split(),
    )
    if len(marks) != len(others):
        return "returns other values"
    gaps = np.abs(np.array(marks, float) - np.array(others, float)) > _ROUND_OFF
    if gaps[1:].any():
        return "returns other values"
    if gaps[0] or exact != other_exact:
        return "refers to other data"
    return "has other code" if python == other_python and code != other_code else None


def _mark(arrays: Iterable[Floats]) -> float:
    """A number that moves by about the relative change of any of the arrays."""
    bits, mark = np.random.PCG64(0), 0.0  # whose raw stream NumPy keeps from release to release
    for array in arrays:
        weights, finite = bits.random_raw(len(array) + 1) / 2**64 + 0.5, np.isfinite(array)
        mark += float(weights[1:] @ ~finite)
        array = np.where(finite, array, 0).astype(float)
        if largest := np.abs(array).max(initial=0):
            norm = np.linalg.norm(array / largest)
            mark += float((weights[1:] - 1) @ (array / largest) / norm)
            mark += weights[0] * (np.log(largest) + np.log(norm) + 1)
    return float(mark)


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
        self.codes += _with_inner(code)
        names = function.__globals__.keys() & _global_names(code)
        found |= {name: function.__globals__[name] for name in names}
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
