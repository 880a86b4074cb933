"""An SPDE is parsed and checked when it is made."""

import copy
import dataclasses
import json
import math
import os
import subprocess
import sys

import numpy as np
import pytest
import sympy

from fespde.equations.boundary import REST, Condition, Dirichlet
from fespde.equations.spde import SPDE
from fespde.errors import InputError
from fespde.expressions.symbols import t, u, u_x, x
from fespde.mesh.box import Kind
from fespde.noise.covariance import Covariance

pytestmark = pytest.mark.filterwarnings("ignore:diffusion is not 0")


class OneMode(Covariance):
    modes = 1

    def describe(self):
        return {"kind": "one mode"}


def equation(**changes):
    return SPDE(**{"drift": "u - u**3", "diffusion": "u", "initial": 0} | changes)


def test_parsed_form_and_replace():
    first = equation(drift="(u - u^3)/eps^2", parameters={"eps": 0.2}, noise=OneMode())
    assert (first.b, first.sigma, first.nu) == (25 * u - 25 * u**3, u, 1)
    second = dataclasses.replace(first, parameters={"eps": 1}, noise=None)
    assert (second.drift, second.b, second.sigma) == (first.drift, u - u**3, 0)
    assert second.observable("energy", "eps*u_x^2") == u_x**2
    with pytest.raises(dataclasses.FrozenInstanceError):
        first.drift = "u"


def test_a_copy_has_the_same_expressions():
    original = equation(drift="tan(u + pi/2)*abs(exp(sqrt(u)))")
    assert copy.deepcopy(original).b == original.b


def test_boundaries():
    assert equation(boundary=" Periodic").conditions == (Condition(REST, Kind.PERIODIC, 0),)
    assert equation(boundary=Dirichlet(math.pi)).boundary_kind is Kind.DIRICHLET
    mixed = equation(boundary={7: Dirichlet("x*t"), "rest": "neumann"})
    assert mixed.boundary_kind is None
    assert mixed.conditions == (
        Condition("7", Kind.DIRICHLET, x * t),
        Condition(REST, Kind.NEUMANN, 0),
    )


def test_a_rotated_matrix_counts_as_symmetric():
    nu = equation(diffusivity=np.array([[2, 0.1 + 0.2], [0.3, 1]])).nu
    assert isinstance(nu, sympy.ImmutableMatrix)
    assert nu == nu.T


@pytest.mark.parametrize(
    ("key", "given", "fix"),
    [
        ("diffusion", "2u", "2\\*u"),
        ("initial", "u", "may not depend on u"),
        ("noise", "white", "LaplacianNoise"),
        ("noise", OneMode, "LaplacianNoise"),
        ("diffusivity", -1, "negative"),
        ("diffusivity", [1, 2], "square"),
        ("diffusivity", [[1, "x"], [0, 1]], "not symmetric"),
        ("diffusivity", [[1, 2], [2, 1]], "eigenvalue -1"),
        ("boundary", "neuman", "Did you mean 'neumann'"),
        ("boundary", 0, "Dirichlet\\(value\\)"),
        ("boundary", {}, "names no part"),
        ("boundary", {1: "neumann", "1": "neumann"}, "twice"),
        ("boundary", Dirichlet("u"), "may not depend on u"),
        ("parameters", {"x": 1}, "taken"),
    ],
)
def test_bad_arguments(key, given, fix):
    with pytest.raises(InputError, match=fix) as caught:
        equation(**{key: given})
    assert caught.value.key.startswith(key)


@pytest.mark.parametrize(
    ("key", "given"),
    [
        ("drift", "y"),
        ("diffusion", lambda y: y),
        ("initial", "y"),
        ("initial", lambda y: math.sin(y)),
        ("diffusivity", "1 + y"),
        ("diffusivity", [[1, 0], [0, 1]]),
        ("boundary", Dirichlet("y")),
    ],
)
def test_a_second_coordinate_is_refused_in_one_dimension(key, given):
    planar = equation(noise=OneMode(), **{key: given})
    planar.require_dimension(2)
    with pytest.raises(InputError, match="domain is 1D") as caught:
        planar.require_dimension(1)
    assert caught.value.key == key


def test_spellings_of_one_equation_are_described_alike():
    spellings = ["0.5*u - u^3*(x > 0)", "-(0 < x)*u³ + u/2", lambda x, u: u / 2.0 - (x > 0) * u**3]
    first, *others = (equation(drift=drift, noise=OneMode()).describe() for drift in spellings)
    assert others == [first, first]
    assert json.loads(json.dumps(first))["noise"] == {"kind": "one mode"}


def test_different_equations_are_described_differently():
    def table(values):
        return lambda x: np.interp(x, [0, 1], values)

    initials = [0.3, 0.1 + 0.2, lambda x: math.sin(x), lambda x: math.cos(x)]
    initials += [table(np.array([0, 1])), table(np.array([0, 2]))]
    assert len({equation(initial=each).describe()["initial"] for each in initials}) == 6


@pytest.mark.slow
def test_the_description_is_the_same_in_every_process():
    script = (
        "import math; from fespde.equations.spde import SPDE; names = {'a', 'b', 'c'};"
        "print(SPDE('max(u, x, t)*(x < 1 or u > t) + y*sin(z)', 0,"
        "lambda x: math.sin(x) * len(names) * ('p' in {'p', 'q', 'r'})).describe())"
    )
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": k}
        )
        for k in "12"
    )
    assert first == second
    assert b"Python function" in first
