"""Half the noise term's derivative along itself, ½ G′(u) G(u), and the two things made of it.

Its mean turns a Stratonovich equation into an Itô equation. What is left is Milstein's term.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np
import sympy

from fespde.equations.coefficients import CellGeometry, Moment, mesh_coefficients_in
from fespde.equations.terms import UNTRACED, VERTEX_RULE, Term, Terms
from fespde.errors import InputError
from fespde.expressions.algebra import Refusal
from fespde.expressions.calculus import derivative, rounding_scale
from fespde.expressions.coefficient import Support
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.symbols import COORDINATES, Increment, gradient_of, increments_in


class Calculus(StrEnum):
    """How a noise term is integrated."""

    ITO = "ito"
    STRATONOVICH = "stratonovich"

    def describe(self) -> dict[str, str]:
        """Its entry in a stored case. Itô's has none, so that folders without one still match."""
        return {} if self is Calculus.ITO else {"calculus": self.value}


class _ProductKey(NamedTuple):
    """Which product of two increments a coefficient multiplies, and against which test function.

    `field` and `axis` name the test function, as in a `Term`. `outer` is the increment in G′, and
    `inner` is that in the G on which it acts.
    """

    field: int
    axis: int | None
    outer: Increment
    inner: Increment


def ito_drift(
    noise: Sequence[Term], fields: Sequence[sympy.Symbol], auxiliary: Sequence[sympy.Symbol] = ()
) -> list[Term]:
    """What the drift gains when Stratonovich noise is written in Itô's way. Raises InputError."""
    try:
        products = _Products(noise, fields, auxiliary).found()
    except Refusal as reason:
        raise InputError(
            f'calculus = "stratonovich" cannot be used: {reason}. Give the equation in its Itô '
            "form.",
            "calculus",
        ) from None
    return _summed({key: c * _mean(key) for key, c in products.items()}, noise)


def milstein_terms(
    noise: Sequence[Term], fields: Sequence[sympy.Symbol], auxiliary: Sequence[sympy.Symbol] = ()
) -> list[Term]:
    """The terms ½ σ′σ (ΔW² − E ΔW²), whose moments are over one step. Raises InputError."""
    try:
        products = _Products(noise, fields, auxiliary).found()
        for key in products:
            _require_commuting(key, products, fields)
    except Refusal as reason:
        raise InputError(
            f'Milstein\'s scheme cannot be used: {reason}. Use "backward_euler".', "scheme"
        ) from None
    centred = {p: c * (p.outer * p.inner - _mean(p)) for p, c in products.items()}
    return _summed(centred, noise)


def _mean(key: _ProductKey) -> sympy.Expr:
    """The mean of the product of the two increments, which is 0 if they are independent."""
    same = key.outer.noise == key.inner.noise
    return Moment(key.outer, key.inner) if same else sympy.S.Zero


def _summed(parts: dict[_ProductKey, sympy.Expr], noise: Sequence[Term]) -> list[Term]:
    """One term for each test function. It is lumped if the noise term on that function is."""
    sums = defaultdict[tuple[int, int | None], list[sympy.Expr]](list)
    for key, part in parts.items():
        sums[key.field, key.axis].append(part)
    terms = (Term(field, sympy.Add(*each), axis) for (field, axis), each in sums.items())
    lumped = {(each.field, each.axis) for each in noise if each.degree == VERTEX_RULE}
    return [
        replace(each, degree=VERTEX_RULE) if (each.field, each.axis) in lumped else each
        for each in Terms.of(terms, ()).drift
    ]


