"""The named values that formulas may use, and the random numbers that each path draws for them.

A parameter is a fixed number, or data for which a coefficient stands in formulas. A random
parameter is such data. It has one value on each path, which the seed and the path's number decide.
"""

import hashlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import InitVar, dataclass, field
from numbers import Real

import numpy as np
import sympy

from fespde.errors import InputError
from fespde.expressions.algebra import constant_value
from fespde.expressions.coefficient import Context, Drawn, Values, coefficients_in, varying_in
from fespde.expressions.description import fingerprint, formula, function_name
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.functions import (
    DataParameter,
    ParameterData,
    ParameterValues,
    numbers_and_coefficients,
)
from fespde.expressions.source import checked_name, is_function, shown, to_expression
from fespde.expressions.symbols import RandomNumber
from fespde.expressions.tracing import argument_names
from fespde.runtime.arrays import Floats, Ints, PathNumbers
from fespde.runtime.foreign import JsonObject
from fespde.runtime.philox import path_numbers
from fespde.runtime.validation import finite_number


def draws(expr: sympy.Basic) -> tuple[RandomNumber, ...]:
    """The `normal(k)` and `uniform(k)` in an expression, in a fixed order."""
    found = expr.atoms(RandomNumber)
    return tuple(sorted(found, key=lambda symbol: (symbol.distribution, symbol.index)))


def sample_draws(symbols: Sequence[RandomNumber], seed: int, paths: Ints, first: int = 0) -> Floats:
    """The values of random numbers on some paths, with shape (len(symbols), len(paths)).

    `first` is added to each index, so that initial data and parameters draw different numbers.
    """
    values = np.empty((len(symbols), len(paths)))
    for row, symbol in zip(values, symbols, strict=True):
        normal, uniform = path_numbers(seed, np.asarray(paths), first + symbol.index)
        row[:] = normal if symbol.distribution == "normal" else uniform
    return values


def path_generator(seed: int, path: int, stream: int = 0) -> np.random.Generator:
    """A new generator whose numbers depend on the seed, the path and the stream alone."""
    key, counter = np.array([seed, path], np.uint64), np.array([0, 0, 0, stream], np.uint64)
    return np.random.Generator(np.random.Philox(key=key, counter=counter))


# The draws and the streams below these belong to the initial data. Changing either number would
# change the paths that a seed gives.
_FIRST_DRAW, _FIRST_STREAM = 2**16, 2**63
_TRIALS = 256
"""The number of paths on which a random parameter is tried, to learn its typical values."""


@dataclass(frozen=True, repr=False)
class RandomParameter(DataParameter):
    """A formula in random numbers and earlier parameters, or a function of those and of `rng`."""

    earlier: InitVar[ParameterValues]
    """The parameters that are given before this one."""
    expression: sympy.Expr | None = field(default=None, compare=False)
    """Its formula, or None if it is a Python function."""
    arguments: Mapping[str, str] = field(default_factory=dict, compare=False)
    """The name that each argument of a function stands for."""
    symbol: Drawn = field(init=False, compare=False)

    def __post_init__(self, earlier: ParameterValues) -> None:
        fixed, random = numbers_and_coefficients(earlier)[0], _random_symbols(earlier)
        given = {name: np.full(_TRIALS, each) for name, each in fixed.items()}
        given |= {name: np.array(each.trials) for name, each in random.items()}
        trials = self(0, range(_TRIALS), given).tolist()
        object.__setattr__(self, "symbol", Drawn(self.name, tuple(trials)))

    def __call__(self, seed: int, paths: PathNumbers, earlier: Mapping[str, Floats]) -> Floats:
        """Its values on these paths, given those of the earlier parameters. All must be finite."""
        if is_function(self.source):
            values = self._from_function(self.source, seed, paths, earlier)
        else:
            symbols, others = draws(self.expression), varying_in(self.expression)
            numbers = sample_draws(symbols, seed, np.asarray(paths), _FIRST_DRAW)
            evaluate = to_numpy(self.expression, (*symbols, *others))
            values = evaluate(*numbers, *(earlier[each.name] for each in others))
        if not np.isfinite(values).all():
            first = int(np.argmin(np.isfinite(values)))
            raise self.error(
                f"is {values[first]} on path {paths[first]}. Make it finite for every value of its "
                "random numbers."
            )
        return values

    def error(self, reason: str) -> InputError:
        """The error that quotes this parameter, followed by the reason."""
        key = f"parameters.{self.name}"
        quoted = function_name(self.source) if is_function(self.source) else self.text
        return InputError(f"{key} = {quoted} {reason}", key)

    def _from_function(
        self,
        function: Callable[..., object],
        seed: int,
        paths: PathNumbers,
        earlier: Mapping[str, Floats],
    ) -> Floats:
        """Call the Python function for each path, with a generator that nothing else uses."""
        stream = int.from_bytes(hashlib.sha256(self.name.encode()).digest()[:7]) + _FIRST_STREAM

        def on_path(row: int) -> float:
            given: dict[str, object] = {name: float(each[row]) for name, each in earlier.items()}
            given["rng"] = path_generator(seed, paths[row], stream)
            try:
                value = function(**{name: given[known] for name, known in self.arguments.items()})
            except Exception as error:
                raise self.error(f"raised {type(error).__name__}: {error}") from error
            value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
            if not isinstance(value, Real | np.bool_):
                raise self.error(f"returned a {type(value).__name__}. Return one real number.")
            return float(value)

        values = np.array([on_path(row) for row in range(len(paths))])
        if not np.array_equal(values[0], on_path(0), equal_nan=True):
            raise self.error(
                "changes from call to call, so no seed could repeat the run. Take random "
                "numbers from the argument rng, as in lambda rng: rng.gamma(2)."
            )
        return values


