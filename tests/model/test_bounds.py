"""The theorems' constants against values found by hand."""

from math import e, inf, sqrt

import numpy as np
import pytest
import sympy

from fespde.diagnostics import bounds
from fespde.diagnostics.bounds import Basis, Bound
from fespde.expressions.source import to_expression
from fespde.expressions.symbols import by_name, t, u, x, y

BOX, T_END = np.array([[0, 1], [0, 2]]), 3
STATES = sympy.symbols("x0:100", real=True)


def parse(text, symbols=(u, x, y)):
    return to_expression(text, key="drift", variables=by_name(*symbols, t), parameters={})


@pytest.mark.parametrize(
    ("drift", "expected"),
    [
        ("sin(x)", 0),
        ("25*(u - u^3)", 25),
        ("-2*u - u^3", -2),
        ("u^3 - u^5", 9 / 20),
        ("u*(1 - u)*(u - 1/4)", 13 / 48),
        ("(u - 1e6) - (u - 1e6)^5", 1),
        ("x*y*t*u - u^3 + sin(t)", 6),
        ("u - u^2", inf),
        ("u^2 - x*u^3", inf),
        ("(u + 1)^2 - u^2", 2),
        ("u + 50*u^2 - u^3/3 - u^5/1e80", 2501),
        ("u + 50*u^2 - u^3/3 + u^4/1e61 - u^5/1e120", 2501),
    ],
)
def test_polynomial_drifts_are_exact(drift, expected):
    bound = bounds.one_sided_lipschitz(parse(drift), BOX, T_END)
    assert bound == Bound(pytest.approx(expected, rel=1e-14), Basis.PROVED)


@pytest.mark.parametrize(
    ("drift", "expected"),
    [
        ("25*(sin(u) - u^3)", 25),
        ("exp(u) - exp(2*u)", 1 / 8),
        ("u^3/(1 + u^2)", 9 / 8),
        ("1/(1 + exp(-u))", 1 / 4),
        ("tanh(1e6*(u - 3.3))", 1e6),
        ("exp(-1e8*(u - 0.37)^2)", 1e4 * sqrt(2 / e)),
        ("exp(-1e6*(u^2 - 6*u + 9))", 1e3 * sqrt(2 / e)),
        ("u*exp(-1000*((x - 0.3)^2 + (y - 0.77)^2)) - u^3", 1),
        ("t*sin(3*x)*cos(u - y)", 3),
        ("sqrt(1 + u^2)", 1),
        ("-atan(u)", 0),
        ("3*u - log((1 + u)/(1 - u))", 1),
        ("-log(u)", 0),
        ("u - sign(u)", 1),
        ("-sign(u)*sqrt(abs(u))", 0),
        ("where(u > 1, 2*u - 1, u)", 2),
        ("where(x < 0.5, u, 2*u - u^3)", 2),
        *[(drift, inf) for drift in ("exp(u)", "u*log(1 + u^2)", "u*sin(u)", "sin(u^2)")],
        *[(drift, inf) for drift in ("sqrt(u)", "(1 - u)*log(1 - u)", "1/u", "-tan(u)")],
        *[(drift, inf) for drift in ("sign(u - 5)/100 - u^3", "floor(u)", "u > x")],
    ],
)
def test_other_drifts_are_sharp(drift, expected):
    bound = bounds.one_sided_lipschitz(parse(drift), BOX, T_END)
    assert bound == Bound(pytest.approx(expected, rel=1e-6, abs=1e-12), Basis.SAMPLED)


def test_a_drift_defined_nowhere_is_unknown():
    assert bounds.one_sided_lipschitz(parse("log(-1 - u^2)"), BOX, 1) == Bound(inf, Basis.UNKNOWN)


@pytest.mark.parametrize(
    ("sigma", "expected"),
    [("1", 0), ("-y*u", 2), ("cos(3*u)", 3), ("abs(u)", 1), ("u^2", inf), ("-sign(u)", inf)],
)
def test_lipschitz(sigma, expected):
    assert bounds.lipschitz(parse(sigma), BOX, T_END).value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("drift", "degree", "basis"),
    [
        ("1", 1, Basis.PROVED),
        ("u - x*u^5", 5, Basis.PROVED),
        ("u - u^5/1e80", 5, Basis.PROVED),
        ("(u + 1)^4 - u^4", 3, Basis.PROVED),
        ("sin(u) - u^3", 3, Basis.SAMPLED),
        ("-u*abs(u)^1.5", 2.5, Basis.SAMPLED),
        ("sin(u^2)", 2, Basis.SAMPLED),
        ("1/(1 + exp(-u))", 1, Basis.SAMPLED),
        ("exp(-u) - u^3", inf, Basis.SAMPLED),
        ("-sign(u)", inf, Basis.SAMPLED),
    ],
)
def test_growth_degree(drift, degree, basis):
    assert bounds.growth_degree(parse(drift)) == Bound(degree, basis)


@pytest.mark.parametrize(
    ("drift", "expected", "basis"),
    [
        (["x0 - x0^3"], 1, Basis.PROVED),
        (["-x0 + 4*x1", "-x1"], 1, Basis.PROVED),
        (["x0 - x0^3 + x1", "x0 - x1"], sqrt(2), Basis.PROVED),
        (["t*x1 + t*x0", "-t*x0"], 3, Basis.PROVED),
        ([f"x{k} - x{k}^3 + x{(k + 1) % 100}" for k in range(100)], 2, Basis.PROVED),
        ([f"x{k} - x{k}^3 + sin(x{(k + 1) % 100})" for k in range(100)], 2, Basis.SAMPLED),
        (["x0*(1 - x0^2 - x1^2)", "x1*(1 - x0^2 - x1^2)"], 1, Basis.SAMPLED),
        (["sin(x1)", "t*cos(x0)"], 2, Basis.SAMPLED),
        (["10*(x1 - x0)", "x0*(28 - x2) - x1", "x0*x1 - x2"], inf, Basis.SAMPLED),
        (["-sign(x1)", "-x1"], inf, Basis.SAMPLED),
    ],
    ids=lambda each: str(each)[:40],
)
def test_systems(drift, expected, basis):
    states = STATES[: len(drift)]
    bound = bounds.one_sided_lipschitz_system([parse(f, states) for f in drift], states, T_END)
    assert bound == Bound(pytest.approx(expected, rel=1e-4), basis)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([["1", "t"], ["0", "2"]], 0),
        ([["2*x0", "0"], ["0", "sin(3*x1)"]], 3),
        ([["3*x0", "4*x0"], ["x1", "1"]], 5),
        ([["sin(x0 + x1)"], ["cos(x0 + x1)"]], sqrt(2)),
        ([["x0*x1"], ["1"]], inf),
    ],
)
def test_diffusion_matrices(rows, expected):
    matrix = sympy.ImmutableMatrix([[parse(entry, STATES) for entry in row] for row in rows])
    assert bounds.lipschitz_system(matrix, STATES[:2], T_END).value == pytest.approx(expected)


def test_a_numpy_jacobian():
    def jacobian(time, states):
        return (time - 3 * (states - 0.4) ** 2)[:, :, None] * np.eye(2)

    assert bounds.sampled_one_sided_lipschitz(jacobian, 2, T_END).value == pytest.approx(3, 1e-4)
