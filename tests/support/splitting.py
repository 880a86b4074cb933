"""Small cases for a split mesh. As a script, each rank writes what it saw of the named ones."""

import os
import pickle
import signal
import sys
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
from support import jobs
from support.meshes import EXAMPLES

import fespde as fs
from fespde.fem.dolfinx_import import require_dolfinx
from fespde.fem.options import Thresholds
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.ranks import Ranks

DRIFT = "25*(u - u**3)"
TIGHT = fs.Newton(tolerance=1e-11)


def allen_cahn(initial="sin(pi*x)", **changes):
    given = {"drift": DRIFT, "diffusion": "u", "noise": fs.LaplacianNoise(12, 2)} | changes
    return fs.SPDE(initial=initial, **given)


def unit_box(dimension, cells):
    return fs.box([(0, 1)] * dimension, cells)


def elements_with(**thresholds):
    """A kind of `FiniteElements` that changes its methods at other sizes."""
    return type("Elements", (fs.FiniteElements,), {"_thresholds": Thresholds(**thresholds)})


def algebraic_multigrid():
    """The wheel of PETSc has no hypre."""
    require_dolfinx()
    from petsc4py import PETSc

    return "cg + hypre" if PETSc.Sys.hasExternalPackage("hypre") else "cg + gamg"


def shaken(box):
    """A mesh of the box with its inner nodes moved."""
    mesh = box.triangulation()
    shifts = np.random.default_rng(0).uniform(-0.1, 0.1, mesh.points.shape) * mesh.cell_size
    shifts[mesh.boundary_nodes] = 0
    return Triangulation(mesh.points + shifts, mesh.cells)


def run(equation, space, **changes):
    case = {"t_end": 0.02, "steps": 2, "seed": 1, "solver": TIGHT} | changes
    return fs.solve(equation, space, **case)


def square(team, **changes):
    space = fs.FiniteElements(unit_box(2, (7, 5)), ranks_per_path=team)
    return run(allen_cahn(), space, paths=3, observables={"mass": "u**2"}, **changes)


def cube(team):
    return run(allen_cahn(), fs.FiniteElements(unit_box(3, 4), ranks_per_path=team))


def fewer_cells_than_ranks(team):
    space = fs.FiniteElements(unit_box(1, 2), ranks_per_path=team)
    return run(allen_cahn(boundary="neumann"), space)


def mesh_file(team):
    noise = fs.SeriesNoise([1, 0.5], ["cos(x)", "x*y"])
    equation = allen_cahn("x*normal(0)", noise=noise, boundary=fs.Dirichlet("x + 10*t"))
    space = fs.FiniteElements(EXAMPLES / "l_shape.msh", ranks_per_path=team)
    return run(equation, space, paths=2, steps=1)


def noise_at_quadrature(team):
    space = fs.FiniteElements(unit_box(2, 5), noise_at="quadrature", ranks_per_path=team)
    return run(allen_cahn(), space)


def noise_without_a_matrix(team):
    elements = elements_with(wave_matrix_entries=0 if team > 1 else 10**6)
    return run(allen_cahn(), elements(shaken(unit_box(2, 6)), ranks_per_path=team))


def integrals(team):
    """So few iterations are enough only with the integrals' part of the Jacobian."""
    drift = "25*(u - u**3 - integral(u - u**3)) - 300*u*integral(u**2 + u_y**2)"
    space = fs.FiniteElements(unit_box(2, (7, 5)), ranks_per_path=team)
    return run(allen_cahn(drift=drift), space, solver=fs.Newton(1e-11, max_iterations=8))


class Lengthening(fs.Scheme):
    def step(self, op, u, t, tau, dW):
        return op.solve(op.mass(u) + op.noise(u, t, dW), tau + t / 2, t + tau, guess=u)


def varying_weights(team):
    space = fs.FiniteElements(unit_box(2, (7, 5)), ranks_per_path=team)
    return run(allen_cahn(), space, steps=40, scheme=Lengthening())


def multigrid(team):
    space = fs.FiniteElements(unit_box(2, 56), ranks_per_path=team)
    return run(allen_cahn(), space, t_end=0.9 / 25, steps=1)


