"""The two ways in which a SNES can drive a batch."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from fespde.fem.batched.paths import Paths

_NEUTRAL = (
    "snes_rtol",
    "snes_atol",
    "snes_stol",
    "snes_max_",
    "snes_monitor",
    "snes_view",
    "snes_converged_reason",
)


def chooses_solver(options: Mapping[str, Any]) -> bool:
    """Whether the user's options say how to solve, beyond when to stop and what to print."""
    return any(not name.startswith(_NEUTRAL) for name in options)


@dataclass(frozen=True)
class OwnSolver:
    """The preconditioner is the whole damped Newton step, made path by path in the kernels.

    Its line search has already evaluated the residual where SNES goes next, so that is copied.
    """

    paths: Paths

    def set_up(self, snes: Any) -> None:
        size = self.paths.state.size
        shell = PETSc.Mat().createPython((size, size), self, PETSc.COMM_SELF)
        snes.setFunction(self._residual, PETSc.Vec().createSeq(size, comm=PETSc.COMM_SELF))
        snes.setJacobian(lambda *_: None, shell)
        snes.setConvergenceTest(lambda _, iteration, __: self.paths.verdict.judge(iteration))
        snes.getLineSearch().setType("basic")
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(self)

    def apply(self, _pc: Any, _residual: Any, correction: Any) -> None:
        self.paths.correct(correction.array_w)

    def _residual(self, _snes: Any, _state: Any, out: Any) -> None:
        out.array_w[:] = self.paths.residual.ravel()


class PetscSolver:
    """PETSc gets the block-diagonal Jacobian, for the linear solver that the user asks for."""

    def __init__(self, paths: Paths) -> None:
        self.paths = paths
        blocks, nodes, lanes = paths.state.shape
        inner = paths.system.slots.tocoo()
        fixed = np.arange(inner.shape[0], nodes)
        # A constrained node has its diagonal alone.
        rows, columns, slots = (np.concatenate([a, fixed]) for a in (*inner.coords, inner.data))
        unknowns = np.arange(paths.state.size).reshape(paths.state.shape)
        sources = np.arange(paths.jacobian.size).reshape(blocks, -1, lanes)[:, slots]
        places = (unknowns[:, rows].ravel(), unknowns[:, columns].ravel())
        self._sources = csr_array((sources.ravel(), places))
        self._rows = [
            a.astype(PETSc.IntType) for a in (self._sources.indptr, self._sources.indices)
        ]

    def set_up(self, snes: Any) -> None:
        matrix = PETSc.Mat().createAIJ(self._sources.shape, csr=self._rows, comm=PETSc.COMM_SELF)
        snes.setFunction(self._residual, matrix.createVecLeft())
        snes.setJacobian(self._jacobian, matrix)
        snes.setConvergenceTest(self._converged)

    def _residual(self, _snes: Any, state: Any, out: Any) -> None:
        self.paths.evaluate(state.array_r)
        out.array_w[:] = self.paths.residual.ravel()

    def _jacobian(self, _snes: Any, state: Any, operator: Any, matrix: Any) -> None:
        self.paths.evaluate(state.array_r)
        self.paths.jacobian[:, self.paths.system.struct.free : self.paths.state.shape[1]] = 1
        matrix.setValuesCSR(*self._rows, self.paths.jacobian.ravel()[self._sources.data])
        matrix.assemble()
        operator.assemble()

    def _converged(self, snes: Any, iteration: int, _norms: Any) -> int:
        self.paths.evaluate(snes.getSolution().array_r)
        self.paths.verdict.unsolved[:] = True  # PETSc moves the solved paths too
        self.paths.linear_iterations += snes.ksp.getIterationNumber() if iteration else 0
        return self.paths.verdict.judge(iteration)
