"""Random formulas against Python's own floats, and random text against the error contract."""

import math
import operator

import pytest
import sympy
from hypothesis import assume, given, seed, settings
from hypothesis import strategies as st

from fespde.errors import InputError
from fespde.expressions.calculus import derivative, rounding_scale
from fespde.expressions.description import formula
from fespde.expressions.evaluation import OPERATIONS, to_numpy
from fespde.expressions.source import to_expression
from fespde.expressions.symbols import by_name, u, x

pytestmark = pytest.mark.slow

U, X = 0.6180339, -1.3247179
SMOOTH = ("sin", "cos", "tan", "atan", "sinh", "tanh", "asinh", "exp", "log", "sqrt", "erf")
UNARY = {name: getattr(math, name) for name in SMOOTH} | {"abs": abs, "-": operator.neg}
BINARY = {
    "({}) + ({})": operator.add,
    "({}) − ({})": operator.sub,
    "({})·({})": operator.mul,
    "({})/({})": operator.truediv,
    "abs({})^({})": lambda a, b: abs(a) ** b,
    "({})³ - ({})**-2": lambda a, b: a**3 - b**-2,
    "max({}, {})": max,
    "min({}, {})": min,
    "where(u > x, {}, {})": lambda a, b: a,
    "({}) if 2*u <= x else ({})": lambda a, b: b,
}


def defined(operation, *operands):
    """Python's value, or NaN where it has none or is too large for rounding to be judged."""
    try:
        result = operation(*operands)
    except (ArithmeticError, ValueError):
        return math.nan
    return result if 1e-3 < abs(result) < 50 and not any(map(math.isnan, operands)) else math.nan


def unary(name, a):
    return f"{name}({a[0]})", defined(UNARY[name], a[1])


def binary(template, a, b):
    return template.format(a[0], b[0]), defined(BINARY[template], a[1], b[1])


FORMULAS = st.recursive(
    st.sampled_from([("u", U), ("x", X), ("u", U), ("π", math.pi), ("2", 2.0)])
    | st.floats(0.1, 4).map(lambda number: (repr(number), number)),
    lambda parts: (
        st.builds(unary, st.sampled_from(list(UNARY)), parts)
        | st.builds(binary, st.sampled_from(list(BINARY)), parts, parts)
    ),
    max_leaves=8,
)
WORDS = [*"ux()()+-*/^,.<>=&|~%01²−π \n'[]\\#", "sin(", "max(", " if ", " else ", "lambda", "1e9"]
examples = settings(max_examples=200, database=None, deadline=None)


def parse(text):
    return to_expression(text, key="drift", variables=by_name(u, x), parameters={})


def in_language(expr):
    return all(
        node.func in OPERATIONS
        or isinstance(node, sympy.Tuple)
        or node in (u, x, sympy.pi, sympy.E, sympy.true)
        or (node.is_Number and math.isfinite(node))
        for node in sympy.preorder_traversal(expr)
    )


@seed(1)
@examples
@given(FORMULAS)
def test_a_formula_and_its_description_have_pythons_value(case):
    text, expected = case
    assume(not math.isnan(expected))
    expr = parse(text)
    for each in (expr, parse(formula(expr))):
        assert math.isclose(to_numpy(each, (u, x))(U, X), expected, rel_tol=1e-9)
    assert in_language(expr)
    assert in_language(derivative(expr, u))
    assert in_language(rounding_scale(expr))


@seed(2)
@examples
@given(st.text(max_size=20) | st.lists(st.sampled_from(WORDS), max_size=9).map("".join))
def test_any_text_gives_an_expression_or_an_input_error(text):
    try:
        accepted = in_language(parse(text))
    except InputError as error:
        accepted = error.key == "drift" and "\n" not in str(error)
    assert accepted
