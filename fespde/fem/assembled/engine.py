"""The assembled engine: a problem's terms and solves on states (paths, owned nodes, fields)."""

from typing import Any

import numpy as np

from fespde.discretisation.motions import rows_of
from fespde.expressions.coefficient import Context
from fespde.fem.assembled.equations import PathEquations
from fespde.fem.assembled.jacobians import ConjugateGradients, ExactJacobian, LaggedFactor
from fespde.fem.assembled.matrices import Matrices, lasting_communicator
from fespde.fem.assembled.preconditioners import Preconditioner
from fespde.fem.assembled.terms import AssembledDrift, Assembler, increment_setter
from fespde.fem.constant_matrices import ConstantMatrices
from fespde.fem.petsc_options import PetscOptions
from fespde.fem.problem import Problem
from fespde.fem.snes import StepSolver
from fespde.fem.split_space import SplitSpace
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.foreign import JsonObject
from fespde.stepping.engine import (
    BoundedCache,
    Engine,
    EngineSettings,
    Load,
    Semidiscrete,
    Solver,
)
from fespde.stepping.integrals import LowRankJacobian
from fespde.stepping.parts import WHOLE, Part
from fespde.stepping.stopping import Effort, Failure, Status


class AssembledEngine(Engine):
    """Paths take turns in DOLFINx's assembly and in one SNES. All is collective on the team."""

    def __init__(
        self,
        system: Semidiscrete,
        settings: EngineSettings,
        problem: Problem,
        split: SplitSpace,
        own_motions: Ints | None,
    ) -> None:
        super().__init__(system, settings)
        self._problem, self._split, self._own_motions = problem, split, own_motions
        self._assembler = assembler = Assembler(problem, split)
        self._comm = lasting_communicator(split.team)
        plain = ConstantMatrices(problem, split.mass, {}, split.assemble)
        self._mass = plain.combined(problem.masses, problem.masses)
        functions = zip(problem.noises, assembler.forms.increments, strict=True)
        self._setters = [increment_setter(noise, split, each.x) for noise, each in functions]
        self._noise = assembler.loads(problem.noise)
        self._motions = rows_of([each.modes for each in problem.noises])
        self._drifts = BoundedCache[Part, AssembledDrift]()
        self._solvers: dict[Part, AssembledSolver] = {}

    @property
    def batch_size(self) -> int:
        return 1

    def state(self, dofs: Floats) -> Floats:
        by_field = dofs.reshape(len(dofs), len(self._problem.fields), -1)
        return np.ascontiguousarray(by_field[:, :, self._split.nodes].transpose(0, 2, 1))

    def dofs(self, state: Floats, paths: int) -> Floats:
        found = [self._split.on_mesh(values) for path in state for values in path.T]
        return np.reshape(found, (len(state), -1))

    def mass(self, u: Floats) -> Floats:
        return np.array([self._assembler.product(self._mass, values) for values in u])

    def noise(self, u: Floats, context: Context, dW: Floats) -> Floats:
        out, own = np.zeros_like(u), self._own_motions
        dW = dW if own is None or len(dW) == len(own) else dW[own]
        for path, values in enumerate(u if self._setters else ()):
            for setter, motions in zip(self._setters, self._motions, strict=True):
                setter(dW[motions, path : path + 1].copy())
            self._assembler.set_state(values, context.of_paths([path]))
            self._assembler.add(self._noise, self._problem.masses, out[path])
        return out

    def compile_drift(self, part: Part) -> Load:
        return self._weighted(part, self._problem.masses)

    def load(self) -> Load:
        """The function that evaluates the whole drift, that of auxiliary fields included."""
        return self._weighted(WHOLE, np.ones(len(self._problem.fields)))

    def prepare(self, part: Part, a: float) -> None:
        self.solver(part, 1).for_weight(a)

    def solver(self, part: Part, paths: int) -> "AssembledSolver":
        if part not in self._solvers:
            drift, low_rank = self._drift(part), self.low_rank_jacobian(part)
            self._solvers[part] = AssembledSolver(drift, low_rank, self.settings, self._comm)
        return self._solvers[part]

    def may_be_wrong(
        self, part: Part, root: Floats, paths: int, a: float, context: Context
    ) -> bool:
        if self.low_rank_jacobian(part) and not self._solvers[part].options.use_given_jacobian:
            return True
        growth, shape = self._drift(part).drift.local_growth, (paths, root.shape[2], -1)
        return self.grows_fast(growth, a, context, lambda: self.dofs(root, paths).reshape(shape))

    def describe(self) -> JsonObject:
        methods = (each.linear_solver for each in self._solvers.values())
        return {
            "engine": "assembled",
            "linear_solver": next(methods, "none"),
            "ranks_per_path": self._split.team.size,
        } | ({"why_not_batched": why} if (why := self._problem.why_not_batched) else {})

    def _drift(self, part: Part) -> AssembledDrift:
        return self._drifts.made(part, self._new_drift)

    def _new_drift(self, part: Part) -> AssembledDrift:
        return AssembledDrift(self._problem.part(part), self._assembler)

    def _weighted(self, part: Part, weights: Floats) -> Load:
        """The function that evaluates a part of the drift, times a weight for each field."""
        drift = self._drift(part)
        blocks = drift.matrices.combined(0 * weights, -weights)
        return lambda u, context: np.array(
            [drift.image(blocks, -weights, path, context.of_paths([k])) for k, path in enumerate(u)]
        )


