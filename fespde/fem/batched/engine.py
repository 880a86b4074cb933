"""The batched engine: a problem's terms and solves on states of shape (blocks, dofs, lanes)."""

import ctypes
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fespde.expressions.coefficient import Context
from fespde.expressions.symbols import increment
from fespde.fem.batched.increments import Increments
from fespde.fem.batched.kernels import FormKernel, Real, algebra
from fespde.fem.batched.layout import Layout
from fespde.fem.batched.solver import BatchedSolver
from fespde.fem.batched.summands import Setting
from fespde.fem.batched.systems import BatchedDrift
from fespde.fem.cell_code import to_lanes
from fespde.fem.constant_matrices import ConstantMatrices
from fespde.fem.forms import Forms
from fespde.fem.petsc_options import PetscOptions
from fespde.fem.problem import Problem
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.library import address_of, aligned_empty, to_c
from fespde.stepping.engine import Solver
from fespde.stepping.parts import Part
from fespde.stepping.sound_roots import SoundRoots
from fespde.stepping.stepping import Stepping
from fespde.stepping.stopping import SQUARES_UNDERFLOW, rule_library

# Enough nodal values to hide the cost of calling PETSc, and few enough to stay in the cache.
_VALUES_PER_BATCH = 2**15
# On a larger mesh, some paths still share each reading of the noise's matrix, while memory allows.
_SHARING_PATHS, _MOST_VALUES = 16, 2**20
_TIMELESS = Context(0.0)


