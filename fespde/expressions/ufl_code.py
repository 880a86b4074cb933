"""Integrands in UFL: writing a formula as one, transforming one, and reading one as a formula.

The integrands here are scalar, and are written in *placeholders*. Each placeholder stands for one
symbol of the formulas, and belongs to no real mesh. The finite elements put their own Functions in
its place when they compile a form.
"""

import hashlib
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import basix.ufl
import sympy
import ufl
from sympy import S
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from fespde.expressions import primitives
from fespde.expressions.algebra import Refusal, number
from fespde.expressions.coefficient import Coefficient
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.primitives import AT_MOST, EQUAL, LARGER, LESS, NEAREST, OTHER_SIDE, SELECT
from fespde.expressions.symbols import Increment, gradient_of
from fespde.runtime.foreign import SympyClass, UflExpression

_MESH = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
_SPACE = ufl.FunctionSpace(_MESH, basix.ufl.element("Lagrange", "tetrahedron", 1))


def _count(symbol: sympy.Symbol) -> int:
    """UFL tells its terminals apart by a number. With this one, equal symbols give equal ones."""
    return int.from_bytes(hashlib.sha256(symbol.name.encode()).digest()[:7])


class FunctionPlaceholder(ufl.Coefficient):
    """It stands for a P1 function that a term may be differentiated by, or for an increment."""

    def __init__(self, symbol: sympy.Symbol) -> None:
        super().__init__(_SPACE, _count(symbol))
        self.symbol = symbol

    def __new__(cls, symbol: sympy.Symbol) -> "FunctionPlaceholder":
        return object.__new__(cls)


class ValuePlaceholder(ufl.Constant):
    """It stands for any other symbol: a coordinate, the time or a coefficient."""

    def __init__(self, symbol: sympy.Symbol) -> None:
        super().__init__(_MESH, (), _count(symbol))
        self.symbol = symbol


class Placeholders:
    """The UFL expression for each symbol of an equation with these fields."""

    def __init__(self, fields: Sequence[sympy.Symbol]) -> None:
        self.fields = tuple(fields)
        self._gradients = {s: (u, k) for u in fields for k, s in enumerate(gradient_of(u))}

    def __getitem__(self, symbol: sympy.Symbol) -> UflExpression:
        if isinstance(symbol, Increment):
            function = FunctionPlaceholder(Increment(symbol.noise))
            return function if symbol.axis is None else function.dx(symbol.axis)
        if symbol in self._gradients:
            field, axis = self._gradients[symbol]
            return FunctionPlaceholder(field).dx(axis)
        return FunctionPlaceholder(symbol) if symbol in self.fields else ValuePlaceholder(symbol)


_FOLDED: dict[SympyClass, Callable[..., UflExpression]] = {
    sympy.Add: operator.add,
    sympy.Min: ufl.min_value,
    sympy.Max: ufl.max_value,
    sympy.And: ufl.And,
    sympy.Or: ufl.Or,
}
_RELATIONS = {"<": ufl.lt, "<=": ufl.le, ">": ufl.gt, ">=": ufl.ge, "==": ufl.eq, "!=": ufl.ne}


def to_ufl(node: sympy.Basic, placeholders: Placeholders) -> UflExpression:
    """A formula as a UFL expression."""
    if node.is_Symbol:
        return placeholders[node]
    if node in (sympy.true, sympy.false):
        return ufl.eq(0, int(node == sympy.false))
    if isinstance(node, sympy.Expr) and node.is_number:
        return ufl.as_ufl(float(node))
    if node.func in (sympy.ITE, sympy.Xor):
        return to_ufl(node.to_nnf(), placeholders)
    if node.is_Piecewise:
        pieces = [(to_ufl(value, placeholders), holds) for value, holds in node.args]
        result = pieces.pop()[0]
        for value, holds in reversed(pieces):
            result = ufl.conditional(to_ufl(holds, placeholders), value, result)
        return result
    parts = [to_ufl(argument, placeholders) for argument in node.args]
    if node.is_Pow:
        return ufl.sqrt(parts[0]) if node.exp is S.Half else parts[0] ** parts[1]
    if node.is_Relational:
        return _RELATIONS[node.rel_op](*parts)
    if node.func is sympy.Not:
        return ufl.Not(*parts)
    if node.is_Mul:
        return _product(node, parts, placeholders)
    if node.func in _FOLDED:
        return reduce(_FOLDED[node.func], parts)
    row = primitives.BY_HEAD[node.func]
    return row.in_ufl(ufl, *parts) if row.in_ufl else getattr(ufl, row.name)(*parts)


