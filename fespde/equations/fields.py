"""What `SPDE`, `System` and `WeakForm` have in common: fields, noises, and a weak form."""

from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import sympy

from fespde.equations.boundary import REST, Condition, flux_terms
from fespde.equations.coefficients import with_material
from fespde.equations.corrections import Calculus, ito_drift
from fespde.equations.dolfinx_data import function_digest
from fespde.equations.equation import Equation
from fespde.equations.initial import ArrayField, InitialField, Nodal, initial_field
from fespde.equations.integrals import DomainIntegral, with_symbols
from fespde.equations.terms import Term, Terms
from fespde.errors import InputError, suggestion
from fespde.expressions.calculus import Vector, pointwise, source_and_flux
from fespde.expressions.description import formula
from fespde.expressions.parameters import Parameters
from fespde.expressions.source import (
    Source,
    checked_name,
    refusals_about,
    require_dimension,
    shown,
    to_expression,
)
from fespde.expressions.symbols import COORDINATES, Increment, by_name, t, with_gradients
from fespde.mesh.box import Kind
from fespde.mesh.triangulation import Triangulation
from fespde.noise.covariance import Covariance
from fespde.runtime.foreign import DolfinxFunction, Json, JsonObject, KeywordArguments
from fespde.runtime.messages import warn


@dataclass(frozen=True)
class Conserved:
    """A diffusion: the term div(σ dW), with an independent copy of the noise for each axis.

    No noise flows through the boundary, so with "neumann" or "periodic" it keeps the field's mass.

    Args:
        sigma: An expression, as for any other diffusion.

    Raises:
        InputError: From the equation that is given it, if `sigma` cannot be read.
    """

    sigma: Source


@dataclass(frozen=True)
class WienerProcess:
    """One of an equation's independent Wiener processes.

    A `conserved` one stands for one process along each axis, until `copies` is told the dimension.
    """

    covariance: Covariance
    field: int
    """The number of the field whose boundary conditions its modes have."""
    conserved: bool = False
    axis: int | None = None

    @property
    def white(self) -> bool:
        """Whether it is white down to the space's resolution."""
        return self.covariance.follows_the_space

    @property
    def modes(self) -> int:
        """The number of its modes, or 0 if the space decides."""
        return 0 if self.white else self.covariance.modes

    def copies(self, dimension: int) -> list["WienerProcess"]:
        """The processes that it stands for on a domain with so many coordinates."""
        return [replace(self, axis=i) for i in range(dimension)] if self.conserved else [self]


def noise_terms(
    field: int, sigma: sympy.Expr, processes: Sequence[WienerProcess], number: int, dimension: int
) -> Iterator[Term]:
    """The terms of σ dW or div(σ dW) on a field, for the process with this number."""
    first = sum(len(each.copies(dimension)) for each in processes[:number])
    for place, each in enumerate(processes[number].copies(dimension), first):
        yield Term(field, (-sigma if each.conserved else sigma) * Increment(place), each.axis)


@dataclass(frozen=True)
class Field:
    """One unknown, with its initial data and its boundary conditions."""

    symbol: sympy.Symbol
    conditions: tuple[Condition, ...]
    initial: InitialField | None = None
    function: DolfinxFunction = None
    """A DOLFINx Function in place of `initial`. An auxiliary field has neither."""
    nodal: bool = False
    """Whether `initial` is taken at the nodes, and not projected."""

    @staticmethod
    def all_of(
        symbols: Sequence[sympy.Symbol],
        conditions: Sequence[tuple[Condition, ...]],
        initial: Mapping[str, object],
        parameters: Parameters,
    ) -> tuple["Field", ...]:
        """The fields with these symbols. Those that `initial` does not name are auxiliary."""

        def made(number: int, symbol: sympy.Symbol, boundary: tuple[Condition, ...]) -> Field:
            if symbol.name not in initial:
                return Field(symbol, boundary)
            key = "initial" if len(symbols) == 1 else f"initial.{symbol}"
            given = initial[symbol.name]
            source = given.values if isinstance(given, Nodal) else given
            nodal = isinstance(given, Nodal)
            if hasattr(source, "function_space"):
                if nodal:
                    message = f"{key} is Nodal of a DOLFINx Function. Give the Function itself,"
                    raise InputError(f"{message} which on its own mesh stays as it is.", key)
                return Field(symbol, boundary, function=source)
            if nodal and isinstance(source, np.ndarray | list | tuple):
                return Field(symbol, boundary, ArrayField.of(source, key), nodal=True)
            return Field(
                symbol, boundary, initial_field(source, parameters, key, number), nodal=nodal
            )

        return tuple(map(made, range(len(symbols)), symbols, conditions))

    @property
    def auxiliary(self) -> bool:
        """Whether it follows from the other fields at each time, and so has no initial data."""
        return self.initial is None and self.function is None

    @property
    def boundary_kind(self) -> Kind | None:
        """The kind that all its conditions share, or None when they are mixed."""
        kinds = {condition.kind for condition in self.conditions}
        return kinds.pop() if len(kinds) == 1 else None

    def describe_initial(self) -> str:
        if self.initial is None:
            return function_digest(self.function)
        return f"nodal({self.initial.describe()})" if self.nodal else self.initial.describe()

    def describe_boundary(self) -> JsonObject:
        return {
            each.part: each.describe()
            for each in sorted(self.conditions, key=lambda each: each.part == REST)
        }


