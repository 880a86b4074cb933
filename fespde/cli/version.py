"""`fespde --version`, from what is installed and without importing any of it."""

import platform
from argparse import Namespace
from importlib import metadata

from fespde.parallel import Ranks

_STACK = (
    *("numpy", "scipy", "sympy", "h5py", "meshio", "matplotlib", "pyvista"),
    *("mpi4py", "mpich", "petsc4py", "slepc4py"),
    *("fenics-dolfinx", "fenics-basix", "fenics-ffcx", "fenics-ufl", "dolfinx-solver-real"),
)


def version(_options: Namespace, _ranks: Ranks) -> None:
    """Print fespde's version, and below it the stack's."""
    print("fespde", metadata.version("fespde"))
    print(f"  {'python':20} {platform.python_version()} on {platform.machine()}")
    for name in _STACK:
        for distribution in metadata.distributions(name=name):
            print(f"  {name:20} {distribution.version}")
            break
