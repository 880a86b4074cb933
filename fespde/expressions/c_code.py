"""Expressions as C, with their numbers taken out so that one compiled kernel serves all values.

The C works on the `vec` type of runtime/simd.h. Numbers are also taken out before an expression is
written as UFL, since FFCx compiles that to C.
"""

from collections.abc import Iterable, Mapping
from functools import lru_cache, reduce
from typing import NamedTuple

import sympy
from sympy import S

from fespde.expressions.algebra import constant_value, is_condition
from fespde.expressions.primitives import BY_HEAD, Primitive
from fespde.runtime.foreign import SympyClass
from fespde.runtime.library import has_vector_function

_EXTREMES = {sympy.Min: "v_min", sympy.Max: "v_max"}
_CONNECTIVES = {sympy.And: " & ", sympy.Or: " | "}


def to_c(expression: sympy.Expr, names: Mapping[sympy.Symbol, str], cast: str = "") -> str:
    """A C expression of type `vec`. `names` has the C for each symbol, a `vec` or a `double`.

    Only those names and numbers are written, so no text of the user's reaches the compiler. `cast`
    is written before each number.
    """

    def vector(node: sympy.Expr) -> str:
        return f"V({code(node)})"

    def code(node: sympy.Expr) -> str:
        if node.is_Symbol:
            return names[node]
        if node.is_number:
            return f"({cast}{float(node)!r})".replace("inf", "INFINITY").replace("nan", "NAN")
        if node.is_Add or node.is_Mul:
            return "(" + (" + " if node.is_Add else " * ").join(map(code, node.args)) + ")"
        if node.is_Pow:
            return power(*node.args)
        if isinstance(node, sympy.Piecewise):
            text = "V(NAN)"
            for value, holds in reversed(node.args):
                text = f"where({condition(holds)}, {vector(value)}, {text})"
            return text
        arguments = [vector(each) for each in node.args]
        if node.func in _EXTREMES:
            return reduce(f"{_EXTREMES[node.func]}({{}}, {{}})".format, arguments)
        return _template(BY_HEAD[node.func]).format(*arguments)

    def power(base: sympy.Expr, exponent: sympy.Expr) -> str:
        halves = 2 * float(exponent) if exponent.is_number else 0.0
        if not halves.is_integer() or not 0 < abs(halves) <= 128:
            return f"v_pow({vector(base)}, {vector(exponent)})"
        if halves % 2:
            text = f"v_power(v_sqrt({vector(base)}), {abs(int(halves))})"
        else:
            text = f"v_power({vector(base)}, {abs(int(halves)) // 2})"
        return text if halves > 0 else f"(1.0 / {text})"

    def condition(node: sympy.Basic) -> str:
        if node in (sympy.true, sympy.false):
            return f"(V(0.0) {'==' if node == sympy.true else '!='} 0)"
        if node.is_Relational:
            return f"({vector(node.lhs)} {node.rel_op} {vector(node.rhs)})"
        if isinstance(node, sympy.Not):
            return f"(~{condition(node.args[0])})"
        if type(node) not in _CONNECTIVES:
            return condition(node.to_nnf())
        return "(" + _CONNECTIVES[type(node)].join(map(condition, node.args)) + ")"

    return vector(sympy.S(expression))


def _template(row: Primitive) -> str:
    """The C for a call of a primitive, with a pair of braces for each argument."""
    if row.in_c is not None:
        return row.in_c
    if has_vector_function(row.name):
        return f"v_{row.name}({', '.join(['{}'] * row.arguments)})"
    return f"({{{{ vec a_ = {{}}; EACH_LANE a_[lane] = {row.name}(a_[lane]); a_; }}}})"


_MOST_FILLED_DEGREE = 5
"""Up to this degree, a polynomial is written with all its lower powers."""


class _StandardForm(NamedTuple):
    """An expression in the standard form that `Numbers` describes."""

    text: str
    """The key by which operands are sorted. It is the same for all values of the numbers."""
    head: SympyClass
    """The node's SymPy class. In a shape without parts it is a symbol, an exponent or a float."""
    parts: tuple["_StandardForm", ...] = ()


