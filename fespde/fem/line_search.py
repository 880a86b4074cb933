"""A line search of our own for a SNES. petsc4py lacks the two calls, so they go through ctypes."""

import ctypes
from collections.abc import Callable
from ctypes import c_double, c_int, c_void_p
from typing import Any

from petsc4py import PETSc

petsc = ctypes.CDLL(PETSc.__file__)  # which also finds the symbols of the library that it uses
_Apply = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p)
petsc.SNESLineSearchSetNorms.argtypes = [c_void_p, c_double, c_double, c_double]


class ShellLineSearch:
    """Keep it for as long as the SNES solves."""

    def __init__(self, snes: Any, search: Callable[[], tuple[float, float, float]]) -> None:
        """`search` moves the solution, and returns the norms of it, the residual and the step."""
        raised = self.raised = list[BaseException]()
        """What `search` raised, which cannot pass through C. The solve must stop, and raise it."""

        def apply(handle: int, _context: int) -> int:
            try:
                return int(petsc.SNESLineSearchSetNorms(handle, *search()))
            except BaseException as error:
                raised.append(error)
                return 0

        self._callback, line_search = _Apply(apply), snes.getLineSearch()
        line_search.setType("shell")
        petsc.SNESLineSearchShellSetApply(c_void_p(line_search.handle), self._callback, None)
