"""`fespde --version`."""

import platform
from argparse import Namespace
from contextlib import suppress
from importlib import metadata

from fespde.errors import InputError
from fespde.fem.dolfinx_import import stack_versions
from fespde.runtime.ranks import Ranks

_DISTRIBUTIONS = (
    *("numpy", "scipy", "sympy", "h5py", "meshio", "matplotlib", "pyvista"),
    *("mpi4py", "mpich", "dolfinx-solver-real"),
)


def version(_options: Namespace, _ranks: Ranks) -> None:
    """Print fespde's version, and below it the stack's."""
    versions = {"python": f"{platform.python_version()} on {platform.machine()}"}
    for name in _DISTRIBUTIONS:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    try:
        versions |= stack_versions()
    except InputError:
        versions["dolfinx"] = "not installed"
    except ImportError as error:
        versions["dolfinx"] = f"cannot be imported: {error}"
    print("fespde", metadata.version("fespde"))
    for name, found in versions.items():
        print(f"  {name:20} {found}")
