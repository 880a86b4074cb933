"""A batch's solves: each is one SNES solve for all its paths."""

import numpy as np
from petsc4py import PETSc

from fespde.expressions.coefficient import Context
from fespde.fem.batched.callbacks import CompiledCallbacks
from fespde.fem.batched.equations import BatchEquations
from fespde.fem.batched.linear_solvers import AssembledJacobian, LaneSolver
from fespde.fem.batched.systems import BatchedDrift
from fespde.fem.cell_code import to_lanes
from fespde.fem.petsc_options import PetscOptions
from fespde.fem.snes import StepSolver
from fespde.runtime.arrays import Floats
from fespde.runtime.library import aligned_zeros
from fespde.stepping.engine import Solver
from fespde.stepping.integrals import LowRankJacobian
from fespde.stepping.stopping import Effort, Failure, Newton, Status

# A solve that needs more is given the benefit of double precision's range and digits.
_SINGLE_ITERATIONS = 12


class BatchedSolver(Solver):
    """Newton's method with each path's own Jacobian, line search and verdict."""

    def __init__(
        self,
        part: BatchedDrift,
        low_rank: LowRankJacobian | None,
        paths: int,
        lanes: int,
        newton: Newton,
        options: PetscOptions,
    ) -> None:
        self._part, self._paths, self._a = part, paths, np.nan
        exact = options.choose_linear_solver or "snes_linesearch_type" in options.values
        equations = BatchEquations(part, low_rank, -(-paths // lanes), lanes, newton, exact=exact)
        self._equations = equations
        # Its pivots, or its conjugate gradients, meet any negative curvature.
        self.rejects_wrong_roots = part.drift.symmetric and not options.choose_linear_solver
        self._single = not options.choose_linear_solver
        self._counts_for_petsc = options.choose_linear_solver
        self._state, residual = aligned_zeros(equations.shape), equations.residuals
        linear = (
            AssembledJacobian(equations, "ksp_rtol" not in options.values)
            if options.choose_linear_solver
            else LaneSolver(equations, options.watch("ksp") or exact)
        )
        equations.progress.settings.direct = part.tridiagonal and self._single
        vectors = [
            PETSc.Vec().createWithArray(a, comm=PETSc.COMM_SELF) for a in (self._state, residual)
        ]
        self._solution = vectors[0]
        self._snes = StepSolver(equations, linear.connect, (vectors[0], vectors[1]), options, {})
        self._compiled = None
        if not (options.values or low_rank):
            self._compiled = CompiledCallbacks(
                self._snes.snes, vectors[0], equations, self._snes.raised
            )
        self._limit = equations.progress.settings.limit
        constraints = part.drift.problem.constraints
        self._unset = [
            (each, dofs[each.nodes] - part.layout.free)
            for each, dofs in zip(constraints, part.layout.position, strict=True)
            if len(each.nodes)
        ]
        """The boundary values that the next solve must work out."""

    def solve(
        self, known: Floats, a: float, context: Context, guess: Floats, effort: Effort
    ) -> tuple[Floats, list[Failure]]:
        equations, progress = self._equations, self._equations.progress
        if a != self._a:
            system, self._a = self._part.system(a), a
            equations.use(system, system.real if self._single else np.float64)
            if self._compiled:
                self._compiled.install()
        single = equations.real is np.float32
        progress.settings.limit = min(self._limit, _SINGLE_ITERATIONS) if single else self._limit
        equations.pose(known, guess, context)
        self._start(guess, context)
        remark = self._snes.solve()
        if remark and not self._snes.snes.getIterationNumber() and (lost := self._lost()).any():
            # One NaN stops a SNES, so those paths are left out of a second solve.
            self._start(np.where(lost[:, None], 0, guess), context)
            remark = self._snes.solve(lost.ravel())
        if self._counts_for_petsc:
            effort.book(0, self._paths * self._snes.linear_iterations, 0)
        failures = progress.conclude(self._paths, effort, remark)
        if single and any(each.status is not Status.NOT_FINITE for each in failures):
            self._single, self._a = False, np.nan
            return self.solve(known, a, context, guess, effort)
        root = self._state.copy()
        if failures:
            root.transpose(0, 2, 1)[self._lost()] = np.nan
        return root, failures

    def _start(self, guess: Floats, context: Context) -> None:
        if self._unset:
            for constraints, places in self._unset:
                values, lanes = constraints.values(context), guess.shape[2]
                own = to_lanes(values, lanes) if constraints.random else values[:, None]
                self._equations.fixed[:, places] = own
            self._unset = [each for each in self._unset if each[0].moving]
        self._equations.start_from(guess, self._state)
        self._solution.stateIncrease()

    def _lost(self) -> np.ndarray:
        blocks, _, lanes = self._equations.shape
        return (self._equations.progress.status == Status.NOT_FINITE).reshape(blocks, lanes)
