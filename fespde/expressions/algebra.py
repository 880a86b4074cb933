"""Builds expressions so that they stay real, small and inside the language.

SymPy's own evaluation works with complex numbers of any size and can take for ever. So constants
are folded here in double precision, functions are left unevaluated, and every step is measured.
"""

import math
from fractions import Fraction
from functools import lru_cache
from numbers import Real

import numpy as np
import sympy
from sympy.logic.boolalg import BooleanAtom, BooleanFunction

from fespde.expressions.evaluation import OPERATIONS, to_numpy
from fespde.expressions.symbols import OPERATORS
from fespde.runtime.foreign import SympyClass

MAX_SIZE = 2000
MAX_DEPTH = 32
MAX_EXPONENT = 100
MAX_FACTORS = 32
MAX_CHOICES_IN_CONDITION = 4
# Larger whole numbers are Floats: SymPy raises to an Integer power exactly, whatever that costs.
_EXACT = 10_000
_OUT_OF_RANGE = "has a number outside the range of double precision. Rescale the equation."
_BY_ZERO = "divides by zero. Check its denominators and their parameters."
TOO_LARGE = f"has more than {MAX_SIZE} numbers, names and operations. Simplify it."
TOO_DEEP = f"is nested more than {MAX_DEPTH} levels deep. Simplify it."


class Refusal(Exception):
    """Says why something is not a valid expression.

    Its message continues a sentence that begins with the user's argument, as in `drift = "2u"`.
    """


def number(value: object) -> sympy.Expr:
    """A double as an expression: the simple fraction or multiple of π that rounds to it, if any."""
    if not isinstance(value, Real | np.bool_):
        raise Refusal(f"has {value!r}, which is not a real number. Use real numbers.")
    try:
        double = float(value)
    except OverflowError:
        raise Refusal(_OUT_OF_RANGE) from None
    if math.isnan(double):
        raise Refusal("has NaN, which is not a number. Use finite numbers.")
    if math.isinf(double):
        raise Refusal(_OUT_OF_RANGE)
    if double.is_integer():
        return sympy.Integer(int(double)) if abs(double) <= _EXACT else sympy.Float(double)
    if abs(double) < _EXACT:
        for unit, size, denominator in ((sympy.S.One, 1.0, 1000), (sympy.pi, math.pi, 12)):
            ratio = Fraction(double / size).limit_denominator(denominator)
            if abs(ratio.numerator) <= _EXACT and float(ratio) * size == double:
                return sympy.Rational(ratio.numerator, ratio.denominator) * unit
    return sympy.E if double == math.e else sympy.Float(double)


def is_condition(node: sympy.Basic) -> bool:
    """Whether a node is true or false rather than a number."""
    return bool(node.is_Relational) or isinstance(node, BooleanAtom | BooleanFunction)


def value_of(node: sympy.Basic) -> sympy.Expr:
    """A node as a number: a condition counts 1 where it holds and 0 elsewhere."""
    return where(node, sympy.S.One, sympy.S.Zero) if is_condition(node) else node


def constant_value(expr: sympy.Expr) -> float:
    """The value of an expression without symbols, in double precision."""
    return float(expr) if expr.is_Atom else float(to_numpy(expr, ())())


@lru_cache(maxsize=8192)
def _measure(node: sympy.Basic) -> tuple[int, int]:
    """The size and the depth of a tree, all of whose nodes must belong to the language."""
    if node is sympy.zoo or node is sympy.nan:
        raise Refusal(_BY_ZERO)
    if node.is_Number:
        if node and not 0 < abs(float(node)) < math.inf:
            raise Refusal(_OUT_OF_RANGE)
    elif node is sympy.I or (node.is_Pow and node.base.is_Number and node.base < 0):
        raise Refusal("has complex values. Keep roots and powers to positive numbers.")
    elif not (node.is_Symbol or node.is_NumberSymbol or is_condition(node)):
        if node.func not in (*OPERATIONS, *OPERATORS) and not isinstance(node, sympy.Tuple):
            raise Refusal(f"needs {node.func.__name__}, which is not available. Rewrite it.")
        if node.is_Pow and node.exp.is_Number:
            _check_exponent(float(node.exp))
        if node.is_Mul and len(node.args) > MAX_FACTORS:
            raise Refusal(f"has a product of more than {MAX_FACTORS} factors. Simplify it.")
    parts = [_measure(part) for part in node.args]
    size = 1 + sum(size for size, _ in parts)
    depth = max((depth + (not node.is_Piecewise) for _, depth in parts), default=0)
    if size > MAX_SIZE or depth > MAX_DEPTH:
        raise Refusal(TOO_LARGE if size > MAX_SIZE else TOO_DEEP)
    return size, depth