class Numbers:
    """The numbers that have been taken out of the expressions of one kernel.

    What is left of an expression must not show what SymPy made of those numbers, so it is brought
    into a standard form. Each term gets a factor, even if that is 1. A polynomial gets all its
    lower powers, and a function's argument gets a constant, even if those are 0. Operands are
    sorted by what is left of them. Exponents stay, since they decide the code.
    """

    def __init__(self) -> None:
        self.values: dict[sympy.Symbol, float] = {}
        """The numbers by the symbols that stand for them, in the order of their subscripts."""

    def taken_from(self, expression: sympy.Expr) -> sympy.Expr:
        """The expression with new symbols for its numbers, only to be written as C or as UFL."""
        return self._built(_sum(S(expression)))

    def taken_from_terms(self, expression: sympy.Expr) -> list[sympy.Expr]:
        """The terms of the expression, with new symbols for their numbers."""
        return [self._built(each) for each in _terms(S(expression))]

    def add(self, value: float) -> sympy.Symbol:
        """Keep one more number, and return the symbol that stands for it."""
        self.values[symbol := sympy.Symbol(f"number[{len(self.values)}]", real=True)] = value
        return symbol

    def names(self, template: str) -> dict[sympy.Symbol, str]:
        """The C for each symbol, as `to_c` takes it. The template is given the subscript."""
        return {symbol: template.format(k) for k, symbol in enumerate(self.values)}

    def _built(self, shape: _StandardForm) -> sympy.Basic:
        """The expression that a shape stands for, with a new symbol for each of its numbers."""
        if not shape.parts:
            return self.add(shape.head) if isinstance(shape.head, float) else shape.head
        parts = [self._built(each) for each in shape.parts]
        if issubclass(shape.head, sympy.Tuple):
            return sympy.Tuple(*parts)
        return shape.head(*parts, evaluate=False)


def outline(expression: sympy.Expr) -> str:
    """A key to sort expressions by, which is the same for all values of their numbers."""
    return _sum(S(expression)).text


def _factored(term: sympy.Expr) -> tuple[float, sympy.Expr]:
    """A term's numerical factor, and the product of its other factors."""
    factor, others = 1.0, []
    for each in sympy.Mul.make_args(term):
        if each.is_number:
            factor *= constant_value(each)
        elif each.func is sympy.Abs and each.args[0].is_Mul:
            inner, rest = _factored(each.args[0])
            factor *= abs(inner)
            others.append(sympy.Abs(rest, evaluate=False))
        else:
            others.append(each)
    return factor, sympy.Mul(*others, evaluate=False)


def _coefficients(expression: sympy.Expr) -> dict[sympy.Expr, float]:
    """The numerical coefficient of each term of a sum, by the rest of the term."""
    found: dict[sympy.Expr, float] = {}
    for factor, rest in map(_factored, sympy.Add.make_args(expression)):
        for each, inner in (_coefficients(rest) if rest.is_Add else {rest: 1.0}).items():
            found[each] = found.get(each, 0.0) + factor * inner
    return found


def _terms(expression: sympy.Expr, with_constant: bool = False) -> list[_StandardForm]:
    """The terms of a sum in standard form. `with_constant` adds a constant term even if it is 0."""
    coefficients = _coefficients(expression)
    constant, terms = coefficients.pop(S.One, None), []
    polynomials: dict[sympy.Expr, dict[int, float]] = {}
    for rest, factor in coefficients.items():
        base, degree = _power(rest)
        if _is_variable(base) and degree.is_Integer and 0 < degree <= _MOST_FILLED_DEGREE:
            by_degree = polynomials.setdefault(base, {})
            by_degree[int(degree)] = (
                by_degree.get(int(degree), 0.0) + factor
            )  # |x|³ has two spellings.
        else:
            terms.append(_joined(sympy.Mul, [_number(factor), *_factors(rest)]))
    for place, base in enumerate(sorted(polynomials, key=lambda each: _operand(each).text)):
        by_degree = polynomials[base] | ({0: constant or 0.0} if place == 0 else {})
        terms.append(_horner(_operand(base), by_degree))
    if not polynomials and (with_constant or constant is not None):
        terms.append(_number(constant or 0.0))
    return _sorted(terms)


