"""Importing DOLFINx, or saying how to get it."""

import sys
from importlib import import_module
from importlib.util import find_spec

from fespde.errors import InputError
from fespde.parallel import given_comm


def require_dolfinx() -> None:
    """Call before importing any other module of this package that uses DOLFINx or PETSc."""
    if find_spec("dolfinx") is None:
        raise InputError(
            "finite elements need DOLFINx 0.11, which is not installed.\n"
            "Install fespde with its extra, pip install '.[fenicsx]', or use conda-forge's "
            "fenics-dolfinx."
        )
    mpi = import_module("mpi4py.MPI")  # first, so that DOLFINx and PETSc bind to the same MPI
    comm = given_comm.get()
    if comm is not None and comm.size < mpi.COMM_WORLD.size and "petsc4py.PETSc" not in sys.modules:
        # Importing it starts PETSc on all ranks, and would wait for those that never come.
        import_module("petsc4py").init(comm=mpi.COMM_SELF)


def stack_versions() -> dict[str, str]:
    """From the modules themselves: a wheel, conda and Spack each name their packages otherwise."""
    require_dolfinx()
    names = ("dolfinx", "basix", "ffcx", "ufl", "petsc4py", "slepc4py")
    return {name: import_module(name).__version__ for name in names if find_spec(name)}
