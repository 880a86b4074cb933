"""Expressions as NumPy functions, made by walking the tree: no source text is generated."""

from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
import sympy
from numpy.typing import ArrayLike

from fespde.expressions.primitives import BY_HEAD
from fespde.expressions.symbols import COORDINATES, t
from fespde.runtime.arrays import Floats
from fespde.runtime.foreign import NumberOrArray, SympyClass

type Operation = Callable[..., NumberOrArray]


def _folded(operation: Operation) -> Operation:
    """An operation on two operands, extended to any number of them."""
    return lambda *operands: reduce(operation, operands)


def _select(*values_and_conditions: NumberOrArray) -> NumberOrArray:
    """The value of a Piecewise, from each branch's value and condition in turn."""
    result: NumberOrArray = np.nan
    for last in range(len(values_and_conditions) - 1, 0, -2):
        result = np.where(values_and_conditions[last], values_and_conditions[last - 1], result)
    return result


def _integer_power(base: NumberOrArray, exponent: int) -> NumberOrArray:
    """A power by repeated squaring, which is much faster than np.power."""
    if exponent < 0:
        return 1.0 / _integer_power(base, -exponent)
    if exponent == 1:
        return base
    half = _integer_power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


OPERATIONS: dict[SympyClass, Operation] = {
    **{head: row.numpy for head, row in BY_HEAD.items()},
    sympy.Add: _folded(np.add),
    sympy.Mul: _folded(np.multiply),
    sympy.Pow: np.power,
    sympy.Min: _folded(np.minimum),
    sympy.Max: _folded(np.maximum),
    sympy.Piecewise: _select,
    sympy.Lt: np.less,
    sympy.Le: np.less_equal,
    sympy.Gt: np.greater,
    sympy.Ge: np.greater_equal,
    sympy.Eq: np.equal,
    sympy.Ne: np.not_equal,
    sympy.And: _folded(np.logical_and),
    sympy.Or: _folded(np.logical_or),
    sympy.Not: np.logical_not,
}
"""NumPy's function for each kind of node that an expression may have."""


def _operation_of(node: sympy.Basic) -> tuple[Operation, Sequence[sympy.Basic]]:
    """How to compute a node, and from which other nodes."""
    if node.is_Atom:
        value = np.bool_(bool(node)) if node.is_Boolean else np.float64(float(node))
        return (lambda: value), ()
    if node.is_Pow and node.exp.is_Integer and 0 < abs(node.exp.p) <= 16:
        exponent = node.exp.p
        return (lambda base: _integer_power(base, exponent)), (node.base,)
    if node.is_Pow and node.exp is sympy.S.Half:
        return np.sqrt, (node.base,)
    if node.is_Piecewise:
        return _select, [part for branch in node.args for part in branch.args]
    return OPERATIONS[node.func], node.args


class _Instruction(NamedTuple):
    """One operation of a program. The slots hold the arguments, and then each result in turn."""

    operation: Operation
    read: list[int]
    """The slots of its operands."""
    finished: list[int]
    """The slots that no later instruction reads, whose arrays can be freed."""


@lru_cache(maxsize=256)
def _program(expr: sympy.Expr, symbols: tuple[sympy.Symbol, ...]) -> tuple[list[_Instruction], int]:
    """The instructions that compute an expression, and the slot of its value."""
    slots = {symbol: slot for slot, symbol in enumerate(symbols)}
    steps: list[_Instruction] = []

    def slot_of(node: sympy.Basic) -> int:
        if node not in slots:
            if node.is_Symbol:
                raise ValueError(f"{node} is not among the arguments {symbols}")
            operation, operands = _operation_of(node)
            steps.append(_Instruction(operation, [slot_of(operand) for operand in operands], []))
            slots[node] = len(symbols) + len(steps) - 1
        return slots[node]

    result = slot_of(expr)
    for slot, finished in {slot: done for _, read, done in steps for slot in read}.items():
        finished.append(slot)
    return steps, result


def to_numpy(expr: sympy.Expr, symbols: Sequence[sympy.Symbol]) -> Callable[..., Floats]:
    """A function of one array per symbol that returns a new array of their broadcast shape.

    Outside the expression's domain it gives NaN or infinity, without a warning.
    """
    steps, result = _program(sympy.S(expr), tuple(symbols))

    def evaluate(*arguments: ArrayLike) -> Floats:
        if len(arguments) != len(symbols):
            raise TypeError(f"expected one argument for each of {symbols}, got {len(arguments)}")
        values: list[NumberOrArray] = [np.asarray(argument, dtype=float) for argument in arguments]
        output = np.empty(np.broadcast_shapes(*{value.shape for value in values}))
        with np.errstate(all="ignore"):
            for operation, read, finished in steps:
                values.append(operation(*[values[slot] for slot in read]))
                for slot in finished:
                    values[slot] = None
        output[...] = values[result]
        return output

    return evaluate


def at_points(expr: sympy.Expr, points: Floats, time: float = 0.0) -> Floats:
    """The values, of shape (n,), of an expression in x, y, z and t at points of shape (n, d)."""
    return to_numpy(expr, (*COORDINATES[: points.shape[1]], t))(*points.T, time)
