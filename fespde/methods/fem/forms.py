"""Expressions in UFL."""

import math
import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import dolfinx
import numpy as np
import sympy
import ufl

from fespde.expressions.symbols import COORDINATES


def _floor(a: Any) -> Any:
    # UFL has no floor. This is the sawtooth's closed form, nudged so that integers round down.
    return a - 0.5 - ufl.atan(ufl.tan(math.pi * (a - 0.5 + 1e-14))) / math.pi


_FOLDED: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Mul": operator.mul,
    "Min": ufl.min_value,
    "Max": ufl.max_value,
    "And": ufl.And,
    "Or": ufl.Or,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "Abs": abs,
    "log": ufl.ln,
    "finite_or_zero": lambda a: ufl.conditional(ufl.lt(abs(a), 1e300), a, 0),
    "floor": _floor,
    "ceiling": lambda a: -_floor(-a),
    "asinh": lambda a: ufl.sign(a) * ufl.ln(abs(a) + ufl.sqrt(a * a + 1)),
    "acosh": lambda a: ufl.ln(a + ufl.sqrt(a * a - 1)),
    "atanh": lambda a: ufl.ln((1 + a) / (1 - a)) / 2,
}
_RELATIONS = {"<": ufl.lt, "<=": ufl.le, ">": ufl.gt, ">=": ufl.ge, "==": ufl.eq, "!=": ufl.ne}


def to_ufl(node: sympy.Basic, values: Mapping[sympy.Symbol, Any]) -> Any:
    """An expression with the given UFL objects for its symbols."""
    name = type(node).__name__
    if node.is_Symbol:
        return values[node]
    if node in (sympy.true, sympy.false):
        return ufl.eq(0, int(node == sympy.false))
    if getattr(node, "is_number", False):
        return ufl.as_ufl(float(node))
    if name in ("ITE", "Xor"):
        return to_ufl(node.to_nnf(), values)
    if name == "Piecewise":
        pieces = [(to_ufl(value, values), holds) for value, holds in node.args]
        result = pieces.pop()[0]
        for value, holds in reversed(pieces):
            result = ufl.conditional(to_ufl(holds, values), value, result)
        return result
    parts = [to_ufl(argument, values) for argument in node.args]
    if node.is_Pow:
        if node.exp.is_Integer and abs(node.exp) <= 16:  # products, since FFCx would call pow()
            product = reduce(operator.mul, [parts[0]] * abs(int(node.exp)), 1)
            return product if node.exp > 0 else 1 / product
        return parts[0] ** parts[1]
    if node.is_Relational:
        return _RELATIONS[node.rel_op](*parts)
    if name in _FOLDED:
        return reduce(_FOLDED[name], parts)
    return (_FUNCTIONS.get(name) or getattr(ufl, name))(*parts)


def coordinates(domain: Any) -> dict[sympy.Symbol, Any]:
    position = ufl.SpatialCoordinate(domain)
    return {COORDINATES[axis]: position[axis] for axis in range(domain.geometry.dim)}


def mass_form(space: Any) -> Any:
    """(u, v)."""
    return ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx


def stiffness_form(space: Any, diffusivity: Any) -> Any:
    """(ν∇u, ∇v), for a scalar or a matrix ν."""
    domain, where = space.mesh, coordinates(space.mesh)
    if diffusivity.is_Matrix:
        rows = [[to_ufl(entry, where) for entry in row] for row in diffusivity.tolist()]
        nu = ufl.as_matrix(rows)
    else:
        nu = to_ufl(diffusivity, where)
    if not diffusivity.free_symbols:  # a Constant, so that one compiled form serves every value
        values = diffusivity.tolist() if diffusivity.is_Matrix else diffusivity
        nu = dolfinx.fem.Constant(domain, np.array(values, float))
    flux = nu * ufl.grad(ufl.TrialFunction(space))
    measure = ufl.dx(degree=6 if diffusivity.free_symbols else 0)
    return ufl.inner(flux, ufl.grad(ufl.TestFunction(space))) * measure
