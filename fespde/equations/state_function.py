"""A user's Python function of an SODE's state, called on many paths."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fespde.errors import InputError
from fespde.expressions.coefficient import Context
from fespde.expressions.description import function_name
from fespde.expressions.parameters import Parameters
from fespde.expressions.source import shown
from fespde.expressions.tracing import argument_names, arguments_of
from fespde.runtime.arrays import Floats

_PROBES = 12


@dataclass(frozen=True, eq=False)
class StateFunction:
    """It is written for one state. It is given many at once only while that changes nothing."""

    function: Callable[..., Any]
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

    def run(self, state: Floats, context: Context) -> Any:
        given: dict[str, Any] = {name: state[place].copy() for name, place in self.places.items()}
        given |= {**self.parameters.fixed, "t": float(context.time)}
        for name, symbol in self.parameters.random.items():
            values = context.values[symbol]
            given[name] = values.copy() if state.ndim > 1 else float(values[0])
        with np.errstate(all="ignore"):
            return self.function(**{name: given[known] for name, known in self.arguments.items()})

    def error(self, reason: str) -> InputError:
        return InputError(f"{self.key} = {function_name(self.function)} {reason}", self.key)

    def numbers(self, result: Any) -> Floats:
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
        try:
            result = self.run(state := states[:, path], context.of_paths([path]))
        except (ArithmeticError, ValueError):  # how the math module says NaN and infinity
            return np.full(self.shape, np.nan)
        except Exception as error:
            place = f"at the state {shown(state.tolist())} and t = {context.time:g}"
            raise self.error(f"raised {type(error).__name__} {place}: {error}") from error
        if (values := self.numbers(result)).shape != self.shape:
            raise self.error(f"returned shape {self.shape}, then {values.shape}. Keep to one.")
        return values

    def _together(self, states: Floats, context: Context, checked: Any) -> Floats | None:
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


def _stacked(result: Any, paths: int) -> Floats:
    if isinstance(result, list | tuple):
        return np.array([_stacked(entry, paths) for entry in result])
    values = np.asarray(result).astype(float, casting="same_kind")
    return np.full(paths, values) if values.ndim == 0 else values


def probes(start: Floats) -> Floats:
    """States (n, several): zero, `start`, and others of several sizes near either."""
    spread = np.random.default_rng(0).uniform(-1, 1, (len(start), 2 * _PROBES))
    spread *= np.repeat([0, *np.geomspace(0.01, 10, _PROBES - 1)], 2)
    spread[:, ::2] += start[:, None]
    return spread


def state_function(
    function: Callable[..., Any],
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
    states = probes(start)[:, : 2 * _PROBES - (len(start) == 2 * _PROBES)]
    try:
        context = function.parameters.on_trial(0.0, states.shape[1])
        values = function._together(states, context, range(states.shape[1]))
    except InputError:  # it may refuse states that its paths never reach
        values = None
    return replace(function, broadcasts=values is not None)


def _lone_argument(function: Callable[..., Any], others: list[str]) -> str | None:
    """The name of the only argument that is neither the time, a parameter nor optional."""
    names = [
        each.name
        for each in arguments_of(function) or ()
        if each.default is each.empty
        and each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
        if each.name not in others and each.name.removesuffix("_") not in others
    ]
    return names[0] if len(names) == 1 else None
