"""Initial data, which is a formula, a Python function or an array of nodal values.

Random data is a function of the seed and of the path's number.
"""

import hashlib
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import sympy
from numpy.typing import ArrayLike

from fespde.equations.coefficients import refuse_mesh_coefficients
from fespde.errors import InputError
from fespde.expressions.calculus import replaced
from fespde.expressions.coefficient import coefficients_in
from fespde.expressions.description import fingerprint, formula, function_name
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.parameters import Parameters, draws, path_generator, sample_draws
from fespde.expressions.source import is_function, require_dimension, shown, to_expression
from fespde.expressions.symbols import COORDINATES, by_name
from fespde.expressions.tracing import Untraceable, argument_names
from fespde.runtime.arrays import Floats, PathNumbers


class InitialField(Protocol):
    """The values of one field at t = 0."""

    @property
    def key(self) -> str:
        """What messages call it."""

    @property
    def random(self) -> bool:
        """Whether it differs between paths."""

    @property
    def expression(self) -> sympy.Expr | None:
        """Its formula, which may hold draws, if it has one."""

    def __call__(self, points: Floats, seed: int, path: int) -> Floats:
        """The finite values (n,) at points (n, d)."""

    def require_dimension(self, dimension: int) -> None:
        """Refuse a coordinate that the domain does not have."""

    def describe(self) -> str:
        """Text that tells it from other initial data."""


def formula_on_path(field: InitialField, seed: int, path: int) -> sympy.Expr | None:
    """The field's formula with one path's random numbers put in, or None if it has none."""
    if not isinstance(field, ExpressionField):
        return None
    numbers = numbers_in(field.expression, field.parameters, seed, range(path, path + 1))
    return replaced(field.expression, {s: sympy.Float(each[0]) for s, each in numbers.items()})


def numbers_in(
    expression: sympy.Expr, parameters: Parameters, seed: int, paths: PathNumbers
) -> dict[sympy.Symbol, Floats]:
    """The values of initial data's own draws, and of any random parameters."""
    symbols = draws(expression)
    numbers = sample_draws(symbols, seed, np.asarray(paths))
    others = parameters.drawn(seed, paths) if _differs_by_path(expression) else {}
    return {**dict(zip(symbols, numbers, strict=True)), **others}


def _differs_by_path(expression: sympy.Expr) -> bool:
    """Whether it has a coefficient, such as a random parameter, with a value for each path."""
    return any(each.by_path for each in coefficients_in(expression))


@dataclass(frozen=True)
class ExpressionField:
    """An expression in x, y, z and perhaps in draws."""

    expression: sympy.Expr
    parameters: Parameters = field(compare=False)
    key: str

    @property
    def random(self) -> bool:
        return bool(draws(self.expression) or _differs_by_path(self.expression))

    def __call__(self, points: Floats, seed: int, path: int) -> Floats:
        self.require_dimension(points.shape[1])
        numbers = numbers_in(self.expression, self.parameters, seed, range(path, path + 1))
        evaluate = to_numpy(self.expression, (*COORDINATES[: points.shape[1]], *numbers))
        return _finite(evaluate(*points.T, *numbers.values()), points, self, path)

    def require_dimension(self, dimension: int) -> None:
        require_dimension(self.expression, dimension, self.key)

    def describe(self) -> str:
        return formula(self.expression)


