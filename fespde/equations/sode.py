"""The stochastic ordinary differential equation dX = b(t, X) dt + σ(t, X) dW, as frozen data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import sympy

from fespde.equations.coefficients import refuse_mesh_coefficients, with_moments
from fespde.equations.corrections import Calculus, ito_drift
from fespde.equations.equation import Equation
from fespde.equations.state_maps import (
    ExpressionState,
    FunctionState,
    StateReader,
    StateTensor,
    initial_state,
)
from fespde.equations.terms import UNTRACED, Term, Terms
from fespde.errors import InputError
from fespde.expressions.calculus import derivative
from fespde.expressions.parameters import checked_parameters
from fespde.expressions.source import Source, checked_name, is_function, shown
from fespde.expressions.symbols import Increment
from fespde.runtime.foreign import JsonObject

_RESERVED = ("t", "rng")
_MOST_VARIABLES = 5000


@dataclass(frozen=True)
class SODE(Equation):
    """The equation dX = drift dt + diffusion dW, with X in Rⁿ and W in Rᵐ.

    Entries are strings, numbers or Python functions in the `variables`, `t` and the `parameters`.
    For n = 1 the lists may be left out. One Python function may also return the whole drift or
    diffusion. It takes the variables by name, or the state vector as one argument.

    Args:
        drift: An entry for each variable.
        diffusion: An n×m list of lists, or a flat list for diagonal noise.
        initial: An entry for each variable, which may be random.
        variables: Their names. A single name "x" with n initial values stands for `x_0`, `x_1`, ...
        parameters: Numbers by name, or formulas in earlier ones. Like `initial`, one may be random:
            "1 + uniform(0)", or a function of `rng`. Each path then draws its own value.
        jacobian: A function for the n×n derivative of a drift that cannot be turned into
            formulas. Without it such a drift is differenced.
        calculus: "ito" or "stratonovich".

    Raises:
        InputError: For an entry that cannot be read, or lists whose lengths do not match.
    """

    spatial: ClassVar[bool] = False

    drift: Source | Sequence[Source]
    diffusion: Source | Sequence[Source] | Sequence[Sequence[Source]]
    initial: object
    variables: Sequence[str] = ("x",)
    parameters: Mapping[str, object] = field(default_factory=dict)
    jacobian: Callable[..., object] | None = field(default=None, kw_only=True)
    calculus: str = field(default="ito", kw_only=True)

    symbols: tuple[sympy.Symbol, ...] = field(init=False, repr=False, compare=False)
    x0: ExpressionState | FunctionState = field(init=False, repr=False, compare=False)
    drift_map: StateTensor = field(init=False, repr=False, compare=False)
    """The Itô drift, of shape (n,)."""
    _given_drift: StateTensor = field(init=False, repr=False, compare=False)
    diffusion_map: StateTensor = field(init=False, repr=False, compare=False)
    """The diffusion, of shape (n, m), or (n,) for diagonal noise."""
    jacobian_map: StateTensor | None = field(init=False, repr=False, compare=False)
    _read: StateReader = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        names = _checked_variables(self.variables)
        parameters = checked_parameters(self.parameters, [*names, *_RESERVED], random=True)
        coefficients = parameters.coefficients.values()
        refuse_mesh_coefficients(coefficients, "parameters", "an SODE has no mesh.")
        x0 = initial_state(self.initial, parameters)
        start = x0(0, range(1))[0]
        if len(start) > _MOST_VARIABLES:
            message = f"initial has {len(start)} entries. Give {_MOST_VARIABLES} or fewer."
            raise InputError(message, "initial")
        if len(names) == 1 < len(start):
            names = [f"{names[0]}_{number}" for number in range(len(start))]
            checked_parameters(parameters, names, random=True)
        symbols = tuple(sympy.Symbol(name, real=True) for name in names)
        if len(start) != len(symbols):
            raise _wrong_shape("initial", start.shape, symbols, "Give one entry for each.")
        read = StateReader(symbols, parameters, start)
        self._set(
            parameters=parameters,
            symbols=symbols,
            x0=x0,
            calculus=self.convention.value,
            drift_map=(drift := _drift(read(self.drift, "drift"))),
            _given_drift=drift,
            diffusion_map=_diffusion(read(self.diffusion, "diffusion")),
            jacobian_map=None if self.jacobian is None else _jacobian(self.jacobian, read),
            _read=read,
        )
        if self.convention is Calculus.STRATONOVICH:
            self._correct_drift()

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.describe() == other.describe()

    def __hash__(self) -> int:
        return hash((self.symbols, self.b))

    @property
    def modes(self) -> int:
        """m, the number of Brownian motions."""
        return self.diffusion_map.shape[-1]

    @property
    def noisy(self) -> bool:
        return any(entry != 0 for entry in self.diffusion_map.parts)

    @property
    def b(self) -> tuple[sympy.Expr, ...] | None:
        """The drift's formulas, or None if it has none."""
        return None if self.drift_map.expressions is None else self.drift_map.parts

    def observable_map(self, name: str, source: Source) -> StateTensor:
        """One value that depends on the variables, t and the parameters."""
        key = f"observables.{name}"
        observed = self._read(source, key)
        if observed.shape not in ((), (1,)):
            raise InputError(f"{key} has shape {observed.shape}. Give one value a name.", key)
        return observed.reshaped()

    def observable(self, name: str, source: Source) -> sympy.Expr | str:
        observed = self.observable_map(name, source)
        return observed.describe() if observed.expressions is None else observed.parts[0]

    def describe(self) -> JsonObject:
        return {
            "drift": self._given_drift.describe(),
            "diffusion": self.diffusion_map.describe(),
            "initial": self.x0.describe(),
            "variables": [symbol.name for symbol in self.symbols],
            "parameters": self.parsed_parameters.describe(),
            **self.convention.describe(),
        }

    def terms(self) -> Terms:
        """Its Itô form, with a noise term for each entry of σ."""
        size, sigma = len(self.symbols), self.diffusion_map.expressions
        drift = [Term(row, each) for row, each in enumerate(self.b or [UNTRACED] * size)]
        if sigma is None:
            return Terms.of(drift, [Term(0, UNTRACED)])
        entries = ((at, each) for at, each in np.ndenumerate(sigma) if each != 0)
        return Terms.of(drift, (Term(at[0], each * Increment(at[-1])) for at, each in entries))

    def _correct_drift(self) -> None:
        """Turn a Stratonovich drift into Itô's, and a Jacobian that the user gave with it."""
        gained = [sympy.S.Zero] * len(self.symbols)
        for term in ito_drift(self.terms().noise, self.symbols):
            gained[term.field] = with_moments(term.integrand, 1)
        self._set(drift_map=self.drift_map.plus(gained))
        if self.jacobian_map is not None and self.b is None:
            derivatives = [derivative(each, symbol) for each in gained for symbol in self.symbols]
            self._set(jacobian_map=self.jacobian_map.plus(derivatives))