def _product(
    node: sympy.Mul, factors: Sequence[UflExpression], placeholders: Placeholders
) -> UflExpression:
    """A product that has a region's indicator is 0 outside, even where another factor is NaN."""
    product = reduce(operator.mul, factors)
    for base in (each.base if each.is_Pow else each for each in node.args):
        if isinstance(base, Coefficient) and base.is_indicator:
            product = ufl.conditional(ufl.gt(placeholders[base], 0), product, 0)
    return product


class Leaf(NamedTuple):
    """One component of a terminal in a UFL expression, with what is done to it there."""

    terminal: UflExpression
    component: tuple[int, ...] = ()
    derivatives: tuple[int, ...] = ()
    """The axes along which it is differentiated."""
    side: str | None = None
    """The side of an interior facet that it is restricted to, "+" or "-"."""


type Meaning = Callable[[Leaf], sympy.Expr]
"""What a leaf stands for: a number, a symbol, or the OTHER_SIDE of a symbol. Raises Refusal."""


def meaning_of_placeholder(leaf: Leaf) -> sympy.Expr:
    """The `Meaning` of the leaves of an integrand that is written in placeholders."""
    symbol = leaf.terminal.symbol
    symbol = gradient_of(symbol)[leaf.derivatives[0]] if leaf.derivatives else symbol
    return OTHER_SIDE.inert(symbol) if leaf.side == "-" else symbol


def from_ufl(integrand: UflExpression, meaning: Meaning = meaning_of_placeholder) -> sympy.Expr:
    """The formula that a scalar expression is at one point. Raises Refusal.

    The expression's derivatives must have been expanded, so that they act on terminals alone.
    """
    return _AsFormula(meaning).visit(Leaf(integrand), {})


def in_placeholders(
    integrand: UflExpression,
    placeholders: Placeholders,
    values: Mapping[sympy.Symbol, sympy.Expr],
    meaning: Meaning = meaning_of_placeholder,
) -> UflExpression:
    """The same operations on placeholders, with `values` for some symbols and with no indices."""

    def leaf(found: sympy.Expr) -> UflExpression:
        found = values.get(found, found)
        if found.func == OTHER_SIDE.inert:
            inner = leaf(found.args[0])
            return inner if isinstance(inner, classes.ConstantValue) else inner("-")
        return to_ufl(found, placeholders)

    return _AsUfl(meaning, leaf).visit(Leaf(integrand), {})


def directional_derivative(
    integrand: UflExpression, field: sympy.Symbol, direction: sympy.Symbol
) -> UflExpression:
    """UFL's derivative of an integrand by one of its fields, in the direction of another one."""

    def guarded(node: UflExpression, *operands: UflExpression) -> UflExpression:
        """A root's derivative is infinite at 0, which would make NaN of that of √max(u, 0)."""
        node = rebuilt(node, operands) if operands else node
        exponent = literal(operands[1]) if isinstance(node, classes.Power) else None
        is_root = isinstance(node, classes.Sqrt) or (exponent is not None and 0 < exponent < 1)
        if is_root and extract_coefficients(operands[0]):
            return ufl.conditional(ufl.eq(operands[0], 0), 0.0, node)
        return node

    by, along = FunctionPlaceholder(field), FunctionPlaceholder(direction)
    return expand_derivatives(ufl.derivative(map_expr_dag(guarded, integrand), by, along))


def literal(node: UflExpression) -> float | None:
    """The value of a UFL number, and None for any other expression."""
    return float(node) if isinstance(node, classes.ScalarValue | classes.Zero) else None