def large_start(team):
    space = fs.FiniteElements(unit_box(1, 32), ranks_per_path=team)
    return run(allen_cahn("1000*sin(pi*x)"), space)


def blow_up(team):
    space = fs.FiniteElements(unit_box(1, 32), ranks_per_path=team)
    scheme = "linearly_implicit_euler"
    with warnings.catch_warnings(action="ignore", category=fs.FespdeWarning):
        solution = run(allen_cahn("1000*sin(pi*x)"), space, steps=8, scheme=scheme)
    assert solution.blown_up[-1] == 1
    return solution


def study(team):
    space = fs.FiniteElements(unit_box(1, 4), ranks_per_path=team)
    case = {"t_end": 0.02, "steps": 2, "levels": [4, 8, 16], "reference": 32, "paths": 2}
    with warnings.catch_warnings(action="ignore", category=fs.FespdeWarning):
        return fs.convergence(allen_cahn(), space, refine="space", solver=TIGHT, **case)


def expectation(team):
    space = fs.FiniteElements(unit_box(1, 8), ranks_per_path=team)
    case = {"t_end": 0.002, "steps": 1, "tolerance": 0.5, "pilot_paths": 8, "max_levels": 3}
    with warnings.catch_warnings(action="ignore", category=fs.FespdeWarning):
        return fs.estimate(allen_cahn(), space, observable="u**2", solver=TIGHT, **case)


def resumed(team):
    """Stopped by a signal to the last rank, and carried on by ranks that each work alone."""
    if team == 1:
        return square(1, steps=4)
    ranks = Ranks.of()

    def before_step():
        if len(taken) == 1 and ranks.rank == ranks.size - 1:
            os.kill(os.getpid(), signal.SIGTERM)

    try:
        with (
            patch.dict(os.environ, FESPDE_HEARTBEAT_SECONDS="0"),
            jobs.watched_steps(before_step) as taken,
        ):
            square(team, steps=4, out="stopped")
    except KeyboardInterrupt:
        with jobs.watched_steps() as rest:
            solution = square(1, steps=4, out="stopped")
        before, after = (sum(ranks.collect(jobs.work(each))) for each in (taken, rest))
        assert before > 0
        assert before / team + after == 3 * 4
        return solution
    raise AssertionError("the signal did not stop the run")


def too_few_iterations(team):
    return square(team, solver=fs.Newton(max_iterations=1))


def undefined_on_one_side(team):
    equation = allen_cahn("0.9 - x", diffusion="sqrt(u)", boundary="neumann")
    with warnings.catch_warnings(action="ignore", category=fs.FespdeWarning):
        return run(equation, fs.FiniteElements(unit_box(1, 32), ranks_per_path=team))


def undefined_initial_data(team):
    space = fs.FiniteElements(unit_box(1, 8), ranks_per_path=team)
    return run(allen_cahn("sqrt(0.9 - x)"), space)


def random_diffusivity_negative_on_one_side(team):
    equation = allen_cahn(diffusivity="k - x", parameters={"k": "0.7 + 0.1*uniform(0)"})
    return run(equation, fs.FiniteElements(unit_box(1, 8), ranks_per_path=team))


def unknown_preconditioner(team):
    options = {"pc_type": "no_such"}
    space = fs.FiniteElements(unit_box(1, 8), petsc_options=options, ranks_per_path=team)
    return run(allen_cahn(), space)


def no_compiler_on_one_rank(team):
    space = fs.FiniteElements(unit_box(1, 8), ranks_per_path=team)
    with patch.dict(os.environ, {"CC": "no-such-compiler"} if Ranks.of().rank == 1 else {}):
        return run(allen_cahn(), space)


def indivisible(team):
    return square(5)


if __name__ == "__main__":
    seen = {}
    for name in sys.argv[2:]:
        try:
            seen[name] = globals()[name](int(sys.argv[1]))
        except fs.FespdeError as error:
            seen[name] = error
        else:
            seen[name] = jobs.numbers(seen[name]), seen[name].summary
    Path(f"rank{Ranks.of().rank}.pickle").write_bytes(pickle.dumps(seen))
