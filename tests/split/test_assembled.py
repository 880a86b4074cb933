"""The assembled engine's economies leave its answers alone."""

from unittest.mock import patch

import numpy as np
import pytest
from support.splitting import algebraic_multigrid, allen_cahn, run, unit_box

import fespde as fs

CASES = {
    # name: dimension, cells, initial data, τ, steps, the linear solver unless it is multigrid
    "lumped Jacobian": (2, 32, "sin(pi*x)", 2**-8, 3, "cg + cholesky"),
    "coarse mesh": (2, 4, "sin(pi*x)", 2**-8, 3, "cg + icc"),
    "multigrid": (2, 56, "sin(pi*x)", 0.9 / 25, 1, None),
    "large start on a line": (1, 64, "1000*sin(pi*x)", 2**-8, 3, "cg + icc"),
    "large start on a square": (2, 16, "1000*sin(pi*x)", 2**-6, 3, "cg + cholesky"),
    "large start under multigrid": (2, 56, "1000*sin(pi*x)", 0.9 / 25, 1, None),
    "large start in a cube": (3, 6, "1000*sin(pi*x)", 2**-8, 2, "cg + icc"),
    "long step from near zero": (2, 32, "0.01*cos(3*x)", 0.9 / 25, 4, "cg + cholesky"),
    "tiny values": (2, 16, "1e-80*sin(pi*x)", 2**-6, 2, "cg + cholesky"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
def test_it_agrees_with_the_batched_engine(name, boundary):
    dimension, cells, initial, tau, steps, linear_solver = CASES[name]
    equation, box = allen_cahn(initial, boundary=boundary), unit_box(dimension, cells)
    assembled, batched = (
        run(equation, fs.FiniteElements(box, engine), t_end=tau * steps, steps=steps)
        for engine in ("assembled", "batched")
    )
    assert assembled.summary["solver"]["linear_solver"] == (linear_solver or algebraic_multigrid())
    assert assembled.summary["solver"]["linear_iterations_per_step"] < 300
    final = batched.values[:, -1]
    np.testing.assert_allclose(assembled.values[:, -1], final, atol=1e-8 * abs(final).max(), rtol=0)


def test_a_fine_mesh_needs_no_matrix_after_the_set_up():
    space = fs.FiniteElements(unit_box(2, 48), "assembled")
    with patch("fespde.fem.assembled.jacobians.Matrices.fill", side_effect=AssertionError):
        solver = run(allen_cahn(), space, t_end=2**-7, steps=8, solver=None).summary["solver"]
    assert solver["most_newton_iterations"] <= 4
    assert solver["linear_iterations_per_step"] <= 8


def test_a_path_does_not_depend_on_those_before_it():
    equation = allen_cahn("100*normal(0)*sin(pi*x)")
    space = fs.FiniteElements(unit_box(2, 16), "assembled")
    together, alone = (run(equation, space, paths=range(first, 3)) for first in (0, 2))
    np.testing.assert_array_equal(together.values[2], alone.values[0])


@pytest.mark.filterwarnings("ignore:the equation is outside")
def test_an_indefinite_jacobian_leads_to_the_root_that_continues():
    # The step is U − U²/16 = 3 for a constant U. At 10 its slope is negative, and Newton's
    # method heads for 12. The root that starts from 10 as the step grows from 0 ends at 4.
    equation = fs.SPDE("u**2 - 112", 0, 10, boundary="neumann")
    solution = run(equation, fs.FiniteElements(unit_box(1, 8), "assembled"), t_end=1 / 16, steps=1)
    np.testing.assert_allclose(solution.values[0, -1], 4, rtol=1e-8)


def test_the_users_linear_solver_gets_the_assembled_jacobian():
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    linear = allen_cahn(drift="20*x*u")
    space = fs.FiniteElements(unit_box(1, 64), "assembled", petsc_options=options)
    solver = run(linear, space).summary["solver"]
    assert (solver["linear_solver"], solver["most_newton_iterations"]) == ("preonly + lu", 1)
