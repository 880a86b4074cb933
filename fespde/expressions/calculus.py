"""Derivatives, degrees and rounding errors of expressions, and vector calculus on them.

Each is found by one walk of the tree. SymPy's own calculus is not used, since it rewrites and
evaluates what it is given. The operators grad, dot, div and laplace are written out for a number of
dimensions, and a divergence is kept apart so that it can be integrated by parts.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import sympy
from sympy import S

from fespde.expressions import algebra
from fespde.expressions.algebra import Refusal, call, compare, constant_value, value_of
from fespde.expressions.coefficient import Support, coefficients_in
from fespde.expressions.description import formula
from fespde.expressions.primitives import BY_HEAD, OTHER_SIDE, SELECT
from fespde.expressions.symbols import (
    COORDINATES,
    OPERATORS,
    div,
    dot,
    grad,
    gradient_of,
    integral,
    laplace,
    vector,
)


def _branches(*branches: tuple[sympy.Expr, sympy.Basic]) -> sympy.Expr:
    """A Piecewise of pairs (value, condition), without the branches that cannot be taken."""
    possible = [branch for branch in branches if branch[1] is not sympy.false]
    if possible[0][1] is sympy.true or len({value for value, _ in possible}) == 1:
        return possible[0][0]
    return sympy.Piecewise(*possible, evaluate=False)


def _selected(expr: sympy.Expr, walk: Callable[[sympy.Expr], sympy.Expr]) -> sympy.Expr:
    """Apply `walk` to both branches of a `select`, and choose between the results as it does."""
    chosen, other = map(walk, expr.args[1:])
    return chosen if chosen == other else expr.func(expr.args[0], chosen, other)


def _partial(expr: sympy.Expr, position: int) -> sympy.Expr:
    """The derivative of a product, a power or a function in one of its operands."""
    if expr.is_Mul:
        return sympy.Mul(*expr.args[:position], *expr.args[position + 1 :])
    if expr.is_Pow:
        partial = _of_power(expr, position)
    else:
        partials = BY_HEAD[expr.func].derivatives(*expr.args)
        partial = partials[position] if isinstance(partials, tuple) else partials
    # SymPy takes 1/where(u > 0, u, 0) branch by branch. The function has no value on such a branch.
    return partial.xreplace(dict.fromkeys((sympy.zoo, sympy.nan, sympy.I), S.Zero))


def _of_power(expr: sympy.Pow, position: int) -> sympy.Expr:
    """The derivative of a power in its base (position 0) or in its exponent (position 1)."""
    base, exponent = expr.args
    if base.is_number:
        return expr * call(sympy.log, base) if base != 0 else S.Zero
    if position == 0:
        partial = exponent * base ** (exponent - 1)
    else:
        partial = expr * sympy.log(sympy.Abs(base, evaluate=False), evaluate=False)
    if (exponent.is_number and not 0 < constant_value(exponent) < 1) or base.is_positive:
        return partial
    # The derivative is infinite where the base is 0, and is replaced there. Otherwise the chain
    # rule would give NaN for u*sqrt(abs(u)) at 0, and for sqrt(max(u, 0)) on a whole half-line.
    at_zero = S.Zero
    try:
        if position == 0 and not exponent.is_number:
            at_zero = value_of(compare(sympy.Eq, exponent, S.One))
        return _branches((at_zero, compare(sympy.Eq, base, S.Zero)), (partial, sympy.true))
    except Refusal:
        return partial


def _of_extremum(expr: sympy.Expr, walk: Callable[[sympy.Expr], sympy.Expr]) -> sympy.Expr:
    """Apply `walk` to the operands of a Min or a Max, and choose between the results as it does."""
    half = len(expr.args) // 2
    left, right = (
        expr.func(*part, evaluate=False) for part in (expr.args[:half], expr.args[half:])
    )
    lead = left - right if expr.func is sympy.Max else right - left
    if lead.has(sympy.Piecewise):  # SymPy allows no Piecewise inside a condition.
        side = sympy.sign(lead, evaluate=False)
        return (1 + side) * walk(left) / 2 + (1 - side) * walk(right) / 2
    ahead = sympy.Ge(lead, 0, evaluate=bool(lead.is_Number))
    return _branches((walk(left), ahead), (walk(right), sympy.true))


@lru_cache(maxsize=4096)
def derivative(expr: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """The derivative almost everywhere, to which a jump contributes nothing."""
    if expr.is_Atom or symbol not in expr.free_symbols:
        return S.One if expr == symbol else S.Zero
    if expr.is_Piecewise:
        return _branches(*((derivative(value, symbol), test) for value, test in expr.args))
    if expr.func == SELECT.inert:
        return _selected(expr, lambda branch: derivative(branch, symbol))
    if expr.func in (sympy.Min, sympy.Max):
        return _of_extremum(expr, lambda operand: derivative(operand, symbol))
    inner = [derivative(operand, symbol) for operand in expr.args]
    if expr.is_Add:
        return sympy.Add(*inner)
    return sympy.Add(*(_partial(expr, k) * d for k, d in enumerate(inner) if d is not S.Zero))


def replaced(expr: sympy.Basic, values: Mapping[sympy.Basic, sympy.Expr]) -> sympy.Basic:
    """The expression with some nodes replaced, as by `xreplace`.

    SymPy evaluates only the sums, products and whole powers among the nodes that are rebuilt.
    """
    if expr.is_Atom or expr in values or not expr.has_xfree(set(values)):
        return values.get(expr, expr)
    operands = [replaced(operand, values) for operand in expr.args]
    arithmetic = expr.is_Add or expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer)
    if (arithmetic and not (expr.is_Pow and expr.exp < 0)) or isinstance(expr, sympy.Tuple):
        return expr.func(*operands)
    if expr.func == OTHER_SIDE.inert and operands[0].is_number:
        return operands[0]
    if expr.func == SELECT.inert and operands[1] == operands[2]:
        return operands[1]
    return _branches(*operands) if expr.is_Piecewise else expr.func(*operands, evaluate=False)


def polynomial_degree(expr: sympy.Expr, symbols: Iterable[sympy.Symbol]) -> int | None:
    """The total degree in `symbols` as written, or None if it is not a polynomial in them.

    Nothing is expanded, so terms that would cancel still count.
    """
    variables = frozenset(symbols)

    def degree(node: sympy.Basic) -> int | None:
        if node.is_Atom:
            return int(node in variables)
        parts = [part for part in map(degree, node.args) if part is not None]
        if len(parts) < len(node.args):
            return None
        if node.is_Add or node.func == OTHER_SIDE.inert or not any(parts):
            return max(parts)
        if node.is_Mul:
            return sum(parts)
        if node.is_Pow and node.exp.is_Integer and node.exp > 0:
            return parts[0] * int(node.exp)
        # A choice is a polynomial if its condition is free of the symbols: where(x < 1, u, u**3).
        if node.is_Piecewise or (isinstance(node, sympy.Tuple) and parts[1] == 0):
            return max(parts)
        return max(parts) if node.func == SELECT.inert and parts[0] == 0 else None

    return degree(expr)


def _magnitude(expr: sympy.Expr) -> sympy.Expr:
    """The absolute value, without an `abs` around what cannot be negative."""
    if expr.is_Number:
        return abs(expr)
    if expr.is_Mul:
        return sympy.Mul(*map(_magnitude, expr.args))
    if expr.is_Pow and expr.exp.is_Integer and expr.exp.p % 2:
        return _magnitude(expr.base) ** expr.exp
    if expr.is_Pow and expr.exp.is_Number:
        return expr
    if expr.is_NumberSymbol or expr.func in (sympy.exp, sympy.cosh, sympy.Abs):
        return expr
    return sympy.Abs(expr, evaluate=False)


def _is_monomial(expr: sympy.Expr) -> bool:
    """Whether the relative error of evaluating it is a few roundings, whatever the values."""
    if expr.is_Mul or expr.func is sympy.Abs or (expr.is_Pow and expr.exp.is_Number):
        return all(map(_is_monomial, expr.args))
    return bool(expr.is_Atom)


@lru_cache(maxsize=4096)
def rounding_scale(expr: sympy.Expr) -> sympy.Expr:
    """A magnitude such that evaluating `expr` in doubles errs by a few eps times it."""
    if _is_monomial(expr):
        return _magnitude(expr)
    if expr.is_Add:
        return sympy.Add(*map(rounding_scale, expr.args))
    if expr.is_Piecewise:
        return _branches(*((rounding_scale(value), test) for value, test in expr.args))
    if expr.func == SELECT.inert:
        return _selected(expr, rounding_scale)
    if expr.func in (sympy.Min, sympy.Max):
        return _of_extremum(expr, rounding_scale)
    inherited = [
        _magnitude(_partial(expr, position)) * rounding_scale(operand)
        for position, operand in enumerate(expr.args)
        if not (operand.is_number or (expr.is_Mul and _is_monomial(operand)))
    ]
    return sympy.Add(*inherited, S.Zero if expr.is_Mul else _magnitude(expr))


type Vector = tuple[sympy.Expr, ...]

_AUXILIARY = "Name it as an auxiliary field of an fs.System, and use that field in its place."
_JUMPS = (sympy.Piecewise, sympy.sign, sympy.floor, sympy.ceiling, sympy.atan2)


def written_dimension(*expressions: sympy.Basic) -> int:
    """The number of components of the vectors in the expressions, or 1 if they have none."""
    vectors = (each for expression in expressions for each in expression.atoms(vector))
    return max((len(each.args) for each in vectors), default=1)


def source_and_flux(
    expression: sympy.Expr, fields: Sequence[sympy.Symbol], dimension: int
) -> tuple[sympy.Expr, Vector]:
    """The source s and the flux F for which `expression` = s + div F.

    Both are written in the fields and their first derivatives.
    """
    expansion = _Expansion(fields, dimension)
    whole = expansion.scalar(expression)
    source, flux = whole, [S.Zero] * dimension
    if not expansion.fluxes:
        return source, tuple(flux)
    if polynomial_degree(whole, expansion.fluxes) not in (0, 1):
        raise Refusal(
            "has div or laplace inside a function, a power or a product with another, where P1 "
            f"elements cannot hold it. {_AUXILIARY}"
        )
    source = algebra.substitute(whole, dict.fromkeys(expansion.fluxes, S.Zero))
    for divergence, inner in expansion.fluxes.items():
        factor = derivative(whole, divergence)  # c div F = div(cF) − ∇c · F
        gradient = expansion.gradient(factor, f"the factor {formula(factor)} of div or laplace")
        source -= sum(component * each for component, each in zip(gradient, inner, strict=True))
        flux = [total + factor * each for total, each in zip(flux, inner, strict=True)]
    return source, tuple(flux)


def pointwise(expression: sympy.Expr, fields: Sequence[sympy.Symbol], dimension: int) -> sympy.Expr:
    """An expression without a divergence, written in the fields and their first derivatives."""
    if expression.has(div, laplace):
        raise Refusal(
            f"has div or laplace, which only a drift or an auxiliary field may have. {_AUXILIARY}"
        )
    return _Expansion(fields, dimension).scalar(expression)


@dataclass(frozen=True)
class _Expansion:
    """Writes out the operators of vector calculus in one expression."""

    fields: Sequence[sympy.Symbol]
    dimension: int
    fluxes: dict[sympy.Symbol, Vector] = field(default_factory=dict)
    """Each flux F that has been met, by the symbol that stands for div F."""

    def scalar(self, node: sympy.Basic) -> sympy.Expr:
        """The expansion of a node that must be a number."""
        if isinstance(value := self._value(node), tuple):
            raise Refusal(
                f"has the vector {formula(node)} where a number belongs. Use dot(a, b), div(...) "
                f"or one derivative, such as {self.fields[0]}_x."
            )
        return value

    def gradient(self, function: sympy.Expr, what: str) -> Vector:
        """The gradient by the chain rule. `what` names the function in a refusal."""
        derivatives = {component for each in self.fields for component in gradient_of(each)}
        if function.free_symbols & {*derivatives, *self.fluxes}:
            raise Refusal(
                f"needs the gradient of {what}: a derivative that P1 elements cannot hold. "
                f"{_AUXILIARY}"
            )
        jumps = (each.has(*self.fields, *COORDINATES) for each in function.atoms(*_JUMPS))
        coefficients = coefficients_in(function)
        if any(jumps) or any(each.support is Support.CELLS for each in coefficients):
            raise Refusal(
                f"needs the gradient of {what}, which may jump. Put a coefficient that jumps "
                "inside, as in div(k*grad(u)), and write a kink with min, max or abs."
            )
        return tuple(
            derivative(function, COORDINATES[axis])
            + sum(
                derivative(function, each) * gradient_of(each)[axis]
                for each in (*self.fields, *coefficients)
            )
            for axis in range(self.dimension)
        )

    def _vector(self, node: sympy.Basic) -> Vector:
        """The expansion of a node that must be a vector. In one dimension a number will do."""
        value = self._value(node)
        if isinstance(value, tuple):
            return value
        if self.dimension > 1:
            raise Refusal(
                f"has the number {formula(node)} where a vector belongs. Write grad(...), or its "
                f"components in brackets: ({', '.join([formula(node), *'00'][: self.dimension])})."
            )
        return (value,)

    def _value(self, node: sympy.Basic) -> sympy.Expr | Vector:
        """The expansion of a node, which is a number or a vector."""
        if not node.has(*OPERATORS):
            return node
        if node.func is integral:
            raise Refusal(
                f"has {formula(node)}, but only a drift, a diffusivity or an auxiliary field may "
                "have an integral. An observable is integrated as it is, so write it without."
            )
        if node.func is vector:
            if len(node.args) != self.dimension:
                raise Refusal(
                    f"has a vector of {len(node.args)} components, but the domain is "
                    f"{self.dimension}D. Give it {self.dimension}."
                )
            return tuple(map(self.scalar, node.args))
        if node.func is grad:
            return self.gradient(self.scalar(node.args[0]), formula(node.args[0]))
        if node.func is dot:
            return sympy.Add(*map(sympy.Mul, *map(self._vector, node.args)))
        if node.func in (div, laplace):
            inner = self._vector(node.args[0] if node.func is div else grad(node.args[0]))
            if any(each.has(*self.fluxes) for each in inner):
                raise Refusal(
                    f"has {formula(node)}: a derivative that P1 elements cannot hold. {_AUXILIARY}"
                )
            self.fluxes[divergence := sympy.Dummy(real=True)] = inner
            return divergence
        return self._combined(node)

    def _combined(self, node: sympy.Basic) -> sympy.Expr | Vector:
        """The expansion of a node that is not an operator, but has some among its operands."""
        if not (node.is_Add or node.is_Mul):
            return algebra.build(node.func, *map(self.scalar, node.args))
        values = [self._value(each) for each in node.args]
        vectors = [each for each in values if isinstance(each, tuple)]
        numbers = [each for each in values if not isinstance(each, tuple)]
        if not vectors:
            return node.func(*numbers)
        if node.is_Add and not numbers:
            return tuple(map(sympy.Add, *vectors))
        if node.is_Mul and len(vectors) == 1:
            return tuple(sympy.Mul(*numbers, each) for each in vectors[0])
        fault = "adds a number to a vector" if node.is_Add else "multiplies vectors"
        raise Refusal(f"{fault} in {formula(node)}. Use dot(a, b), or div(...) of the vector.")
