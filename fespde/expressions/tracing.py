"""Turns a plain Python function into expressions, and checks that they are the same function.

The function is called with symbolic numbers, which record what it does to them.
"""

import inspect
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import NoReturn

import numpy as np
import sympy
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike, NDArray
from sympy import S

from fespde.errors import InputError, suggestion
from fespde.expressions import algebra
from fespde.expressions.algebra import Refusal
from fespde.expressions.calculus import rounding_scale
from fespde.expressions.description import function_name
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.functions import (
    FUNCTIONS,
    ParameterValues,
    Scope,
    find_function,
    floor_divide,
    from_sympy,
    normal_name,
    numbers_and_coefficients,
)
from fespde.expressions.symbols import by_name
from fespde.runtime.arrays import Floats
from fespde.runtime.foreign import NumberOrArray

_SAMPLES = 12


class Untraceable(InputError):
    """A Python function that may be right, but that cannot be turned into an expression."""


def arguments_of(function: Callable[..., object]) -> list[inspect.Parameter] | None:
    """A function's arguments, or None if it has no signature.

    For np.vectorize they are the arguments of the function inside it.
    """
    inner = function.pyfunc if isinstance(function, np.vectorize) else function
    try:
        return list(inspect.signature(inner).parameters.values())
    except (TypeError, ValueError):
        return None


def argument_names(
    function: Callable[..., object], known: Collection[str], key: str
) -> dict[str, str]:
    """The known name that each argument stands for. Other arguments must have defaults.

    The argument `lambda_` stands for `lambda`.
    """
    first, name = next(iter(known), "u"), function_name(function)
    arguments = arguments_of(function)
    # A lambda, a partial or an object has no name by which the user could call it.
    named = name.isidentifier() and hasattr(function, "__name__")
    call = f"{name}({first})." if named else f"f({first}), where f is that function."
    # The x of np.sin(x) is not the coordinate x.
    if (
        arguments is None
        or isinstance(function, np.ufunc | type | np.polynomial.Polynomial | np.poly1d)
        or any(each.kind in (each.POSITIONAL_ONLY, each.VAR_POSITIONAL) for each in arguments)
    ):
        message = f"{key} = {name} does not name its arguments. Write {key}=lambda {first}: {call}"
        raise InputError(message, key)
    spellings = {f"{each}_": each for each in known} | {normal_name(each): each for each in known}
    for each in arguments:
        if (
            each.name in spellings
            or each.default is not each.empty
            or each.kind is each.VAR_KEYWORD
        ):
            continue
        advice = suggestion(each.name, known)
        if len(arguments) == 1:
            body = "..." if name == "<lambda>" else call
            advice = f"Write {key}=lambda {first}: {body}"
        raise InputError(
            f"{key} = {name} has the argument {each.name!r}, but arguments are matched by name to "
            f"its variables and parameters. {advice}",
            key,
        )
    return {each.name: spellings[each.name] for each in arguments if each.name in spellings}


