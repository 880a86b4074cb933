"""Compiling the batched engine's C for one equation."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from fespde.expressions.calculus import polynomial_degree, rounding_scale
from fespde.expressions.symbols import u
from fespde.methods.fem.cell_code import cell_header, function_code, rule_code
from fespde.methods.fem.step_equation import StepEquation
from fespde.native.library import Library, compile_library
from fespde.solvers.newton_rule import NEGLIGIBLE, ROUND_OFF

_HERE = Path(__file__).parent
_HIGHEST_DEGREE = 9
# How much multiplying out may magnify rounding errors, relative to the state.
_MAGNIFICATION = 1e3


@dataclass(frozen=True)
class Kernels:
    """The algebra, which all equations share, and one equation's cell integrals."""

    algebra: Library
    integrals: Library
    real: type[np.floating]
    """Of Jacobians and linear solves."""

    @staticmethod
    def of(step: StepEquation, lanes: int | None, real: type[np.floating]) -> "Kernels":
        header = (f"#define REAL {'float' if real is np.float32 else 'double'}", _HERE / "system.h")
        floors = f"#define ROUND_OFF {float(ROUND_OFF)!r}\n#define NEGLIGIBLE {NEGLIGIBLE!r}"
        return Kernels(
            compile_library(*header, floors, _HERE / "linear.c", _HERE / "newton.c", lanes=lanes),
            compile_library(*header, *_generated(step), _HERE / "integrate.c", lanes=lanes),
            real,
        )


def _generated(step: StepEquation) -> list[str]:
    at_points = step.noise is not None and step.noise.rule is not None
    drift = _coefficients(step.implicit, step.stepping.step_size)
    sigma = [] if at_points else _coefficients(step.sigma, 1.0)
    monomials = sum((sympy.Float(c) * u**n for n, c in enumerate(drift)), sympy.S.Zero)
    switches = {
        "HAS_IMPLICIT": step.implicit != 0,
        "HAS_EXPLICIT": step.explicit != 0,
        "HAS_NOISE": step.noise is not None,
        "NOISE_AT_POINTS": at_points,
        "MOST_MOMENTS": _HIGHEST_DEGREE + 1,
    }
    return [
        "INTERLEAVE",
        *(f"#define {name} {int(value)}" for name, value in switches.items()),
        cell_header(step.mesh),
        rule_code("DRIFT", step.drift_rule),
        rule_code("NOISE", step.noise_rule),
        _moments_code("IMPLICIT", drift, step.mesh.dimension, 1),
        _moments_code("SIGMA", sigma, step.mesh.dimension, 2),
        function_code("implicit", step.implicit),
        function_code("slope", step.slope),
        function_code("rounding", rounding_scale(monomials if drift else step.implicit)),
        function_code("explicit_drift", step.explicit),
        function_code("sigma", step.sigma),
    ]


def _coefficients(expression: sympy.Expr, weight: float) -> list[float]:
    """Those of 1, u, u², …, if `expression` is a polynomial in u that is safe to multiply out."""
    degree = polynomial_degree(expression, (u,))
    if degree is None or degree > _HIGHEST_DEGREE or expression.free_symbols - {u}:
        return []
    variable = np.polynomial.Polynomial([0, 1])
    with np.errstate(all="ignore"):
        found = (0 * variable + _multiplied_out(expression, variable)).trim().coef
        powers = np.arange(len(found))
        roots = np.abs(found[:-1] / found[-1]) ** (1 / powers[:0:-1])  # their size, within 2
        spread = weight * np.abs(found[2:]) @ roots.max(initial=0) ** powers[1:-1]
    safe = np.isfinite(found).all() and spread < _MAGNIFICATION
    return [*found.tolist(), 0.0][: max(len(found), 2)] if safe else []


def _multiplied_out(node: sympy.Expr, variable: np.polynomial.Polynomial) -> Any:
    if not node.free_symbols:
        return float(node)
    if node.is_Symbol:
        return variable
    if node.is_Pow:
        return _multiplied_out(node.base, variable) ** int(node.exp)
    parts = [_multiplied_out(argument, variable) for argument in node.args]
    return sum(parts) if node.is_Add else math.prod(parts)


def _moments_code(name: str, coefficients: list[float], dimension: int, factors: int) -> str:
    """The constants of integrate.c's moments, for a product with so many basis functions."""
    constants = [
        c * math.factorial(dimension) * math.factorial(n) / math.factorial(n + dimension + factors)
        for n, c in enumerate(coefficients)
    ]
    table = f"static const double {name}[] = {{{repr(constants or [0])[1:-1]}}};"
    return f"#define {name}_DEGREE {len(constants) - 1}\n{table}\n"