class _Products:
    """Expands ½ G′(u) G(u) in products of two increments. Its methods raise Refusal."""

    def __init__(
        self,
        noise: Sequence[Term],
        fields: Sequence[sympy.Symbol],
        auxiliary: Sequence[sympy.Symbol],
    ) -> None:
        self._auxiliary, self._state = auxiliary, dict[sympy.Symbol, tuple[int, int | None]]()
        for number, field in enumerate(fields):
            self._state |= {s: (number, axis) for axis, s in enumerate(gradient_of(field))}
            self._state[field] = number, None
        self._fields = fields
        self._linear = defaultdict[int, list[tuple[Term, Increment, sympy.Expr]]](list)
        for term in noise:
            if term.integrand.has(UNTRACED):
                raise Refusal("it needs σ's derivative, but the diffusion has no formulas")
            self._linear[term.field] += [
                (term, each, derivative(term.integrand, each))
                for each in increments_in(term.integrand)
            ]

    def found(self) -> dict[_ProductKey, sympy.Expr]:
        """The coefficient of each product of two factors."""
        sums = defaultdict[_ProductKey, list[sympy.Expr]](list)
        for term, outer, sigma in [each for parts in self._linear.values() for each in parts]:
            for symbol in sorted(sigma.free_symbols & self._state.keys(), key=str):
                (field, along), d_sigma = self._state[symbol], derivative(sigma, symbol)
                if self._fields[field] in self._auxiliary:
                    raise Refusal(f"the diffusion depends on the auxiliary field {symbol}")
                for inner, amplitude in self._strong_form(field):
                    for axis, factor, weight in self._tested(term, outer, d_sigma, along):
                        sums[_ProductKey(term.field, axis, factor, inner)].append(
                            weight * amplitude / 2
                        )
        found = {key: sympy.Add(*parts) for key, parts in sums.items()}
        return {key: each for key, each in found.items() if each != 0}

    def _strong_form(self, field: int) -> Iterator[tuple[Increment, sympy.Expr]]:
        """A field's noise term at a point, as pairs of an increment and its amplitude.

        A derivative on the test function is integrated by parts.
        """
        for term, factor, sigma in self._linear.get(field, ()):
            _require_inside(term)
            if term.axis is None:
                yield factor, sigma
            else:
                yield from ((f, -c) for f, c in self._differentiated(factor, sigma, term.axis))

    def _tested(
        self, term: Term, factor: Increment, d_sigma: sympy.Expr, along: int | None
    ) -> Iterator[tuple[int | None, Increment, sympy.Expr]]:
        """What multiplies the inner noise term: a test function's axis, an increment, a weight.

        `d_sigma` is σ's derivative by a field, or by that field's derivative `along` an axis. In
        the second case the derivative is moved off the inner noise term by parts.
        """
        _require_inside(term)
        if along is None:
            yield term.axis, factor, d_sigma
            return
        if term.axis is not None:
            raise Refusal(_TOO_ROUGH)
        yield along, factor, -d_sigma
        yield from ((None, f, -c) for f, c in self._differentiated(factor, d_sigma, along))

    def _differentiated(
        self, factor: Increment, coefficient: sympy.Expr, axis: int
    ) -> Iterator[tuple[Increment, sympy.Expr]]:
        """The derivative of coefficient × increment along an axis, by the product rule."""
        used = [self._state[each] for each in coefficient.free_symbols & self._state.keys()]
        if factor.axis is not None or any(along is not None for _, along in used):
            raise Refusal(_TOO_ROUGH)
        # A cell's size only weights a term, so its jumps are not part of the equation.
        data = [
            each for each in mesh_coefficients_in(coefficient) if not isinstance(each, CellGeometry)
        ]
        if any(each.support is Support.CELLS for each in data):
            raise Refusal(
                "its correction would have the gradient of a material or of another piecewise "
                "constant coefficient, which jumps"
            )
        chain = (derivative(coefficient, u) * gradient_of(u)[axis] for u in (*self._fields, *data))
        yield factor, sympy.Add(derivative(coefficient, COORDINATES[axis]), *chain)
        yield Increment(factor.noise, axis), coefficient


_TOO_ROUGH = "its correction would have second derivatives, which the weak form cannot hold"


def _require_inside(term: Term) -> None:
    if term.facets is not None:
        raise Refusal(
            "with noise on the boundary or on facets, its correction has no limit on fine meshes"
        )


def _require_commuting(
    key: _ProductKey, products: dict[_ProductKey, sympy.Expr], fields: Sequence[sympy.Symbol]
) -> None:
    """Refuse a product that has a derivative, or that changes when its increments swap."""
    needs = "so order 1 would need the Lévy areas of the Brownian motions"
    if (key.axis, key.outer.axis, key.inner.axis) != (None, None, None):
        raise Refusal(f"the noise term has a derivative in it and is not pointwise, {needs}")
    mirrored = products.get(key._replace(outer=key.inner, inner=key.outer), sympy.S.Zero)
    if not _agree(products[key], mirrored):
        first, second = sorted((key.outer.noise, key.inner.noise))
        raise Refusal(
            f"the noises {first} and {second} do not commute in the equation for "
            f"{fields[key.field]}, {needs}"
        )


def _agree(first: sympy.Expr, second: sympy.Expr) -> bool:
    """Whether two expressions are equal as written, or else at many points of all sizes."""
    if first == second:
        return True
    symbols = sorted(first.free_symbols | second.free_symbols, key=str)
    points = np.random.default_rng(0).normal(size=(len(symbols), 512)) * np.geomspace(1e-3, 30, 512)
    points[:, ::2] = abs(points[:, ::2])
    with np.errstate(all="ignore"):
        gap, rounding = (
            to_numpy(each, symbols)(*points)
            for each in (first - second, rounding_scale(first) + rounding_scale(second))
        )
        return bool(np.isfinite(gap).any() and not np.any(abs(gap) > 1e-13 * rounding))
