"""The batched engine, which evaluates and solves many paths at once with generated C kernels.

Its states have the shape (blocks, dofs, lanes). It is rank-local, since its mesh is never split.
"""

import ctypes
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fespde.expressions.coefficient import Context, varying_in
from fespde.expressions.symbols import Increment
from fespde.fem.batched.increments import BlockIncrements
from fespde.fem.batched.integrands import KernelSetting
from fespde.fem.batched.kernels import FormKernel, Real, algebra
from fespde.fem.batched.layout import Layout
from fespde.fem.batched.solver import BatchedSolver
from fespde.fem.batched.systems import BatchedDrift
from fespde.fem.cell_code import to_lanes
from fespde.fem.constant_matrices import ConstantMatrices
from fespde.fem.forms import BoundForms
from fespde.fem.functionals import MeshIntegral
from fespde.fem.problem import Problem
from fespde.fem.snes import SolverOptions
from fespde.runtime.arrays import Floats
from fespde.runtime.foreign import CStruct, JsonObject
from fespde.runtime.library import address_of, aligned_empty, to_c
from fespde.stepping.engine import (
    BoundedCache,
    Engine,
    EngineSettings,
    Load,
    Observer,
    Semidiscrete,
    Solver,
)
from fespde.stepping.parts import WHOLE, Part
from fespde.stepping.stopping import SQUARES_UNDERFLOW, rule_library

# So many nodal values hide the cost of calling PETSc, and still stay in the cache.
_VALUES_PER_BATCH = 2**15
# On a larger mesh, some paths still share each reading of the noise's matrix, while memory allows.
_SHARING_PATHS, _MOST_VALUES = 16, 2**20
_TIMELESS = Context(0.0)


