"""Text that identifies an expression or a Python function, the same in every process."""

import dis
import hashlib
import pickle
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import sympy
from sympy.printing.precedence import precedence
from sympy.printing.str import StrPrinter

from fespde.expressions.tracing import function_name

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
    names = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return [*names, *(name for each in inner for name in _global_names(each))]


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
