"""`Equation`, which is all that a run or a study needs to know of any equation."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Self

import sympy

from fespde.equations.coefficients import MeshValues
from fespde.equations.corrections import Calculus
from fespde.equations.dolfinx_data import DolfinxDomain
from fespde.errors import InputError, suggestion
from fespde.expressions.coefficient import Values
from fespde.expressions.parameters import Parameters
from fespde.expressions.source import Source
from fespde.runtime.arrays import PathNumbers
from fespde.runtime.foreign import JsonObject, KeywordArguments
from fespde.runtime.validation import choice


class Equation(ABC):
    """An SODE, or an equation for fields on a domain. It is frozen, and holds no seed or step."""

    spatial: ClassVar[bool]
    """Whether its unknowns are fields, so that it needs a space."""
    parameters: Mapping[str, object]
    calculus: str
    symbols: tuple[sympy.Symbol, ...]
    """Its variables or its fields."""

    @property
    @abstractmethod
    def modes(self) -> int:
        """How many Brownian motions drive it."""

    @property
    def modes_of_a_noise(self) -> int | None:
        """The most modes that any one of its noises has, or None if the space decides."""
        return self.modes

    @property
    @abstractmethod
    def noisy(self) -> bool:
        """Whether the Brownian motions have any effect."""

    @property
    def auxiliary_symbols(self) -> list[sympy.Symbol]:
        """The fields that follow from the others."""
        return []

    @property
    def convention(self) -> Calculus:
        """The `Calculus` that `calculus` spells. Raises InputError for one that is not known."""
        return choice(str(self.calculus).lower().replace("ô", "o"), "calculus", Calculus)

    @property
    def is_semilinear(self) -> bool:
        """Whether it is an `SPDE` du = (div(ν(x) grad u) + b(t, x, u)) dt + σ(t, x, u) dW."""
        return False

    @abstractmethod
    def observable(self, name: str, source: Source) -> sympy.Expr | str:
        """An observable's formula, or text that identifies a Python function that has none."""

    @abstractmethod
    def describe(self) -> JsonObject:
        """JSON-ready data that is equal for equal equations, however they were spelt."""

    @property
    def parsed_parameters(self) -> Parameters:
        """`parameters`, which `__post_init__` has replaced by their checked form."""
        assert isinstance(self.parameters, Parameters)
        return self.parameters

    @property
    def is_random(self) -> bool:
        """Whether it has a random parameter."""
        return bool(self.parsed_parameters.random)

    def require_well_posed(  # noqa: B027 (Only an SPDE is checked.)
        self, mesh: MeshValues, drawn: Values | None = None, paths: PathNumbers = range(1)
    ) -> None:
        """Refuse a diffusivity that is negative somewhere on a mesh. This is rank-local.

        One with random parameters is checked when `drawn` brings their values on some `paths`.
        """

    def expressions(self) -> list[sympy.Basic]:
        """The formulas in which a coefficient that lives on a mesh may stand."""
        return []

    def current(self, domain: DolfinxDomain | None = None) -> Self:
        """The equation with the values that the user's mutable data has now, as a frozen copy.

        A run calls this once, before all else. Only a `WeakForm` can hold such data. It is
        collective on the meshes of that data. `domain` is the space's, if it has one.
        """
        return self

    def with_parameter(self, name: str, value: float) -> Self:
        """A copy with a new value of a parameter, in the equation or in its noise.

        Raises InputError if neither has a parameter of that name.
        """
        changes = self._noise_with(name, value)
        if name in self.parameters:
            changes["parameters"] = self.parsed_parameters.sources | {name: value}
        if not changes:
            none = "Give it one, or give a function from a value to an equation."
            advice = suggestion(name, self.parameters) if self.parameters else none
            message = f"parameter = {name!r} is not among the equation's parameters. {advice}"
            raise InputError(message, "parameter")
        return type(self)(**self._arguments() | changes)

    def _arguments(self) -> KeywordArguments:
        """The arguments that make this equation again."""
        assert dataclasses.is_dataclass(self)
        given = (each.name for each in dataclasses.fields(self) if each.init)
        return {name: getattr(self, name) for name in given}

    def _noise_with(self, name: str, value: float) -> KeywordArguments:
        """The argument `noise` with a new value of a parameter, if it has that."""
        return {}

    def require_dimension(self, dimension: int) -> None:  # noqa: B027 (an SODE has none)
        """Refuse an equation that does not fit a domain with this many coordinates."""

    def _set(self, **parsed: object) -> None:
        """Fill in attributes of the frozen dataclass, from `__post_init__`."""
        for name, value in parsed.items():
            object.__setattr__(self, name, value)