class BatchedEngine:
    """A block has a path in each of the processor's vector lanes; a lone path has one lane."""

    def __init__(
        self, problem: Problem, stepping: Stepping, growth_rate: Callable[[], float]
    ) -> None:
        self._problem, self._stepping, self.growth_rate = problem, stepping, growth_rate
        self._layout = layout = Layout(problem)
        self._forms, self._options = (
            Forms(problem, problem.operators.serial, read_back=True),
            PetscOptions.of(problem.petsc_options),
        )
        self._lanes = algebra(layout.fields, None).lanes
        paths = max(
            _VALUES_PER_BATCH // layout.dofs, min(_SHARING_PATHS, _MOST_VALUES // layout.dofs)
        )
        self.batch_size = self._lanes * max(1, paths // self._lanes)
        self._drifts: dict[Part, BatchedDrift] = {}
        self._functions: dict[Part, Callable[[Floats, Context], Floats]] = {}
        self._solved: BatchedDrift | None = None

        plain = ConstantMatrices(problem, problem.operators.mass, {}, problem.operators.assemble)
        mass = layout.matrix(plain.combined(problem.masses, problem.masses))
        self._mass = _Sum(layout, mass, None, None, problem.masses)
        self._increments = Increments(problem.noises, layout)
        forms = self._forms.linear_forms(problem.noise)
        kernel = FormKernel.of(self._forms, forms, self._setting(1.0, noisy=True), problem.mesh)
        self._noise = _Sum(
            layout, None, kernel, layout.regions(kernel), problem.masses, self._increments.shape
        )

    def state(self, dofs: Floats) -> Floats:
        return to_lanes(dofs[:, self._layout.order], self._lanes_for(len(dofs)))

    @property
    def position(self) -> Ints:
        """Each dof's place along a state's second axis."""
        return self._layout.position

    def dofs(self, state: Floats, paths: int) -> Floats:
        by_path = state[:, self._layout.position.ravel()].transpose(0, 2, 1)
        return np.array(by_path, order="C").reshape(-1, by_path.shape[2])[:paths]

    def mass(self, u: Floats) -> Floats:
        return self._mass(u, _TIMELESS)

    def noise(self, u: Floats, context: Context, dW: Floats) -> Floats:
        return self._noise(u, context, self._increments.fields(dW, u.shape[2]))

    def drift(self, part: Part) -> Callable[[Floats, Context], Floats]:
        if part not in self._functions:
            drift, masses = self._drift(part), self._problem.masses
            matrix = self._layout.matrix(drift.matrices.combined(0 * masses, -masses))
            matrix = matrix if drift.drift.linear else None
            self._functions[part] = _Sum(self._layout, matrix, drift.kernel, drift.regions, masses)
        return self._functions[part]

    def prepare(self, part: Part, a: float) -> None:
        self._solved = drift = self._drift(part)
        system = drift.system(a)
        real: Real = np.float64 if self._options.choose_linear_solver else system.real
        _ = algebra(self._layout.fields, None, real), system.arrays(real), drift.jacobian_regions
        _ = drift.kernel.address(None), drift.jacobian.address(None, real)
        rule_library(SQUARES_UNDERFLOW)

    def solver(self, part: Part, paths: int) -> Solver:
        drift, newton = self._drift(part), self._stepping.newton
        solver = BatchedSolver(drift, paths, self._lanes_for(paths), newton, self._options)
        if drift.drift.symmetric and not self._options.choose_linear_solver:
            return solver  # its pivots, or its conjugate gradients, meet any negative curvature

        def nodal(state: Floats) -> Floats:
            return self.dofs(state, paths).reshape(paths, self._layout.fields, -1)

        def of_field(state: Floats, field: int) -> Floats:
            return state.take(self._layout.position[field], axis=1)

        return SoundRoots(solver, self, drift.drift.local_growth, paths, nodal, of_field)

    def describe(self) -> dict[str, Any]:
        linear_solver = "gmres + incomplete lu"
        if self._options.choose_linear_solver:
            linear_solver = "from petsc_options"
        elif self._solved is None or self._solved.tridiagonal:
            linear_solver = "tridiagonal"
        elif self._solved.drift.symmetric:
            linear_solver = "cg + incomplete cholesky"
        return {"engine": "batched", "linear_solver": linear_solver, "ranks_per_path": 1}

    def _drift(self, part: Part) -> BatchedDrift:
        if part not in self._drifts:
            setting = self._setting(self._stepping.grid.size(0), noisy=False)
            self._drifts[part] = BatchedDrift(
                self._problem.part(part), self._layout, self._forms, setting
            )
        return self._drifts[part]

    def _lanes_for(self, paths: int) -> int:
        return 1 if paths == 1 else self._lanes

    def _setting(self, weight: float, noisy: bool) -> Setting:
        problem, mesh = self._problem, self._problem.mesh
        increments = [increment(k) for k in range(len(problem.noises) * noisy)]
        at_points = [each.rule is not None for each in problem.noises] * noisy
        axes, held = mesh.ambient_dimension, problem.held_in_noise if noisy else problem.held
        return Setting(mesh.dimension, axes, problem.symbols, increments, at_points, held, weight)


class _Sum:
    """A constant matrix times a state, plus the integrals of a form. Either may be missing."""

    def __init__(
        self,
        layout: Layout,
        matrix: Any,
        kernel: FormKernel | None,
        regions: Any,
        weights: Floats,
        sizes: tuple[int, int] = (0, 0),
    ) -> None:
        """`sizes` are how many increments the form takes, and the rows of each."""
        self.kernel, self.regions = kernel, regions
        self._held = kernel.setting.held if kernel else ()
        sizes_and_held = (*sizes, len(self._held))

        def bound(lanes: int | None) -> Callable[..., int]:
            function = ctypes.c_void_p(kernel.address(lanes) if kernel else None)
            apply = algebra(layout.fields, lanes).bind("apply", layout.struct, matrix)
            return partial(
                apply, function, regions, address_of(weights), *map(ctypes.c_int64, sizes_and_held)
            )

        self._bound, self._calls = bound, {False: bound(None)}

    def __call__(self, u: Floats, context: Context, fields: Floats | None = None) -> Floats:
        if (alone := u.shape[2] == 1) not in self._calls:
            self._calls[alone] = self._bound(1)
        out, noise = aligned_empty(u.shape), None if fields is None else address_of(fields)
        held = None
        if self._held:
            held = to_c(Layout.in_lanes(context.stacked(self._held), len(u), u.shape[2]))
        self._calls[alone](
            ctypes.c_int64(len(u)),
            address_of(u),
            noise,
            held,
            ctypes.c_double(context.time),
            address_of(out),
        )
        return out
