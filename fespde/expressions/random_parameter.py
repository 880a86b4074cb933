"""A parameter with one value for each path, which the seed and the path's number decide."""

import hashlib
from collections.abc import Mapping
from dataclasses import InitVar, dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import sympy

from fespde.errors import InputError
from fespde.expressions.coefficient import Drawn
from fespde.expressions.draws import draws, path_generator, sample_draws
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.instant import path_values_in
from fespde.runtime.arrays import Floats

# Initial data has the lower draws, and a stream for each field. Seeds depend on these two numbers.
_FIRST_DRAW, _FIRST_STREAM = 2**16, 2**63
_TRIALS = 256


@dataclass(frozen=True)
class RandomParameter:
    """A formula in draws and in other parameters, or a Python function of those and of `rng`."""

    name: str
    text: str
    """Tells it from others."""
    source: Any = field(compare=False)
    earlier: InitVar[Mapping[str, Any]]
    """The parameters before it."""
    expression: sympy.Expr | None = field(default=None, compare=False)
    arguments: Mapping[str, str] = field(default_factory=dict, compare=False)
    """The name that each argument of a function stands for."""
    symbol: Drawn = field(init=False, compare=False)

    def __post_init__(self, earlier: Mapping[str, Any]) -> None:
        fixed, random = fixed_and_random(earlier)
        given = {name: np.full(_TRIALS, each) for name, each in fixed.items()}
        given |= {name: np.array(each.trials) for name, each in random.items()}
        trials = self(0, range(_TRIALS), given).tolist()
        object.__setattr__(self, "symbol", Drawn(self.name, tuple(trials)))

    def __repr__(self) -> str:
        return repr(self.source)

    def __call__(self, seed: int, paths: range, earlier: Mapping[str, Floats]) -> Floats:
        """Its finite values, given those of the parameters before it on these paths."""
        if self.expression is None:
            rows = [({n: float(e[k]) for n, e in earlier.items()}, p) for k, p in enumerate(paths)]
            values = np.array([self._of_path(seed, path, given) for given, path in rows])
            if not np.array_equal(values[0], self._of_path(seed, paths[0], rows[0][0]), True):
                raise self.error(
                    "changes from call to call, so no seed could repeat the run. Take random "
                    "numbers from the argument rng, as in lambda rng: rng.gamma(2)."
                )
        else:
            own, others = draws(self.expression), path_values_in([self.expression])
            numbers = sample_draws(own, seed, np.arange(paths.start, paths.stop), _FIRST_DRAW)
            evaluate = to_numpy(self.expression, (*own, *others))
            values = evaluate(*numbers, *(earlier[each.name] for each in others))
        if not np.isfinite(values).all():
            first = int(np.argmin(np.isfinite(values)))
            raise self.error(
                f"is {values[first]} on path {paths[first]}. Make it finite for every value of its "
                "random numbers."
            )
        return values

    def error(self, reason: str) -> InputError:
        key = f"parameters.{self.name}"
        return InputError(f"{key} = {self.text.partition(' (Python')[0]} {reason}", key)

    def _of_path(self, seed: int, path: int, earlier: Mapping[str, float]) -> float:
        stream = int.from_bytes(hashlib.sha256(self.name.encode()).digest()[:7]) + _FIRST_STREAM
        given = {**earlier, "rng": path_generator(seed, path, stream)}
        try:
            value = self.source(**{name: given[known] for name, known in self.arguments.items()})
        except Exception as error:
            raise self.error(f"raised {type(error).__name__}: {error}") from error
        value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
        if not isinstance(value, Real | np.bool_):
            raise self.error(f"returned a {type(value).__name__}. Return one real number.")
        return float(value)


def fixed_and_random(
    parameters: Mapping[str, Any],
) -> tuple[dict[str, float], dict[str, Drawn]]:
    """The values of the fixed ones, and the symbols of the others."""
    random = {n: each.symbol for n, each in parameters.items() if isinstance(each, RandomParameter)}
    return {name: each for name, each in parameters.items() if name not in random}, random
