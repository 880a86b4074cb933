"""The SNES is PETSc's own, so its options and monitors mean what they say."""

import re

import numpy as np
import pytest
from support import mpi
from support.spaces import each_engine, space

import fespde as fs

CUBIC = fs.SPDE("25*(u - u**3)", "u", "sin(pi*x)*sin(pi*y)", fs.LaplacianNoise(4, 2.1))


def solved(method, options, equation=CUBIC):
    on = space(method, 8, 2, petsc_options=options)
    return fs.solve(equation, on, t_end=0.02, steps=2, paths=2, seed=1)


@pytest.mark.slow
@each_engine
@pytest.mark.parametrize(
    "options",
    [
        {"snes_type": "vinewtonrsls"},
        {"snes_type": "newtontr"},
        {"snes_convergence_test": "default"},
        {"snes_mf_operator": None},
        {"snes_monitor": False},
    ],
    ids=str,
)
def test_another_kind_of_snes_gives_the_same_paths(method, options, capfd):
    np.testing.assert_allclose(solved(method, options).values, solved(method, {}).values, 0, 1e-7)
    assert not capfd.readouterr().out


@each_engine
@pytest.mark.parametrize("value", ["5*t", "a", 0.3])
@pytest.mark.parametrize(
    "options", [{"snes_type": "qn"}, {"snes_type": "ngmres", "npc_snes_type": "qn"}], ids=str
)
def test_a_quasi_newton_method_keeps_the_boundary_values(method, options, value):
    """Secants from another step or path would point along the constrained dofs too."""
    boundary = {"left": fs.Dirichlet(value), "right": "neumann"}
    random = {"a": "1 + uniform(0)"}
    equation = fs.SPDE("-u**3", 0, "sin(pi*x) + x", boundary=boundary, parameters=random)
    run = {"t_end": 0.1, "steps": 4, "paths": 3, "seed": 1}
    given, default = (
        fs.solve(equation, space(method, 12, petsc_options=each), **run).values
        for each in (options, {})
    )
    np.testing.assert_allclose(given, default, 0, 1e-7)


@each_engine
def test_a_linear_equation_needs_a_ksp_alone(method):
    linear = fs.SPDE("-u", 1, "sin(pi*x)*sin(pi*y)", fs.LaplacianNoise(4, 2.1))
    given, default = (
        solved(method, each, linear).values for each in ({"snes_type": "ksponly"}, {})
    )
    np.testing.assert_allclose(given, default, 0, 1e-7)


@each_engine
@pytest.mark.parametrize(
    ("option", "line"),
    [("ksp_monitor", "KSP Residual norm"), ("ksp_converged_reason", "converged")],
)
def test_watching_the_linear_solver_does_not_change_it(method, option, line, capfd):
    watched, default = solved(method, {option: None}), solved(method, {})
    assert line in capfd.readouterr().out
    np.testing.assert_array_equal(watched.values, default.values)
    assert watched.summary["solver"]["linear_solver"] == default.summary["solver"]["linear_solver"]


@each_engine
def test_the_monitor_shows_the_norm_of_the_residual(method, capfd):
    """For u = 2 and b = −u³ it is 8τ times the nodes' masses."""
    on = space(method, 4, petsc_options={"snes_monitor": None})
    fs.solve(fs.SPDE("-u**3", 0, 2, boundary="neumann"), on, t_end=0.1, steps=1)
    norms = [float(each) for each in re.findall(r"norm (\S+)", capfd.readouterr().out)]
    assert norms[0] == pytest.approx(0.8 * np.linalg.norm([1, 2, 2, 2, 1]) / 8)
    assert norms[-1] < 1e-8


@each_engine
def test_petsc_finds_the_jacobian_equal_to_its_differences(method, capfd):
    burgers = fs.SPDE("-u*u_x", 0, "sin(pi*x)", diffusivity="1 + u**2", boundary="neumann")
    on = space(method, 6, petsc_options={"snes_test_jacobian": None, "pc_type": "lu"})
    fs.solve(burgers, on, t_end=0.1, steps=1)
    gaps = re.findall(r"\|\|J - Jfd\|\|_F/\|\|J\|\|_F = ([^,]+),", capfd.readouterr().out)
    assert max(map(float, gaps)) < 1e-6


@pytest.mark.slow
def test_the_environments_options_are_honoured():
    program = """
import fespde as fs
for engine in ("batched", "assembled"):
    space = fs.FiniteElements(fs.box([(0, 1)] * 2, 4), engine)
    print(fs.solve(fs.SPDE("-u**3", 0, 1), space, t_end=1, steps=1).summary["solver"])
"""
    printed = mpi.run("-c", program, PETSC_OPTIONS="-snes_monitor -pc_type lu").stdout
    assert printed.count(" 0 SNES Function norm") == 2
    assert "from petsc_options" in printed
    assert "+ lu" in printed
