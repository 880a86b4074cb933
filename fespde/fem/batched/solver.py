"""The batched engine's solver. Each solve is one SNES solve for all the paths of a batch.

Without PETSc options, the SNES calls compiled functions and does not return to Python. With options
or with integrals in the drift, Python calls the same kernels. Everything here is rank-local.
"""

import ctypes
from collections.abc import Callable
from pathlib import Path

import numpy as np
from petsc4py import PETSc
from scipy.sparse import block_diag, csr_array, eye_array

from fespde.expressions.coefficient import Context
from fespde.fem.batched.equations import BatchEquations
from fespde.fem.batched.systems import BatchedDrift
from fespde.fem.cell_code import to_lanes
from fespde.fem.snes import SolverOptions, StepSnes, petsc_library
from fespde.runtime.arrays import Bools, Floats
from fespde.runtime.foreign import CValue, PetscKsp, PetscMatrix, PetscSnes, PetscVector
from fespde.runtime.library import address_of, aligned_zeros
from fespde.runtime.structs import filled, point_at, structure
from fespde.stepping.engine import Solver
from fespde.stepping.integrals import LowRankJacobian
from fespde.stepping.progress import Count, Line
from fespde.stepping.stopping import (
    SQUARES_UNDERFLOW,
    Effort,
    Failure,
    Newton,
    Status,
    rule_library,
)

# A solve that needs more Newton iterations than these is repeated in double precision.
_SINGLE_ITERATIONS = 12
# More linear iterations than the first number are a reason to factorise again. GMRES stops at the
# second, and the factor is then refined, at most as often as the third says.
_FEW_ITERATIONS, _TOO_MANY_ITERATIONS, _MOST_REFINEMENTS = 12, 30, 3

_CallbacksStruct = structure(Path(__file__).with_name("callbacks.c"), "callbacks")
_PETSC_FUNCTIONS = {
    "get_array": "VecGetArray",
    "restore_array": "VecRestoreArray",
    "get_read": "VecGetArrayRead",
    "restore_read": "VecRestoreArrayRead",
    "get_context": "PCShellGetContext",
    "get_update": "SNESGetSolutionUpdate",
    "compute_function": "SNESComputeFunction",
    "set_norms": "SNESLineSearchSetNorms",
}
_PROGRESS_FUNCTIONS = ("judge", "stagnant", "shorten", "depart")


