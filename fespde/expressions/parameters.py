"""The named numbers that formulas may use: fixed ones, and those that each path draws."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import sympy

from fespde.errors import InputError
from fespde.expressions.algebra import constant_value
from fespde.expressions.description import fingerprint, formula
from fespde.expressions.instant import PathValues, with_values
from fespde.expressions.random_parameter import RandomParameter, fixed_and_random
from fespde.expressions.source import checked_name, is_function, shown, to_expression
from fespde.expressions.tracing import argument_names
from fespde.runtime.arrays import Floats
from fespde.runtime.validation import finite_number


class Parameters(Mapping[str, Any]):
    """Each is a float or a RandomParameter. Unlike a MappingProxyType, it can be pickled."""

    def __init__(self, values: dict[str, Any], sources: dict[str, Any]) -> None:
        self._values, self.sources = values, sources
        self.fixed, self.random = fixed_and_random(values)

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)

    def __reduce__(self) -> tuple[Any, ...]:
        return checked_parameters, (self.sources, (), True)

    def drawn(self, seed: int, paths: range) -> PathValues:
        """The values of the random ones. Raises InputError for one that is not finite."""
        found: dict[str, Floats] = {}
        for name, each in self.items() if self.random else ():
            found[name] = (
                each(seed, paths, found) if name in self.random else np.full(len(paths), each)
            )
        return {symbol: found[name] for name, symbol in self.random.items()}

    def on_path(self, seed: int, path: int) -> dict[str, float]:
        """The values of all."""
        drawn = self.drawn(seed, range(path, path + 1))
        return self.fixed | {symbol.name: float(each[0]) for symbol, each in drawn.items()}

    def on_trial(self, time: float, paths: int) -> float:
        """A time with values for so many paths, at which a function can be tried out."""
        return with_values(time, {s: np.resize(s.trials, paths) for s in self.random.values()})

    def describe(self) -> dict[str, Any]:
        return {n: self[n].text if n in self.random else self[n] for n in sorted(self)}


def checked_parameters(
    parameters: object, reserved: Collection[str], random: bool = False
) -> Parameters:
    """A read-only copy with finite values. A value may be a formula in those before it: "1/eps".

    With `random`, it may also draw numbers as initial data does.
    """
    if not isinstance(parameters, Mapping):
        raise InputError(
            f"parameters = {shown(parameters)} is not a mapping. Give one like {{'eps': 0.1}}.",
            "parameters",
        )
    given = parameters.sources if isinstance(parameters, Parameters) else parameters
    sources = {n: e.source if isinstance(e, RandomParameter) else e for n, e in given.items()}
    values: dict[str, Any] = {}
    for name, source in sources.items():
        checked_name(name, f"parameters.{name}", [*reserved, *values])
        refused = isinstance(given[name], RandomParameter) and not random
        values[name] = given[name] if refused else _value(name, source, values)
        if isinstance(values[name], RandomParameter) and not random:
            raise values[name].error(
                "is random, but all paths share one covariance. Give the noise a fixed value, and "
                "put a random factor into the diffusion."
            )
    return Parameters(values, sources)


def _value(name: str, source: Any, earlier: Mapping[str, Any]) -> float | RandomParameter:
    key = f"parameters.{name}"
    if is_function(source):
        arguments = argument_names(source, ["rng", *earlier], key)
        function = RandomParameter(name, fingerprint(source), source, earlier, arguments=arguments)
        fixed = fixed_and_random(earlier)[0].keys() >= set(arguments.values())
        return function.symbol.trials[0] if fixed else function
    if isinstance(source, str | sympy.Expr):
        expression = to_expression(source, key=key, variables={}, parameters=earlier, random=True)
        if expression.free_symbols:
            return RandomParameter(name, formula(expression), source, earlier, expression)
        source = constant_value(expression)
    return finite_number(source, key)