def _check_exponent(exponent: float) -> None:
    if abs(exponent) > MAX_EXPONENT:
        raise Refusal(f"has the exponent {exponent:g}. Keep exponents within ±{MAX_EXPONENT}.")


def _rounded(term: sympy.Expr) -> sympy.Expr:
    """A term whose coefficient is the number that `number` would give, or a modest fraction."""
    coefficient, rest = term.as_coeff_Mul()
    if coefficient.is_Rational and max(abs(coefficient.p), coefficient.q) <= _EXACT:
        return term
    _measure(coefficient)
    return number(float(coefficient)) * rest


def checked(expr: sympy.Basic) -> sympy.Basic:
    """A node that has just been built, with its constants rounded and its limits enforced."""
    if not is_condition(expr):
        terms = sympy.Add.make_args(expr)
        rounded = tuple(_rounded(term) for term in terms)
        expr = expr if rounded == terms else sympy.Add(*rounded)
        if expr.is_number and not expr.as_coeff_Mul()[1].is_Atom:
            _measure(expr)
            expr = number(constant_value(expr))
    _measure(expr)
    return expr


def add(*terms: sympy.Basic) -> sympy.Expr:
    """The sum of the terms."""
    return checked(sympy.Add(*map(value_of, terms)))


def multiply(left: sympy.Basic, right: sympy.Basic) -> sympy.Expr:
    """The product of two operands."""
    return checked(value_of(left) * value_of(right))


def negate(operand: sympy.Basic) -> sympy.Expr:
    """The operand with its sign changed."""
    return multiply(sympy.S.NegativeOne, operand)


def subtract(left: sympy.Basic, right: sympy.Basic) -> sympy.Expr:
    """The difference of two operands."""
    return add(left, negate(right))


def divide(left: sympy.Basic, right: sympy.Basic) -> sympy.Expr:
    """The quotient of two operands."""
    if left.is_Number and right.is_Number and right and (left.is_Float or right.is_Float):
        return checked(left / right)
    return multiply(left, power(right, sympy.S.NegativeOne))


def power(base: sympy.Basic, exponent: sympy.Basic) -> sympy.Expr:
    """The real power, which a negative base has only for whole exponents."""
    base, exponent = value_of(base), value_of(exponent)
    if base.is_Piecewise:
        (chosen, condition), (other, _) = base.args
        return where(condition, power(chosen, exponent), power(other, exponent))
    if base.func is sympy.exp:
        return call(sympy.exp, multiply(base.args[0], exponent))
    if not exponent.is_number:
        if base is sympy.E:
            return call(sympy.exp, exponent)
        if base.is_number and constant_value(base) < 0:
            raise Refusal(f"raises {base} to a varying power. Give a positive base.")
        return checked(sympy.Pow(base, exponent, evaluate=base is sympy.S.One))
    degree = constant_value(exponent)
    if base.is_number:
        if base is sympy.S.Zero and degree < 0:
            raise Refusal(_BY_ZERO)
        if base.is_Rational and exponent.is_Integer and abs(degree) <= MAX_EXPONENT:
            return checked(base**exponent)
        return call(sympy.Pow, base, exponent)
    _check_exponent(degree)
    if exponent.is_Integer:
        return checked(base**exponent)
    if exponent.is_Rational and exponent.q > 12:
        exponent = sympy.Float(degree)
    coefficient, rest = base.as_coeff_Mul()
    size = abs(coefficient)
    if size is not sympy.S.One:  # SymPy would split the factor into primes.
        return multiply(power(size, exponent), power(rest if coefficient > 0 else -rest, exponent))
    return checked(sympy.Pow(base, exponent))


def call(function: SympyClass, *operands: sympy.Basic) -> sympy.Expr:
    """One of the language's functions, applied to operands. Of numbers it gives a number."""
    arguments = [value_of(operand) for operand in operands]
    if function in OPERATORS:
        return checked(function(*arguments))
    if all(argument.is_number for argument in arguments):
        values = [constant_value(argument) for argument in arguments]
        with np.errstate(all="ignore"):
            result = float(OPERATIONS[function](*values))
        if not math.isfinite(result):
            shown = [f"{value:g}" for value in values]
            text = f"{function.__name__}({', '.join(shown)})"
            text = "({})**{}".format(*shown) if function is sympy.Pow else text
            fault = "is not a real number" if math.isnan(result) else "is infinite or too large"
            raise Refusal(f"has {text}, which {fault}. Check its numbers and parameters.")
        return number(result)
    if function is sympy.exp:
        return _exponential(arguments[0])
    return checked(function(*arguments, evaluate=False))