class BatchedEngine(Engine):
    """A block has a path in each of the processor's vector lanes. A lone path has one lane."""

    def __init__(self, system: Semidiscrete, settings: EngineSettings, problem: Problem) -> None:
        super().__init__(system, settings)
        self._problem = problem
        self._layout = layout = Layout(problem)
        self._forms = BoundForms(problem, problem.serial.local)
        self._options = SolverOptions.of(problem.petsc_options)
        self._lanes = algebra(layout.fields, None).lanes
        self._drifts = BoundedCache[Part, BatchedDrift]()
        self._solved: BatchedDrift | None = None

        plain = ConstantMatrices(problem, problem.serial.mass, {}, problem.serial.assemble)
        mass = layout.matrix(plain.combined(problem.masses, problem.masses))
        self._mass = _MatrixAndForm(layout, mass, None, None, problem.masses)
        self._increments = BlockIncrements(problem.noises, layout)
        kernel = FormKernel.of(problem.noise, self._setting(1.0, noisy=True))
        self._noise = _MatrixAndForm(
            layout, None, kernel, layout.regions(kernel), problem.masses, self._increments.shape
        )

    @property
    def batch_size(self) -> int:
        dofs = self._layout.dofs
        paths = max(_VALUES_PER_BATCH // dofs, min(_SHARING_PATHS, _MOST_VALUES // dofs))
        return self._lanes * max(1, paths // self._lanes)

    def state(self, dofs: Floats) -> Floats:
        return to_lanes(dofs[:, self._layout.order], self._lanes_for(len(dofs)))

    def dofs(self, state: Floats, paths: int) -> Floats:
        by_path = state[:, self._layout.position.ravel()].transpose(0, 2, 1)
        return np.array(by_path, order="C").reshape(-1, by_path.shape[2])[:paths]

    def mass(self, u: Floats) -> Floats:
        return self._mass(u, _TIMELESS)

    def noise(self, u: Floats, context: Context, dW: Floats) -> Floats:
        return self._noise(u, context, self._increments.fields(dW, u.shape[2]))

    def compile_drift(self, part: Part) -> Load:
        return self._weighted(part, self._problem.masses)

    def load(self) -> Load:
        """The function that evaluates the whole drift, that of auxiliary fields included."""
        return self._weighted(WHOLE, np.ones(self._layout.fields))

    def observe_state(self, observer: Observer, state: Floats, context: Context) -> Floats | None:
        if isinstance(observer, MeshIntegral):
            return observer.in_lanes(state, self._layout.position, context)
        return None

    def prepare(self, part: Part, a: float) -> None:
        self._solved = drift = self._drift(part)
        system = drift.prepare(a)
        real: Real = np.float64 if self._options.choose_linear_solver else system.real
        # Each of these is compiled or computed when it is first asked for, and then kept.
        _ = system.members(real), system.factor.members(real, system.scale(real))
        _ = algebra(self._layout.fields, None, real), drift.jacobian_regions
        _ = drift.kernel.address(None), drift.jacobian.address(None, real)
        rule_library(SQUARES_UNDERFLOW)

    def solver(self, part: Part, paths: int) -> Solver:
        drift, low_rank = self._drift(part), self.low_rank_jacobian(part)
        lanes, newton = self._lanes_for(paths), self.settings.newton
        return BatchedSolver(drift, low_rank, paths, lanes, newton, self._options)

    def may_be_wrong(
        self, part: Part, root: Floats, paths: int, a: float, context: Context
    ) -> bool:
        if self.low_rank_jacobian(part) and not self._options.use_given_jacobian:
            return True
        return self.grows_fast(
            self._drift(part).drift.local_growth,
            a,
            context,
            lambda: self.dofs(root, paths).reshape(paths, self._layout.fields, -1),
            lambda field: root.take(self._layout.position[field], axis=1),
        )

    def describe(self) -> JsonObject:
        linear_solver = "gmres + incomplete lu"
        if self._options.choose_linear_solver:
            linear_solver = "from petsc_options"
        elif self._solved is None or self._solved.tridiagonal:
            linear_solver = "tridiagonal"
        elif self._solved.drift.symmetric:
            linear_solver = "cg + incomplete cholesky"
        return {"engine": "batched", "linear_solver": linear_solver, "ranks_per_path": 1}

    def _drift(self, part: Part) -> BatchedDrift:
        return self._drifts.made(part, self._new_drift)

    def _new_drift(self, part: Part) -> BatchedDrift:
        drift, setting = self._problem.part(part), self._setting(self.settings.step_size, False)
        # A solve's context has the values of the integrals only if its part uses them.
        setting = replace(setting, varying=varying_in(*(term.integrand for term in drift.terms)))
        return BatchedDrift(drift, self._layout, self._forms, setting)

    def _weighted(self, part: Part, weights: Floats) -> Load:
        """The function that evaluates a part of the drift, times a weight for each field."""
        drift, matrix = self._drift(part), None
        if drift.drift.linear:
            matrix = self._layout.matrix(drift.matrices.combined(0 * weights, -weights))
        return _MatrixAndForm(self._layout, matrix, drift.kernel, drift.regions, weights)

    def _lanes_for(self, paths: int) -> int:
        return 1 if paths == 1 else self._lanes

    def _setting(self, weight: float, noisy: bool) -> KernelSetting:
        """What the kernels of the noise or of the drift are written for."""
        problem = self._problem
        increments = [Increment(k) for k in range(len(problem.noises) * noisy)]
        at_points = [each.rule is not None for each in problem.noises] * noisy
        varying = problem.varying_in_noise if noisy else problem.varying
        return KernelSetting(
            problem.values, problem.symbols, increments, at_points, varying, weight
        )


class _MatrixAndForm:
    """A constant matrix times a state, plus the integrals of a form. Either may be missing."""

    def __init__(
        self,
        layout: Layout,
        matrix: CStruct | None,
        kernel: FormKernel | None,
        regions: CStruct | None,
        weights: Floats,
        sizes: tuple[int, int] = (0, 0),
    ) -> None:
        """`sizes` are how many increments the form takes, and the rows of each."""
        self.kernel, self.regions = kernel, regions
        self._coefficients = kernel.setting.varying if kernel else ()
        counts = (*sizes, len(self._coefficients))

        def bound(lanes: int | None) -> Callable[..., int]:
            function = ctypes.c_void_p(kernel.address(lanes) if kernel else None)
            apply = algebra(layout.fields, lanes).bind("apply", layout.struct, matrix)
            return partial(
                apply, function, regions, address_of(weights), *map(ctypes.c_int64, counts)
            )

        self._bound, self._calls = bound, {False: bound(None)}

    def __call__(self, u: Floats, context: Context, fields: Floats | None = None) -> Floats:
        """The load at a state. `fields` has each noise's ΔW, if the form has noise."""
        if (alone := u.shape[2] == 1) not in self._calls:
            self._calls[alone] = self._bound(1)
        out, noise = aligned_empty(u.shape), None if fields is None else address_of(fields)
        values = None
        if self._coefficients:
            values = to_c(Layout.in_lanes(context.stacked(self._coefficients), len(u), u.shape[2]))
        self._calls[alone](
            ctypes.c_int64(len(u)),
            address_of(u),
            noise,
            values,
            ctypes.c_double(context.time),
            address_of(out),
        )
        return out
