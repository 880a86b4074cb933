"""An SODE's drift, diffusion or Jacobian: an array that depends on the state and the time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from fespde.equations.state_function import StateFunction, probes, state_function
from fespde.errors import InputError
from fespde.expressions.coefficient import Coefficient, Context, varying_in
from fespde.expressions.description import fingerprint, formula
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.parameters import Parameters
from fespde.expressions.source import is_function, shown, to_expression
from fespde.expressions.symbols import by_name, t
from fespde.expressions.tracing import Untraceable, trace
from fespde.runtime.arrays import Floats

type StateMap = Callable[[Floats, Context], Floats]
"""From states (n, paths) and a context to values (..., paths)."""

_MOST_TRACED_COUPLINGS = 1500


@dataclass(frozen=True, eq=False)
class StateTensor:
    """Entries that are expressions or Python functions, or one function that returns them all."""

    shape: tuple[int, ...]
    parts: tuple[sympy.Expr | StateFunction, ...]
    symbols: tuple[sympy.Symbol, ...]
    added: "StateTensor | None" = None
    """Formulas that are added to Python functions."""

    @property
    def expressions(self) -> NDArray[np.object_] | None:
        """Of its shape; None unless every entry has one."""
        if any(isinstance(part, StateFunction) for part in self.parts):
            return None
        return np.array(self.parts, dtype=object).reshape(self.shape)

    @property
    def depends_on_time(self) -> bool:
        return bool(self.added and self.added.depends_on_time) or any(
            "t" in part.arguments.values() if isinstance(part, StateFunction) else part.has(t)
            for part in self.parts
        )

    def reshaped(self, *shape: int) -> "StateTensor":
        return replace(self, shape=shape)

    def plus(self, entries: Sequence[sympy.Expr]) -> "StateTensor":
        if self.expressions is None:
            return replace(self, added=StateTensor(self.shape, tuple(entries), self.symbols))
        return replace(self, parts=tuple(a + b for a, b in zip(self.parts, entries, strict=True)))

    def __call__(self, states: Floats, context: Context) -> Floats:
        """The values (*shape, paths) at states (n, paths)."""
        own = self._values(states, context)
        return own if self.added is None else own + self.added(states, context)

    def _values(self, states: Floats, context: Context) -> Floats:
        paths = states.shape[1]
        if len(self.parts) == 1 and isinstance(self.parts[0], StateFunction):
            return self.parts[0](states, context).reshape(*self.shape, paths)
        values = np.repeat(self._constants[:, None], paths, axis=1)
        for entry, evaluate in self._varying.items():
            values[entry] = evaluate(states, context)
        return values.reshape(*self.shape, paths)

    def describe(self) -> Any:
        texts = [
            fingerprint(part.function) if isinstance(part, StateFunction) else formula(part)
            for part in self.parts
        ]
        return texts[0] if len(texts) == 1 else np.array(texts).reshape(self.shape).tolist()

    @cached_property
    def _constants(self) -> Floats:
        parts = [0 if k in self._varying else part for k, part in enumerate(self.parts)]
        return np.array(parts, dtype=float)

    @cached_property
    def _varying(self) -> dict[int, StateMap]:
        rows = {symbol: row for row, symbol in enumerate(self.symbols)}
        return {
            entry: part if isinstance(part, StateFunction) else _Formula.of(part, rows)
            for entry, part in enumerate(self.parts)
            if isinstance(part, StateFunction) or not part.is_number
        }


@dataclass(frozen=True)
class _Formula:
    expression: sympy.Expr
    symbols: tuple[sympy.Symbol, ...]
    rows: list[int]
    held: tuple[Coefficient, ...]

    @staticmethod
    def of(expression: sympy.Expr, rows: Mapping[sympy.Symbol, int]) -> "_Formula":
        held = varying_in(expression)
        used = sorted(expression.free_symbols - {t, *held}, key=rows.__getitem__)
        return _Formula(expression, (*used, t, *held), [rows[symbol] for symbol in used], held)

    def __call__(self, states: Floats, context: Context) -> Floats:
        evaluate = to_numpy(self.expression, self.symbols)
        return evaluate(*states[self.rows], context.time, *context.stacked(self.held))


def entries(source: Any, key: str) -> tuple[tuple[int, ...], dict[str, Any]]:
    """The shape of nested lists, and their entries by the keys that messages give them."""
    if isinstance(source, np.ndarray | sympy.MatrixBase):
        source = source.tolist()
    if not isinstance(source, list | tuple):
        return (), {key: source}
    rows = [entries(row, f"{key}[{number}]") for number, row in enumerate(source)]
    if len({shape for shape, _ in rows}) != 1:
        key = key.partition("[")[0]
        fault = "has rows of different lengths" if rows else "is empty"
        raise InputError(f"{key} = {shown(source)} {fault}. Give every entry, 0 included.", key)
    return (len(rows), *rows[0][0]), {name: e for _, row in rows for name, e in row.items()}


@dataclass(frozen=True, eq=False)
class Reader:
    """Reads what a user wrote in terms of an SODE's variables."""

    symbols: tuple[sympy.Symbol, ...]
    parameters: Parameters
    start: Floats
    """A state at which Python functions can be tried out."""

    def __call__(self, source: Any, key: str) -> StateTensor:
        if is_function(source):
            function = self.function(source, key)
            traced = self._traced(function)
            parts = (function,) if traced is None else tuple(traced.flat)
            return StateTensor(function.shape, parts, self.symbols)
        shape, sources = entries(source, key)
        variables = by_name(*self.symbols, t)
        try:
            parts = tuple(self._entry(each, name, variables) for name, each in sources.items())
        except InputError as error:
            error.key = key
            raise
        return StateTensor(shape, parts, self.symbols)

    def function(self, source: Callable[..., Any], key: str) -> StateFunction:
        names = tuple(symbol.name for symbol in self.symbols)
        return state_function(source, key, names, self.parameters, self.start)

    def _entry(self, source: Any, key: str, variables: Any) -> sympy.Expr | StateFunction:
        if not is_function(source):
            return to_expression(source, key=key, variables=variables, parameters=self.parameters)
        entry = self(source, key)
        if entry.shape not in ((), (1,)):
            raise InputError(f"{key} returns shape {entry.shape}. Return one value.", key)
        return entry.parts[0]

    def _traced(self, function: StateFunction) -> NDArray[np.object_] | None:
        if self._densely_coupled(function):
            return None
        variables = {name: self.symbols[place] for name, place in function.places.items()}
        try:
            traced = trace(
                function.function,
                key=function.key,
                variables=variables | {"t": t},
                parameters=self.parameters,
            )
        except Untraceable:
            context = self.parameters.on_trial(0.0, 1)
            first, second = (function(self.start[:, None], context) for _ in range(2))
            if not np.array_equal(first, second, equal_nan=True):
                raise function.error(
                    "changes from call to call. Draw no random numbers and keep no state in it."
                ) from None
            return None
        return traced

    def _densely_coupled(self, function: StateFunction) -> bool:
        """Whether it is like A @ x for a large full A, which NumPy does best and traces slowly."""
        size = len(self.symbols)
        if size * size <= _MOST_TRACED_COUPLINGS:
            return False
        base, context = probes(self.start)[:, 4:5], self.parameters.on_trial(0.0, 1)
        values = function(base, context)
        changed = (
            function(base + 0.01 * unit[:, None], context) != values for unit in np.eye(size)
        )
        return sum(map(np.count_nonzero, changed)) > max(_MOST_TRACED_COUPLINGS, 12 * size)
