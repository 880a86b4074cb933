"""The two ways in which a SNES can drive a batch."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from fespde.methods.fem.batched.kernels import Kernels
from fespde.methods.fem.batched.paths import Paths

_NEUTRAL = (
    "snes_rtol",
    "snes_atol",
    "snes_stol",
    "snes_max_",
    "snes_monitor",
    "snes_view",
    "snes_converged_reason",
)
# A step that takes this many is given the benefit of double precision's range and digits.
_SINGLE_ITERATIONS = 30


def chooses_solver(options: Mapping[str, Any]) -> bool:
    """Whether the user's options say how to solve, beyond when to stop and what to print."""
    return any(not name.startswith(_NEUTRAL) for name in options)


@dataclass(frozen=True)
class OwnSolver:
    """The preconditioner is the whole damped Newton step, made path by path in the kernels.

    Its line search has already evaluated the residual where SNES goes next, in SNES's own vector.
    """

    paths: Paths
    in_double_precision: Callable[[], Kernels]

    def set_up(self, snes: Any) -> None:
        size, comm = self.paths.state.size, PETSc.COMM_SELF
        residual = PETSc.Vec().createWithArray(self.paths.residual, comm=comm)
        snes.setFunction(lambda _snes, _state, out: out.stateIncrease(), residual)
        snes.setJacobian(lambda *_: None, PETSc.Mat().createPython((size, size), self, comm))
        snes.setConvergenceTest(self._converged)
        snes.getLineSearch().setType("basic")
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(self)

    def apply(self, _pc: Any, _residual: Any, correction: Any) -> None:
        self.paths.correct(correction.array_w)

    def _converged(self, _snes: Any, iteration: int, _norms: Any) -> int:
        if iteration == _SINGLE_ITERATIONS and self.paths.real is np.float32:
            self.paths.use(self.in_double_precision())
            self.paths.evaluate(self.paths.state)
        return self.paths.judge(iteration)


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
        system, slots = self.paths.system, self.paths.jacobian
        slots[:, system.free : system.nodes] = 1
        matrix.setValuesCSR(*self._rows, slots.ravel()[self._sources.data] / system.scale)
        matrix.assemble()
        operator.assemble()

    def _converged(self, snes: Any, iteration: int, _norms: Any) -> int:
        self.paths.evaluate(snes.getSolution().array_r)
        self.paths.verdict.unsolved[:] = True  # PETSc moves the solved paths too
        self.paths.linear_iterations += snes.ksp.getIterationNumber() if iteration else 0
        return self.paths.verdict.judge(iteration)