def has_singular_operation(integrand: UflExpression) -> bool:
    """Whether a `FunctionPlaceholder` stands in a divisor, a root or a function such as ln."""

    def operands_at_risk(node: UflExpression) -> Sequence[UflExpression]:
        if isinstance(node, classes.Power):
            exponent = literal(node.ufl_operands[1]) or 0.0
            return () if exponent > 0 and exponent.is_integer() else node.ufl_operands
        if isinstance(node, classes.Division | classes.MathFunction | classes.BesselFunction):
            return node.ufl_operands[-1:]
        return ()

    nodes = unique_pre_traversal(integrand)
    return any(extract_coefficients(each) for node in nodes for each in operands_at_risk(node))


def summands_of(integrand: UflExpression) -> list[UflExpression]:
    """The terms of a sum. A number that multiplies or divides a sum goes into each of its terms."""
    operands = integrand.ufl_operands
    if isinstance(integrand, classes.Sum) and rounded_in(integrand) is None:
        return [each for operand in operands for each in summands_of(operand)]
    if isinstance(integrand, classes.Product) and literal(operands[0]) is not None:
        return [operands[0] * each for each in summands_of(operands[1])]
    if isinstance(integrand, classes.Division) and literal(operands[1]) is not None:
        return [each / operands[1] for each in summands_of(operands[0])]
    return [integrand]


def rounded_in(node: UflExpression) -> UflExpression | None:
    """The a in (a + ROUNDING_SHIFT) − ROUNDING_SHIFT, which must never be simplified; or None."""
    for shift in (-primitives.ROUNDING_SHIFT, primitives.ROUNDING_SHIFT):
        if not isinstance(node, classes.Sum):
            return None
        constant, node = node.ufl_operands  # UFL puts a number first.
        if literal(constant) != shift:
            return None
    return node


def rebuilt(node: UflExpression, operands: Sequence[UflExpression]) -> UflExpression:
    """The same operation on other operands."""
    # UFL would make abs(abs(a)) its own operand.
    if isinstance(node, classes.Abs) and isinstance(operands[0], classes.Abs):
        return operands[0]
    if isinstance(node, classes.Conditional) and operands[1] == operands[2]:
        return operands[1]
    return node._ufl_expr_reconstruct_(*operands)


class _Walk[Result](ABC):
    """Goes through one component of an expression, and writes out its sums over indices."""

    def __init__(self, meaning: Meaning) -> None:
        self._meaning = meaning
        self._done: dict[tuple[object, ...], Result] = {}

    def visit(self, place: Leaf, indices: Mapping[int, int]) -> Result:
        """`place` may hold any node. `indices` has the values of that node's free indices."""
        node = place.terminal
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = (id(node), *place[1:], tuple(indices[count] for count in free))
        if key not in self._done:
            self._done[key] = self._visited(place, indices)
        return self._done[key]

    def _visited(self, place: Leaf, indices: Mapping[int, int]) -> Result:
        node, component = place.terminal, place.component
        if node._ufl_is_terminal_:
            return self._leaf(self._meaning_of(place))
        first, *others = operands = node.ufl_operands
        inner = place._replace(terminal=first)
        match node:
            case classes.Indexed():
                fixed = classes.FixedIndex
                chosen = (int(i) if isinstance(i, fixed) else indices[i.count()] for i in others[0])
                return self.visit(inner._replace(component=tuple(chosen)), indices)
            case classes.ComponentTensor():
                bound = {i.count(): k for i, k in zip(others[0], component, strict=True)}
                return self.visit(inner._replace(component=()), {**indices, **bound})
            case classes.IndexSum():
                values = ({**indices, node.index().count(): k} for k in range(node.dimension()))
                return self._sum([self.visit(inner, each) for each in values])
            case classes.ListTensor():
                entry = place._replace(terminal=operands[component[0]], component=component[1:])
                return self.visit(entry, indices)
            case classes.Variable() | classes.Conj() | classes.Real():
                return self.visit(inner, indices)
            case classes.Restricted():
                return self.visit(inner._replace(side=node.side()), indices)
            case classes.Grad():
                axes = (component[-1], *place.derivatives)
                return self.visit(Leaf(first, component[:-1], axes, place.side), indices)
        shaped = (not isinstance(each, classes.Condition) and each.ufl_shape for each in operands)
        places = [
            place._replace(terminal=each, component=component if has_shape else ())
            for each, has_shape in zip(operands, shaped, strict=True)
        ]
        return self._operation(node, places, indices)

    def _meaning_of(self, leaf: Leaf) -> sympy.Expr:
        if isinstance(leaf.terminal, classes.Zero):
            return S.Zero
        if isinstance(leaf.terminal, classes.ScalarValue):
            return number(leaf.terminal.value())
        if isinstance(leaf.terminal, classes.Identity):
            return S(int(leaf.component[0] == leaf.component[1]))
        return self._meaning(leaf)

    @abstractmethod
    def _leaf(self, meaning: sympy.Expr) -> Result: ...

    @abstractmethod
    def _sum(self, terms: Sequence[Result]) -> Result: ...

    @abstractmethod
    def _operation(
        self, node: UflExpression, operands: Sequence[Leaf], indices: Mapping[int, int]
    ) -> Result: ...


