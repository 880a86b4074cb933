"""A stand-in for a number that records what a Python function does to it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
import sympy
from numpy.lib.mixins import NDArrayOperatorsMixin
from sympy import S

from fespde.expressions import algebra
from fespde.expressions.algebra import Refusal
from fespde.expressions.functions import FUNCTIONS, Scope, find_function, floor_divide, from_sympy

_UFUNCS: dict[str, Callable[..., sympy.Basic]] = {
    "add": algebra.add,
    "subtract": algebra.subtract,
    "multiply": algebra.multiply,
    "divide": algebra.divide,
    "floor_divide": floor_divide,
    "float_power": algebra.power,
    "negative": algebra.negate,
    "positive": algebra.value_of,
    "conjugate": algebra.value_of,
    "square": lambda a: algebra.power(a, S(2)),
    "reciprocal": lambda a: algebra.divide(S.One, a),
    "exp2": lambda a: algebra.power(S(2), a),
    "cbrt": lambda a: algebra.multiply(
        algebra.call(sympy.sign, a), algebra.power(algebra.call(sympy.Abs, a), S.One / 3)
    ),
    "less": partial(algebra.compare, sympy.Lt),
    "less_equal": partial(algebra.compare, sympy.Le),
    "greater": partial(algebra.compare, sympy.Gt),
    "greater_equal": partial(algebra.compare, sympy.Ge),
    "equal": partial(algebra.compare, sympy.Eq),
    "not_equal": partial(algebra.compare, sympy.Ne),
    **dict.fromkeys(("logical_and", "bitwise_and"), partial(algebra.connect, sympy.And)),
    **dict.fromkeys(("logical_or", "bitwise_or"), partial(algebra.connect, sympy.Or)),
    **dict.fromkeys(("logical_not", "invert"), partial(algebra.connect, sympy.Not)),
}


def _clip(a: Any, a_min: Any = None, a_max: Any = None) -> Any:
    a = a if a_min is None else np.maximum(a, a_min)
    return a if a_max is None else np.minimum(a, a_max)


_ARRAY_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.clip: _clip,
    np.zeros_like: lambda a, dtype=float: 0.0,
    np.ones_like: lambda a, dtype=float: 1.0,
    np.full_like: lambda a, fill_value, dtype=float: fill_value,
    np.stack: lambda arrays: np.array(list(arrays), dtype=object),
    np.polyval: lambda p, x: sum(c * x**k for k, c in enumerate(reversed(list(p)))),
}


def _operation(name: str) -> Callable[..., sympy.Basic] | None:
    function = find_function(name)
    return _UFUNCS.get(name, function.build if function else None)


def untrace(value: Any, scope: Scope) -> sympy.Basic:
    """The expression of a symbolic number, a SymPy tree or a number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, SymbolicNumber):
        return value.expr
    if isinstance(value, sympy.Basic):
        return from_sympy(value, scope)
    return S(bool(value)) if isinstance(value, bool | np.bool_) else algebra.number(value)


class SymbolicNumber(NDArrayOperatorsMixin):
    """One variable, or something computed from variables. It never reveals a value.

    What it refuses is also added to `refusals`, since the function may catch the exception.
    """

    def __init__(self, expr: sympy.Basic, scope: Scope, refusals: list[Refusal]) -> None:
        self.expr, self.scope, self.refusals = expr, scope, refusals

    def _refuse(self, reason: str) -> NoReturn:
        self.refusals.append(Refusal(reason))
        raise self.refusals[-1]

    def _sympy_(self) -> sympy.Basic:
        return self.expr

    def _apply(self, operation: Callable[..., sympy.Basic], *operands: Any) -> Any:
        def on_entries(*entries: Any) -> SymbolicNumber:
            result = operation(*(untrace(entry, self.scope) for entry in entries))
            return SymbolicNumber(result, self.scope, self.refusals)

        arrays = np.broadcast_arrays(*(np.array(operand, dtype=object) for operand in operands))
        if arrays[0].size > algebra.MAX_SIZE:
            raise Refusal(algebra.TOO_LARGE)
        return np.frompyfunc(on_entries, len(arrays), 1)(*arrays)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        operation = _operation(ufunc.__name__)
        target = options.pop("out", (self,))[0]
        if operation is None or method != "__call__" or options:
            self._refuse(f"uses {ufunc.__name__}, which is not among {', '.join(FUNCTIONS)}.")
        result = self._apply(operation, *inputs)
        if isinstance(target, np.ndarray):
            target[...] = result
            return target
        return result

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.where:
            return self._apply(algebra.where, *arguments)
        if function not in _ARRAY_FUNCTIONS:
            self._refuse(f"uses {function.__name__}. Use arithmetic and NumPy's plain functions.")
        return _ARRAY_FUNCTIONS[function](*arguments, **options)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        # NumPy computes sin of an array of objects by calling the method sin of each.
        operation = _operation(name) if isinstance(getattr(np, name, None), np.ufunc) else None
        if operation is None:
            raise AttributeError(f"a variable has no attribute {name!r}")
        return partial(self._apply, operation, self)

    def astype(self, dtype: Any) -> "SymbolicNumber":
        """For `(x < 0.5).astype(float)`."""
        if np.dtype(dtype) != float and not algebra.is_condition(self.expr):
            self._refuse(f"converts a variable to {np.dtype(dtype)}. Use np.floor to round.")
        return SymbolicNumber(algebra.value_of(self.expr), self.scope, self.refusals)

    def __bool__(self) -> NoReturn:
        self._refuse(
            "branches on a variable. For if, min, max, and, or, write np.where(u > 0, a, b), "
            "np.minimum, np.maximum, &, |."
        )

    def __float__(self) -> NoReturn:
        self._refuse("needs a variable's value. Write np.sin for math.sin, and look up no tables.")

    def __getitem__(self, index: Any) -> NoReturn:
        raise Refusal("indexes a variable. Take the arguments x, y rather than x[0], x[1].")

    __int__ = __index__ = __float__
