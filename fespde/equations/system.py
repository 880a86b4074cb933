"""Several coupled fields, each with its own drift."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from types import MappingProxyType
from typing import Any

import sympy

from fespde.equations.boundary import Boundary, conditions_by_field
from fespde.equations.fields import (
    Field,
    FieldEquation,
    by_field,
    checked_noise,
    field_symbols,
    variables_of,
)
from fespde.equations.terms import Term, Terms, divergence_form
from fespde.errors import InputError
from fespde.expressions.description import formula
from fespde.expressions.source import Source, checked_parameters, shown
from fespde.expressions.symbols import increment
from fespde.expressions.vector_calculus import written_dimension
from fespde.noise.covariance import Covariance


@dataclass(frozen=True)
class System(FieldEquation):
    """The equations du = drift[u] dt + diffusion[u] dW_u, one for each field u.

    Expressions may use every field, its derivatives such as `u_x`, x, y, z, t, the `parameters`,
    `grad` and `dot`. A drift or an auxiliary field may also use `div` and `laplace`, which are
    integrated by parts. There is no hidden Laplacian.

    Args:
        drift: An expression for each field that evolves, by the field's name.
        initial: Data for each of those fields, as for an `SPDE`.
        diffusion: An expression for each noisy field. Each gets an independent copy of `noise`.
        auxiliary: Fields that equal their expression at every time, such as a chemical potential.
        noise: The covariance of each W. Without one the system is deterministic.
        boundary: One condition for all fields, as for an `SPDE`, or one for each field by name.
            "neumann" stops the whole flux under `div` and `laplace`.
        parameters: Numbers by name.
        calculus: "ito" or "stratonovich".

    Raises:
        InputError: For an unknown field, or a derivative that P1 elements cannot hold.
    """

    drift: Mapping[str, Source]
    initial: Mapping[str, Any]
    _: KW_ONLY
    diffusion: Mapping[str, Source] = field(default_factory=dict)
    auxiliary: Mapping[str, Source] = field(default_factory=dict)
    noise: Covariance | None = None
    boundary: Boundary | Mapping[str, Boundary] = "dirichlet"
    parameters: Mapping[str, float] = field(default_factory=dict)
    calculus: str = "ito"

    _right_sides: Mapping[str, sympy.Expr] = field(init=False, repr=False, compare=False)
    """Each field's drift or defining expression, by the key that messages give it."""
    _sigmas: Mapping[str, sympy.Expr] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        self._set(calculus=self.convention.value)
        for key in ("drift", "auxiliary", "diffusion", "initial"):
            if not isinstance(given := getattr(self, key), Mapping) or not (
                given or key != "drift"
            ):
                message = f'{key} = {shown(given)} names no field. Give {{"u": ..., "v": ...}}.'
                raise InputError(message, key)
            self._set(**{key: dict(given)})
        evolving = list(self.drift)
        field_symbols(evolving, "drift")
        symbols = field_symbols([*evolving, *self.auxiliary], "auxiliary")
        parameters = checked_parameters(self.parameters, [*variables_of(symbols), "rng"])
        self._set(symbols=symbols, parameters=parameters)
        initial = by_field(self.initial, "initial", evolving, self.auxiliary)
        noisy = by_field(self.diffusion, "diffusion", evolving, self.auxiliary, default=0)
        sigmas = {name: self._parsed(noisy[name], f"diffusion.{name}") for name in evolving}
        checked_noise(self.noise, sigmas.values())
        sigmas = {name: sigmas[name] for name in evolving if name in self.diffusion and self.noise}
        sources = {f"drift.{name}": source for name, source in self.drift.items()}
        sources |= {f"auxiliary.{name}": source for name, source in self.auxiliary.items()}
        conditions = conditions_by_field(self.boundary, symbols, parameters)
        self._set(
            _right_sides=MappingProxyType(
                {k: self._parsed(each, k) for k, each in sources.items()}
            ),
            _sigmas=MappingProxyType(sigmas),
            noisy_fields=tuple(map(evolving.index, sigmas)),
            unknowns=Field.all_of(symbols, conditions, initial, parameters),
        )
        self._terms(written_dimension(*self._right_sides.values(), *sigmas.values()), False)

    def __hash__(self) -> int:
        return hash((*self._right_sides.items(), *self._sigmas.items()))

    def describe(self) -> dict[str, Any]:
        described: dict[str, Any] = {"drift": {}, "auxiliary": {}}
        for key, expression in self._right_sides.items():
            kind, name = key.split(".")
            described[kind][name] = formula(expression)
        diffusion = {name: formula(sigma) for name, sigma in self._sigmas.items()}
        return described | {"diffusion": diffusion} | self._describe_fields()

    def _terms(self, dimension: int, on_domain: bool = True) -> Terms:
        drift: list[Term] = []
        for number, (key, expression) in enumerate(self._right_sides.items()):
            source, flux = self._source_and_flux(expression, key, dimension, on_domain)
            own = self.symbols[number] if self.unknowns[number].auxiliary else 0
            drift += divergence_form(number, source - own, flux)
        noise = []
        for copy, (name, sigma) in enumerate(self._sigmas.items()):
            sigma = self._pointwise(sigma, f"diffusion.{name}", dimension, on_domain)
            noise.append(Term(self.noisy_fields[copy], sigma * increment(copy)))
        return Terms.of(drift, noise)
