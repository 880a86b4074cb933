"""The assembled engine's stepper and its batches."""

from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from fespde.arrays import Floats
from fespde.errors import StepFailure
from fespde.methods.fem.assembled.callbacks import PlainNewton, ThriftyNewton
from fespde.methods.fem.assembled.linear import (
    ANY_UNITS,
    Matrices,
    lasting_communicator,
    preconditioner_options,
)
from fespde.methods.fem.assembled.terms import Terms
from fespde.methods.fem.batched.callbacks import chooses_solver
from fespde.methods.fem.snes import StepSolver
from fespde.methods.fem.split_space import SplitSpace
from fespde.methods.fem.step_equation import StepEquation
from fespde.solvers.stepping import Effort

_Reason = PETSc.SNES.ConvergedReason
_BREAKDOWNS = (
    _Reason.DIVERGED_LINEAR_SOLVE,
    _Reason.DIVERGED_LINE_SEARCH,
    _Reason.DIVERGED_LOCAL_MIN,
)


class AssembledStepper:
    """Newton's method with PETSc's line search and linear solvers. All is collective."""

    batch_size = 1

    def __init__(self, step: StepEquation, split: SplitSpace) -> None:
        self.step, self.split = step, split
        self._comm = lasting_communicator(split.team)
        self._terms = Terms(step, split)
        self._matrices = Matrices(self._terms, self._comm)
        self._defaults = ANY_UNITS | preconditioner_options(self._terms)
        self._thrifty = not chooses_solver(step.petsc_options)
        self._solver = self._new_solver(ThriftyNewton if self._thrifty else PlainNewton)
        if self._thrifty:
            self._solver.snes.ksp.setUp()  # now, so that it counts as set-up
        self._solution = self._solver.snes.getFunction()[0].duplicate()

    def start(self, coefficients: Floats) -> "AssembledBatch":
        return AssembledBatch(self, coefficients)

    def describe(self) -> dict[str, Any]:
        ksp = self._solver.snes.ksp
        return {
            "engine": "assembled",
            "linear_solver": f"{ksp.getType()} + {ksp.pc.getType()}",
            "ranks_per_path": self.split.team.size,
        }

    def advance(self, values: Floats, index: int, increments: Floats, effort: Effort) -> None:
        """Take one path's step in place, given its owned values and Δβ of shape (modes, 1)."""
        self._terms.begin(values, index, increments)
        try:
            self._solve(self._solver, values, effort)
        except StepFailure:
            blown_up = not np.isfinite(self._solver.verdict.norms).all()
            if blown_up and not self.step.stepping.scheme.implicit:
                values[:] = np.nan
            elif self._thrifty and self._solver.snes.getConvergedReason() in _BREAKDOWNS:
                self._solve(self._fallback, values, effort)
            else:
                raise

    @cached_property
    def _fallback(self) -> StepSolver:
        """Conjugate gradients need a definite Jacobian, which only the theory's drifts assure."""
        return self._new_solver(PlainNewton)

    def _new_solver(self, method: type[PlainNewton]) -> StepSolver:
        callbacks, step = method(self._terms, self._matrices), self.step
        return StepSolver(
            self._comm,
            callbacks.verdict,
            step.stepping.newton,
            step.petsc_options,
            callbacks.set_up,
            self._defaults,
        )

    def _solve(self, solver: StepSolver, values: Floats, effort: Effort) -> None:
        self._solution.array_w[:] = values
        try:
            solver.solve(self._solution, 1, effort)
        finally:
            effort.linear_iterations += solver.snes.getLinearSolveIterations()
        values[:] = self._solution.array_r


class AssembledBatch:
    """Paths that take turns in one stepper's SNES."""

    def __init__(self, stepper: AssembledStepper, coefficients: Floats) -> None:
        self.effort, self._stepper = Effort(), stepper
        self._values = np.ascontiguousarray(coefficients[:, stepper.split.nodes])

    def step(self, index: int, increments: Floats) -> None:
        for position, values in enumerate(self._values):
            try:
                with np.errstate(all="ignore"):
                    self._stepper.advance(values, index, increments[:, [position]], self.effort)
            except StepFailure as failure:
                raise StepFailure(position, failure.reason) from None

    def coefficients(self) -> Floats:
        return self._stepper.split.whole(self._values)
