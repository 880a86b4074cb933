"""An SODE's drift, diffusion, Jacobian and initial state, as they are read and evaluated.

Each is an array whose entries are formulas or a user's Python functions. States have the shape
(n, paths). Everything here is rank-local.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy
from numpy.typing import NDArray

from fespde.equations.initial import numbers_in
from fespde.errors import InputError
from fespde.expressions.coefficient import Coefficient, Context, varying_in
from fespde.expressions.description import fingerprint, formula, function_name
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.parameters import Parameters, path_generator
from fespde.expressions.source import is_function, shown, to_expression
from fespde.expressions.symbols import by_name, t
from fespde.expressions.tracing import Untraceable, argument_names, arguments_of, trace
from fespde.runtime.arrays import Floats, PathNumbers
from fespde.runtime.foreign import Json

type StateMap = Callable[[Floats, Context], Floats]
"""A function from states of shape (n, paths) and a context to values of shape (..., paths)."""

# A function is tried out at states of so many sizes.
_PROBES = 12
# A function whose Jacobian has more entries than these is left to NumPy, and is not traced.
_MOST_TRACED_COUPLINGS = 1500
_KEY = "initial"


@dataclass(frozen=True, eq=False)
class StateFunction:
    """A user's Python function of one state. It gets many at once only if that changes nothing."""

    function: Callable[..., object]
    key: str
    arguments: Mapping[str, str]
    """The variable, parameter or time that each argument stands for."""
    places: Mapping[str, int | slice]
    """The part of the state that goes by each name."""
    parameters: Parameters
    shape: tuple[int, ...] = ()
    broadcasts: bool = False

    def __call__(self, states: Floats, context: Context) -> Floats:
        """The values (*shape, paths) at states (n, paths)."""
        if self.broadcasts and states.shape[1] > 4:
            # A branch on np.any or np.max shows at the extremes, if the probes did not meet it.
            order = np.argsort(states.sum(axis=0))
            values = self._together(states, context, order[[0, len(order) // 2, -1]])
            if values is not None:
                return values
        return np.stack([self._alone(states, context, k) for k in range(states.shape[1])], axis=-1)

    def run(self, state: Floats, context: Context) -> object:
        """Call the function with one state, or with many along a second axis."""
        given: dict[str, object] = {
            name: state[place].copy() for name, place in self.places.items()
        }
        given |= {**self.parameters.fixed, "t": float(context.time)}
        for name, symbol in self.parameters.random.items():
            values = context.values[symbol]
            given[name] = values.copy() if state.ndim > 1 else float(values[0])
        with np.errstate(all="ignore"):
            return self.function(**{name: given[known] for name, known in self.arguments.items()})

    def error(self, reason: str) -> InputError:
        return InputError(f"{self.key} = {function_name(self.function)} {reason}", self.key)

    def numbers(self, result: object) -> Floats:
        """What the function returned for one state, as an array."""
        try:
            result = result.toarray() if hasattr(result, "toarray") else result
            values = np.asarray(result)
            if values.dtype.kind in "biufO" and result is not None:
                return values.astype(float)
        except (TypeError, ValueError):
            pass
        raise self.error(f"returned {shown(result)}. Return real numbers, in rows of one length.")

    def _alone(self, states: Floats, context: Context, path: int) -> Floats:
        """The values on one path, from a call with its state alone."""
        try:
            result = self.run(state := states[:, path], context.of_paths([path]))
        except (ArithmeticError, ValueError):  # That is how the math module says NaN and infinity.
            return np.full(self.shape, np.nan)
        except Exception as error:
            place = f"at the state {shown(state.tolist())} and t = {context.time:g}"
            raise self.error(f"raised {type(error).__name__} {place}: {error}") from error
        if (values := self.numbers(result)).shape != self.shape:
            raise self.error(f"returned shape {self.shape}, then {values.shape}. Keep to one.")
        return values

    def _together(self, states: Floats, context: Context, checked: Iterable[int]) -> Floats | None:
        """The values from one call, unless it fails or differs from single calls on `checked`."""
        try:
            values = _stacked(self.run(states, context), states.shape[1])
        except Exception:
            return None
        if values.shape != (*self.shape, states.shape[1]):
            return None
        for path in checked:
            alone = self._alone(states, context, path)
            slack = 1e-14 * np.abs(alone[np.isfinite(alone)]).max(initial=0)
            if not np.allclose(values[..., path], alone, rtol=1e-12, atol=slack, equal_nan=True):
                return None
        return values


def _stacked(result: object, paths: int) -> Floats:
    """What a function returned for many states, as one array in which constants are repeated."""
    if isinstance(result, list | tuple):
        return np.array([_stacked(entry, paths) for entry in result])
    values = np.asarray(result).astype(float, casting="same_kind")
    return np.full(paths, values) if values.ndim == 0 else values


def probes(start: Floats) -> Floats:
    """States at which to try a function: zero, `start`, and others at all distances from these."""
    spread = np.random.default_rng(0).uniform(-1, 1, (len(start), 2 * _PROBES))
    spread *= np.repeat([0, *np.geomspace(0.01, 10, _PROBES - 1)], 2)
    spread[:, ::2] += start[:, None]
    return spread


def state_function(
    function: Callable[..., object],
    key: str,
    variables: tuple[str, ...],
    parameters: Parameters,
    start: Floats,
) -> StateFunction:
    """Find out how `function` takes the state, what it returns at `start`, and if it broadcasts."""
    places: dict[str, int | slice] = {name: place for place, name in enumerate(variables)}
    others = ["t", *parameters]
    lone = _lone_argument(function, others)
    if lone is not None and lone not in places:
        places = {lone: 0 if len(variables) == 1 else slice(None)}
    arguments = argument_names(function, [*places, *others], key)
    places = {name: places[name] for name in arguments.values() if name in places}
    bound = StateFunction(function, key, arguments, places, parameters)
    # The x of `lambda x: A @ x` is the whole state, even where a variable has that name.
    readings = [bound, replace(bound, places={lone: slice(None)})] if lone else [bound]
    failures = []
    for state, time in ((start, 0.0), (start + 0.37, 0.37)):
        for reading in readings:
            try:
                result = reading.run(state, parameters.on_trial(time, 1))
            except Exception as error:
                failures.append(error)
            else:
                return _probed(replace(reading, shape=reading.numbers(result).shape), start)
    raise bound.error(
        f"raised {type(failures[0]).__name__} at the initial state: {failures[0]}"
    ) from failures[0]


def _probed(function: StateFunction, start: Floats) -> StateFunction:
    """The function, marked as one that broadcasts if it does so at the probes."""
    states = probes(start)[:, : 2 * _PROBES - (len(start) == 2 * _PROBES)]
    try:
        context = function.parameters.on_trial(0.0, states.shape[1])
        values = function._together(states, context, range(states.shape[1]))
    except InputError:  # It may refuse states that its paths never reach.
        values = None
    return replace(function, broadcasts=values is not None)


def _lone_argument(function: Callable[..., object], others: list[str]) -> str | None:
    """The name of the only argument that is neither the time, a parameter nor optional."""
    names = [
        each.name
        for each in arguments_of(function) or ()
        if each.default is each.empty
        and each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
        if each.name not in others and each.name.removesuffix("_") not in others
    ]
    return names[0] if len(names) == 1 else None


@dataclass(frozen=True, eq=False)
class StateTensor:
    """An array that depends on the state and the context, such as a drift or a diffusion.

    Its entries are formulas or Python functions, or one function returns them all.
    """

    shape: tuple[int, ...]
    parts: tuple[sympy.Expr | StateFunction, ...]
    symbols: tuple[sympy.Symbol, ...]
    added: "StateTensor | None" = None
    """Formulas that are added to Python functions."""

    @property
    def expressions(self) -> NDArray[np.object_] | None:
        """Its formulas, in an array of its shape; None unless every entry has one."""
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
        """The sum with a formula for each entry."""
        if self.expressions is None:
            return replace(self, added=StateTensor(self.shape, tuple(entries), self.symbols))
        return replace(self, parts=tuple(a + b for a, b in zip(self.parts, entries, strict=True)))

    def __call__(self, states: Floats, context: Context) -> Floats:
        """The values (*shape, paths) at states (n, paths)."""
        values = self._values(states, context)
        return values if self.added is None else values + self.added(states, context)

    def _values(self, states: Floats, context: Context) -> Floats:
        paths = states.shape[1]
        if len(self.parts) == 1 and isinstance(self.parts[0], StateFunction):
            return self.parts[0](states, context).reshape(*self.shape, paths)
        values = np.repeat(self._constants[:, None], paths, axis=1)
        for entry, evaluate in self._varying.items():
            values[entry] = evaluate(states, context)
        return values.reshape(*self.shape, paths)

    def describe(self) -> Json:
        """What a stored result records of it."""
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
    """One entry's formula, as a function of the rows of the state that it uses."""

    expression: sympy.Expr
    symbols: tuple[sympy.Symbol, ...]
    rows: list[int]
    coefficients: tuple[Coefficient, ...]

    @staticmethod
    def of(expression: sympy.Expr, rows: Mapping[sympy.Symbol, int]) -> "_Formula":
        coefficients = varying_in(expression)
        used = sorted(expression.free_symbols - {t, *coefficients}, key=rows.__getitem__)
        return _Formula(
            expression, (*used, t, *coefficients), [rows[symbol] for symbol in used], coefficients
        )

    def __call__(self, states: Floats, context: Context) -> Floats:
        evaluate = to_numpy(self.expression, self.symbols)
        return evaluate(*states[self.rows], context.time, *context.stacked(self.coefficients))


def entries(source: object, key: str) -> tuple[tuple[int, ...], dict[str, object]]:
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
class StateReader:
    """Reads what a user wrote in terms of an SODE's variables."""

    symbols: tuple[sympy.Symbol, ...]
    parameters: Parameters
    start: Floats
    """A state at which Python functions can be tried out."""

    def __call__(self, source: object, key: str) -> StateTensor:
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

    def function(self, source: Callable[..., object], key: str) -> StateFunction:
        names = tuple(symbol.name for symbol in self.symbols)
        return state_function(source, key, names, self.parameters, self.start)

    def _entry(
        self, source: object, key: str, variables: Mapping[str, sympy.Symbol]
    ) -> sympy.Expr | StateFunction:
        if not is_function(source):
            return to_expression(source, key=key, variables=variables, parameters=self.parameters)
        entry = self(source, key)
        if entry.shape not in ((), (1,)):
            raise InputError(f"{key} returns shape {entry.shape}. Return one value.", key)
        return entry.parts[0]

    def _traced(self, function: StateFunction) -> NDArray[np.object_] | None:
        """The function's formulas, if it can be traced and that is worth while."""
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


@dataclass(frozen=True)
class ExpressionState:
    """An initial state with a formula for each component, which may draw random numbers."""

    expressions: tuple[sympy.Expr, ...]
    parameters: Parameters

    def __call__(self, seed: int, paths: PathNumbers) -> Floats:
        """The initial states of these paths, with shape (paths, n)."""
        states = np.empty((len(paths), len(self.expressions)))
        for column, expression in zip(states.T, self.expressions, strict=True):
            numbers = numbers_in(expression, self.parameters, seed, paths)
            column[:] = to_numpy(expression, [*numbers])(*numbers.values())
        return _finite(states, paths, self.describe())

    def describe(self) -> Json:
        """What a stored result records of it."""
        texts = [formula(expression) for expression in self.expressions]
        return texts[0] if len(texts) == 1 else texts


@dataclass(frozen=True)
class FunctionState:
    """An initial state from a Python function of `rng` and the parameters, called for each path."""

    function: Callable[..., object]
    arguments: Mapping[str, str]
    parameters: Parameters

    def __call__(self, seed: int, paths: PathNumbers) -> Floats:
        """The initial states of these paths, with shape (paths, n)."""
        first = self._state(0, 0)
        if not np.array_equal(first, self._state(0, 0), equal_nan=True):
            raise self._error(
                "changes from call to call, so no seed could repeat the run. Take random numbers "
                "from the argument rng, as in lambda rng: rng.normal(size=2)."
            )
        states = [self._state(seed, path) for path in paths]
        if any(state.shape != first.shape for state in states):
            raise self._error("returns states of different lengths. Keep to one.")
        return _finite(np.array(states), paths, function_name(self.function))

    def describe(self) -> Json:
        """What a stored result records of it."""
        return fingerprint(self.function)

    def _state(self, seed: int, path: int) -> Floats:
        given = {**self.parameters.on_path(seed, path), "rng": path_generator(seed, path)}
        try:
            result = self.function(**{name: given[known] for name, known in self.arguments.items()})
            state = np.atleast_1d(np.asarray(result))
        except Exception as error:
            raise self._error(f"raised {type(error).__name__}: {error}") from error
        if state.dtype.kind not in "biuf" or state.ndim > 1 or not state.size:
            raise self._error(f"returned {shown(result)}. Return a real number for each variable.")
        return state.astype(float)

    def _error(self, reason: str) -> InputError:
        return InputError(f"{_KEY} = {function_name(self.function)} {reason}", _KEY)


def _finite(states: Floats, paths: PathNumbers, source: object) -> Floats:
    """The initial states, once they are checked to be finite."""
    if not np.isfinite(states).all():
        row, column = np.argwhere(~np.isfinite(states))[0]
        raise InputError(
            f"{_KEY} = {shown(source)} gives {states[row, column]} on path {paths[row]}. "
            "Make it finite for every value of its random numbers.",
            _KEY,
        )
    return states


def initial_state(source: object, parameters: Parameters) -> ExpressionState | FunctionState:
    """The initial state that a user's argument means."""
    if is_function(source):
        return FunctionState(source, argument_names(source, ["rng", *parameters], _KEY), parameters)
    shape, sources = entries(source, _KEY)
    if len(shape) > 1:
        raise InputError(
            f"{_KEY} has shape {shape}. Give one entry for each variable; to vary it between "
            'paths write, say, "1 + normal(0)" or lambda rng: rng.normal(size=2).',
            _KEY,
        )
    return ExpressionState(
        tuple(
            to_expression(entry, key=_KEY, variables={}, parameters=parameters, random=True)
            for entry in sources.values()
        ),
        parameters,
    )
