"""Text that identifies an expression or a Python function, and is the same in every process.

Stored results are recognised by this text, so none of it may ever change. A Python function has two
descriptions. Its `fingerprint` is a digest that any change of its code or data alters. Its
`behaviour` allows for round-off, for caches and for another release of Python, and overrules the
fingerprint in every folder that has it.
"""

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

import numpy as np
import sympy
from sympy.printing.precedence import precedence
from sympy.printing.str import StrPrinter

from fespde.runtime.arrays import Floats

_MAX_DEPTH = 40
FINGERPRINT = re.compile(r"\(Python function [0-9a-f]{16}\)")


class _Printer(StrPrinter):
    """Prints in the language that fespde reads, and with every digit."""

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


def fingerprint(function: Callable[..., object]) -> str:
    """A function's name, and a digest of its code and of the data that it refers to.

    Folders of format 1 identify a function by this alone.
    """
    digest = hashlib.sha256()
    for piece in _contents(function, {}, getattr(function, "__module__", None)):
        digest.update(piece if isinstance(piece, bytes) else piece.encode(errors="replace"))
        digest.update(b"\0")
    return f"{function_name(function)} (Python function {digest.hexdigest()[:16]})"


def _global_names(code: CodeType) -> list[str]:
    """The global variables that the code and the functions inside it read, in that order."""
    steps = (step for each in _with_inner(code) for step in dis.get_instructions(each))
    return [step.argval for step in steps if step.opname == "LOAD_GLOBAL"]


def _contents(
    item: object, seen: dict[int, object], module: str | None, depth: int = 0
) -> Iterator[bytes | str]:
    """The pieces that go into a fingerprint, for an item and all that it refers to.

    The global variables of a function count only if the function belongs to `module`.
    """
    if item is None or isinstance(item, str | bytes | int | float | complex | np.generic):
        yield repr(item)
        return
    if id(item) in seen or depth > _MAX_DEPTH:
        return
    seen[id(item)] = item
    yield type(item).__name__
    parts: list[object] = []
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
            with suppress(ValueError):  # The cell is empty if its variable is assigned later.
                parts.append(cell.cell_contents)
        if module in (None, item.__module__):
            parts += [item.__globals__.get(name) for name in _global_names(item.__code__)]
    elif isinstance(item, MethodType):
        parts = [item.__func__, item.__self__]
    elif isinstance(item, partial):
        parts, module = [item.func, item.args, item.keywords], item.func.__module__
    elif isinstance(item, Mapping):
        parts = [(key, item[key]) for key in sorted(item, key=repr)]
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


def function_name(function: Callable[..., object]) -> str:
    """How messages and summaries refer to a function."""
    return str(getattr(function, "__name__", type(function).__name__))


_ROUND_OFF = 1e-9
"""An array counts as unchanged if it moves by less than this, relative to its norm."""


def behaviour(item: object, values: Iterable[Floats], *methods: str) -> str:
    """Text that identifies a function by its code, its data and the `values` that it has returned.

    `item` may also be an object on which these `methods` are called.
    """
    with warnings.catch_warnings(action="ignore"):  # The user did not choose these arguments.
        checksums = [_checksum([each]) for each in values]
    # The references are read after the calls, so that a table that is loaded on first use is there.
    found = references(item, methods)
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    numbers = (f"{each:.11f}" for each in (_checksum(found.numbers), *checksums))
    return " ".join([python, found.code, found.exact, *numbers])


def what_changed(one: str, other: str) -> str | None:
    """How two behaviours differ, as the end of a sentence, or None if they agree."""
    (python, code, exact, *checksums), (other_python, other_code, other_exact, *others) = (
        one.split(),
        other.split(),
    )
    if len(checksums) != len(others):
        return "returns other values"
    gaps = np.abs(np.array(checksums, float) - np.array(others, float)) > _ROUND_OFF
    if gaps[1:].any():
        return "returns other values"
    if gaps[0] or exact != other_exact:
        return "refers to other data"
    return "has other code" if python == other_python and code != other_code else None


def _checksum(arrays: Iterable[Floats]) -> float:
    """A number that moves by about the relative change of any of the arrays."""
    # NumPy keeps the raw stream of a bit generator the same from release to release.
    bits, checksum = np.random.PCG64(0), 0.0
    for array in arrays:
        weights, finite = bits.random_raw(len(array) + 1) / 2**64 + 0.5, np.isfinite(array)
        checksum += float(weights[1:] @ ~finite)
        array = np.where(finite, array, 0).astype(float)
        if largest := np.abs(array).max(initial=0):
            norm = np.linalg.norm(array / largest)
            checksum += float((weights[1:] - 1) @ (array / largest) / norm)
            checksum += weights[0] * (np.log(largest) + np.log(norm) + 1)
    return float(checksum)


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
    """The code and the data that a Python function refers to."""

    code: str
    """A digest of the bytecode, which each release of Python changes."""
    exact: str
    """A digest of the data, but for the values of its floating-point numbers."""
    numbers: list[Floats]
    """The floating-point numbers in the data, which are compared up to round-off."""


