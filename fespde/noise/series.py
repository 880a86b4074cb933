"""Noise given by the user's own series."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import sympy

from fespde.errors import InputError
from fespde.expressions.description import fingerprint, formula, function_name
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.parameters import checked_parameters
from fespde.expressions.source import Source, is_function, shown, to_expression
from fespde.expressions.symbols import COORDINATES, by_name
from fespde.expressions.tracing import argument_names
from fespde.noise.covariance import Covariance
from fespde.runtime.arrays import Floats
from fespde.runtime.foreign import JsonObject
from fespde.runtime.validation import whole_number

if TYPE_CHECKING:
    from typing_extensions import TypeIs

_NUMBER = sympy.Symbol("k", real=True)

type _Arguments = tuple[Source | Sequence[float], Source | Sequence[Source], int | None, Mapping]
"""The arguments of a `SeriesNoise`, as they were given."""


@dataclass(frozen=True)
class _SeriesFormula:
    """An expression or a Python function of some of k, x, y and z. A function is not traced."""

    key: str
    text: str
    variables: tuple[str, ...]
    source: sympy.Expr | Callable[..., object]
    arguments: Mapping[str, str]
    parameters: Mapping[str, float]

    @staticmethod
    def of(
        source: Source, key: str, symbols: Sequence[sympy.Symbol], parameters: Mapping[str, float]
    ) -> "_SeriesFormula":
        """Parse the user's `source` for the argument `key`, in which `symbols` may appear."""
        variables = by_name(*symbols)
        if is_function(source):
            arguments = argument_names(source, [*variables, *parameters], key)
            used = tuple(name for name in variables if name in arguments.values())
            return _SeriesFormula(key, fingerprint(source), used, source, arguments, parameters)
        expr = to_expression(source, key=key, variables=variables, parameters=parameters)
        used = tuple(name for name in variables if variables[name] in expr.free_symbols)
        return _SeriesFormula(key, formula(expr), used, expr, {}, {})

    def __call__(self, number: int, points: Floats) -> Floats:
        """Evaluate it at the points for k = `number`. Raises InputError if that fails."""
        given = {**self.parameters, "k": number, **dict(zip("xyz", points.T.copy(), strict=False))}
        for name in set(self.variables) - set(given):
            raise self.refusal(f"uses {name}, but the domain is {points.shape[1]}D. Leave it out.")
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self._run(given)).astype(float, casting="same_kind")
            values = np.broadcast_to(values, len(points))
        except Exception as error:
            raise self.refusal(
                f"failed ({type(error).__name__}: {error}). Use NumPy functions, and return one "
                "real number a point."
            ) from error
        if not np.isfinite(values).all():
            raise self.refusal(f"is NaN or infinite in mode k = {number}. Make it finite.")
        return values

    def refusal(self, reason: str) -> InputError:
        name = (
            shown(self.text) if isinstance(self.source, sympy.Expr) else function_name(self.source)
        )
        return InputError(f"{self.key} = {name} {reason}", self.key)

    def _run(self, given: Mapping[str, object]) -> object:
        if not isinstance(self.source, sympy.Expr):
            return self.source(**{name: given[known] for name, known in self.arguments.items()})
        symbols = [by_name(_NUMBER, *COORDINATES)[name] for name in self.variables]
        return to_numpy(self.source, symbols)(*(given[name] for name in self.variables))


@dataclass(frozen=True, eq=False, init=False)
class SeriesNoise(Covariance):
    """W = Σ √λ_k g_k β_k with the given λ_k and g_k. `SeriesNoise(1, 1)` is one Brownian motion.

    Args:
        eigenvalues: The λ_k: a list, or one expression in k = 1, 2, …
        eigenfunctions: The g_k, likewise: expressions or NumPy functions of x, y and z. They are
            used as they are, orthonormal or not.
        modes: How many terms there are, if neither is a list.
        parameters: Numbers by name.

    Raises:
        InputError: For lengths that differ or are not given, or a λ_k that is negative.
    """

    eigenvalues: Floats
    modes: int
    _functions: tuple[_SeriesFormula, ...] = field(repr=False)
    _given: _Arguments = field(repr=False)

    def __init__(
        self,
        eigenvalues: Source | Sequence[float],
        eigenfunctions: Source | Sequence[Source],
        modes: int | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> None:
        constants = checked_parameters({} if parameters is None else parameters, "kxyz")
        sources = {"eigenvalues": eigenvalues, "eigenfunctions": eigenfunctions}
        counts = {key: len(source) for key, source in sources.items() if _is_list(source)}
        if modes is not None:
            counts["modes"] = whole_number(modes, "modes", maximum=10**6)
        if len(set(counts.values())) > 1 or 0 in counts.values():
            found = " and ".join(f"{count} {key}" for key, count in counts.items())
            raise InputError(
                f"The series has {found}. Give one eigenvalue and one eigenfunction a mode.",
                next(iter(counts)),
            )
        count = max(counts.values(), default=1)

        def terms(key: str, *symbols: sympy.Symbol) -> tuple[_SeriesFormula, ...]:
            given = sources[key]
            if _is_list(given):
                return tuple(
                    _SeriesFormula.of(entry, key, symbols, constants.fixed) for entry in given
                )
            term = _SeriesFormula.of(given, key, symbols, constants.fixed)
            if "k" in term.variables and not counts:
                raise term.refusal("does not say where k ends. Give modes, such as modes=64.")
            if key == "eigenfunctions" and "k" not in term.variables and count > 1:
                raise term.refusal(f"is one function for {count} modes. Give a list, or use k.")
            return (term,) * count

        nowhere = np.empty((1, 0))
        values = [term(k, nowhere)[0] for k, term in enumerate(terms("eigenvalues", _NUMBER), 1)]
        if min(values) < 0:
            raise InputError(
                f"eigenvalues has {min(values):g}, but they are variances. Give 0 or more.",
                "eigenvalues",
            )
        object.__setattr__(self, "eigenvalues", np.array(values))
        object.__setattr__(self, "modes", count)
        object.__setattr__(self, "_given", (eigenvalues, eigenfunctions, modes, constants.sources))
        object.__setattr__(self, "_functions", terms("eigenfunctions", _NUMBER, *COORDINATES))

    def with_parameter(self, name: str, value: float) -> "SeriesNoise | None":
        eigenvalues, eigenfunctions, modes, parameters = self._given
        if name not in parameters:
            return None
        return SeriesNoise(eigenvalues, eigenfunctions, modes, {**parameters, name: value})

    def evaluate(self, points: Floats) -> Floats:
        """Evaluate the g_k at points of shape (n, d). The result has shape (n, modes)."""
        return np.column_stack([term(k, points) for k, term in enumerate(self._functions, 1)])

    def eigenpairs(self, points: Floats) -> tuple[Floats, Floats]:
        return self.eigenvalues, self.evaluate(points)

    @property
    def has_python_code(self) -> bool:
        return any(is_function(term.source) for term in self._functions)

    def describe(self) -> JsonObject:
        texts = [term.text for term in self._functions]
        return {
            "kind": "series",
            "modes": self.modes,
            "eigenvalues": self.eigenvalues.tolist(),
            "eigenfunctions": texts[0] if len(set(texts)) == 1 else texts,
        }


def _is_list(value: object) -> "TypeIs[Sequence[Source]]":
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0