def _checked_variables(variables: object) -> list[str]:
    given = [variables] if isinstance(variables, str) else variables
    if not isinstance(given, list | tuple) or not given:
        message = f'variables = {shown(variables)} is not a list of names. Give ["x", "y"], say.'
        raise InputError(message, "variables")
    names: list[str] = []
    for name in given:
        names.append(checked_name(name, "variables", [*_RESERVED, *names]))
    return names


def _wrong_shape(
    key: str, shape: tuple[int, ...], symbols: Sequence[sympy.Symbol], advice: str
) -> InputError:
    found = "is one value" if shape in ((), (1,)) else f"has {'×'.join(map(str, shape))} entries"
    names = shown([symbol.name for symbol in symbols])
    return InputError(f"{key} {found}, but the variables are {names}. {advice}", key)


def _drift(drift: StateTensor) -> StateTensor:
    """The drift as a vector. Raises InputError for any other shape."""
    size = len(drift.symbols)
    if (drift.shape or (1,)) not in ((size,), (size, 1)):
        advice = (
            "Give one entry for each, and as many initial values. A function gets the whole "
            "state through an argument that is no variable's name, as in lambda state: -state."
        )
        raise _wrong_shape("drift", drift.shape, drift.symbols, advice)
    return drift.reshaped(size)


def _diffusion(diffusion: StateTensor) -> StateTensor:
    """The diffusion as a diagonal or a matrix. Raises InputError for any other shape."""
    size, shape = len(diffusion.symbols), diffusion.shape or (1,)
    if diffusion.parts == (0,) and not diffusion.shape:
        return StateTensor((size,), diffusion.parts * size, diffusion.symbols)
    if shape[0] != size or len(shape) > 2 or 0 in shape:
        advice = (
            f"Give a list of {size}, for one Brownian motion to each variable, or a row for each "
            f"variable with a column for each motion, as in {shown([['a', 'b']] * size)}."
        )
        raise _wrong_shape("diffusion", shape, diffusion.symbols, advice)
    return diffusion.reshaped(*shape)


def _jacobian(source: object, read: StateReader) -> StateTensor:
    """A user's Jacobian. Raises InputError unless it is a function that returns n×n entries."""
    if not is_function(source):
        raise InputError(
            f"jacobian = {shown(source)} is not a function. Give one that returns the drift's "
            "derivative, or leave it out: formulas are differentiated exactly.",
            "jacobian",
        )
    function, size = read.function(source, "jacobian"), len(read.symbols)
    if function.shape != (size, size) and not (size == 1 and function.shape in ((), (1,))):
        advice = f"Return {size}×{size} entries, row i holding the derivatives of drift i."
        raise _wrong_shape("jacobian", function.shape, read.symbols, advice)
    return StateTensor((size, size), (function,), read.symbols)
