"""From the integrand of a UFL form on P1 functions back to an expression at one point.

That is how a user's own form is understood, and how the batched kernels are made from a form and
from its `ufl.derivative`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import sympy
from sympy import S
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from fespde.expressions import primitives
from fespde.expressions.algebra import Refusal, number
from fespde.expressions.primitives import AT_MOST, EQUAL, LARGER, LESS, NEAREST, SELECT
from fespde.expressions.symbols import CELL_DIAMETER, CELL_VOLUME, COORDINATES, NORMAL, gradient_of

_BY_NAME = {each.name: each.inert for each in primitives.PRIMITIVES}
_GEOMETRY = {
    classes.SpatialCoordinate: COORDINATES,
    classes.FacetNormal: NORMAL,
    classes.CellDiameter: (CELL_DIAMETER,),
    classes.MaxCellEdgeLength: (CELL_DIAMETER,),
    classes.CellVolume: (CELL_VOLUME,),
}


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    return sympy.Pow(base, exponent, evaluate=bool(exponent.is_Integer))


def _select(holds: sympy.Expr, chosen: sympy.Expr, other: sympy.Expr) -> sympy.Expr:
    return chosen if chosen == other else SELECT.inert(holds, chosen, other)


_OPERATORS: dict[type, Callable[..., sympy.Expr]] = {
    classes.Sum: sympy.Add,
    classes.Product: sympy.Mul,
    classes.Division: lambda a, b: a / b,
    classes.Power: _power,
    classes.Sqrt: lambda a: _power(a, S.Half),
    classes.Abs: _BY_NAME["abs"],
    classes.Ln: _BY_NAME["log"],
    classes.Atan2: _BY_NAME["atan2"],
    classes.MaxValue: LARGER.inert,
    classes.MinValue: lambda a, b: -LARGER.inert(-a, -b),
    classes.Conditional: _select,
    classes.LT: LESS.inert,
    classes.LE: AT_MOST.inert,
    classes.GT: lambda a, b: LESS.inert(b, a),
    classes.GE: lambda a, b: AT_MOST.inert(b, a),
    classes.EQ: EQUAL.inert,
    classes.NE: lambda a, b: 1 - EQUAL.inert(a, b),
    classes.AndCondition: sympy.Mul,
    classes.OrCondition: LARGER.inert,
    classes.NotCondition: lambda a: 1 - a,
}


def from_ufl(integrand: Any, symbols: Mapping[Any, sympy.Expr]) -> sympy.Expr:
    """`symbols` stand for the scalar coefficients, arguments and constants. Raises Refusal."""
    expanded = apply_derivatives(apply_algebra_lowering(integrand))
    return _Reader(symbols).read(expanded, (), {})


class _Reader:
    def __init__(self, symbols: Mapping[Any, sympy.Expr]) -> None:
        self._symbols = symbols
        self._done: dict[tuple[Any, ...], sympy.Expr] = {}

    def read(self, node: Any, component: Sequence[int], indices: Mapping[int, int]) -> sympy.Expr:
        """One component of a node, given the values of its free indices."""
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = (id(node), tuple(component), tuple(indices[count] for count in free))
        if key not in self._done:
            self._done[key] = self._node(node, component, indices)
        return self._done[key]

    def _node(self, node: Any, component: Sequence[int], indices: Mapping[int, int]) -> sympy.Expr:
        if node._ufl_is_terminal_:
            return self._terminal(node, component)
        first, *others = operands = node.ufl_operands
        match node:
            case classes.Indexed():
                fixed = classes.FixedIndex
                chosen = [int(i) if isinstance(i, fixed) else indices[i.count()] for i in others[0]]
                return self.read(first, chosen, indices)
            case classes.ComponentTensor():
                bound = {i.count(): k for i, k in zip(others[0], component, strict=True)}
                return self.read(first, (), {**indices, **bound})
            case classes.IndexSum():
                values = ({**indices, node.index().count(): k} for k in range(node.dimension()))
                return sympy.Add(*(self.read(first, component, each) for each in values))
            case classes.ListTensor():
                return self.read(operands[component[0]], component[1:], indices)
            case classes.Variable() | classes.Conj() | classes.Real():
                return self.read(first, component, indices)
            case classes.Grad() if first._ufl_is_terminal_:
                return gradient_of(self._terminal(first, component[:-1]))[component[-1]]
            case classes.Grad():
                raise Refusal(
                    "has a second derivative, which P1 elements cannot hold. Integrate it by "
                    "parts, or add an auxiliary field for it."
                )
        if (rounded := _rounded(node)) is not None:
            return NEAREST.inert(self.read(rounded, (), indices))
        operation = _OPERATORS.get(type(node)) or _BY_NAME.get(type(node).__name__.lower())
        if operation is None:
            raise Refusal(f"uses UFL's {type(node).__name__}, which is not available. Rewrite it.")
        shaped = (not isinstance(each, classes.Condition) and each.ufl_shape for each in operands)
        parts = zip(operands, shaped, strict=True)
        return operation(*(self.read(each, component if s else (), indices) for each, s in parts))

    def _terminal(self, node: Any, component: Sequence[int]) -> sympy.Expr:
        if isinstance(node, classes.Zero):
            return S.Zero
        if isinstance(node, classes.ScalarValue):
            return number(node.value())
        if isinstance(node, classes.Identity):
            return S(int(component[0] == component[1]))
        if type(node) in _GEOMETRY:
            return _GEOMETRY[type(node)][component[0] if component else 0]
        if node in self._symbols:
            return self._symbols[node]
        if isinstance(node, classes.Constant) and hasattr(node, "value"):
            return number(node.value[tuple(component)].item())
        if isinstance(node, classes.Argument):
            raise Refusal(
                "has a trial or test function of its own, so it is not a form of rank 1 in v. "
                "Write it with the arguments u and v: its Jacobian is derived for you."
            )
        raise Refusal(
            f"uses a {type(node).__name__} of its own, which is not available. Write it with the "
            "function's arguments, numbers, CellDiameter and CellVolume."
        )


def _rounded(node: Any) -> Any:
    """The a in (a + ROUNDING_SHIFT) − ROUNDING_SHIFT, which SymPy would cancel; or None."""
    for shift in (-primitives.ROUNDING_SHIFT, primitives.ROUNDING_SHIFT):
        if not isinstance(node, classes.Sum):
            return None
        constant, node = node.ufl_operands  # UFL puts a number first
        if not isinstance(constant, classes.ScalarValue) or constant.value() != shift:
            return None
    return node