def references(item: object, methods: Iterable[str] = ()) -> References:
    """What a function refers to, or an object on which these `methods` are called.

    This goes as far as reading the code can tell. What the code itself writes to is a cache or a
    counter, and is left out. So is the code of a library.
    """
    used, written = {"__call__", *methods}, set[str]()
    while True:  # An attribute counts once code is found that names it, so the walk is repeated.
        walk = _ReferenceWalk(frozenset(used), frozenset(written))
        walk.visit(item, 0)
        names = {name for code in walk.codes for name in code.co_names}
        changed = {name for code in walk.codes for name in _written_names(code)}
        if names <= used and changed <= written:
            break
        used, written = used | names, written | changed
    code = _digest(repr((each.co_code, each.co_names, _literals(each))) for each in walk.codes)
    return References(code, _digest(walk.texts), walk.numbers)


def _digest(texts: Iterable[str]) -> str:
    return hashlib.sha256("\0".join(texts).encode(errors="replace")).hexdigest()[:16]


def _literals(code: CodeType) -> list[object]:
    """The constants in a piece of code, with sets in a fixed order."""
    literals = (each for each in code.co_consts if not isinstance(each, CodeType))
    return [sorted(map(repr, each)) if isinstance(each, frozenset) else each for each in literals]


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    """A piece of code, followed by the code of all the functions inside it."""
    yield code
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _with_inner(each)


def _written_names(code: CodeType) -> Iterator[str]:
    """The names that the code changes.

    Such a name is the `a` in `a += 1`, `self.a = x`, `a[key] = x`, `a.append(x)` or `f(x, out=a)`.
    """
    # This has the last name so far in each expression, by the place where the expression starts.
    last: dict[object, str] = {}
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


def _is_library(module: ModuleType | None) -> bool:
    """Whether a module is built in or installed, and so not the user's own code."""
    if module is None or module.__name__ == "__main__":
        return False
    file = getattr(module, "__file__", None)
    return file.startswith(_LIBRARIES) if file else module.__name__ in sys.builtin_module_names


@dataclass
class _ReferenceWalk:
    """One walk through all that an item refers to, which collects code, texts and numbers.

    It follows only the attributes named in `used`, and leaves out the names in `written`.
    """

    used: frozenset[str]
    written: frozenset[str]
    codes: list[CodeType] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)
    numbers: list[Floats] = field(default_factory=list)
    _seen: dict[int, object] = field(default_factory=dict)

    def visit(self, item: object, depth: int) -> None:
        """Collect an item and all its parts."""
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
        """Collect an array: floating-point entries as numbers, and whole numbers as a digest."""
        self.texts.append(str(array.shape))
        if array.dtype.kind in "fc":
            self.numbers.append(np.append(array.real, array.imag[np.iscomplex(array)]))
        elif array.dtype.kind in "biu":
            self.texts.append(hashlib.sha256(array.astype("<i8").tobytes()).hexdigest())
        elif array.dtype == object:
            self.visit(list(array.flat), depth + 1)

    def _parts(self, item: object) -> Iterable[object]:
        """The items that this one refers to directly."""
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
        if isinstance(item, dict | MappingProxyType):  # Other mappings may be files or os.environ.
            return [item[key] for key in sorted(item, key=repr) if key not in self.written]
        if isinstance(item, list | tuple):
            return [np.array(item)] if {*map(type, item)} == {float} else item
        if isinstance(item, ModuleType):
            return () if _is_library(item) else self._named(vars(item))
        return self._attributes(item)

    def _variables(self, function: FunctionType) -> list[object]:
        """The values of a function's closure, global variables and defaults."""
        code, found = function.__code__, dict[str, object]()
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # The cell is empty if its variable is assigned later.
                found[name] = cell.cell_contents
        if code.co_filename.startswith(_LIBRARIES):
            return [each for each in found.values() if callable(each)]
        self.codes += _with_inner(code)
        names = function.__globals__.keys() & _global_names(code)
        found |= {name: function.__globals__[name] for name in names}
        arguments = code.co_varnames[: code.co_argcount][::-1]
        found |= dict(zip(arguments, (function.__defaults__ or ())[::-1], strict=False))
        return [found | (function.__kwdefaults__ or {})]

    def _attributes(self, item: object) -> list[object]:
        """The attributes of an object or a class that can bear on what it computes."""
        kind = item if isinstance(item, type) else type(item)
        user_classes = [
            each for each in kind.__mro__ if not _is_library(sys.modules.get(each.__module__))
        ]
        members = {name: value for each in user_classes[::-1] for name, value in vars(each).items()}
        attributes = {} if item is kind else dict(getattr(item, "__dict__", {}))
        for name in (name for each in kind.__mro__ for name in vars(each).get("__slots__", ())):
            attributes[name] = getattr(item, name, None)
        if dataclasses.is_dataclass(item) and not isinstance(item, type):
            given = {
                each.name: attributes.get(each.name)
                for each in dataclasses.fields(item)
                if each.init
            }
            return [given, *self._named(members | attributes if user_classes else {})]
        if user_classes or kind.__name__ == "SimpleNamespace":
            return self._named(members | attributes)
        # A library's object, such as a spline or a decorator, counts by its tables and functions.
        kept = (np.ndarray, FunctionType)
        return [{name: value for name, value in attributes.items() if isinstance(value, kept)}]

    def _named(self, members: Mapping[str, object]) -> list[object]:
        """Those of the members that some code names."""
        return [{name: members[name] for name in self.used & members.keys()}]
