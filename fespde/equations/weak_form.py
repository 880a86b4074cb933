"""An equation that the user writes as UFL forms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from fespde.equations.boundary import Boundary, conditions_by_field
from fespde.equations.drivers import Driver
from fespde.equations.fields import (
    Field,
    FieldEquation,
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
from fespde.noise.covariance import Covariance
from fespde.runtime.validation import listed

ARGUMENTS = ("u", "v", "t", "x", "n", "dx", "ds", "dW")


@dataclass(frozen=True, eq=False)
class WeakForm(FieldEquation):
    """The equation (du, v) = drift dt + diffusion, for all test functions v.

    `drift` and `diffusion` are Python functions that return UFL forms of rank 1. They take by name
    what they need of u, v, t, x, the outward normal n, dx, ds, dW and the parameters. `ds("hole")`
    is a named part of the boundary, `dx("steel")` a material, and `material` a cell's tag.
    With several fields, u, v and dW are tuples, and each entry of
    dW is an independent copy of `noise`.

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

    drift: Callable[..., Any]
    diffusion: Callable[..., Any] | None
    initial: Any
    noise: Covariance | None = None
    boundary: Boundary | Mapping[str, Boundary] = "dirichlet"
    _: KW_ONLY
    fields: Sequence[str] = ("u",)
    auxiliary: Sequence[str] = ()
    parameters: Mapping[str, Any] = field(default_factory=dict)
    calculus: str = "ito"

    _read: Mapping[int, Terms | InputError] = field(init=False, repr=False)
    """By the number of coordinates. The functions are called now, since their data may change."""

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

        from fespde.equations.form_reader import read_forms  # UFL is slow to import

        read, noisy_fields = read_forms(self.drift, self.diffusion, unknowns, parameters)
        checked_noise(self.noise, [1] * len(noisy_fields))
        if self.noise is None:
            read = {
                d: e if isinstance(e, InputError) else Terms(e.drift, ()) for d, e in read.items()
            }
        drivers = tuple(Driver(self.noise, each) for each in noisy_fields if self.noise)
        self._set(_read=read, drivers=drivers)

    def describe(self) -> dict[str, Any]:
        found = {
            f"{d}D": each for d, each in self._read.items() if not isinstance(each, InputError)
        }
        return {
            "drift": {key: [*map(self._text, each.drift)] for key, each in found.items()},
            "diffusion": {key: [*map(self._text, each.noise)] for key, each in found.items()},
        } | self._describe_fields()

    def _text(self, term: Term) -> str:
        test = f"test({self.symbols[term.field]})" + (
            "" if term.axis is None else "_" + "xyz"[term.axis]
        )
        measure = "dx" if term.part is None else f"ds({term.part})"
        rule = "" if term.degree is None else f" of degree {term.degree}"
        return f"({formula(term.integrand)})*{test}*{measure}{rule}"

    def _terms(self, dimension: int) -> Terms:
        if isinstance(found := self._read[dimension], InputError):
            raise found
        return found


def _named(initial: Any, evolving: list[str]) -> Mapping[str, Any]:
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
