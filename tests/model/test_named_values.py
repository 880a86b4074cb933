"""What the names in a formula stand for: random numbers, and parameters that are data."""

import pickle

import pytest
import sympy

from fespde.expressions.coefficient import Coefficient, Support
from fespde.expressions.functions import DataParameter
from fespde.expressions.parameters import Parameters, draws
from fespde.expressions.source import to_expression
from fespde.expressions.symbols import RandomNumber, u


@pytest.mark.parametrize(
    "source",
    [
        "uniform(0) + normal(10)*normal(2)",
        sympy.Symbol("uniform(0)") + sympy.Symbol("normal(10)") * sympy.Symbol("normal(2)"),
    ],
    ids=["text", "SymPy"],
)
def test_random_numbers_know_their_distribution_and_index(source):
    expression = to_expression(source, key="initial", variables={}, parameters={}, random=True)
    found = draws(pickle.loads(pickle.dumps(expression)))
    expected = [("normal", 2), ("normal", 10), ("uniform", 0)]
    assert [(each.distribution, each.index) for each in found] == expected


def test_a_plain_symbol_is_no_random_number_whatever_its_name():
    assert draws(sympy.Symbol("normal(0)", real=True) + RandomNumber("normal", 1)) == (
        RandomNumber("normal", 1),
    )


class OnCells(Coefficient):
    support = Support.CELLS

    def __new__(cls, name):
        return cls._named(name)


@pytest.mark.parametrize("source", ["a*k*u", lambda u, a, k: a * k * u], ids=["text", "function"])
def test_any_coefficient_can_stand_for_a_parameter(source):
    data = DataParameter("k", "three cells", [1, 2, 3])
    object.__setattr__(data, "symbol", OnCells("k"))
    parameters = Parameters({"k": data, "a": 2.0}, {"k": data.source, "a": 2})

    expression = to_expression(source, key="drift", variables={"u": u}, parameters=parameters)

    assert expression == 2 * OnCells("k") * u
    assert (parameters.fixed, parameters.random) == ({"a": 2.0}, {})
    assert parameters.describe() == {"a": 2.0, "k": "three cells"}