def trace(
    function: Callable[..., object],
    *,
    key: str,
    variables: Mapping[str, sympy.Symbol | Sequence[sympy.Symbol]],
    parameters: ParameterValues,
) -> NDArray[np.object_]:
    """What the function returns, as an array of expressions. A single value has the shape ().

    A variable is a symbol, or a sequence of symbols that the function receives as a 1D array.
    """
    names = argument_names(function, [*variables, *parameters], key)
    fixed, coefficients = numbers_and_coefficients(parameters)
    variables = {**coefficients, **variables}
    layouts = {name: np.array(variables[name], dtype=object) for name in variables}
    symbols = list(dict.fromkeys(each for layout in layouts.values() for each in layout.flat))
    scope = Scope(by_name(*symbols) | {name: algebra.number(v) for name, v in fixed.items()})

    def run(values: Mapping[sympy.Symbol, object]) -> object:
        """Call the function with these values for the symbols."""
        given: dict[str, object] = dict(fixed)
        for name in set(names.values()) & set(layouts):
            entries = [values[symbol] for symbol in layouts[name].flat]
            given[name] = np.array(entries) if layouts[name].ndim else entries[0]
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            result = function(**{argument: given[name] for argument, name in names.items()})
        return result.tolist() if isinstance(result, sympy.MatrixBase) else result

    def record() -> NDArray[np.object_]:
        """Call the function with symbolic numbers, and return the expressions that they record."""
        caught: list[Refusal] = []
        returned = run({each: SymbolicNumber(each, scope, caught) for each in symbols})
        if caught:
            raise caught[0]
        result = np.array(returned, dtype=object)
        entries = [algebra.value_of(untrace(entry, scope)) for entry in result.flat]
        return np.array(entries, dtype=object).reshape(result.shape)

    try:
        expressions = record()
        if not np.array_equal(expressions, record()):
            raise Refusal(
                "changes from call to call. Draw no random numbers and keep no state in it."
            )
        _cross_check(expressions, symbols, run)
    except Exception as error:
        cause = error.__cause__ if isinstance(error.__cause__, Refusal) else error
        reason = str(cause)
        if not isinstance(cause, Refusal):
            reason = (
                f"cannot be turned into a formula ({type(error).__name__}: {error}). Use "
                "arithmetic and NumPy functions such as np.sin and np.where, or give a string."
            )
        raise Untraceable(f"{key} = {function_name(function)} {reason}", key) from error
    return expressions


def _cross_check(
    expressions: NDArray[np.object_], symbols: list[sympy.Symbol], run: Callable[..., object]
) -> None:
    """Compare the expressions with the function, on numbers of either sign and many sizes."""
    samples = np.random.default_rng(0).uniform(-1, 1, (len(symbols), _SAMPLES))
    samples[:, ::2] = np.abs(samples[:, ::2])
    samples *= np.resize([1, 1, 1, 1, 4, 4, 30, 30, 0.05, 0.05], _SAMPLES)
    rows = dict(zip(symbols, samples, strict=True))

    def values(expr: sympy.Expr) -> Floats:
        used = list(expr.free_symbols)
        return np.broadcast_to(to_numpy(expr, used)(*(rows[each] for each in used)), _SAMPLES)

    traced = {expr: values(expr) for expr in set(expressions.flat)}
    table = np.array([traced[expr] for expr in expressions.flat]).reshape(-1, _SAMPLES)
    results = np.full((2, *table.shape), np.nan)
    # A failure means a point outside the function's domain, or a function for symbols alone.
    for sample, column in enumerate(samples.T):
        with suppress(Exception):
            result = run(dict(zip(symbols, column, strict=True)))
            results[0, :, sample] = np.array(result, dtype=float).reshape(expressions.size)
    if expressions.ndim == 0:  # A call on arrays shows whether it mixes the points, as a mean does.
        with suppress(Exception):
            copies = {symbol: row.copy() for symbol, row in rows.items()}
            results[1] = np.array(run(copies), dtype=float).reshape(table.shape)
    differs = np.isfinite(results) & ~np.isclose(table, results, rtol=1e-9, atol=0)
    for kind, entry, sample in np.argwhere(differs):
        allowed = 1e-12 * values(rounding_scale(expressions.flat[entry]))[sample] + 1e-300
        if not abs(table[entry, sample] - results[kind, entry, sample]) <= allowed:
            raise Refusal(
                "gives other values on numbers than as a formula. Make it depend on nothing but "
                "the values of its arguments at one point, or give a string."
            )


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


def _clip(a: NumberOrArray, a_min: NumberOrArray = None, a_max: NumberOrArray = None) -> object:
    a = a if a_min is None else np.maximum(a, a_min)
    return a if a_max is None else np.minimum(a, a_max)


