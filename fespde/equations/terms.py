"""The weak form that every equation for fields comes down to, as a list of terms.

For each field u and test function v, with m = 1, or 0 for an auxiliary field,

    m (du, v) = Σ (drift terms) dt + Σ (noise terms).
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import sympy

from fespde.expressions.calculus import derivative, polynomial_degree, replaced
from fespde.expressions.coefficient import varying_in
from fespde.expressions.symbols import gradient_of, t

WHOLE_BOUNDARY = ""
VERTEX_RULE = -1
"""In place of a degree: the rule whose points are the nodes."""
UNTRACED = sympy.Symbol("function()", real=True)
"""In an SODE's terms, it stands for a Python function that has no formulas."""


class Remainder(str):
    """As a term's `part`: the facets of `part` that belong to none of the parts `without`."""

    part: str
    without: tuple[str, ...]

    def __new__(cls, part: str, without: Sequence[str]) -> Self:
        made = super().__new__(cls, f"{part} without {list(without)}")
        made.part, made.without = part, tuple(without)
        return made


@dataclass(frozen=True)
class Term:
    """The integral of `integrand` times one field's test function, or a derivative of that."""

    field: int
    integrand: sympy.Expr
    """In the fields, their first derivatives, x and t; linear in ΔW if it is a noise term."""
    axis: int | None = None
    """Along which the test function is differentiated."""
    part: str | None = None
    """The part of the boundary that it is taken over; None for the domain."""
    degree: int | None = None
    """Of its quadrature rule, once that is chosen."""

    @property
    def is_reaction(self) -> bool:
        """Whether it is a source inside the domain, and not a flux."""
        return self.axis is None and self.part is None


@dataclass(frozen=True)
class Terms:
    """An equation's terms on a domain with some number of coordinates. None is zero."""

    drift: tuple[Term, ...]
    noise: tuple[Term, ...]

    @staticmethod
    def of(drift: Iterable[Term], noise: Iterable[Term]) -> "Terms":
        return Terms(*(tuple(e for e in terms if e.integrand != 0) for terms in (drift, noise)))


def divergence_form(field: int, source: sympy.Expr, flux: Sequence[sympy.Expr]) -> Iterator[Term]:
    """(source + div flux, v), with no flux through the boundary where v is free."""
    yield Term(field, source)
    yield from (Term(field, -each, axis) for axis, each in enumerate(flux))


def linear_and_other(
    terms: Iterable[Term], state: Sequence[sympy.Symbol]
) -> tuple[list[Term], list[Term]]:
    """Terms c(x)·s with s in `state`, which make constant matrices, and the rest.

    Summands in the same symbols stay together: u − u³ is one polynomial.
    """
    linear, other = [], []
    for term in terms:
        groups: dict[frozenset[sympy.Symbol], sympy.Expr] = {}
        for summand in sympy.Add.make_args(term.integrand):
            symbols = frozenset(summand.free_symbols.intersection(state))
            groups[symbols] = groups.get(symbols, sympy.S.Zero) + summand
        rest = sympy.S.Zero
        for symbols, group in groups.items():
            slopes = {each: derivative(group, each) for each in state if each in symbols}
            if polynomial_degree(group, symbols) == 1 and not any(
                c.has(t) or varying_in(c) for c in slopes.values()
            ):
                linear += [replace(term, integrand=c * s) for s, c in slopes.items() if c != 0]
                group = replaced(group, dict.fromkeys(symbols, sympy.S.Zero))
            rest += group
        if rest != 0:
            other.append(replace(term, integrand=rest))
    return linear, other


def is_symmetric(terms: Iterable[Term], fields: Sequence[sympy.Symbol]) -> bool:
    """Whether there is one field, and the terms are the gradient of an energy in it."""
    if len(fields) > 1:
        return False
    state = dict(zip((None, 0, 1, 2), (fields[0], *gradient_of(fields[0])), strict=True))
    slopes: dict[tuple[Any, ...], sympy.Expr] = {}
    for term in terms:
        for axis, symbol in state.items():
            place = (term.part, term.axis, axis)
            slopes[place] = slopes.get(place, 0) + derivative(term.integrand, symbol)
    return all(slope == slopes.get((part, b, a), 0) for (part, a, b), slope in slopes.items())
