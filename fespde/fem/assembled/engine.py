"""The assembled engine, in which DOLFINx assembles the forms and PETSc solves, one path at a time.

Its states have the shape (paths, owned nodes, fields). Everything here is collective on the team.
"""

from dataclasses import dataclass

import numpy as np

from fespde.discretisation.motions import rows_of
from fespde.expressions.coefficient import Context
from fespde.fem.assembled.equations import PathEquations
from fespde.fem.assembled.jacobians import (
    ConjugateGradients,
    ExactJacobian,
    LaggedFactor,
    Matrices,
    lasting_communicator,
)
from fespde.fem.assembled.preconditioners import Preconditioner
from fespde.fem.assembled.terms import AssembledDrift, Assembler, increment_setter
from fespde.fem.constant_matrices import ConstantMatrices
from fespde.fem.function_spaces import DistributedSpace
from fespde.fem.problem import Problem
from fespde.fem.snes import SolverOptions, StepSnes, are_near
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.foreign import Communicator, JsonObject, PetscSnes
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
from fespde.stepping.progress import Count
from fespde.stepping.stopping import Effort, Failure, Status


class AssembledEngine(Engine):
    """Paths take turns in DOLFINx's assembly and in one SNES."""

    def __init__(
        self,
        system: Semidiscrete,
        settings: EngineSettings,
        problem: Problem,
        split: DistributedSpace,
        local_motions: Ints | None,
    ) -> None:
        """`local_motions` are the rows of Δβ that this rank needs, unless it needs them all."""
        super().__init__(system, settings)
        self._problem, self._split, self._local_motions = problem, split, local_motions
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
        out, rows = np.zeros_like(u), self._local_motions
        dW = dW if rows is None or len(dW) == len(rows) else dW[rows]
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
        self.solver(part, 1).prepare(a)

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
    """The solves of one part of the drift, which all batches share.

    Each prepared weight has a SNES of its own. Any other weight uses the nearest of those, and its
    preconditioner. Only a weight that is far from them all gets a new SNES, in place of the last.
    """

    def __init__(
        self,
        part: AssembledDrift,
        low_rank: LowRankJacobian | None,
        settings: EngineSettings,
        comm: Communicator,
    ) -> None:
        self._part, self._low_rank, self._settings, self._comm = part, low_rank, settings, comm
        self.options = SolverOptions.of(part.drift.problem.petsc_options)
        self._prepared: dict[float, _PathSolver] = {}
        self._spare: dict[float, _PathSolver] = {}
        self.linear_solver = "none"
        """PETSc's names for the KSP and the PC of the first weight."""
        nodes, constraints = part.assembler.split.nodes, part.drift.problem.constraints
        self._boundary = [
            (conditions, np.searchsorted(conditions.nodes, nodes[fixed]), fixed)
            for conditions, fixed in zip(constraints, part.assembler.fixed.T, strict=True)
        ]

    def prepare(self, a: float) -> None:
        """Set up a SNES for a weight that a typical step uses, and keep it for good."""
        if a not in self._prepared:
            self._prepared[a] = self._new(a)

    def solve(
        self, known: Floats, a: float, context: Context, guess: Floats, effort: Effort
    ) -> tuple[Floats, list[Failure]]:
        solver = self._prepared.get(a) or self._nearest(a)
        equations, step, progress = solver.equations, solver.step, solver.equations.progress
        roots, failures = guess.copy(), []
        for field, (constraints, places, fixed) in enumerate(self._boundary):
            roots[:, fixed, field] = constraints.values(context)[..., places]
        for path, root in enumerate(roots):
            solver.set_weight(a)
            equations.pose(known[path], guess[path], root, context.of_paths([path]))
            step.solution.array_w[:] = root.ravel()
            remark = step.solve()
            effort.book(0, iterations := step.linear_iterations, 0)
            solver.jacobian.age.record(a, progress.counts[Count.ITERATIONS, 0], iterations)
            root[:] = step.solution.array_r.reshape(root.shape)
            for failure in progress.conclude(1, effort, remark):
                failures.append(Failure(path, failure.status, failure.reason))
                root[:] = np.nan if failure.status is Status.NOT_FINITE else root
        return roots, failures

    def _nearest(self, a: float) -> "_PathSolver":
        solvers = self._prepared | self._spare
        if near := [weight for weight in solvers if are_near(a, weight)]:
            return solvers[min(near, key=lambda weight: abs(weight - a))]
        self._spare = {a: self._new(a)}
        return self._spare[a]

    def _new(self, a: float) -> "_PathSolver":
        options, first = self.options, not (self._prepared or self._spare)
        equations = PathEquations(self._part, self._low_rank, a, self._settings.newton)
        matrices, _ = Matrices(equations, self._comm), self._part.jacobian_forms
        if first:  # A large mesh may never need another matrix.
            self._part.matrices.release()
            equations.split.release()
        if users_solver := options.choose_linear_solver:
            jacobian = ExactJacobian(equations, matrices, "ksp_rtol" not in options.values)
        elif self._part.drift.symmetric:
            jacobian = ConjugateGradients(equations, matrices)
        else:
            jacobian = LaggedFactor(equations, matrices)
        preconditioner = Preconditioner.of(
            equations, self._settings.steps, self._comm, users_solver
        )

        def connect(snes: PetscSnes) -> None:
            jacobian.connect(snes)
            preconditioner.attach(snes.ksp.pc)

        vectors = matrices.vector(), matrices.vector()
        step = StepSnes(equations, connect, *vectors, options, preconditioner.options)
        matrices.release()
        ksp = step.snes.ksp
        if not users_solver:
            ksp.setUp()  # This is done now, so that it counts as set-up.
        if first:
            self.linear_solver = f"{ksp.getType()} + {ksp.pc.getType()}"
        return _PathSolver(a, equations, jacobian, step)


@dataclass(frozen=True, eq=False)
class _PathSolver:
    """A SNES, with the equations and the Jacobian that it calls."""

    weight: float
    """The a for which its kind of preconditioner was chosen."""
    equations: PathEquations
    jacobian: ExactJacobian
    step: StepSnes

    def set_weight(self, a: float) -> None:
        """Go on with the weight a, and have the preconditioner made again if that is due."""
        if a != self.equations.a:
            self.equations.set_weight(a)
            self.jacobian.follow_weight()
        # Its own weight always gets its own preconditioner back, as if no other had come between.
        age = self.jacobian.age
        if a != age.weight and (a == self.weight or not age.serves(a)):
            self.jacobian.refresh = True
