"""Derivatives against differences, and rounding scales against 50-digit arithmetic."""

import numpy as np
import pytest
import sympy
from scipy.special import jvp, yvp

from fespde.expressions.calculus import derivative, polynomial_degree, rounding_scale
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.functions import FUNCTIONS
from fespde.expressions.primitives import BESSEL_J, BESSEL_Y
from fespde.expressions.source import to_expression
from fespde.expressions.symbols import by_name, u, x

EPS = np.finfo(float).eps


def parse(text):
    return to_expression(text, key="drift", variables=by_name(u, x), parameters={})


def at(expr, values):
    return to_numpy(expr, (u, x))(values, 0.4)


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(u*u + x)" for name, function in FUNCTIONS.items() if function.arguments == 1),
        "atan2(u, 1 - u*u)",
        "abs(u)**(u + x) + 2**u + u**-3",
        "max(u, x, u*u) - min(2*u, 1)",
        "max(where(u > 0, u, 2*u), x*u)",
        "log(where(u > 0, u, 0))",
        "u % 0.25",
    ],
)
def test_derivative_matches_a_central_difference(text):
    expr, points, step = parse(text), np.array([-0.63, 0.21, 0.57, 1.37]), 1e-6
    inside = points[np.isfinite(at(expr, points))]
    assert len(inside)
    difference = (at(expr, inside + step) - at(expr, inside - step)) / (2 * step)
    np.testing.assert_allclose(at(derivative(expr, u), inside), difference, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("order", [0, 1, 3])
@pytest.mark.parametrize(("function", "slope"), [(BESSEL_J, jvp), (BESSEL_Y, yvp)])
def test_the_derivative_of_a_bessel_function_is_scipys(function, slope, order):
    points = np.array([0.21, 0.57, 1.37])
    found = at(derivative(function.inert(order, 3 * u), u), points)
    np.testing.assert_allclose(found, 3 * slope(order, 3 * points), rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "point"),
    [("u*sqrt(abs(u))", 0), ("sqrt(max(u, 0))", -1), ("u*abs(u)**x", 0), ("tanh(u)", 1e3)],
)
def test_derivative_is_zero_rather_than_nan_where_the_function_is_flat(text, point):
    assert at(derivative(parse(text), u), point) == 0


@pytest.mark.parametrize(
    ("text", "in_u", "in_both"),
    [
        ("2", 0, 0),
        ("x*u - u**3.0", 3, 3),
        ("sin(x)*u**2", 2, None),
        ("((u + x*u)**100 + 1)**100", 10_000, 20_000),
        ("where(x < 1, u, u**3)", 3, None),
        ("where(u < 1, 1, 2)", None, None),
        ("1/u", None, None),
        ("abs(u)", None, None),
    ],
)
def test_polynomial_degree(text, in_u, in_both):
    assert polynomial_degree(parse(text), [u]) == in_u
    assert polynomial_degree(parse(text), [u, x]) == in_both


@pytest.mark.parametrize(
    ("text", "centre"),
    [
        ("u - u**3", 1),
        ("sin(u)", 1000 * np.pi),
        ("exp(u) - 1 - u", 1e-5),
        ("log(u*u)", 1),
        ("(u*u - 2)**5*cos(u)", 2**0.5),
        ("max(u**3 - 27, -5)", 3),
    ],
)
def test_rounding_scale_bounds_the_error_and_is_not_far_above_it(text, centre):
    expr, points = parse(text), centre * (1 + np.linspace(1e-4, 2e-4, 20))
    exact = [expr.xreplace({u: sympy.Float(point, 50)}) for point in points]
    errors = [
        abs(float(sympy.Float(got, 50) - right))
        for got, right in zip(at(expr, points), exact, strict=True)
    ]
    # The argument's own last bit counts as an error too.
    shift = np.abs(at(expr, np.nextafter(points, np.inf)) - at(expr, points))
    ratios = np.maximum(errors, shift) / (EPS * at(rounding_scale(expr), points))
    assert 0.02 < ratios.max() < 4
