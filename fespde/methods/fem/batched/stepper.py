"""The batched engine's stepper and its batches."""

from functools import cache, partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from fespde.arrays import Floats
from fespde.expressions.symbols import t
from fespde.methods.fem.batched.callbacks import OwnSolver, PetscSolver, chooses_solver
from fespde.methods.fem.batched.kernels import Kernels
from fespde.methods.fem.batched.paths import Paths
from fespde.methods.fem.batched.system import System
from fespde.methods.fem.discrete_noise import ProjectedNoise
from fespde.methods.fem.snes import StepSolver
from fespde.methods.fem.step_equation import StepEquation
from fespde.solvers.stepping import Effort

# Enough nodal values to hide the cost of calling PETSc, and few enough to stay in the cache.
_VALUES_PER_BATCH = 2**15
# On a larger mesh, some paths still share each reading of the noise's matrix, while memory allows.
_SHARING_PATHS, _MOST_VALUES = 16, 2**20
# The kernels make each path's norms and Jacobian; only a monitor needs those of the whole batch.
_UNWATCHED = {"snes_linesearch_norms": 0, "snes_lag_jacobian": -2, "snes_lag_jacobian_persists": 1}


class BatchedStepper:
    """Newton's method in compiled kernels, with each path's own Jacobian and line search."""

    def __init__(self, step: StepEquation) -> None:
        self.step, self.system = step, System(step)
        self._own = not chooses_solver(step.petsc_options)
        self._real = self.system.real if self._own else np.float64
        self._kernels = cache(partial(Kernels.of, step))
        lanes = self._kernels(None, self._real).algebra.lanes
        nodes = len(step.mesh.points)
        paths = max(_VALUES_PER_BATCH // nodes, min(_SHARING_PATHS, _MOST_VALUES // nodes))
        self.batch_size = lanes * max(1, paths // lanes)

    def start(self, coefficients: Floats) -> "Batch":
        kernels = partial(self._kernels, 1 if len(coefficients) == 1 else None)
        paths = Paths(self.system, kernels(self._real), coefficients)
        own = OwnSolver(paths, partial(kernels, np.float64))
        return Batch(self.step, paths, own if self._own else PetscSolver(paths))

    def describe(self) -> dict[str, Any]:
        own = "tridiagonal" if self.system.tridiagonal else "cg + incomplete cholesky"
        linear_solver = own if self._own else "from petsc_options"
        return {"engine": "batched", "linear_solver": linear_solver, "ranks_per_path": 1}


class Batch:
    """Paths that take each step in one SNES solve."""

    def __init__(
        self, step: StepEquation, paths: Paths, callbacks: OwnSolver | PetscSolver
    ) -> None:
        self.effort, self._step, self._paths = Effort(), step, paths
        options, comm = step.petsc_options, PETSc.COMM_SELF
        newton, defaults = step.stepping.newton, None if options else _UNWATCHED
        self._solver = StepSolver(comm, paths.verdict, newton, options, callbacks.set_up, defaults)
        self._solution = PETSc.Vec().createWithArray(paths.state, comm=comm)
        self._moving = step.constraints.moving
        self._autonomous = t not in step.implicit.free_symbols and not self._moving
        self._residual_is_current = False
        self._blown_up = np.zeros(len(paths.verdict.unsolved), bool)

    def step(self, index: int, increments: Floats) -> None:
        paths, stepping = self._paths, self._step.stepping
        if isinstance(noise := self._step.noise, ProjectedNoise) and noise.streamed:
            increments = noise.field(increments)[paths.system.order]
        paths.begin(increments, stepping.time(index), stepping.time(index + 1))
        if self._moving:
            values = self._step.constraints.values(paths.time)
            paths.state[:, paths.system.free :] = values[:, None]
        if not self._residual_is_current:
            paths.evaluate(paths.state)
        if not stepping.scheme.implicit:
            self._retire_blown_up()
        self._solver.solve(self._solution, paths.count, self.effort)
        self._residual_is_current = self._autonomous
        self.effort.linear_iterations += int(paths.linear_iterations[: paths.count].sum())
        paths.linear_iterations[:] = 0

    def coefficients(self) -> Floats:
        values = self._paths.coefficients()
        values[self._blown_up[: len(values)]] = np.nan
        return values

    def _retire_blown_up(self) -> None:
        """Note the paths that overflow, and clear their lanes: one NaN would stop the SNES."""
        paths = self._paths
        lost = ~(paths.verdict.norms < 1e140).all(axis=0)
        if lost.any():
            self._blown_up |= lost
            blocks, lanes = np.divmod(np.flatnonzero(lost), paths.state.shape[2])
            paths.state[blocks, :, lanes] = paths.load[blocks, :, lanes] = 0
            paths.evaluate(paths.state)