_ARRAY_FUNCTIONS: dict[object, Callable[..., object]] = {
    np.clip: _clip,
    np.zeros_like: lambda a, dtype=float: 0.0,
    np.ones_like: lambda a, dtype=float: 1.0,
    np.full_like: lambda a, fill_value, dtype=float: fill_value,
    np.stack: lambda arrays: np.array(list(arrays), dtype=object),
    np.polyval: lambda p, x: sum(c * x**k for k, c in enumerate(reversed(list(p)))),
}


def _operation(name: str) -> Callable[..., sympy.Basic] | None:
    """What builds the expression for the NumPy ufunc of this name, if there is anything."""
    function = find_function(name)
    return _UFUNCS.get(name, function.build if function else None)


def untrace(value: object, scope: Scope) -> sympy.Basic:
    """The expression of a symbolic number, a SymPy tree or a number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, SymbolicNumber):
        return value.expr
    if isinstance(value, sympy.Basic):
        return from_sympy(value, scope)
    return S(bool(value)) if isinstance(value, bool | np.bool_) else algebra.number(value)


class SymbolicNumber(NDArrayOperatorsMixin):
    """A stand-in for a number, which records what is done to it and never reveals a value.

    What it refuses is also added to `refusals`, since the function may catch the exception.
    """

    def __init__(self, expr: sympy.Basic, scope: Scope, refusals: list[Refusal]) -> None:
        self.expr, self.scope, self.refusals = expr, scope, refusals

    def _refuse(self, reason: str) -> NoReturn:
        self.refusals.append(Refusal(reason))
        raise self.refusals[-1]

    def _sympy_(self) -> sympy.Basic:
        return self.expr

    def _apply(self, operation: Callable[..., sympy.Basic], *operands: object) -> object:
        """Apply an operation entry by entry, with NumPy's broadcasting."""

        def on_entries(*entries: object) -> SymbolicNumber:
            result = operation(*(untrace(entry, self.scope) for entry in entries))
            return SymbolicNumber(result, self.scope, self.refusals)

        arrays = np.broadcast_arrays(*(np.array(operand, dtype=object) for operand in operands))
        if arrays[0].size > algebra.MAX_SIZE:
            raise Refusal(algebra.TOO_LARGE)
        return np.frompyfunc(on_entries, len(arrays), 1)(*arrays)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: tuple[object, ...]
    ) -> object:
        operation = _operation(ufunc.__name__)
        target = options.pop("out", (self,))[0]
        if operation is None or method != "__call__" or options:
            self._refuse(f"uses {ufunc.__name__}, which is not among {', '.join(FUNCTIONS)}.")
        result = self._apply(operation, *inputs)
        if isinstance(target, np.ndarray):
            target[...] = result
            return target
        return result

    def __array_function__(
        self,
        function: Callable[..., object],
        types: object,
        arguments: Sequence[object],
        options: Mapping[str, object],
    ) -> object:
        if function is np.where:
            return self._apply(algebra.where, *arguments)
        if function not in _ARRAY_FUNCTIONS:
            self._refuse(f"uses {function.__name__}. Use arithmetic and NumPy's plain functions.")
        return _ARRAY_FUNCTIONS[function](*arguments, **options)

    def __getattr__(self, name: str) -> Callable[..., object]:
        # NumPy computes sin of an array of objects by calling the method sin of each.
        operation = _operation(name) if isinstance(getattr(np, name, None), np.ufunc) else None
        if operation is None:
            raise AttributeError(f"a variable has no attribute {name!r}")
        return partial(self._apply, operation, self)

    def astype(self, dtype: DTypeLike) -> "SymbolicNumber":
        """Convert as an array does, so that `(x < 0.5).astype(float)` can be traced."""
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

    def __getitem__(self, index: object) -> NoReturn:
        raise Refusal("indexes a variable. Take the arguments x, y rather than x[0], x[1].")

    __int__ = __index__ = __float__
