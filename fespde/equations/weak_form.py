"""An equation that the user writes as UFL forms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Self

import sympy

from fespde.equations.boundary import Boundary, conditions_by_field
from fespde.equations.dolfinx_data import DolfinxDomain
from fespde.equations.fields import (
    Field,
    FieldEquation,
    WienerProcess,
    by_field,
    checked_noise,
    field_symbols,
    variables_of,
)
from fespde.equations.terms import Term, Terms
from fespde.errors import InputError
from fespde.expressions.description import formula
from fespde.expressions.parameters import checked_parameters
from fespde.expressions.source import shown
from fespde.mesh.triangulation import Triangulation
from fespde.noise.covariance import Covariance
from fespde.runtime.foreign import JsonObject, UflForm
from fespde.runtime.messages import warn
from fespde.runtime.validation import listed

if TYPE_CHECKING:
    from fespde.equations.form_reader import ReadForms
    from fespde.equations.written_forms import WrittenForms

ARGUMENTS = ("u", "v", "t", "x", "n", "dx", "ds", "dW")
"""The names that no parameter may have. One that is called dS or material hides that argument."""


@dataclass(frozen=True, eq=False)
class WeakForm(FieldEquation):
    """The equation (du, v) = drift dt + diffusion, for all test functions v.

    `drift` and `diffusion` are Python functions that return UFL forms of rank 1. They take by name
    what they need of u, v, t, x, the outward normal n, dx, ds, dS, dW and the parameters.
    `ds("hole")` is a named part of the boundary, `dx("steel")` a material, and `material` a cell's
    tag. With several fields, u, v and dW are tuples, and each entry of dW is an independent copy
    of `noise`.

    A form may also hold your own measures, geometric quantities, DOLFINx Constants, and DOLFINx
    Functions that are P1 or piecewise constant. Their values are read when a run begins.

    Args:
        drift: The whole drift: there is no hidden Laplacian.
        diffusion: A form that is linear in dW, or None.
        initial: Data as for an `SPDE`; for several fields, by name or in their order.
        noise: The covariance of W.
        boundary: One condition for all fields, or one for each by name. "neumann" leaves the
            test functions free, so that the form's own boundary terms hold.
        fields: The names of the fields, for observables and results.
        auxiliary: The fields whose part of the drift is 0 at every time, in place of (du, v).
        parameters: Numbers by name, or formulas in earlier ones. Like `initial`, one may be random:
            "1 + uniform(0)", or a function of `rng`. Each path then draws its own value.
        calculus: "ito" or "stratonovich".

    Raises:
        InputError: For a form of the wrong rank, or a derivative that P1 elements cannot hold.
    """

    drift: Callable[..., UflForm]
    diffusion: Callable[..., UflForm] | None
    initial: object
    noise: Covariance | None = None
    boundary: Boundary | Mapping[str, Boundary] = "dirichlet"
    _: KW_ONLY
    fields: Sequence[str] = ("u",)
    auxiliary: Sequence[str] = ()
    parameters: Mapping[str, object] = field(default_factory=dict)
    calculus: str = "ito"

    _written: Mapping[int, "WrittenForms | InputError"] = field(init=False, repr=False)
    """By the number of coordinates. The functions are called once, since their data may change."""
    _read: "ReadForms" = field(init=False, repr=False)
    _is_current: bool = field(default=False, init=False, repr=False)

    def __post_init__(self) -> None:
        self._set(calculus=self.convention.value)
        auxiliary = listed(self.auxiliary)
        names = [*listed(self.fields), *(n for n in auxiliary if n not in listed(self.fields))]
        symbols = field_symbols(names, "fields")
        evolving = [name for name in names if name not in auxiliary]
        if not evolving:
            message = f"fields = {shown(self.fields)} has none that evolves. Name one, such as 'u'."
            raise InputError(message, "fields")
        parameters = checked_parameters(
            self.parameters, [*variables_of(symbols), *ARGUMENTS, "rng"], random=True
        )
        initial = by_field(_named(self.initial, evolving), "initial", evolving, auxiliary)
        conditions = conditions_by_field(self.boundary, symbols, parameters)
        unknowns = Field.all_of(symbols, conditions, initial, parameters)
        self._set(symbols=symbols, parameters=parameters, unknowns=unknowns)

        from fespde.equations.written_forms import written_forms  # UFL is slow to import.

        functions: dict[str, object] = {"drift": self.drift}
        functions |= {} if self.diffusion in (None, 0) else {"diffusion": self.diffusion}
        self._set(_written=written_forms(functions, unknowns, parameters))
        try:
            self._read_forms(None)
        except InputError as error:
            # A Constant need not have its value yet, so a fault that is due to it waits for a run.
            try:
                self._read_forms(None, trial_constants=True)
            except InputError:
                raise error from error.__cause__
        checked_noise(self.noise, [1] * len(self._read.noisy_fields))
        for remark in self._read.remarks:
            warn(remark)

    def current(self, domain: DolfinxDomain | None = None) -> Self:
        if self._is_current or self._read.data.is_empty:
            return self
        frozen = object.__new__(type(self))
        frozen._set(**vars(self) | {"_is_current": True})
        frozen._read_forms(domain)
        frozen._read.data.gather()
        return frozen

    @property
    def has_interior_facets(self) -> bool:
        return any(term.is_interior for each in self._found.values() for term in each.all)

    def require_domain(self, mesh: Triangulation, volume: float) -> None:
        for each in self._read.data.measured:
            each.require_same_domain(mesh, volume)
        for subdomain in self._read.data.subdomains:
            subdomain.require_resolved(mesh)

    @property
    def drops_second_derivatives(self) -> bool:
        return self._read.drops_second_derivatives

    def expressions(self) -> list[sympy.Basic]:
        return [term.integrand for each in self._found.values() for term in each.all]

    def describe(self) -> JsonObject:
        found = {f"{dimension}D": each for dimension, each in self._found.items()}
        return {
            "drift": {key: [*map(self._text, each.drift)] for key, each in found.items()},
            "diffusion": {key: [*map(self._text, each.noise)] for key, each in found.items()},
            **({"data": digests} if (digests := self._read.data.describe()) else {}),
        } | self._describe_fields()

    def _read_forms(self, domain: DolfinxDomain | None, trial_constants: bool = False) -> None:
        from fespde.equations.form_reader import read_forms

        read = read_forms(self._written, self.unknowns, domain, trial_constants=trial_constants)
        processes = tuple(
            WienerProcess(self.noise, each) for each in read.noisy_fields if self.noise
        )
        self._set(_read=read, processes=processes)

    @property
    def _found(self) -> dict[int, Terms]:
        """The terms for each number of coordinates that the forms suit."""
        read = self._read.terms
        return {each: self._terms(each) for each in read if isinstance(read[each], Terms)}

    def _text(self, term: Term) -> str:
        """It identifies the term in a stored result, so what it is for a term never changes."""
        test = f"test({self.symbols[term.field]})"
        test += "" if term.axis is None else "_" + "xyz"[term.axis]
        measure = "dx"
        if term.facets is not None:
            measure = f"{'dS' if term.is_interior else 'ds'}({term.facets.part or ''})"
        rule = "" if term.degree is None else f" of degree {term.degree}"
        return f"({formula(term.integrand)})*{test}{'(-)' * term.other_side}*{measure}{rule}"

    def _terms(self, dimension: int) -> Terms:
        if isinstance(found := self._read.terms[dimension], InputError):
            # UFL's own word on a vector of the wrong length does not say what the length should be.
            suited = [f"{d}" for d, each in self._read.terms.items() if isinstance(each, Terms)]
            raise InputError(
                f"{found} The forms suit a mesh with {' or '.join(suited)} coordinate(s). The "
                f"space's has {dimension}, not counting one that is the same at all nodes.",
                found.key,
            ) from found.__cause__
        return found if self.noise else Terms(found.drift, ())


def _named(initial: object, evolving: list[str]) -> Mapping[str, object]:
    if isinstance(initial, Mapping):
        return initial
    given = list(initial) if isinstance(initial, list | tuple) else [initial]
    if len(given) != len(evolving):
        raise InputError(
            f"initial = {shown(initial)} has {len(given)} entries for the fields {evolving}. "
            f"Give one for each, as in {dict.fromkeys(evolving, 0)}.",
            "initial",
        )
    return dict(zip(evolving, given, strict=True))
