"""The theorems' assumptions on b and σ, and the one warning for an equation that fails them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy

from fespde.diagnostics import bounds
from fespde.diagnostics.bounds import Basis, Bound, one_sided_lipschitz
from fespde.diagnostics.suprema import LINE, breakpoints, lattice, surroundings
from fespde.equations.equation import Equation
from fespde.equations.fields import FieldEquation
from fespde.equations.sode import SODE
from fespde.equations.spde import SPDE
from fespde.expressions.algebra import substitute
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.symbols import u
from fespde.runtime.arrays import Bools, Floats
from fespde.runtime.foreign import SympyClass
from fespde.runtime.messages import warn

type Formulas = tuple[sympy.Expr, ...]

UNKNOWN = Bound(math.inf, Basis.UNKNOWN)
MOST_DEGREE_IN_3D = 3


@dataclass(frozen=True)
class Constants:
    """The constants L_b of assumption (A1), q of (A2) and L_σ of (B1)."""

    one_sided: Bound
    degree: Bound
    lipschitz: Bound
    undefined: str
    """A clause that says where b or σ has no value. It is empty if no such state was found."""
    defined: Basis
    """The grounds for `undefined`."""

    @staticmethod
    def of_spde(equation: SPDE, limits: Floats, t_end: float) -> "Constants":
        """The constants of an SPDE on the box `limits`, which has shape (d, 2)."""
        return Constants(
            bounds.one_sided_lipschitz(equation.b, limits, t_end),
            _degree(equation.b, (u,)),
            bounds.lipschitz(equation.sigma, limits, t_end),
            *_definition((equation.b,), (equation.sigma,), (u,), t_end),
        )

    @staticmethod
    def of_sode(equation: SODE, t_end: float) -> "Constants":
        """The constants of an SODE. Those of a Python function that has no formula are unknown."""
        sigma = equation.diffusion_map.expressions
        entries = None if sigma is None else tuple(sigma.flat)
        return _of_system(equation.b, entries, equation.symbols, t_end)

    def faults(self, dimension: int) -> dict[str, str]:
        """A clause for each assumption that is known to fail, by name. An SODE has dimension 0."""
        too_steep = dimension == 3 and MOST_DEGREE_IN_3D < self.degree.value < math.inf
        found = {
            "defined": self.undefined,
            "(A1)": _infinite(self.one_sided) and "the drift's slope has no upper bound L_b",
            "(A2)": _infinite(self.degree)
            and "the drift is not locally Lipschitz with polynomial growth",
            "3D": too_steep and f"the drift's degree q = {self.degree.value:g} is above 3 in 3D",
            "(B1)": _infinite(self.lipschitz) and "the diffusion is not globally Lipschitz",
        }
        return {name: fault for name, fault in found.items() if fault}


_degree = lru_cache(maxsize=256)(bounds.growth_degree)


@lru_cache(maxsize=32)
def _of_system(
    b: Formulas | None, sigma: Formulas | None, symbols: tuple[sympy.Symbol, ...], t_end: float
) -> Constants:
    """The constants of an SODE whose drift and diffusion have these formulas, or None."""
    lipschitz = UNKNOWN if sigma is None else bounds.lipschitz_system([sigma], symbols, t_end)
    definition = _definition(b, sigma, symbols, t_end)
    if b is None:
        return Constants(UNKNOWN, UNKNOWN, lipschitz, *definition)
    state = set(symbols)
    # Rows that differ only in the names of their variables are judged once.
    rows = {_anonymous(f, sorted(f.free_symbols & state, key=str)) for f in b}
    degree = bounds.largest(_degree(*row) for row in rows)
    one_sided = bounds.one_sided_lipschitz_system(b, symbols, t_end)
    if one_sided.basis is Basis.SAMPLED and len(symbols) > 1:
        diagonal = bounds.partial_slopes(zip(b, symbols, strict=True), t_end)
        one_sided = bounds.largest([one_sided, diagonal])
    return Constants(one_sided, degree, lipschitz, *definition)


def _definition(
    b: Formulas | None, sigma: Formulas | None, symbols: Formulas, t_end: float
) -> tuple[str, Basis]:
    """A clause that says where the drift or the diffusion has no value, and the grounds for it.

    The clause is empty if no such state is found. One that is found is a proof.
    """
    basis = Basis.UNKNOWN if b is None or sigma is None else Basis.PROVED
    state, seen = set(symbols), set()
    for name, formulas in (("drift", b), ("diffusion", sigma)):
        for f in formulas or ():
            used = sorted(f.free_symbols & state, key=str)
            if not used or is_total(f, used) or (row := _anonymous(f, used)) in seen:
                continue
            seen.add(row)
            if found := undefined_at(f, used, t_end):
                where = (f"{x} {sign} {value:.4g}" for x, (sign, value) in found.items())
                return f"the {name} is undefined for {', '.join(where)}", Basis.PROVED
            basis = Basis.SAMPLED if basis is Basis.PROVED else basis
    return "", basis


def _anonymous(f: sympy.Expr, used: list[sympy.Symbol]) -> tuple[sympy.Expr, Formulas]:
    """The formula with numbered symbols in place of its variables, and those symbols."""
    names = tuple(sympy.Symbol(f"#{place}", real=True) for place in range(len(used)))
    return substitute(f, dict(zip(used, names, strict=True))), names


def _infinite(bound: Bound) -> bool:
    """Whether a constant is known not to exist."""
    return math.isinf(bound.value) and bound.basis is not Basis.UNKNOWN


def warn_outside_theory(equation: Equation, points: Floats, dimension: int, t_end: float) -> None:
    """Give one warning that names every assumption on b and σ that fails. This is rank-local."""
    faults = {}
    if isinstance(equation, SODE) and not equation.is_random:
        faults = Constants.of_sode(equation, t_end).faults(0)
    elif isinstance(equation, SPDE) and equation.is_semilinear:
        limits = np.stack([points.min(axis=0), points.max(axis=0)], axis=1)
        faults = Constants.of_spde(equation, limits, t_end).faults(dimension)
    if faults:
        warn(
            f"the equation is outside the convergence theory: {', and '.join(faults.values())}. "
            "It runs, but no order is guaranteed. `fespde check` and fs.check give the details."
        )


_OUTSIDE: dict[SympyClass, Callable[[Floats], Bools]] = {
    sympy.Pow: lambda a: a < 0,
    sympy.log: lambda a: a < 0,
    sympy.asin: lambda a: abs(a) > 1,
    sympy.acos: lambda a: abs(a) > 1,
    sympy.atanh: lambda a: abs(a) > 1,
    sympy.acosh: lambda a: a < 1,
}
"""For each function that is not defined everywhere, whether an argument is outside its domain."""


def _is_partial(node: sympy.Basic) -> bool:
    """Whether the function at this node lacks a real value for some arguments."""
    return node.func in _OUTSIDE and not (node.is_Pow and node.exp.is_Integer)


def is_total(f: sympy.Expr, variables: Sequence[sympy.Symbol]) -> bool:
    """Whether f plainly has a value at every state, having no root, logarithm or denominator."""
    return not any(
        (_is_partial(node) or node.func is sympy.tan or (node.is_Pow and node.exp.is_negative))
        and node.args[0].has(*variables)
        for node in sympy.preorder_traversal(f)
    )


def undefined_at(
    f: sympy.Expr, variables: Sequence[sympy.Symbol], t_end: float
) -> dict[sympy.Symbol, tuple[str, float]]:
    """Relations such as x < 0 that describe states at which f has no value, if any are found."""
    used = [symbol for symbol in variables if symbol in f.free_symbols]
    for variable in [] if is_total(f, used) else used:
        box = surroundings(f, variable, t_end)
        symbols, places = (variable, *box), lattice(box, 16)
        edges = breakpoints(f, symbols, places)
        line = np.vstack([np.tile(LINE, places.shape[1]), np.repeat(places, len(LINE), axis=1)])
        sides = [np.vstack([edges[0] * factor, edges[1:]]) for factor in (1 - 1e-9, 1 + 1e-9)]
        points = np.hstack([line, *sides])
        outside = _outside(f, symbols, points)
        # If f fails for every state, then a place or a time is to blame.
        if not outside.any() or (outside.all() and len(f.free_symbols) > len(used)):
            continue
        if f.free_symbols == {variable} and not outside.all():
            bad, good = points[0, outside], points[0, ~outside]
            if bad.max() < good.min():
                return {variable: ("<", float(good.min()))}
            if bad.min() > good.max():
                return {variable: (">", float(good.max()))}
        at_edge = np.arange(len(outside)) >= line.shape[1]
        plainest = np.argmin(np.where(outside, abs(abs(points[0]) - 3) + 1e9 * at_edge, np.inf))
        found = dict(zip(symbols, points[:, plainest].tolist(), strict=True))
        return {symbol: ("=", found[symbol]) for symbol in used}
    return {}


def _outside(node: sympy.Basic, symbols: tuple[sympy.Symbol, ...], points: Floats) -> Bools:
    """Whether some operand is outside its function's domain, at each of the points.

    Looking for NaN would not do, since an overflow can cause one too.
    """
    found = np.zeros(points.shape[1], bool)
    if node.is_Piecewise:
        for value, condition in reversed(node.args):
            chosen = to_numpy(condition, symbols)(*points) != 0
            found = np.where(chosen, _outside(value, symbols, points), found)
        return found
    for operand in node.args:
        found |= _outside(operand, symbols, points)
    if _is_partial(node):
        found |= _OUTSIDE[node.func](to_numpy(node.args[0], symbols)(*points))
    return found


def growth_rate(equation: FieldEquation, bounds: Floats, t_end: float) -> float:
    """A rate L such that an implicit step of size τ has exactly one root if τL < 1.

    This is L_b on the box `bounds`. It is infinite unless the equation has the form of the
    theorems.
    """
    if not (isinstance(equation, SPDE) and equation.is_semilinear) or equation.corrected:
        return math.inf
    return one_sided_lipschitz(equation.b, bounds, t_end).value