class AssembledSolver(Solver):
    """A SNES for the first a that is asked for, and one for the last of any others."""

    def __init__(
        self,
        part: AssembledDrift,
        low_rank: LowRankJacobian | None,
        settings: EngineSettings,
        comm: Any,
    ) -> None:
        self._part, self._low_rank, self._settings, self._comm = part, low_rank, settings, comm
        self.options = PetscOptions.of(part.drift.problem.petsc_options)
        self._made: dict[float, tuple[PathEquations, StepSolver, Any]] = {}
        self.linear_solver = "none"
        nodes, constraints = part.assembler.split.nodes, part.drift.problem.constraints
        self._boundary = [
            (each, np.searchsorted(each.nodes, nodes[fixed]), fixed)
            for each, fixed in zip(constraints, part.assembler.fixed.T, strict=True)
        ]

    def for_weight(self, a: float) -> tuple[PathEquations, StepSolver, Any]:
        if a not in self._made:
            self._made = dict([*self._made.items()][:1]) | {a: self._new(a)}
        return self._made[a]

    def solve(
        self, known: Floats, a: float, context: Context, guess: Floats, effort: Effort
    ) -> tuple[Floats, list[Failure]]:
        equations, solver, solution = self.for_weight(a)
        roots, failures = guess.copy(), []
        for field, (constraints, places, fixed) in enumerate(self._boundary):
            roots[:, fixed, field] = constraints.values(context)[..., places]
        for path, root in enumerate(roots):
            equations.pose(known[path], guess[path], context.of_paths([path]))
            solution.array_w[:] = root.ravel()
            remark = solver.solve()
            effort.book(0, solver.linear_iterations, 0)
            root[:] = solution.array_r.reshape(root.shape)
            for failure in equations.progress.conclude(1, effort, remark):
                failures.append(Failure(path, failure.status, failure.reason))
                root[:] = np.nan if failure.status is Status.NOT_FINITE else root
        return roots, failures

    def _new(self, a: float) -> tuple[PathEquations, StepSolver, Any]:
        equations, options = (
            PathEquations(self._part, self._low_rank, a, self._settings.newton),
            self.options,
        )
        matrices, _ = Matrices(equations, self._comm), self._part.jacobian_forms
        if not self._made:  # a large mesh may never need another matrix
            self._part.matrices.release()
            equations.split.release()
        users, steps = options.choose_linear_solver, self._settings.steps
        jacobian = ExactJacobian(equations, matrices, "ksp_rtol" not in options.values)
        if not users:
            jacobian = (ConjugateGradients if self._part.drift.symmetric else LaggedFactor)(
                equations, matrices
            )
        preconditioner = Preconditioner.of(equations, steps, self._comm, users)

        def connect(snes: Any) -> None:
            jacobian.connect(snes)
            preconditioner.attach(snes.ksp.pc)

        vectors = matrices.vector(), matrices.vector()
        solver = StepSolver(equations, connect, vectors, options, preconditioner.options)
        matrices.release()
        ksp = solver.snes.ksp
        if not users:
            ksp.setUp()  # now, so that it counts as set-up
        if not self._made:
            self.linear_solver = f"{ksp.getType()} + {ksp.pc.getType()}"
        return equations, solver, vectors[0]
