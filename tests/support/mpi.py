"""Real child processes, alone or under mpirun."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

SEARCH_PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
LAUNCHER_SETTINGS = {
    # Ranks that outnumber the cores would otherwise spin through their whole time slice.
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    # Open MPI refuses so many ranks, and root, and would bind all jobs to the same cores.
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    # Its probing of the network fills the standard error on some machines.
    "OMPI_MCA_btl": "self,sm",
}


def is_open_mpi():
    version = subprocess.check_output([shutil.which("mpirun", path=SEARCH_PATH), "--version"])
    return b"Open MPI" in version


def command(*arguments, ranks=1):
    """The command line that runs Python with these arguments."""
    launcher = [shutil.which("mpirun", path=SEARCH_PATH), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def environment(**extra):
    """This process's environment with the tests' helpers importable."""
    folders = [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")]
    tests = os.pathsep.join(filter(None, folders))
    return {**os.environ, **LAUNCHER_SETTINGS, "PATH": SEARCH_PATH, "PYTHONPATH": tests, **extra}


def run(*arguments, ranks=1, cwd=None, status=0, timeout=300, **variables):
    """Run Python to its end and check its exit status, unless `status` is None."""
    result = subprocess.run(
        command(*arguments, ranks=ranks),
        cwd=cwd,
        env=environment(**variables),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert status is None or result.returncode == status, result.stdout + result.stderr
    return result