def _as_decimal_fraction(constant: sympy.Expr) -> sympy.Rational:
    """The exact fraction that a constant's shortest decimal form stands for."""
    return sympy.Rational(*Fraction(repr(constant_value(constant))).as_integer_ratio())


def _exponential(argument: sympy.Expr) -> sympy.Expr:
    """The exponential, in a form that SymPy leaves alone when it meets it again in a product."""
    terms, powers = [], sympy.S.One
    for term in sympy.Add.make_args(argument):
        constant, rest = term.as_independent(*term.free_symbols, as_Add=False)
        if term.is_number:  # With a Float, exp(800.1 - u) would become inf * exp(-u).
            terms.append(_as_decimal_fraction(term) if term.has(sympy.Float) else term)
        elif rest.func is sympy.log:
            powers = multiply(powers, power(rest.args[0], constant))
        else:
            terms.append(term)
    return multiply(powers, sympy.exp(sympy.Add(*terms)))


def compare(relation: SympyClass, left: sympy.Basic, right: sympy.Basic) -> sympy.Basic:
    """A condition such as left < right.

    SymPy allows no `where` inside a condition, so such a condition is split into one for each
    branch.
    """
    left, right = value_of(left), value_of(right)
    if left.is_number and right.is_number:
        return sympy.S(bool(OPERATIONS[relation](constant_value(left), constant_value(right))))
    if relation in (sympy.Gt, sympy.Ge):
        return compare(sympy.Lt if relation is sympy.Gt else sympy.Le, right, left)
    choices = left.atoms(sympy.Piecewise) | right.atoms(sympy.Piecewise)
    if not choices:
        if not (left.is_number or right.is_number):  # SymPy may swap such sides for ever.
            return compare(relation, subtract(left, right), sympy.S.Zero)
        return checked(relation(left, right, evaluate=False))
    if len(choices) > MAX_CHOICES_IN_CONDITION:
        raise Refusal(f"has more than {MAX_CHOICES_IN_CONDITION} choices inside one condition.")
    choice = max(choices, key=sympy.default_sort_key)
    (chosen, condition), (other, _) = choice.args
    holds, fails = (
        compare(relation, substitute(left, {choice: branch}), substitute(right, {choice: branch}))
        for branch in (chosen, other)
    )
    otherwise = connect(sympy.And, connect(sympy.Not, condition), fails)
    return connect(sympy.Or, connect(sympy.And, condition, holds), otherwise)


def connect(connective: SympyClass, *conditions: sympy.Basic) -> sympy.Basic:
    """The And, Or or Not of conditions."""
    if not all(map(is_condition, conditions)):
        raise Refusal("has a number where a condition belongs. Write one like (x > 0) and (x < 1).")
    return checked(connective(*conditions))


def where(condition: sympy.Basic, chosen: sympy.Basic, other: sympy.Basic) -> sympy.Expr:
    """`chosen` where the condition holds and `other` elsewhere."""
    condition, chosen, other = connect(sympy.And, condition), value_of(chosen), value_of(other)
    if condition is sympy.true or chosen == other:
        return chosen
    if condition is sympy.false:
        return other
    return checked(sympy.Piecewise((chosen, condition), (other, True), evaluate=False))


def build(head: SympyClass, *operands: sympy.Basic) -> sympy.Basic:
    """The node with one of the language's SymPy classes as its head."""
    if head is sympy.Add:
        return add(*operands)
    if head is sympy.Mul:
        return checked(sympy.Mul(*map(value_of, operands)))
    if head is sympy.Pow:
        return power(*operands)
    if head is sympy.Piecewise:
        if operands[-1][1] is not sympy.true:
            raise Refusal("has a Piecewise with no value for the remaining case. End it with True.")
        result = operands[-1][0]
        for value, condition in reversed(operands[:-1]):
            result = where(condition, value, result)
        return result
    if issubclass(head, sympy.Tuple):
        return sympy.Tuple(*operands)
    if issubclass(head, sympy.Rel):
        return compare(head, *operands)
    return connect(head, *operands) if issubclass(head, BooleanFunction) else call(head, *operands)


def substitute(expr: sympy.Basic, values: dict[sympy.Basic, sympy.Basic]) -> sympy.Basic:
    """The expression with some nodes replaced, as by `xreplace`, but kept inside the language."""
    if expr in values:
        return values[expr]
    operands = tuple(substitute(operand, values) for operand in expr.args)
    return expr if operands == expr.args else build(expr.func, *operands)
