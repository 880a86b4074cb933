"""The rate below which every implicit step of an equation for fields has one root."""

import math

from fespde.diagnostics.theory.bounds import one_sided_lipschitz
from fespde.equations.fields import FieldEquation
from fespde.runtime.arrays import Floats


def growth_rate(equation: FieldEquation, bounds: Floats, t_end: float) -> float:
    """L_b in the box `bounds`; infinite unless the equation has the form of the theorems."""
    if (semilinear := equation.semilinear) is None or semilinear.corrected:
        return math.inf
    return one_sided_lipschitz(semilinear.b, bounds, t_end).value
