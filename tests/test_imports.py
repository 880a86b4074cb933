"""A plain solve pays for no module that it does not use, and leaves the interpreter as it was."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

OPTIONAL = {"matplotlib", "pyvista", "vtkmodules", "meshio", "h5py", "pandas", "xarray", "numba"}
OPTIONAL |= {"slepc4py", "scipy.spatial", "scipy.interpolate", "scipy.optimize", "scipy.stats"}
STACK = {"dolfinx", "ufl", "petsc4py", "mpi4py"}
SERIES = {"scipy.fft", "scipy.special"}
EQUATION = "fs.SPDE('25*(u - u**3)', 'u', 'sin(pi*x)*sin(pi*y)', fs.LaplacianNoise(64, 2.1))"


def printed(script):
    command = [sys.executable, "-c", script]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.split()


@pytest.mark.parametrize(
    ("case", "unused"),
    [
        ("fs.SODE('x - x**3', 'x', 1)", STACK | SERIES | {"scipy.sparse", "scipy.linalg"}),
        (f"{EQUATION}, fs.Spectral([(0, 1), (0, 1)], 4)", STACK),
        (f"{EQUATION}, fs.FiniteElements(fs.box([(0, 1), (0, 1)], 16))", SERIES),
    ],
    ids=["SODE", "spectral", "finite elements"],
)
def test_a_plain_solve_imports_nothing_heavy_that_it_does_not_use(case, unused):
    solve = f"fs.solve({case}, t_end=0.01, steps=2, paths=8)"
    enabled, *modules = printed(
        f"import gc, sys, fespde as fs; {solve}; print(gc.isenabled(), *sys.modules)"
    )
    assert "fespde.run.solve" in modules
    assert not (OPTIONAL | unused) & set(modules)
    assert enabled == "True"


def test_the_import_keeps_what_the_program_has_told_the_collector():
    script = "import gc; kept = [[] for _ in range(5000)]; gc.disable(); gc.freeze(); import fespde"
    enabled, frozen = printed(f"{script}; print(gc.isenabled(), gc.get_freeze_count())")
    assert enabled == "False"
    assert int(frozen) > 5000
