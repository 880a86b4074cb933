"""A new kind of coefficient is two small classes, as docs/architecture.md says."""

import numpy as np
import pytest
from support.spaces import each_engine, space

import fespde as fs
from fespde.equations.coefficients import MeshCoefficient
from fespde.expressions.coefficient import Support
from fespde.expressions.functions import ParameterData


class RampCoefficient(MeshCoefficient):
    support, noun = Support.NODES, "a ramp"

    def __new__(cls, name, slope):
        return cls._named(name, (slope,), slope=slope)

    def on(self, mesh):
        return 1 + self.slope * mesh.points[:, 0]


class Ramp(ParameterData):
    def __init__(self, slope):
        self.slope = slope

    def coefficient(self, name):
        return RampCoefficient(name, self.slope)

    def describe(self):
        return f"ramp of slope {self.slope}"


def equation(k, **options):
    boundary = {"left": "dirichlet", "rest": fs.Flux(f"{k}*(1 - u)")}
    drift = f"{k}*(u - u**3) + 0.1*{k}*laplace(u)"
    return fs.SPDE(drift, f"{k}*u", "x", fs.LaplacianNoise(3, 2), k, boundary, **options)


def solved(k, on, **options):
    observables = {"weighted": f"{k}*u**2"}
    return fs.solve(
        equation(k, **options), on, t_end=0.1, steps=2, paths=2, observables=observables
    )


@each_engine
def test_it_acts_as_its_formula_does(method):
    on = space(method, 4, dimension=2)
    found, expected = solved("k", on, parameters={"k": Ramp(2)}), solved("(1 + 2*x)", on)
    np.testing.assert_allclose(found.values, expected.values, atol=1e-8)
    np.testing.assert_allclose(
        found.observables["weighted"], expected.observables["weighted"], 1e-7
    )
    assert found.summary["case"]["equation"]["parameters"] == {"k": "ramp of slope 2"}


def test_a_method_without_a_mesh_refuses_it_by_name():
    with pytest.raises(fs.InputError, match="drift uses a ramp, but Spectral"):
        fs.solve(
            fs.SPDE("k*u", 0, 1, parameters={"k": Ramp(2)}), space("spectral", 4), t_end=1, steps=1
        )


@pytest.mark.parametrize(
    "make",
    [
        lambda k: fs.SPDE(0, 0, "k", parameters=k),
        lambda k: fs.SPDE(0, 0, 0, boundary=fs.Dirichlet("k"), parameters=k),
        lambda k: fs.SPDE("c", 0, 0, parameters=k | {"c": "2*k"}),
        lambda k: fs.SODE("k*x", 0, 1, parameters=k),
    ],
)
def test_it_is_refused_where_it_has_no_values(make):
    with pytest.raises(fs.InputError, match=r"uses (a ramp|k)"):
        make({"k": Ramp(2)})