@dataclass(frozen=True)
class FunctionField:
    """A Python function of arrays x, y, z, of parameters and of the generator `rng`."""

    function: Callable[..., ArrayLike]
    arguments: Mapping[str, str]
    """What each of the function's arguments stands for, by the argument's name."""
    parameters: Parameters
    identity: str
    """Text that tells the function from others in a stored case."""
    key: str
    field: int
    """The number of its field, so that each field has a different generator."""
    expression: None = None

    @property
    def random(self) -> bool:
        return not {"rng", *self.parameters.random}.isdisjoint(self.arguments.values())

    def __call__(self, points: Floats, seed: int, path: int) -> Floats:
        self.require_dimension(points.shape[1])
        values = self._values(points, seed, path)
        if not np.array_equal(values, self._values(points, seed, path), equal_nan=True):
            raise self._error(
                "changes from call to call, so no seed could repeat the run. Take random numbers "
                "from the argument rng, as in lambda x, rng: rng.normal() * np.sin(np.pi * x)."
            )
        return _finite(values, points, self, path)

    def require_dimension(self, dimension: int) -> None:
        for name in "xyz"[dimension:]:
            if name in self.arguments.values():
                raise self._error(
                    f"takes {name}, but the domain is {dimension}D. Leave {name} out."
                )

    def describe(self) -> str:
        return self.identity

    def _error(self, reason: str) -> InputError:
        return InputError(f"{self.key} = {function_name(self.function)} {reason}", self.key)

    def _run(self, coordinates: Floats, seed: int, path: int) -> ArrayLike:
        given: dict[str, object] = dict(zip("xyz", coordinates.copy(), strict=False))
        given |= self.parameters.on_path(seed, path) if self.random else self.parameters.fixed
        if self.random:
            given["rng"] = path_generator(seed, path, self.field)
        with np.errstate(all="ignore"):
            return self.function(**{name: given[known] for name, known in self.arguments.items()})

    def _values(self, points: Floats, seed: int, path: int) -> Floats:
        """Call the function on all points at once, or point by point if that fails."""
        try:
            try:
                values = np.asarray(self._run(points.T, seed, path))
            except (TypeError, ValueError):  # written for one point, with `if` or math.sin
                values = np.array([self._run(point, seed, path) for point in points])
        except Exception as error:
            raise self._error(f"raised {type(error).__name__}: {error}") from error
        if values.dtype.kind not in "biuf":
            raise self._error(f"returned {shown(values.tolist())}. Return real numbers.")
        constant = False
        if values.ndim == 0:  # a true constant needs no point, unlike x[0]
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                constant = np.array_equal(values, self._run(points.T[:, :0], seed, path), True)
        if values.shape != (len(points),) and not constant:
            raise self._error(
                f"returned shape {values.shape} for {len(points)} points. Return one value a "
                "point: x, y and z are arrays, so write x and y rather than x[0] and x[1]."
            )
        return np.full(len(points), values, dtype=float)


def _finite(values: Floats, points: Floats, field: InitialField, path: int) -> Floats:
    """Return the values. Raises InputError that names a point where one is not finite."""
    if np.isfinite(values).all():
        return values
    first = int(np.argmin(np.isfinite(values)))
    place = ", ".join(f"{name} = {at:.6g}" for name, at in zip("xyz", points[first], strict=False))
    on_path = f" on path {path}" if field.random else ""
    raise InputError(
        f"{field.key} = {shown(field.describe())} is {values[first]} at {place}{on_path}. "
        "Make it finite on the whole domain.",
        field.key,
    )


def initial_field(
    source: object, parameters: Parameters, key: str = "initial", field: int = 0
) -> InitialField:
    """The field that `source` means: an expression wherever it can be made one."""
    variables = by_name(*COORDINATES)
    arguments: dict[str, str] = {}
    if is_function(source):
        arguments = argument_names(source, [*variables, "rng", *parameters], key)
    try:
        if "rng" not in arguments.values():
            expression = to_expression(
                source, key=key, variables=variables, parameters=parameters, random=True
            )
            refuse_mesh_coefficients([expression], key, "initial data is a formula in x, y and z.")
            return ExpressionField(expression, parameters, key)
    except Untraceable as error:
        if isinstance(error.__cause__, NameError):  # which no other way of calling it can mend
            raise
    assert callable(source)
    return FunctionField(source, arguments, parameters, fingerprint(source), key, field)


@dataclass(frozen=True, eq=False)
class Nodal:
    """Initial values at the nodes of `FiniteElements`, which are not projected.

    Args:
        values: An expression, a function as for `initial`, or an array in the order of a
            solution's `points`. A node with a Dirichlet condition takes that value.

    Raises:
        InputError: Once it is used, with `Spectral` or for an array that does not fit the mesh.
    """

    values: object


@dataclass(frozen=True, eq=False)
class ArrayField:
    """Initial values at the nodes of one mesh."""

    values: Floats
    key: str
    random: bool = False
    expression: None = None

    @staticmethod
    def of(given: object, key: str) -> "ArrayField":
        """Check the user's array. Raises InputError unless it is a row of finite numbers."""
        try:
            values = np.array(given)
        except ValueError:
            values = np.array(None)
        if values.ndim != 1 or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            message = f"{key} = Nodal({shown(given)}) is not a row of finite numbers."
            raise InputError(f"{message} Give one for each node.", key)
        return ArrayField(values.astype(float), key)

    def __call__(self, points: Floats, seed: int, path: int) -> Floats:
        if len(points) != len(self.values):
            raise InputError(
                f"{self.key} has {len(self.values)} nodal values, but the mesh has {len(points)} "
                "nodes. Give one for each of a solution's points, or an expression for any mesh.",
                self.key,
            )
        return self.values.copy()

    def require_dimension(self, dimension: int) -> None:
        """An array has no coordinates, so it suits any dimension."""

    def describe(self) -> str:
        return f"array {hashlib.sha256(self.values.astype('<f8').tobytes()).hexdigest()[:32]}"
