"""The theorems' assumptions on b and σ, and the one warning for an equation that fails them."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy

from fespde.arrays import Floats
from fespde.equations.geometry import Geometry
from fespde.equations.sode import SODE
from fespde.equations.spde import SPDE
from fespde.errors import warn
from fespde.expressions.algebra import substitute
from fespde.expressions.symbols import u
from fespde.theory import bounds
from fespde.theory.bounds import Basis, Bound

type Formulas = tuple[sympy.Expr, ...]

UNKNOWN = Bound(math.inf, Basis.UNKNOWN)
MOST_DEGREE_IN_3D = 3


@dataclass(frozen=True)
class Constants:
    """L_b of (A1), the degree q of (A2) and L_σ of (B1)."""

    one_sided: Bound
    degree: Bound
    lipschitz: Bound

    @staticmethod
    def of(equation: SPDE | SODE, limits: Floats, t_end: float) -> "Constants":
        """In the box `limits` (d, 2). Those of a function that has no formulas stay unknown."""
        if isinstance(equation, SPDE):
            return Constants(
                bounds.one_sided_lipschitz(equation.b, limits, t_end),
                _degree(equation.b, (u,)),
                bounds.lipschitz(equation.sigma, limits, t_end),
            )
        sigma = equation.diffusion_map.expressions
        entries = None if sigma is None else tuple(sigma.flat)
        return _of_system(equation.b, entries, equation.symbols, t_end)

    def faults(self, dimension: int) -> dict[str, str]:
        """Each assumption that is known to fail, by its name. An SODE has dimension 0."""
        too_steep = dimension == 3 and MOST_DEGREE_IN_3D < self.degree.value < math.inf
        found = {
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
    lipschitz = UNKNOWN if sigma is None else bounds.lipschitz_system([sigma], symbols, t_end)
    if b is None:
        return Constants(UNKNOWN, UNKNOWN, lipschitz)
    state = set(symbols)
    # The rows of a lattice differ only in their variables' names, and are judged once.
    rows = {_anonymous(f, sorted(f.free_symbols & state, key=str)) for f in b}
    degree = bounds.largest(_degree(*row) for row in rows)
    return Constants(bounds.one_sided_lipschitz_system(b, symbols, t_end), degree, lipschitz)


def _anonymous(f: sympy.Expr, used: list[sympy.Symbol]) -> tuple[sympy.Expr, Formulas]:
    names = tuple(sympy.Symbol(f"#{place}", real=True) for place in range(len(used)))
    return substitute(f, dict(zip(used, names, strict=True))), names


def _infinite(bound: Bound) -> bool:
    return math.isinf(bound.value) and bound.basis is not Basis.UNKNOWN


def warn_outside_theory(equation: SPDE | SODE, geometry: Geometry, t_end: float) -> None:
    """One warning that names every assumption on b and σ that fails. Rank-local."""
    limits = np.stack([geometry.points.min(axis=0), geometry.points.max(axis=0)], axis=1)
    faults = Constants.of(equation, limits, t_end).faults(geometry.cells.shape[1] - 1)
    if faults:
        warn(
            f"the equation is outside the convergence theory: {', and '.join(faults.values())}. "
            "It runs, but no order is guaranteed. `fespde check` and fs.check give the details."
        )