class BatchedSolver(Solver):
    """Newton's method in which each path has its own Jacobian, line search and verdict."""

    def __init__(
        self,
        part: BatchedDrift,
        low_rank: LowRankJacobian | None,
        paths: int,
        lanes: int,
        newton: Newton,
        options: SolverOptions,
    ) -> None:
        self._paths, self._users_solver = paths, options.choose_linear_solver
        # Our pivots, and our conjugate gradients, meet any negative curvature.
        self.rejects_wrong_roots = part.drift.symmetric and not self._users_solver
        exact = self._users_solver or "snes_linesearch_type" in options.values
        self._equations = equations = BatchEquations(
            part, low_rank, -(-paths // lanes), lanes, newton, exact=exact
        )
        self._may_use_floats = not self._users_solver
        equations.progress.settings.direct = part.tridiagonal and not self._users_solver
        connect: Callable[[PetscSnes], None]
        if self._users_solver:
            connect = _JacobianEntries(equations, "ksp_rtol" not in options.values).connect
        else:
            connect = _LaneKsp(equations, options.watch("ksp") or exact).connect
        self._state = aligned_zeros(equations.shape)
        solution, residual = (
            PETSc.Vec().createWithArray(array, comm=PETSc.COMM_SELF)
            for array in (self._state, equations.residuals)
        )
        self._snes = StepSnes(equations, connect, solution, residual, options, {})
        self._compiled = None
        if not (options.values or low_rank):
            self._compiled = _CompiledCallbacks(self._snes, equations)
        self._limit = equations.progress.settings.limit
        constraints = part.drift.problem.constraints
        self._unset = [
            (conditions, dofs[conditions.nodes] - part.layout.free)
            for conditions, dofs in zip(constraints, part.layout.position, strict=True)
            if len(conditions.nodes)
        ]
        """The boundary values that the next solve must work out, and their places in `fixed`."""

    def solve(
        self, known: Floats, a: float, context: Context, guess: Floats, effort: Effort
    ) -> tuple[Floats, list[Failure]]:
        equations, progress = self._equations, self._equations.progress
        if a != equations.settled_weight:
            self._set_weight(a)
        equations.pose(known, guess, context)
        self._start(guess, context)
        remark = self._snes.solve()
        if remark and not self._snes.snes.getIterationNumber() and (lost := self._lost()).any():
            # One NaN stops a SNES, so those paths are left out of a second solve.
            self._start(np.where(lost[:, None], 0, guess), context)
            remark = self._snes.solve(lost.ravel())
        if self._users_solver:
            effort.book(0, self._paths * self._snes.linear_iterations, 0)
        if not (failures := progress.conclude(self._paths, effort, remark)):
            return self._state.copy(), failures
        unsolved = any(failure.status is not Status.NOT_FINITE for failure in failures)
        if unsolved and equations.real is np.float32:
            self._may_use_floats = False
            self._set_weight(a)
            return self.solve(known, a, context, guess, effort)
        root = self._state.copy()
        root.transpose(0, 2, 1)[self._lost()] = np.nan
        return root, failures

    def _set_weight(self, a: float) -> None:
        equations = self._equations
        if equations.set_weight(a, self._may_use_floats) and self._compiled:
            self._compiled.install()
        limit = _SINGLE_ITERATIONS if equations.real is np.float32 else self._limit
        equations.progress.settings.limit = min(self._limit, limit)

    def _start(self, guess: Floats, context: Context) -> None:
        """Put the guess into the SNES's solution, with the boundary values of the context."""
        if self._unset:
            for constraints, places in self._unset:
                values, lanes = constraints.values(context), guess.shape[2]
                by_lane = to_lanes(values, lanes) if constraints.random else values[:, None]
                self._equations.fixed[:, places] = by_lane
            self._unset = [pair for pair in self._unset if pair[0].varies]
        self._equations.start_from(guess, self._state)
        self._snes.solution.stateIncrease()

    def _lost(self) -> Bools:
        """Which paths are not finite, with shape (blocks, lanes)."""
        blocks, _, lanes = self._equations.shape
        return (self._equations.progress.status == Status.NOT_FINITE).reshape(blocks, lanes)


class _CompiledCallbacks:
    """The SNES's callbacks in callbacks.c, which do what those in snes.py do.

    petsc4py cannot set compiled callbacks, so PETSc is called through ctypes. Keep this object for
    as long as the SNES solves.
    """

    def __init__(self, step: StepSnes, equations: BatchEquations) -> None:
        self._snes, self._equations, reason = step.snes, equations, PETSc.SNES.ConvergedReason
        self._residual, state, raised = step.snes.getFunction()[0], step.solution.array, step.raised

        def examine(*addresses: int) -> None:
            arrays = ((ctypes.c_double * state.size).from_address(each) for each in addresses)
            try:
                equations.examine(Line(state, *map(np.ctypeslib.as_array, arrays)))
            except BaseException as error:  # An exception cannot pass through C.
                raised.append(error)

        self._examine = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(examine)
        rule = rule_library(SQUARES_UNDERFLOW).handle
        self._struct = filled(
            _CallbacksStruct,
            converged=reason.CONVERGED_FNORM_RELATIVE,
            out_of_iterations=reason.DIVERGED_MAX_IT,
            stalled=reason.DIVERGED_LOCAL_MIN,
            snes=step.snes.handle,
            solution=step.solution.handle,
            residual=self._residual.handle,
            examine=_address(self._examine),
            **{ours: _address(petsc_library[name]) for ours, name in _PETSC_FUNCTIONS.items()},
            **{name: _address(rule[name]) for name in _PROGRESS_FUNCTIONS},
        )

    def install(self) -> None:
        """Give the SNES the functions of the equations' library, whenever that has changed."""
        snes, equations, context = self._snes, self._equations, ctypes.byref(self._struct)
        ours, petsc, handle = equations.library.handle, petsc_library, ctypes.c_void_p(snes.handle)
        point_at(self._struct, step=equations.struct)
        equations.struct.sole_mover = True
        ours.remember(context)
        residual = ctypes.c_void_p(self._residual.handle)
        petsc.SNESSetFunction(handle, residual, ours.snes_function, context)
        petsc.SNESSetJacobian(handle, None, None, ours.snes_jacobian, context)
        petsc.SNESSetConvergenceTest(handle, ours.snes_converged, context, None)
        line_search = ctypes.c_void_p(snes.getLineSearch().handle)
        petsc.SNESLineSearchShellSetApply(line_search, ours.search_line, context)
        if not equations.part.varies_widely:  # Otherwise `_LaneKsp` decides when to factorise.
            snes.ksp.setType("preonly")
            snes.ksp.pc.setType("shell")
            preconditioner = ctypes.c_void_p(snes.ksp.pc.handle)
            petsc.PCShellSetContext(preconditioner, context)
            petsc.PCShellSetApply(preconditioner, ours.pc_apply)


def _address(function: CValue) -> int | None:
    # `ctypes.cast` would put a callback in a cycle, and keep a finished batch's arrays alive.
    return ctypes.c_void_p.from_buffer_copy(function).value


class _LaneKsp:
    """A KSP of type python, which solves with each path's own Jacobian in its vector lane.

    Where the Jacobian can be far from the constant matrix, it factorises the paths' mean Jacobian
    whenever the iterations rise.
    """

    def __init__(self, equations: BatchEquations, watched: bool) -> None:
        """With `watched`, PETSc looks at the Jacobian or the residual, which must then be whole."""
        self._equations, self._watched = equations, watched
        self._refinements, self._usual = 0, 0
        """How often the factor has been refined, and the iterations that it needed when new."""

    def connect(self, snes: PetscSnes) -> None:
        size, product = int(np.prod(self._equations.shape)), _LaneProduct(self._equations)
        matrix = PETSc.Mat().createPython((size, size), product, PETSc.COMM_SELF)
        snes.setJacobian(self._build, matrix)
        snes.ksp.setType("python")
        snes.ksp.setPythonContext(self)
        snes.ksp.pc.setType("none")

    def solve(self, ksp: PetscKsp, residual: PetscVector, correction: PetscVector) -> None:
        """PETSc calls this for each linear solve."""
        equations, progress, part = self._equations, self._equations.progress, self._equations.part
        if equations.factor_is_untried:
            equations.factor_is_untried, self._usual = False, 0
            if part.varies_widely and not part.drift.only_reactions_vary:
                self._factorise()  # The constant matrix may lack the whole flux.
        iterations = self._solve(residual, correction)
        while part.varies_widely and self._factorise_again(iterations):
            progress.counts[Count.PRECISE] = progress.forcing == 0
            iterations = self._usual = self._solve(residual, correction)
        ksp.setIterationNumber(iterations)
        if self._watched:
            self._report(ksp, residual, correction, iterations)
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)

    def _build(
        self, _snes: PetscSnes, state: PetscVector, _operator: PetscMatrix, _matrix: PetscMatrix
    ) -> None:
        self._equations.build_jacobians(state.array_r, every_path=self._watched)

    def _solve(self, residual: PetscVector, correction: PetscVector) -> int:
        """Solve, and return the most iterations that a path has needed."""
        counts = self._equations.progress.counts[Count.LINEAR_ITERATIONS]
        before = counts.copy()
        self._equations.calls["solve"](address_of(residual.array_r), address_of(correction.array))
        return int((counts - before).max())

    def _factorise_again(self, iterations: int) -> bool:
        """Factorise if the iterations have risen, and return whether to solve again."""
        failed = iterations >= _TOO_MANY_ITERATIONS and not self._equations.part.drift.symmetric
        if iterations <= max(_FEW_ITERATIONS, 2 * self._usual) and not failed:
            return False
        if failed and self._usual >= _TOO_MANY_ITERATIONS:
            if self._refinements == _MOST_REFINEMENTS:
                return False
            self._refinements += 1
        return self._factorise()

    def _factorise(self) -> bool:
        """Factorise the mean Jacobian of the unsolved paths, and return whether there are any."""
        equations, system = self._equations, self._equations.system
        going = equations.progress.status == Status.GOING
        if not going.any():
            return False
        by_path = equations.jacobians.transpose(1, 0, 2).reshape(equations.part.slots.count, -1)
        mean = by_path[:, np.flatnonzero(going)].mean(axis=1, dtype=float) / equations.scale
        equations.precondition_with(system.factorised(system.jacobian(mean), self._refinements))
        return True

    def _report(
        self, ksp: PetscKsp, residual: PetscVector, correction: PetscVector, iterations: int
    ) -> None:
        """Each path iterates by itself, so a monitor gets only the first norm and the last."""
        left = residual.duplicate()
        ksp.getOperators()[0].mult(correction, left)
        left.axpy(-1, residual)
        ksp.setResidualNorm(left.norm())
        for iteration, norm in ((0, residual.norm()), (iterations, left.norm())):
            ksp.monitor(iteration, norm)