class FieldEquation(Equation):
    """An equation for fields on a domain. A subclass is a dataclass of the user's arguments."""

    spatial: ClassVar[bool] = True
    noise: Covariance | Mapping[str, Covariance] | None
    unknowns: tuple[Field, ...]
    processes: tuple[WienerProcess, ...]
    integrals: tuple[DomainIntegral, ...] = ()
    """The f of each integral(f) in the drift, as it was written."""

    @property
    def modes(self) -> int:
        """The number of Brownian motions, without those of a noise that follows the space."""
        return sum(each.modes for each in self.processes)

    @property
    def modes_of_a_noise(self) -> int | None:
        if any(each.white for each in self.processes):
            return None
        return max((each.modes for each in self.processes), default=0)

    @property
    def noisy(self) -> bool:
        return bool(self.processes)

    @property
    def auxiliary_symbols(self) -> list[sympy.Symbol]:
        return [each.symbol for each in self.unknowns if each.auxiliary]

    @property
    def has_interior_facets(self) -> bool:
        """Whether a term is an integral over interior facets, which a split mesh cannot take."""
        return False

    @property
    def has_constant_diffusivity(self) -> bool:
        """Whether it is an `SPDE` whose diffusivity is one number."""
        return False

    @property
    def drops_second_derivatives(self) -> bool:
        """Whether it is written with second derivatives that its terms take for 0, as P1 does."""
        return False

    def noises(self, dimension: int) -> list[WienerProcess]:
        """The Wiener processes that the `Increment`s in its terms stand for."""
        return [copy for each in self.processes for copy in each.copies(dimension)]

    def terms(self, dimension: int) -> Terms:
        """Its weak Itô form on a domain with so many coordinates. Raises InputError for none."""
        terms, more = self._terms(dimension), list[Term]()
        if self.convention is Calculus.STRATONOVICH:
            more += ito_drift(terms.noise, self.symbols, self.auxiliary_symbols)
        for number, field in enumerate(self.unknowns):
            if field.initial is not None:
                field.initial.require_dimension(dimension)
            for condition in field.conditions:
                require_dimension(condition.value + condition.flux, dimension, condition.key)
            more += flux_terms(number, field.conditions)
        return Terms((*terms.drift, *more), terms.noise)

    def integrands(self, dimension: int) -> dict[DomainIntegral, sympy.Expr]:
        """The integrand of each of the drift's integrals, with its gradients written out."""
        return {e: self._pointwise(e.integrand, "drift", dimension) for e in self.integrals}

    def require_domain(self, mesh: Triangulation, volume: float) -> None:
        """Refuse a mesh of this `volume` if the equation is for another. This is rank-local."""

    def require_dimension(self, dimension: int) -> None:
        self.terms(dimension)

    def observable(self, name: str, source: Source) -> sympy.Expr:
        """An integrand in the fields, their derivatives, x, y, z, t and the parameters."""
        return self._parsed(source, f"observables.{name}")

    def integrand(self, name: str, source: Source, dimension: int) -> sympy.Expr:
        """An observable with its gradients written out."""
        return self._pointwise(self.observable(name, source), f"observables.{name}", dimension)

    def __reduce__(self) -> tuple[object, ...]:
        """A copy parses the arguments again, as SymPy would rewrite what it unpickles."""
        return _rebuilt, (type(self), self._arguments())

    @abstractmethod
    def _terms(self, dimension: int) -> Terms:
        """The terms as the user wrote them, without boundary fluxes or Itô's correction."""

    def _parsed(self, source: Source, key: str) -> sympy.Expr:
        variables = with_material(variables_of(self.symbols), source, self.parameters)
        return to_expression(
            source, key=key, variables=variables, parameters=self.parsed_parameters
        )

    def _pointwise(
        self, expression: sympy.Expr, key: str, dimension: int, on_domain: bool = True
    ) -> sympy.Expr:
        """The expression with its derivatives written out. Raises InputError if P1 lacks them.

        Unless it is `on_domain`, `dimension` is a guess that serves to check the syntax.
        """
        require_dimension(expression, dimension if on_domain else 3, key, self.symbols)
        with refusals_about(key, formula(expression)):
            return pointwise(expression, self.symbols, dimension)

    def _source_and_flux(
        self, expression: sympy.Expr, key: str, dimension: int, on_domain: bool = True
    ) -> tuple[sympy.Expr, Vector]:
        """Split a drift into b + div(F), and return b and F. `on_domain` is as in `_pointwise`."""
        require_dimension(expression, dimension if on_domain else 3, key, self.symbols)
        with refusals_about(key, formula(expression)):
            return source_and_flux(
                with_symbols(expression, self.integrals), self.symbols, dimension
            )

    def _noise_with(self, name: str, value: float) -> KeywordArguments:
        noises = self.noise if isinstance(self.noise, Mapping) else {"": self.noise}
        new = {
            key: new_noise
            for key, each in noises.items()
            if each and (new_noise := each.with_parameter(name, value))
        }
        return {"noise": new.get("") or {**noises, **new}} if new else {}

    def _describe_noise(self) -> Json:
        return self.noise.describe() if isinstance(self.noise, Covariance) else None

    def _sigma(self, diffusion: Source | Conserved, key: str) -> sympy.Expr:
        return self._parsed(diffusion.sigma if isinstance(diffusion, Conserved) else diffusion, key)

    def _describe_fields(self) -> JsonObject:
        named = {each.symbol.name: each for each in self.unknowns}
        return {
            "fields": list(named),
            "initial": {
                n: each.describe_initial() for n, each in named.items() if not each.auxiliary
            },
            "noise": self._describe_noise(),
            "boundary": {name: each.describe_boundary() for name, each in named.items()},
            "parameters": self.parsed_parameters.describe(),
            **self.convention.describe(),
        }


