"""The weak form that every equation for fields comes down to, as a list of terms.

For each field u and test function v, with m = 1, or 0 for an auxiliary field,

    m (du, v) = Σ (drift terms) dt + Σ (noise terms).
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import sympy

from fespde.equations.dolfinx_data import Subdomain
from fespde.expressions.calculus import derivative, polynomial_degree, replaced
from fespde.expressions.coefficient import varying_in
from fespde.expressions.symbols import gradient_of, t

VERTEX_RULE = -1
"""In place of a degree: the rule whose points are the nodes."""
UNTRACED = sympy.Symbol("function()", real=True)
"""In an SODE's terms, it stands for a Python function that has no formulas."""


@dataclass(frozen=True)
class Facets:
    """The facets that a term is integrated over."""

    part: str | Subdomain | None = None
    """A name or a tag of the space's mesh, or the user's own tags. None stands for all facets."""
    without: tuple[str, ...] = ()
    """The facets of these parts are left out."""
    interior: bool = False
    """Whether they lie between two cells, and not on the boundary."""


@dataclass(frozen=True)
class Term:
    """The integral of `integrand` times one field's test function, or a derivative of that."""

    field: int
    integrand: sympy.Expr
    """In the fields, their first derivatives, x, t and coefficients. A noise term has ΔW too."""
    axis: int | None = None
    """The axis along which the test function is differentiated, if it is."""
    facets: Facets | None = None
    """None for an integral over the cells."""
    degree: int | None = None
    """The degree of its quadrature rule, once that is chosen."""
    prescribed: bool = False
    """Whether the user has asked for that very rule."""
    estimated_degree: int | None = None
    """The degree of the rule that DOLFINx would choose, if that is the one to take."""
    other_side: bool = False
    """Whether the test function's derivative is that on the "-" side of an interior facet."""

    @property
    def is_reaction(self) -> bool:
        """Whether it is a source inside the domain, and not a flux."""
        return self.axis is None and self.facets is None

    @property
    def is_interior(self) -> bool:
        """Whether it is an integral over facets between cells."""
        return self.facets is not None and self.facets.interior

    @property
    def chosen_degree(self) -> int:
        """Its `degree`, for code that runs after the rules have been chosen."""
        assert self.degree is not None
        return self.degree

    def with_formula(self, integrand: sympy.Expr) -> "Term":
        """A new term with this integrand, and with the same test function and measure."""
        return Term(self.field, integrand, self.axis, self.facets, self.degree)

    def summands(self) -> list[Self]:
        """The terms that it is the sum of."""
        return [replace(self, integrand=each) for each in sympy.Add.make_args(self.integrand)]

    def sum_of(self, summands: Sequence[Self]) -> Self:
        """The sum of some of its summands."""
        return replace(self, integrand=sympy.Add(*(each.integrand for each in summands)))

    def linear_part(self, symbol: sympy.Symbol) -> Self:
        """The term c·symbol, where c is the integrand's derivative in that symbol."""
        return replace(self, integrand=derivative(self.integrand, symbol) * symbol)

    def without(self, symbols: Iterable[sympy.Symbol]) -> Self:
        """The term with 0 in place of these symbols."""
        zeros = dict.fromkeys(symbols, sympy.S.Zero)
        return replace(self, integrand=replaced(self.integrand, zeros))


@dataclass(frozen=True)
class Terms:
    """An equation's terms on a domain with some number of coordinates. None is zero."""

    drift: tuple[Term, ...]
    noise: tuple[Term, ...]

    @property
    def all(self) -> tuple[Term, ...]:
        return (*self.drift, *self.noise)

    @staticmethod
    def of(drift: Iterable[Term], noise: Iterable[Term]) -> "Terms":
        return Terms(*(tuple(e for e in terms if e.integrand != 0) for terms in (drift, noise)))


def divergence_form(field: int, source: sympy.Expr, flux: Sequence[sympy.Expr]) -> Iterator[Term]:
    """(source + div flux, v), with no flux through the boundary where v is free."""
    yield Term(field, source)
    yield from (Term(field, -each, axis) for axis, each in enumerate(flux))


def linear_and_other[T: Term](
    terms: Iterable[T], state: Sequence[sympy.Symbol]
) -> tuple[list[T], list[T]]:
    """The terms c(x)·s with s in `state`, which make constant matrices, and the rest.

    Summands in the same symbols stay together, so that u − u³ remains one polynomial.
    """
    linear, other = [], []
    for term in terms:
        groups: dict[frozenset[sympy.Symbol], list[T]] = {}
        for summand in term.summands():
            symbols = frozenset(summand.integrand.free_symbols.intersection(state))
            groups.setdefault(symbols, []).append(summand)
        rest = []
        for symbols, summands in groups.items():
            group = term.sum_of(summands)
            if _is_affine(group.integrand, symbols):
                parts = (group.linear_part(each) for each in state if each in symbols)
                linear += [each for each in parts if each.integrand != 0]
                group = group.without(symbols)
            rest += [group] * (group.integrand != 0)
        other += [term.sum_of(rest)] if rest else []
    return linear, other


def _is_affine(integrand: sympy.Expr, symbols: frozenset[sympy.Symbol]) -> bool:
    """Whether it is of degree 1, with derivatives that are the same on all paths at all times."""
    if polynomial_degree(integrand, symbols) != 1:
        return False
    return not any(
        (factor := derivative(integrand, each)).has(t) or varying_in(factor) for each in symbols
    )


def is_symmetric(terms: Sequence[Term], fields: Sequence[sympy.Symbol]) -> bool:
    """Whether there is one field, and the terms are known to be the gradient of an energy in it."""
    if len(fields) > 1 or any(each.is_interior for each in terms):
        return False
    state = dict(zip((None, 0, 1, 2), (fields[0], *gradient_of(fields[0])), strict=True))
    jacobian: dict[tuple[Facets | None, int | None, int | None], sympy.Expr] = {}
    for term in terms:
        for axis, symbol in state.items():
            place = (term.facets, term.axis, axis)
            jacobian[place] = jacobian.get(place, 0) + derivative(term.integrand, symbol)
    return all(entry == jacobian.get((on, b, a), 0) for (on, a, b), entry in jacobian.items())
