"""Whether a backward Euler step of an SPDE has exactly one solution."""

import math
from collections.abc import Callable

from fespde.arrays import Floats
from fespde.equations.spde import SPDE
from fespde.solvers.stepping import SPDE_SCHEMES, Stepping
from fespde.theory.bounds import one_sided_lipschitz


def require_solvable(
    equation: SPDE, stepping: Stepping, bounds: Floats, lowest_eigenvalue: Callable[[], float]
) -> None:
    """Refuse a scheme that is not for SPDEs, and a step with τ(L_b − νμ₁) ≥ 1.

    `lowest_eigenvalue` gives νμ₁ in the discrete space, and is called only if τL_b ≥ 1.
    """
    stepping.require_scheme(SPDE_SCHEMES)
    if stepping.scheme.implicit:
        rate = one_sided_lipschitz(equation.b, bounds, stepping.t_end).value
        if math.isfinite(rate) and stepping.step_size * rate > 1 - 1e-9:
            stepping.require_unique_solution(rate - lowest_eigenvalue(), "(L_b − νμ₁)")
