"""Several coupled fields, each with its own drift."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from types import MappingProxyType

import sympy

from fespde.equations.boundary import Boundary, conditions_by_field
from fespde.equations.fields import (
    Conserved,
    Field,
    FieldEquation,
    WienerProcess,
    by_field,
    checked_noise,
    described_diffusion,
    field_symbols,
    noise_terms,
    variables_of,
)
from fespde.equations.integrals import integrals_in
from fespde.equations.terms import Term, Terms, divergence_form
from fespde.errors import InputError
from fespde.expressions.calculus import written_dimension
from fespde.expressions.description import formula
from fespde.expressions.parameters import checked_parameters
from fespde.expressions.source import Source, shown
from fespde.noise.covariance import Covariance
from fespde.runtime.foreign import Json, JsonObject


@dataclass(frozen=True)
class System(FieldEquation):
    """The equations du = drift[u] dt + diffusion[u] dW_u, one for each field u.

    Expressions may use every field, its derivatives such as `u_x`, x, y, z, t, the `parameters`,
    `grad` and `dot`. A drift or an auxiliary field may also use `div` and `laplace`, which are
    integrated by parts. There is no hidden Laplacian.

    Args:
        drift: An expression for each field that evolves, by the field's name.
        initial: Data for each of those fields, as for an `SPDE`.
        diffusion: An expression, or `Conserved` of one, for each noisy field.
        auxiliary: Fields that equal their expression at every time, such as a chemical potential.
        noise: A covariance, of which each noisy field gets an independent copy; or one for each
            noisy field by name. Without any the system is deterministic.
        shared_noise: Whether one W drives all the noisy fields.
        boundary: One condition for all fields, as for an `SPDE`, or one for each field by name.
            "neumann" stops the whole flux under `div` and `laplace`.
        parameters: Numbers by name, or formulas in earlier ones. Like `initial`, one may be random:
            "1 + uniform(0)", or a function of `rng`. Each path then draws its own value.
        calculus: "ito" or "stratonovich".

    Raises:
        InputError: For an unknown field, or a derivative that P1 elements cannot hold.
    """

    drift: Mapping[str, Source]
    initial: Mapping[str, object]
    _: KW_ONLY
    diffusion: Mapping[str, Source | Conserved] = field(default_factory=dict)
    auxiliary: Mapping[str, Source] = field(default_factory=dict)
    noise: Covariance | Mapping[str, Covariance] | None = None
    shared_noise: bool = False
    boundary: Boundary | Mapping[str, Boundary] = "dirichlet"
    parameters: Mapping[str, object] = field(default_factory=dict)
    calculus: str = "ito"

    _right_sides: Mapping[str, sympy.Expr] = field(init=False, repr=False, compare=False)
    """Each field's drift or defining expression, by the key that messages give it."""
    _sigmas: Mapping[str, sympy.Expr] = field(init=False, repr=False, compare=False)
    """The diffusion of each noisy field, by the field's name."""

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
        parameters = checked_parameters(
            self.parameters, [*variables_of(symbols), "rng"], random=True
        )
        self._set(symbols=symbols, parameters=parameters)
        initial = by_field(self.initial, "initial", evolving, self.auxiliary)
        noisy = by_field(self.diffusion, "diffusion", evolving, self.auxiliary, default=0)
        sigmas = {name: self._sigma(noisy[name], f"diffusion.{name}") for name in evolving}
        noises = self._noise_of_each(sigmas)
        sigmas = {name: sigmas[name] for name in noises}
        processes = [
            WienerProcess(noise, evolving.index(name), isinstance(noisy[name], Conserved))
            for name, noise in noises.items()
        ]
        sources = {f"drift.{name}": source for name, source in self.drift.items()}
        sources |= {f"auxiliary.{name}": source for name, source in self.auxiliary.items()}
        conditions = conditions_by_field(self.boundary, symbols, parameters)
        self._set(
            _right_sides=MappingProxyType(
                {k: self._parsed(each, k) for k, each in sources.items()}
            ),
            _sigmas=MappingProxyType(sigmas),
            processes=tuple(processes[: 1 if self.shared_noise else None]),
            unknowns=Field.all_of(symbols, conditions, initial, parameters),
        )
        self._set(integrals=integrals_in(*self._right_sides.values()))
        if self.shared_noise:
            self._require_alike(processes)
        self._terms(written_dimension(*self._right_sides.values(), *sigmas.values()), False)

    def __hash__(self) -> int:
        return hash((*self._right_sides.items(), *self._sigmas.items()))

    def expressions(self) -> list[sympy.Basic]:
        return [*self._right_sides.values(), *self._sigmas.values()]

    def describe(self) -> JsonObject:
        described: JsonObject = {"drift": {}, "auxiliary": {}}
        for key, expression in self._right_sides.items():
            kind, name = key.split(".")
            described[kind][name] = formula(expression)
        diffusion = {
            n: described_diffusion(each, self.diffusion[n]) for n, each in self._sigmas.items()
        }
        described |= {"shared_noise": True} if self.shared_noise else {}
        return described | {"diffusion": diffusion} | self._describe_fields()

    def _describe_noise(self) -> Json:
        if isinstance(self.noise, Mapping):
            return {name: self.noise[name].describe() for name in self._sigmas}
        return super()._describe_noise()

    def _noise_of_each(self, sigmas: Mapping[str, sympy.Expr]) -> dict[str, Covariance]:
        """The covariance of each noisy field's noise, in the fields' order."""
        noisy = [name for name in sigmas if name in self.diffusion]
        if not isinstance(self.noise, Mapping):
            checked_noise(self.noise, sigmas.values())
            return dict.fromkeys(noisy, self.noise) if self.noise else {}
        self._set(noise=(given := dict(self.noise)))
        if {*given} != {*noisy} or None in given.values():
            raise InputError(
                f"noise names {[n for n in given if given[n]]}, but diffusion names {noisy}. "
                "Give a noise for each field with a diffusion, or one noise for all.",
                "noise",
            )
        for each in given.values():
            checked_noise(each, ())
        return {name: given[name] for name in noisy}

    def _require_alike(self, processes: Sequence[WienerProcess]) -> None:
        """Refuse `shared_noise` unless one Wiener process can drive all the noisy fields."""
        if self.shared_noise is not True:
            message = f"shared_noise = {shown(self.shared_noise)} is neither true nor false."
            raise InputError(f"{message} Give one of those.", "shared_noise")
        if isinstance(self.noise, Mapping) or len({each.conserved for each in processes}) > 1:
            raise InputError(
                "shared_noise needs one W for all the fields. Give one noise, and make every "
                "diffusion Conserved or none.",
                "shared_noise",
            )

    def _terms(self, dimension: int, on_domain: bool = True) -> Terms:
        drift: list[Term] = []
        for number, (key, expression) in enumerate(self._right_sides.items()):
            source, flux = self._source_and_flux(expression, key, dimension, on_domain)
            defined = self.symbols[number] if self.unknowns[number].auxiliary else 0
            drift += divergence_form(number, source - defined, flux)
        noise: list[Term] = []
        for copy, (name, sigma) in enumerate(self._sigmas.items()):
            sigma = self._pointwise(sigma, f"diffusion.{name}", dimension, on_domain)
            place, process = [*self.drift].index(name), 0 if self.shared_noise else copy
            noise += noise_terms(place, sigma, self.processes, process, dimension)
        return Terms.of(drift, noise)