def _rebuilt(kind: type[FieldEquation], arguments: KeywordArguments) -> FieldEquation:
    return kind(**arguments)


def described_diffusion(sigma: sympy.Expr, diffusion: object) -> Json:
    """A diffusion as it stands in a stored case."""
    return {"conserved": formula(sigma)} if isinstance(diffusion, Conserved) else formula(sigma)


def variables_of(fields: Iterable[sympy.Symbol]) -> dict[str, sympy.Symbol]:
    """What an expression in these fields may use."""
    return by_name(*with_gradients(fields), *COORDINATES, t)


def field_symbols(names: Iterable[object], key: str) -> tuple[sympy.Symbol, ...]:
    """The fields' symbols. Raises InputError for a name that is taken, by a coordinate say."""
    symbols: list[sympy.Symbol] = []
    for name in names:
        checked = checked_name(name, key, [*variables_of(symbols), "rng", REST])
        symbols.append(sympy.Symbol(checked, real=True))
        for derivative in with_gradients(symbols[-1:])[1:]:
            checked_name(derivative.name, key, [each.name for each in symbols])
    return tuple(symbols)


def by_field[Entry](
    given: Mapping[str, Entry],
    key: str,
    evolving: Sequence[str],
    auxiliary: Collection[str],
    default: Entry | None = None,
) -> dict[str, Entry]:
    """An entry for each field that evolves. Without a `default`, all must be given."""
    for name in given:
        if name in auxiliary:
            message = f"{key} names {name!r}, which is auxiliary and follows from the other fields."
            raise InputError(f"{message} Remove it from {key}.", key)
        if name not in evolving:
            advice = suggestion(str(name), evolving)
            raise InputError(f"{key} names the unknown field {name!r}. {advice}", key)
    for name in evolving:
        if name not in given and default is None:
            raise InputError(f'{key} lacks the field {name!r}. Add "{name}": 0, say.', key)
    return {name: given[name] if default is None else given.get(name, default) for name in evolving}


def checked_noise(noise: object, diffusion: Collection[object]) -> None:
    """Refuse a noise that is not one, and warn of a `diffusion` that has no noise to act on."""
    example = "LaplacianNoise(modes=64, decay=2)"
    if not isinstance(noise, Covariance | None):
        message = f"noise = {shown(noise)} is not a noise. Give one such as {example}, or None."
        raise InputError(message, "noise")
    if noise is not None:
        noise.require_modes()
    elif any(each != 0 for each in diffusion):
        warn(
            "diffusion is not 0, but there is no noise, so the equation is deterministic. "
            f"Give noise=fs.{example}, say, or leave the diffusion at 0."
        )
