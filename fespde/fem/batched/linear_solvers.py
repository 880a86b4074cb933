"""The two ways in which a SNES gets a batch's Jacobian and solves with it."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import block_diag, csr_array, eye_array

from fespde.fem.batched.equations import BatchEquations
from fespde.fem.batched.factor import Factor
from fespde.runtime.library import address_of
from fespde.stepping.progress import Count
from fespde.stepping.stopping import Status

# Iterations beyond these are a reason to factorise again, and GMRES stops at 30.
_FEW_ITERATIONS, _TOO_MANY_ITERATIONS, _MOST_REFINEMENTS = 12, 30, 3


class LaneSolver:
    """A Mat that multiplies, and a KSP that solves, with each path's own Jacobian in its lane."""

    def __init__(self, equations: BatchEquations, watched: bool) -> None:
        self._equations, self._watched = equations, watched
        self._system: object = None
        self._refinements, self._usual = 0, 0
        """How much the factor has been refined, and the iterations that it needed when new."""

    def connect(self, snes: Any) -> None:
        size, comm = int(np.prod(self._equations.shape)), PETSc.COMM_SELF
        snes.setJacobian(
            self._build, PETSc.Mat().createPython((size, size), _Product(self._equations), comm)
        )
        snes.ksp.setType("python")
        snes.ksp.setPythonContext(self)
        snes.ksp.pc.setType("none")

    def solve(self, ksp: Any, residual: Any, correction: Any) -> None:
        equations, progress = self._equations, self._equations.progress
        if self._system is not equations.system:
            self._system, self._usual = equations.system, 0
            if equations.part.varies_widely and not equations.part.drift.only_reactions_vary:
                self._factorise()  # the constant matrices may lack the whole flux
        iterations = self._solve(residual, correction)
        while self._equations.part.varies_widely and self._factorise_again(iterations):
            precise = progress.forcing == 0
            progress.counts[Count.PRECISE] = precise
            iterations = self._usual = self._solve(residual, correction)
        ksp.setIterationNumber(iterations)
        if self._watched:
            self._report(ksp, residual, correction, iterations)
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)

    def _build(self, _snes: Any, state: Any, _operator: Any, _matrix: Any) -> None:
        self._equations.build_jacobians(state.array_r, every_path=self._watched)

    def _solve(self, residual: Any, correction: Any) -> int:
        counts = self._equations.progress.counts[Count.LINEAR_ITERATIONS]
        before = counts.copy()
        self._equations.calls["solve"](address_of(residual.array_r), address_of(correction.array))
        return int((counts - before).max())

    def _factorise_again(self, iterations: int) -> bool:
        """If the iterations have risen. Returns whether to solve again."""
        equations = self._equations
        failed = iterations >= _TOO_MANY_ITERATIONS and not equations.part.drift.symmetric
        if iterations <= max(_FEW_ITERATIONS, 2 * self._usual) and not failed:
            return False
        if failed and self._usual >= _TOO_MANY_ITERATIONS:
            if self._refinements == _MOST_REFINEMENTS:
                return False
            self._refinements += 1
        return self._factorise()

    def _factorise(self) -> bool:
        """The mean Jacobian of the paths that go on. Returns whether there are any."""
        equations = self._equations
        going = equations.progress.status == Status.GOING
        if not going.any():
            return False
        by_path = equations.jacobians.transpose(1, 0, 2).reshape(equations.part.slots.count, -1)
        mean = by_path[:, np.flatnonzero(going)].mean(axis=1, dtype=float) / equations.scale
        factor: Factor = equations.system.factorised(
            equations.system.jacobian(mean), self._refinements
        )
        equations.precondition_with(factor)
        return True

    def _report(self, ksp: Any, residual: Any, correction: Any, iterations: int) -> None:
        """The paths' iterations are their own, so a monitor gets the first norm and the last."""
        left = residual.duplicate()
        ksp.getOperators()[0].mult(correction, left)
        left.axpy(-1, residual)
        ksp.setResidualNorm(left.norm())
        for iteration, norm in ((0, residual.norm()), (iterations, left.norm())):
            ksp.monitor(iteration, norm)


class _Product:
    def __init__(self, equations: BatchEquations) -> None:
        self._equations = equations

    def mult(self, _matrix: Any, vector: Any, out: Any) -> None:
        self._equations.calls["jacobian_times"](address_of(vector.array_r), address_of(out.array_w))


class AssembledJacobian:
    """PETSc gets the block-diagonal Jacobian's entries, for the solver that the user asks for."""

    def __init__(self, equations: BatchEquations, own_tolerance: bool) -> None:
        self._equations, self._own_tolerance = equations, own_tolerance
        layout, slots, (blocks, dofs, lanes) = (
            equations.part.layout,
            equations.part.slots,
            equations.shape,
        )
        varying = np.stack([slots.rows, slots.columns])
        constant = np.concatenate(
            [layout.entries(each) for each in equations.part.matrices.blocks], axis=1
        )
        constant = constant[:, constant.max(axis=0) < layout.free]
        places = np.concatenate([varying, constant, np.tile(np.arange(dofs), (2, 1))], axis=1)
        self._one = (
            csr_array((np.ones(places.shape[1]), tuple(places)), shape=(dofs, dofs)).tocoo().coords
        )
        keys = self._one[0].astype(np.int64) * dofs + self._one[1]
        self._varying = np.searchsorted(keys, varying[0].astype(np.int64) * dofs + varying[1])
        unknowns = np.arange(blocks * dofs * lanes).reshape(blocks, dofs, lanes)
        rows, columns = (unknowns[:, each].ravel() for each in self._one)
        self._sources = csr_array((np.arange(len(rows)), (rows, columns)))
        self._rows = [
            a.astype(PETSc.IntType) for a in (self._sources.indptr, self._sources.indices)
        ]

    def connect(self, snes: Any) -> None:
        matrix = PETSc.Mat().createAIJ(self._sources.shape, csr=self._rows, comm=PETSc.COMM_SELF)
        snes.setJacobian(self._build, matrix)

    def _build(self, snes: Any, state: Any, operator: Any, matrix: Any) -> None:
        equations, layout = self._equations, self._equations.part.layout
        equations.build_jacobians(state.array_r, every_path=True)
        constant = block_diag(
            [equations.system.matrix, eye_array(layout.dofs - layout.free)], "csr"
        )
        entries = np.zeros((equations.shape[0], len(self._one[0]), equations.shape[2]))
        entries[:, self._varying] = np.nan_to_num(
            equations.jacobians[:, equations.part.slots.slots]
        )
        entries += csr_array(constant)[self._one][:, None]
        matrix.setValuesCSR(*self._rows, entries.ravel()[self._sources.data])
        matrix.assemble()
        operator.assemble()  # another object if the user asks for a matrix-free one
        if self._own_tolerance:
            margin = equations.progress.settings.margin
            at_round_off = equations.progress.counts[Count.PRECISE].any()
            snes.ksp.setTolerances(rtol=1e-12 if at_round_off else 1e-5 * margin, atol=0)