class _LaneProduct:
    """A Mat of type python, which multiplies by each path's own Jacobian."""

    def __init__(self, equations: BatchEquations) -> None:
        self._equations = equations

    def mult(self, _matrix: PetscMatrix, vector: PetscVector, out: PetscVector) -> None:
        self._equations.calls["jacobian_times"](address_of(vector.array_r), address_of(out.array_w))


class _JacobianEntries:
    """Gives PETSc the entries of the batch's block-diagonal Jacobian, for a user's solver."""

    def __init__(self, equations: BatchEquations, sets_tolerance: bool) -> None:
        """`sets_tolerance` says that the user has left the KSP's tolerance to us."""
        self._equations, self._sets_tolerance = equations, sets_tolerance
        layout, slots = equations.part.layout, equations.part.slots
        blocks, dofs, lanes = equations.shape
        varying = np.stack([slots.rows, slots.columns])
        constant = np.concatenate([*map(layout.entries, equations.part.matrices.blocks)], axis=1)
        constant = constant[:, constant.max(axis=0) < layout.free]
        places = np.concatenate([varying, constant, np.tile(np.arange(dofs), (2, 1))], axis=1)
        pattern = csr_array((np.ones(places.shape[1]), tuple(places)), shape=(dofs, dofs))
        self._pattern = pattern.tocoo().coords
        """The rows and the columns of one path's entries."""
        keys = self._pattern[0].astype(np.int64) * dofs + self._pattern[1]
        self._varying = np.searchsorted(keys, varying[0].astype(np.int64) * dofs + varying[1])
        unknowns = np.arange(blocks * dofs * lanes).reshape(blocks, dofs, lanes)
        rows, columns = (unknowns[:, indices].ravel() for indices in self._pattern)
        self._sources = csr_array((np.arange(len(rows)), (rows, columns)))
        """The whole matrix, with each entry's place among the paths' entries as its value."""
        self._rows = [
            indices.astype(PETSc.IntType)
            for indices in (self._sources.indptr, self._sources.indices)
        ]

    def connect(self, snes: PetscSnes) -> None:
        matrix = PETSc.Mat().createAIJ(self._sources.shape, csr=self._rows, comm=PETSc.COMM_SELF)
        snes.setJacobian(self._build, matrix)

    def _build(
        self, snes: PetscSnes, state: PetscVector, operator: PetscMatrix, matrix: PetscMatrix
    ) -> None:
        equations, part, progress = self._equations, self._equations.part, self._equations.progress
        equations.build_jacobians(state.array_r, every_path=True)
        constrained = eye_array(part.layout.dofs - part.layout.free)
        constant = csr_array(block_diag([equations.system.matrix, constrained], "csr"))
        entries = np.zeros((equations.shape[0], len(self._pattern[0]), equations.shape[2]))
        entries[:, self._varying] = np.nan_to_num(equations.jacobians[:, part.slots.slots])
        entries += constant[self._pattern][:, None]
        matrix.setValuesCSR(*self._rows, entries.ravel()[self._sources.data])
        matrix.assemble()
        operator.assemble()  # This is another object if the user asks for a matrix-free one.
        if self._sets_tolerance:
            at_round_off = progress.counts[Count.PRECISE].any()
            rtol = 1e-12 if at_round_off else 1e-5 * progress.settings.margin
            snes.ksp.setTolerances(rtol=rtol, atol=0)