def _horner(variable: _StandardForm, coefficients: dict[int, float]) -> _StandardForm:
    """A polynomial in Horner's form, from its coefficients by degree."""
    shape = _number(coefficients[degree := max(coefficients)])
    for power in reversed(range(degree)):
        shape = _joined(sympy.Mul, [shape, variable])
        if power or 0 in coefficients:
            shape = _joined(sympy.Add, [shape, _number(coefficients.get(power, 0.0))])
    return shape


def _power(product: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    """The base and the exponent of a power. SymPy's x²|x| counts as |x|³."""
    if product.is_Mul and len(product.args) == 2:
        for size, other in (product.args, product.args[::-1]):
            base, exponent = _power(other)
            if size.func is sympy.Abs and size.args[0] == base and exponent.is_even:
                return size, exponent + 1
    return product.args if product.is_Pow else (product, S.One)


def _is_variable(node: sympy.Expr) -> bool:
    """Whether a node is a symbol or the absolute value of one."""
    return bool((node.args[0] if node.func is sympy.Abs else node).is_Symbol)


def _sum(expression: sympy.Expr, with_constant: bool = False) -> _StandardForm:
    terms = _terms(expression, with_constant)
    return terms[0] if len(terms) == 1 else _joined(sympy.Add, terms)


def _factors(product: sympy.Expr) -> list[_StandardForm]:
    return _sorted(map(_operand, sympy.Mul.make_args(product)))


@lru_cache(maxsize=4096)
def _operand(node: sympy.Basic) -> _StandardForm:
    """The standard form of a factor, of a power's base or of a condition."""
    if node.is_Symbol or node in (sympy.true, sympy.false):
        return _StandardForm(node.name if node.is_Symbol else str(node), node)
    if isinstance(node, sympy.Tuple):  # This is a branch of a Piecewise, with its condition.
        return _joined(sympy.Tuple, [_sum(node[0]), _operand(node[1])])
    if node.is_Piecewise:
        return _joined(node.func, [*map(_operand, node.args)])
    if is_condition(node) and not node.is_Relational:
        parts = [*map(_operand, node.args)]
        return _joined(node.func, parts if node.func is sympy.ITE else _sorted(parts))
    if node.is_Add or node.is_Mul or (not node.is_Relational and node.is_number):
        return _sum(node, with_constant=True)
    if node.is_Pow:
        base, exponent = node.args
        power = (
            _StandardForm(str(exponent), exponent) if exponent.is_number else _sum(exponent, True)
        )
        # A factor stays inside |a x|ᵖ, since aᵖ and |x|ᵖ may each be out of range.
        return _joined(sympy.Pow, [(_call if base.func is sympy.Abs else _operand)(base), power])
    if node.func is sympy.Abs:
        return _joined(sympy.Abs, [_operand(node.args[0])])
    return _call(node)


def _call(node: sympy.Basic) -> _StandardForm:
    """The standard form of a call of a function."""
    parts = [_sum(each, with_constant=True) for each in node.args]
    return _joined(node.func, _sorted(parts) if node.func in (sympy.Min, sympy.Max) else parts)


def _number(value: float) -> _StandardForm:
    return _StandardForm("#", value)


def _joined(head: SympyClass, parts: list[_StandardForm]) -> _StandardForm:
    return _StandardForm(
        f"{head.__name__}({','.join(each.text for each in parts)})", head, tuple(parts)
    )


def _sorted(shapes: Iterable[_StandardForm]) -> list[_StandardForm]:
    return sorted(shapes, key=lambda each: each.text)
