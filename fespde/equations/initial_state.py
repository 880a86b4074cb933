"""An SODE's X₀: expressions that may hold draws, or a Python function of a generator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from fespde.equations.initial import numbers_in
from fespde.equations.state_maps import entries
from fespde.errors import InputError
from fespde.expressions.description import fingerprint, formula, function_name
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.parameters import Parameters, path_generator
from fespde.expressions.source import is_function, shown, to_expression
from fespde.expressions.tracing import argument_names
from fespde.runtime.arrays import Floats, PathNumbers

_KEY = "initial"


@dataclass(frozen=True)
class ExpressionState:
    """One expression for each component."""

    expressions: tuple[sympy.Expr, ...]
    parameters: Parameters

    def __call__(self, seed: int, paths: PathNumbers) -> Floats:
        """Shape (paths, n)."""
        states = np.empty((len(paths), len(self.expressions)))
        for column, expression in zip(states.T, self.expressions, strict=True):
            numbers = numbers_in(expression, self.parameters, seed, paths)
            column[:] = to_numpy(expression, [*numbers])(*numbers.values())
        return _finite(states, paths, self.describe())

    def describe(self) -> Any:
        texts = [formula(expression) for expression in self.expressions]
        return texts[0] if len(texts) == 1 else texts


@dataclass(frozen=True)
class FunctionState:
    """A Python function of the generator `rng` and of parameters, called once for each path."""

    function: Callable[..., Any]
    arguments: Mapping[str, str]
    parameters: Parameters

    def __call__(self, seed: int, paths: PathNumbers) -> Floats:
        """Shape (paths, n)."""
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

    def describe(self) -> Any:
        return fingerprint(self.function)

    def _state(self, seed: int, path: int) -> Floats:
        given = {**self.parameters.on_path(seed, path), "rng": path_generator(seed, path)}
        try:
            result = self.function(**{name: given[known] for name, known in self.arguments.items()})
            state = np.atleast_1d(result)
        except Exception as error:
            raise self._error(f"raised {type(error).__name__}: {error}") from error
        if state.dtype.kind not in "biuf" or state.ndim > 1 or not state.size:
            raise self._error(f"returned {shown(result)}. Return a real number for each variable.")
        return state.astype(float)

    def _error(self, reason: str) -> InputError:
        return InputError(f"{_KEY} = {function_name(self.function)} {reason}", _KEY)


def _finite(states: Floats, paths: PathNumbers, source: Any) -> Floats:
    if not np.isfinite(states).all():
        row, column = np.argwhere(~np.isfinite(states))[0]
        raise InputError(
            f"{_KEY} = {shown(source)} gives {states[row, column]} on path {paths[row]}. "
            "Make it finite for every value of its random numbers.",
            _KEY,
        )
    return states


def initial_state(source: Any, parameters: Parameters) -> ExpressionState | FunctionState:
    """The X₀ that `source` means."""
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
