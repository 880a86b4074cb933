"""Starting MPI and PETSc before DOLFINx is imported, or saying how to get it."""

import sys
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from fespde.errors import InputError
from fespde.runtime.messages import warn
from fespde.runtime.ranks import NETWORK_MAY_HANG, all_may_start_petsc


def require_dolfinx() -> None:
    """Start MPI and PETSc. Call this before importing any module that uses DOLFINx or PETSc."""
    if find_spec("dolfinx") is None:
        raise InputError(
            "finite elements need DOLFINx 0.11, which is not installed.\n"
            "Install fespde with its extra, pip install '.[fenicsx]', or use conda-forge's "
            "fenics-dolfinx."
        )
    if NETWORK_MAY_HANG:
        warn(
            "with MPICH 5.0 and UCX, a mesh that is split across hosts can hang. Import fespde "
            "before mpi4py and dolfinx, or set MPIR_CVAR_CH4_NETMOD=ofi."
        )
    mpi = import_module("mpi4py.MPI")  # first, so that DOLFINx and PETSc bind to the same MPI
    if "petsc4py.PETSc" not in sys.modules:
        # A plain import would start PETSc on all ranks, and wait for any that never come. It would
        # also take over SIGTERM and SIGPIPE, and answer them with a crash report.
        comm = mpi.COMM_WORLD if all_may_start_petsc.get() else mpi.COMM_SELF
        import_module("petsc4py").init(["fespde", "-no_signal_handler"], comm=comm)


def import_slepc() -> ModuleType:
    """Import `slepc4py.SLEPc`. This is rank-local, and must come after `require_dolfinx`.

    A plain import initialises petsc4py again. That adds a collective call at exit, in which this
    rank would wait for ever for those that had no eigenproblem to solve.
    """
    if "slepc4py.SLEPc" not in sys.modules:
        module = import_module("slepc4py.lib").ImportSLEPc()
        module._initialize()
        vars(sys.modules["slepc4py"])["SLEPc"] = module
    return sys.modules["slepc4py.SLEPc"]


def stack_versions() -> dict[str, str]:
    """The versions of DOLFINx and of the libraries under it.

    They are read from the modules, since wheels, conda and Spack name the packages differently.
    """
    require_dolfinx()
    names = ("dolfinx", "basix", "ffcx", "ufl", "petsc4py", "slepc4py")
    return {name: import_module(name).__version__ for name in names if find_spec(name)}
