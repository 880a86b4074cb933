"""What `Spectral` accepts, and what it refuses."""

import json
import subprocess
import sys

import numpy as np
import pytest

import fespde as fs

SQUARE = [(0, 1), (0, 1)]


def run(equation, space=None, **options):
    return fs.solve(equation, space or fs.Spectral(SQUARE, 4), **{"t_end": 1, "steps": 1} | options)


def test_spellings_of_one_space_are_equal():
    space = fs.Spectral([[0, 1], [0, 2]], 8)
    assert {space} == {fs.Spectral(np.array([[0, 1], [0, 2]]), np.array([8, 8.0]))}
    assert json.loads(json.dumps(space.describe())) == space.describe()
    assert fs.Spectral(SQUARE, (8, 4)).with_resolution(12) == fs.Spectral(SQUARE, (12, 6))


@pytest.mark.parametrize(
    ("box", "modes", "key"),
    [
        ((0, 1), 8, "box"),
        ([(1, 0)], 8, "box"),
        ("square.msh", 8, "box"),
        (SQUARE, 0, "modes"),
        (SQUARE, 2.5, "modes"),
        (SQUARE, "8", "modes"),
        (SQUARE, (8, 8, 8), "modes"),
    ],
)
def test_bad_spaces(box, modes, key):
    with pytest.raises(fs.InputError) as caught:
        fs.Spectral(box, modes)
    assert caught.value.key == key


@pytest.mark.parametrize(
    "options",
    [
        {"boundary": {"left": "neumann", "rest": "dirichlet"}},
        {"boundary": {"left": "dirichlet"}},
        {"boundary": fs.Dirichlet(1)},
    ],
    ids=str,
)
def test_what_needs_finite_elements_says_so(options):
    with pytest.raises(fs.InputError, match="FiniteElements") as caught:
        run(fs.SPDE(0, 0, 0, **options))
    assert [caught.value.key] == list(options)


def test_a_dolfinx_function_needs_finite_elements():
    from mpi4py import MPI  # noqa: I001 (it must come before DOLFINx)
    from dolfinx import fem, mesh

    square = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    function = fem.Function(fem.functionspace(square, ("Lagrange", 1)))
    with pytest.raises(fs.InputError, match=r"DOLFINx Function.*FiniteElements"):
        run(fs.SPDE(0, 0, function))


def test_named_sides():
    sides = dict.fromkeys(["left", "right", "bottom", "top"], "neumann")
    np.testing.assert_allclose(run(fs.SPDE(0, 0, 1, boundary=sides)).values, 1)
    with pytest.raises(fs.InputError, match=r"'inlet'.*left, right, bottom, top, rest"):
        run(fs.SPDE(0, 0, 1, boundary={"inlet": "neumann", "rest": "neumann"}))


def test_other_mistakes():
    with pytest.raises(fs.InputError, match="uses u_z"):
        run(fs.SPDE(0, 0, 0), observables={"slope": "u_z"})
    with pytest.raises(fs.InputError, match="linearly_implicit_euler"):
        run(fs.SPDE(0, 0, 0), scheme="explicit_euler")
    with pytest.raises(fs.InputError, match=r"GB of memory.*Lower (modes|keep_paths|frames)"):
        run(fs.SPDE(0, 0, 0), fs.Spectral([(0, 1)] * 3, 100_000))


def test_an_unbounded_slope_runs_until_no_step_is_left():
    equation = fs.SPDE("u**2", 0, 1, boundary="periodic")
    solution = run(equation, t_end=0.09)
    np.testing.assert_allclose(solution.values[0, -1], 10 / 9)  # the root of u − 0.09 u² = 1
    with pytest.raises(fs.SolverError):
        run(equation, t_end=0.3)


@pytest.mark.slow
def test_it_needs_no_dolfinx():
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['dolfinx', 'ufl', 'basix', 'petsc4py']))\n"
        "import fespde as fs\n"
        "equation = fs.SPDE(0, 1, 0, fs.LaplacianNoise(4, 2))\n"
        "assert fs.solve(equation, fs.Spectral([(0, 1)], 4), t_end=1, steps=2).values.any()"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
