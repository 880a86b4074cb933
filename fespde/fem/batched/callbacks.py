"""Giving a SNES the compiled callbacks of callbacks.c, which petsc4py has no way to do."""

import ctypes
from ctypes import c_void_p
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from fespde.fem.batched.equations import BatchEquations
from fespde.fem.line_search import petsc
from fespde.runtime.structs import filled, point_at, structure
from fespde.stepping.progress import Line
from fespde.stepping.stopping import SQUARES_UNDERFLOW, rule_library

_OF_PETSC = {
    "get_array": "VecGetArray",
    "restore_array": "VecRestoreArray",
    "get_read": "VecGetArrayRead",
    "restore_read": "VecRestoreArrayRead",
    "get_context": "PCShellGetContext",
    "get_update": "SNESGetSolutionUpdate",
    "compute_function": "SNESComputeFunction",
    "set_norms": "SNESLineSearchSetNorms",
}
_OF_PROGRESS = ("judge", "stagnant", "shorten", "depart")
_Callbacks = structure(Path(__file__).with_name("callbacks.c"), "callbacks")


def _address(function: Any) -> int | None:
    # `ctypes.cast` would put a callback in a cycle, and keep a finished batch's arrays alive.
    return c_void_p.from_buffer_copy(function).value


class CompiledCallbacks:
    """They do what those in Python do. Keep this for as long as the SNES solves."""

    def __init__(
        self, snes: Any, solution: Any, equations: BatchEquations, raised: list[BaseException]
    ) -> None:
        """`raised` gains what Python raises inside a solve, since that cannot pass through C."""
        self._snes, self._equations, reason = snes, equations, PETSc.SNES.ConvergedReason
        self._residual, state = snes.getFunction()[0], solution.array

        def examine(*addresses: int) -> None:
            arrays = ((ctypes.c_double * state.size).from_address(each) for each in addresses)
            try:
                equations.examine(Line(state, *map(np.ctypeslib.as_array, arrays)))
            except BaseException as error:
                raised.append(error)

        self._examine = ctypes.CFUNCTYPE(None, c_void_p, c_void_p)(examine)
        rule = rule_library(SQUARES_UNDERFLOW).handle
        self._struct = filled(
            _Callbacks,
            converged=reason.CONVERGED_FNORM_RELATIVE,
            out_of_iterations=reason.DIVERGED_MAX_IT,
            stalled=reason.DIVERGED_LOCAL_MIN,
            snes=snes.handle,
            solution=solution.handle,
            residual=self._residual.handle,
            examine=_address(self._examine),
            **{name: _address(getattr(petsc, theirs)) for name, theirs in _OF_PETSC.items()},
            **{name: _address(getattr(rule, name)) for name in _OF_PROGRESS},
        )

    def install(self) -> None:
        """After each `BatchEquations.use`."""
        snes, equations, context = self._snes, self._equations, ctypes.byref(self._struct)
        ours, handle = equations.library.handle, c_void_p(snes.handle)
        point_at(self._struct, step=equations.struct)
        equations.struct.sole_mover = True
        ours.remember(context)
        petsc.SNESSetFunction(handle, c_void_p(self._residual.handle), ours.snes_function, context)
        petsc.SNESSetJacobian(handle, None, None, ours.snes_jacobian, context)
        petsc.SNESSetConvergenceTest(handle, ours.snes_converged, context, None)
        line_search = c_void_p(snes.getLineSearch().handle)
        petsc.SNESLineSearchShellSetApply(line_search, ours.search_line, context)
        if not equations.part.varies_widely:  # otherwise Python decides when to factorise again
            snes.ksp.setType("preonly")
            snes.ksp.pc.setType("shell")
            petsc.PCShellSetContext(c_void_p(snes.ksp.pc.handle), context)
            petsc.PCShellSetApply(c_void_p(snes.ksp.pc.handle), ours.pc_apply)