class _AsUfl(_Walk[UflExpression]):
    def __init__(self, meaning: Meaning, leaf: Callable[[sympy.Expr], UflExpression]) -> None:
        super().__init__(meaning)
        self._to_leaf, self._formulas = leaf, _AsFormula(meaning)

    def _leaf(self, meaning: sympy.Expr) -> UflExpression:
        return self._to_leaf(meaning)

    def _sum(self, terms: Sequence[UflExpression]) -> UflExpression:
        return reduce(operator.add, terms)

    def _operation(
        self, node: UflExpression, operands: Sequence[Leaf], indices: Mapping[int, int]
    ) -> UflExpression:
        # UFL works out operations on numbers at once, and could fail in the branch not taken.
        if isinstance(node, classes.Conditional) and (
            branch := _branch_taken(self._formulas.visit(operands[0], indices))
        ):
            return self.visit(operands[branch], indices)
        return rebuilt(node, [self.visit(each, indices) for each in operands])


def _branch_taken(holds: sympy.Expr) -> int | None:
    """Which operand a conditional chooses, if its condition has numbers alone."""
    return None if holds.free_symbols else 1 if to_numpy(holds, [])() else 2


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    return sympy.Pow(base, exponent, evaluate=bool(exponent.is_Integer))


def _select(holds: sympy.Expr, chosen: sympy.Expr, other: sympy.Expr) -> sympy.Expr:
    operands = holds, chosen, other
    # A condition on a Constant may guard a division by it.
    if (branch := _branch_taken(holds)) and sympy.Tuple(*operands).has(S.ComplexInfinity, S.NaN):
        return operands[branch]
    return chosen if chosen == other else SELECT.inert(*operands)


_BY_NAME = {each.name: each.inert for each in primitives.PRIMITIVES}
_OPERATORS: dict[type, Callable[..., sympy.Expr]] = {
    classes.Sum: sympy.Add,
    classes.Product: sympy.Mul,
    classes.Division: lambda a, b: a / b,
    classes.Power: _power,
    classes.Sqrt: lambda a: _power(a, S.Half),
    classes.Abs: _BY_NAME["abs"],
    classes.Ln: _BY_NAME["log"],
    classes.BesselJ: primitives.BESSEL_J.inert,
    classes.BesselY: primitives.BESSEL_Y.inert,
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


class _AsFormula(_Walk[sympy.Expr]):
    """A condition is read as a number that is 1 where it holds, and 0 elsewhere."""

    def _leaf(self, meaning: sympy.Expr) -> sympy.Expr:
        return meaning

    def _sum(self, terms: Sequence[sympy.Expr]) -> sympy.Expr:
        return sympy.Add(*terms)

    def _operation(
        self, node: UflExpression, operands: Sequence[Leaf], indices: Mapping[int, int]
    ) -> sympy.Expr:
        if (rounded := rounded_in(node)) is not None:
            return NEAREST.inert(self.visit(operands[0]._replace(terminal=rounded), indices))
        name = type(node).__name__
        if (operation := _OPERATORS.get(type(node)) or _BY_NAME.get(name.lower())) is None:
            raise Refusal(f"uses UFL's {name}, which is not available. Rewrite it.")
        parts = [self.visit(each, indices) for each in operands]
        if isinstance(node, classes.BesselFunction) and not parts[0].is_Integer:
            raise Refusal(f"has a Bessel function of order {parts[0]}. Give a whole number.")
        return operation(*parts)
