"""grad, dot, div and laplace, written out for a number of dimensions and integrated by parts."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import sympy
from sympy import S

from fespde.expressions import algebra
from fespde.expressions.algebra import Refusal
from fespde.expressions.calculus import derivative, polynomial_degree
from fespde.expressions.description import formula
from fespde.expressions.symbols import (
    COORDINATES,
    MATERIAL,
    OPERATORS,
    div,
    dot,
    grad,
    gradient_of,
    integral,
    laplace,
    vector,
)

type Vector = tuple[sympy.Expr, ...]

_AUXILIARY = "Name it as an auxiliary field of an fs.System, and use that field in its place."
_JUMPS = (sympy.Piecewise, sympy.sign, sympy.floor, sympy.ceiling, sympy.atan2)


def written_dimension(*expressions: sympy.Basic) -> int:
    """The number of dimensions that they are written for; 1 if nothing shows that."""
    vectors = (each for expression in expressions for each in expression.atoms(vector))
    return max((len(each.args) for each in vectors), default=1)


def source_and_flux(
    expression: sympy.Expr, fields: Sequence[sympy.Symbol], dimension: int
) -> tuple[sympy.Expr, Vector]:
    """s and F with `expression` = s + div F, in the fields and their first derivatives."""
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
        slopes = expansion.gradient(factor, f"the factor {formula(factor)} of div or laplace")
        source -= sum(slope * each for slope, each in zip(slopes, inner, strict=True))
        flux = [total + factor * each for total, each in zip(flux, inner, strict=True)]
    return source, tuple(flux)


def pointwise(expression: sympy.Expr, fields: Sequence[sympy.Symbol], dimension: int) -> sympy.Expr:
    """An expression that is not integrated by parts, in the fields and their first derivatives."""
    if expression.has(div, laplace):
        raise Refusal(
            f"has div or laplace, which only a drift or an auxiliary field may have. {_AUXILIARY}"
        )
    return _Expansion(fields, dimension).scalar(expression)


@dataclass(frozen=True)
class _Expansion:
    fields: Sequence[sympy.Symbol]
    dimension: int
    fluxes: dict[sympy.Symbol, Vector] = field(default_factory=dict)
    """F, by the symbol that stands for div F."""

    def scalar(self, node: sympy.Basic) -> sympy.Expr:
        if isinstance(value := self._value(node), tuple):
            raise Refusal(
                f"has the vector {formula(node)} where a number belongs. Use dot(a, b), div(...) "
                f"or one derivative, such as {self.fields[0]}_x."
            )
        return value

    def gradient(self, function: sympy.Expr, what: str) -> Vector:
        """By the chain rule."""
        slopes = {slope for each in self.fields for slope in gradient_of(each)}
        if function.free_symbols & {*slopes, *self.fluxes}:
            raise Refusal(
                f"needs the gradient of {what}: a derivative that P1 elements cannot hold. "
                f"{_AUXILIARY}"
            )
        jumps = (each.has(*self.fields, *COORDINATES) for each in function.atoms(*_JUMPS))
        if function.has(MATERIAL) or any(jumps):
            raise Refusal(
                f"needs the gradient of {what}, which may jump. Put a coefficient that jumps "
                "inside, as in div(k*grad(u)), and write a kink with min, max or abs."
            )
        return tuple(
            derivative(function, COORDINATES[axis])
            + sum(derivative(function, each) * gradient_of(each)[axis] for each in self.fields)
            for axis in range(self.dimension)
        )

    def _vector(self, node: sympy.Basic) -> Vector:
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
