"""What is left of an expression when its numbers are taken out."""

import random

import numpy as np
import pytest
from support.random_expressions import expression

from fespde.errors import InputError
from fespde.expressions.c_code import Numbers, to_c
from fespde.expressions.calculus import derivative, rounding_scale
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.source import to_expression
from fespde.expressions.symbols import by_name, t, u, x, y, z

VARIABLES = (u, x, y, z, t)
POINTS = np.random.default_rng(0).uniform(-2, 2, (len(VARIABLES), 20))


def parsed(text, a):
    return to_expression(text, key="f", variables=by_name(*VARIABLES), parameters={"a": a, "v": 3})


def code(expr):
    numbers = Numbers()
    written = numbers.taken_from(expr)
    found = to_numpy(written, (*VARIABLES, *numbers.values))(*POINTS, *numbers.values.values())
    wanted = to_numpy(expr, VARIABLES)(*POINTS)
    finite = np.isfinite(wanted) & (abs(wanted) < 1e100)
    np.testing.assert_allclose(found[finite], wanted[finite], rtol=1e-9, atol=1e-12, err_msg=expr)
    return to_c(written, {each: each.name for each in VARIABLES} | numbers.names("n{}"))


@pytest.mark.parametrize(
    ("text", "more"),
    [
        ("a*u - u**3", [0]),
        ("u - u**3 + a*(1 + u**2)", [0]),
        ("sin(u + a) + where(x < a, u, u**3 + a*u)", [0]),
        ("(u - u**3)/a**2", []),
        ("a*sin(a*pi*x)*exp(-a*t) + cos(u)", []),
        ("u*(3 - u)*(u - a)", []),
        ("a*abs(a*u)**1.5 + max(u, a) + u/(a + u**2)", []),
        ("where((x > a) & (x < a + 1), a, 5)*u", []),
    ],
)
def test_all_values_of_a_parameter_leave_the_same_code(text, more):
    expressions = [parsed(text, a) for a in (0.3, 1, -1, 2, -0.7123456, np.pi, 1e5, *more)]
    for made in (lambda e: e, lambda e: derivative(e, u)):
        assert len({code(made(each)) for each in expressions}) == 1


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_power_of_a_scaled_size_stays_in_range(unit):
    numbers = Numbers()
    written = numbers.taken_from(parsed("abs(u/a)**40.5", unit))
    found = to_numpy(written, (u, *numbers.values))(-2 * unit, *numbers.values.values())
    assert found == pytest.approx(2**40.5)


def test_the_numbers_put_back_give_the_expression():
    rng, read = random.Random(1), 0
    while read < 40:
        try:
            expr = parsed(expression(rng), 0.7)
        except InputError:
            continue
        read += not expr.is_Atom
        for each in (expr, derivative(expr, u), rounding_scale(expr)):
            code(each)