def _random_symbols(parameters: ParameterValues) -> dict[str, Drawn]:
    """The symbols of the random parameters, by name."""
    pairs = parameters.items()
    return {name: value.symbol for name, value in pairs if isinstance(value, RandomParameter)}


class Parameters(Mapping[str, float | DataParameter]):
    """An equation's parameters by name. It is read-only, and can be pickled.

    `fixed` has the values of those that are numbers, and `coefficients` the symbols of all others.
    `random` has the symbols of the random ones among those. `sources` has what the user gave.
    """

    def __init__(self, values: ParameterValues, sources: dict[str, object]) -> None:
        self._values, self.sources = values, sources
        self.fixed, self.coefficients = numbers_and_coefficients(values)
        self.random = _random_symbols(values)

    def __getitem__(self, name: str) -> float | DataParameter:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)

    def __reduce__(self) -> tuple[object, ...]:
        return checked_parameters, (self.sources, (), True)

    def drawn(self, seed: int, paths: PathNumbers) -> Values:
        """The values of the random parameters on some paths. Raises InputError unless finite."""
        found: dict[str, Floats] = {}
        for name, value in self.items() if self.random else ():
            if isinstance(value, RandomParameter):
                found[name] = value(seed, paths, found)
            elif name in self.fixed:
                found[name] = np.full(len(paths), value)
        return {symbol: found[name] for name, symbol in self.random.items()}

    def on_path(self, seed: int, path: int) -> dict[str, float]:
        """The values of the fixed and the random parameters on one path."""
        drawn = self.drawn(seed, range(path, path + 1))
        return self.fixed | {symbol.name: float(each[0]) for symbol, each in drawn.items()}

    def on_trial(self, time: float, paths: int) -> Context:
        """A context for so many paths, in which a function can be tried before a seed is known."""
        return Context(time, {s: np.resize(s.trials, paths) for s in self.random.values()})

    def describe(self) -> JsonObject:
        """What a stored result records of the parameters."""
        pairs = sorted(self.items())
        return {n: value.text if isinstance(value, DataParameter) else value for n, value in pairs}


def checked_parameters(
    parameters: object, reserved: Collection[str], random: bool = False
) -> Parameters:
    """Check the user's parameters. A value may be a formula in earlier ones, such as "1/eps".

    No name may be among the `reserved` ones. With `random`, a parameter may draw random numbers as
    initial data does.
    """
    if not isinstance(parameters, Mapping):
        raise InputError(
            f"parameters = {shown(parameters)} is not a mapping. Give one like {{'eps': 0.1}}.",
            "parameters",
        )
    given = parameters.sources if isinstance(parameters, Parameters) else parameters
    sources = {n: e.source if isinstance(e, DataParameter) else e for n, e in given.items()}
    values: dict[str, float | DataParameter] = {}
    for name, source in sources.items():
        checked_name(name, f"parameters.{name}", [*reserved, *values])
        if not random:  # One that is known to be random may use names that are missing here.
            _refuse_if_random(given[name])
        values[name] = _value(name, source, values)
        if not random:
            _refuse_if_random(values[name])
    return Parameters(values, sources)


def _refuse_if_random(value: object) -> None:
    """Refuse a random parameter of a noise."""
    if isinstance(value, RandomParameter):
        raise value.error(
            "is random, but all paths share one covariance. Give the noise a fixed value, and "
            "put a random factor into the diffusion."
        )


def _value(name: str, source: object, earlier: ParameterValues) -> float | DataParameter:
    """One parameter as a number, or as data. Each kind of value in `parameters` is read here."""
    key = f"parameters.{name}"
    if isinstance(source, ParameterData):
        return DataParameter.of(name, source)
    if is_function(source):
        arguments = argument_names(source, ["rng", *earlier], key)
        function = RandomParameter(name, fingerprint(source), source, earlier, arguments=arguments)
        fixed = numbers_and_coefficients(earlier)[0].keys() >= set(arguments.values())
        return function.symbol.trials[0] if fixed else function
    if isinstance(source, str | sympy.Expr):
        expression = to_expression(source, key=key, variables={}, parameters=earlier, random=True)
        for other in (e for e in coefficients_in(expression) if not isinstance(e, Drawn)):
            message = f"{key} uses {other}, which is no number. Write the formula where it is used."
            raise InputError(message, key)
        if expression.free_symbols:
            return RandomParameter(name, formula(expression), source, earlier, expression)
        source = constant_value(expression)
    return finite_number(source, key)
