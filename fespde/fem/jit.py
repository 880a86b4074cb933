"""Compiling forms with FFCx, into fespde's cache."""

import hashlib
import os
import shlex
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import basix
import dolfinx
import ffcx
from mpi4py import MPI

from fespde.runtime.cache import cache_directory, cached
from fespde.runtime.library import compiler, processor, require_compiler, target_flags


def compiled(form: Any) -> Any:
    """A DOLFINx Form. Each rank compiles or loads on its own, so no rank can strand another.

    FFCx takes a C file as its lock, and so waits in vain after an interrupted compilation. Here
    it compiles in a private folder, and only reads the finished one.
    """
    flags = ["-O3", "-g0", "-fno-math-errno", *target_flags()]

    def through(folder: Path) -> Any:
        options = {"cache_dir": folder, "cffi_extra_compile_args": flags}
        return dolfinx.fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF)

    def make(folder: Path) -> None:
        with _our_compiler():
            through(folder)

    # All that FFCx names its module by, or it would compile a second one in the finished folder.
    build = (ffcx.__version__, basix.__version__, sorted(ffcx.get_options().items()), flags)
    python = (sysconfig.get_config_vars("CFLAGS", "SOABI"), dolfinx.jit.get_options()["cffi_debug"])
    identity = repr((form.signature(), build, python, compiler(), processor()))
    key = hashlib.sha256(identity.encode()).hexdigest()[:32]
    return through(cached(cache_directory("forms") / key, make))


@contextmanager
def _our_compiler() -> Iterator[None]:
    """CC is the only way to tell FFCx of a compiler that is not on the PATH."""
    require_compiler()
    given = os.environ.get("CC")
    os.environ["CC"] = shlex.join(compiler())
    try:
        yield
    finally:
        if given is None:
            del os.environ["CC"]
        else:
            os.environ["CC"] = given
