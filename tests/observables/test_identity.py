"""Observables share their work only if they are the same, whatever their text."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import fespde as fs

KNOTS = [0, 1, 2, 4]
AT_REST = fs.SODE(0, 0, 1.0)


def splines():
    return {"low": CubicSpline(KNOTS, [0, 1, 2, 4]), "high": CubicSpline(KNOTS, [0, 7, 14, 28])}


def final(solution):
    return {name: rows[0, -1] for name, rows in solution.observables.items()}


@pytest.mark.parametrize("wrapped", [lambda each: each, fs.TimeAverage])
def test_two_splines_have_their_own_values(wrapped):
    observables = {name: wrapped(each) for name, each in splines().items()}
    solution = fs.solve(AT_REST, t_end=1, steps=2, observables=observables)
    assert final(solution) == pytest.approx({"low": 1, "high": 7})


def test_a_variable_named_like_a_constant_is_not_that_constant():
    equation = fs.SODE([0, 0], [0, 0], [2.0, 5.0], variables=["S", "E"])
    solution = fs.solve(equation, t_end=1, steps=2, observables={"a": "S*E", "b": "S*e"})
    assert final(solution) == pytest.approx({"a": 10, "b": 2 * np.e})


def test_averages_with_one_text_are_carried_on_by_their_names():
    averages = {name: fs.TimeAverage(each) for name, each in splines().items()}
    first = fs.solve(AT_REST, t_end=1, steps=2, observables=averages)
    formulas = first.summary["case"]["output"]["observables"]
    assert formulas["low"] == formulas["high"]
    second = fs.solve(AT_REST, t_end=2, steps=2, observables=averages, start=first)
    assert final(second) == pytest.approx({"low": 1, "high": 7})
    with pytest.raises(fs.InputError, match="low or high"):
        fs.solve(AT_REST, t_end=2, steps=2, observables={"new": averages["low"]}, start=first)


def test_a_function_that_two_observables_share_is_called_once_for_each_time():
    spline, times = splines()["low"], []

    def counted(x, t):
        times.append(t)
        return spline(x)

    def calls(observables):
        times.clear()
        fs.solve(AT_REST, t_end=1, steps=4, observables=observables)
        return sum(isinstance(each, float) and each == 0.75 for each in times)

    average = {"mean": fs.TimeAverage(counted)}
    assert calls(average | {"hit": fs.HittingTime(counted, above=2)}) == calls(average) > 0
