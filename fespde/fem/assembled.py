"""The assembled engine: plain DOLFINx, one path at a time, on a mesh that a team may share."""

from typing import Any

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx.la import InsertMode
from petsc4py import PETSc

from fespde.arrays import Floats
from fespde.errors import StepFailure
from fespde.fem.dolfinx_mesh import CELL_NAMES, LocalSpace
from fespde.fem.forms import compiled, coordinates, mass_form, stiffness_form, to_ufl
from fespde.fem.snes import StepSolver, Verdict
from fespde.fem.step_equation import StepEquation
from fespde.model.calculus import rounding_scale
from fespde.model.evaluation import to_numpy
from fespde.model.stepping import Effort
from fespde.model.symbols import COORDINATES, t, u
from fespde.parallel import Ranks


class _Terms:
    """The step's equation in UFL, with its constant matrices assembled once. All is rank-local."""

    def __init__(self, step: StepEquation, team: Ranks) -> None:
        self.step, self.verdict = step, Verdict(1)
        local = step.operators.serial if team.size == 1 else LocalSpace.on(step.mesh, team)
        self.local, space, domain = local, local.space, local.space.mesh
        self.state = dolfinx.fem.Function(space)
        self.time, tau = (dolfinx.fem.Constant(domain, x) for x in (0.0, step.stepping.step_size))
        self.increment, self.noise_matrix = _noise_function(step, local)
        symbols = {u: self.state, t: self.time, **coordinates(domain)}
        v, w = ufl.TestFunction(space), ufl.TrialFunction(space)
        dx_drift, dx_noise = (
            ufl.dx(domain, degree=r.degree) for r in (step.drift_rule, step.noise_rule)
        )
        load = tau * to_ufl(step.explicit, symbols) * v * dx_drift
        load += to_ufl(step.sigma, symbols) * self.increment * v * dx_noise
        self._load_form, self._drift_form, self._slope_form = (
            None if form.empty() else compiled(form)
            for form in (
                load,
                -tau * to_ufl(step.implicit, symbols) * v * dx_drift,
                -tau * to_ufl(step.slope, symbols) * w * v * dx_drift,
            )
        )
        self.mass = _matrix(mass_form(space))
        self.constant = _matrix(stiffness_form(space, step.operators.diffusivity))
        self.constant.aypx(step.stepping.step_size, self.mass, PETSc.Mat.Structure.SAME)
        self.jacobian = self.constant.copy()
        self.jacobian.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self.load, self.work = self.mass.createVecs()
        self._assembly = dolfinx.fem.Function(space).x
        owned = local.nodes[: local.owned]
        self.fixed = np.flatnonzero(np.isin(owned, step.constraints.nodes)).astype(np.int32)
        self.fixed_order = np.searchsorted(step.constraints.nodes, owned[self.fixed])
        self._points = step.mesh.points[owned].T
        self._mass_diagonal = self.mass.getDiagonal().array.copy()
        self._diagonal = self.constant.getDiagonal().array.copy()
        arguments = (u, t, *COORDINATES[: len(self._points)])
        self._rounding = to_numpy(rounding_scale(step.implicit), arguments)

    def begin(self, solution: Any, index: int, increments: Floats) -> None:
        """Make the right-hand side from the old state, and set the new boundary values."""
        stepping = self.step.stepping
        self.time.value = stepping.time(index)
        if self.noise_matrix is not None:
            self.increment.x.array[:] = self.noise_matrix @ increments
        self.mass.mult(solution, self.load)
        self._add(self._load_form, solution, self.load)
        self.load.array[self.fixed] = 0
        self.time.value = stepping.time(index + 1)
        if self.step.constraints.moving:
            values = self.step.constraints.values(stepping.time(index + 1))
            solution.array[self.fixed] = values[self.fixed_order]

    def residual(self, _snes: Any, x: Any, out: Any) -> None:
        self.constant.mult(x, out)
        out.axpy(-1, self.load)
        self._add(self._drift_form, x, out)
        out.array[self.fixed] = 0
        self.verdict.norms[0] = out.norm()

    def differentiate(self, _snes: Any, x: Any, jacobian: Any, _preconditioner: Any) -> None:
        self.constant.copy(jacobian, PETSc.Mat.Structure.SAME)
        if self._slope_form is not None:
            self._set_state(x)
            dolfinx.fem.petsc.assemble_matrix(jacobian, self._slope_form)
            jacobian.assemble()
        jacobian.zeroRowsColumnsLocal(self.fixed, float(jacobian.getDiagonal().max()[1]))

    def converged(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        values = snes.getSolution().array_r
        drift = self._rounding(values, float(self.time.value), *self._points)
        drift = (
            self.step.stepping.step_size * self._mass_diagonal * np.where(drift < np.inf, drift, 0)
        )
        load = self.load.norm()
        state = max(load, self._norm(self._mass_diagonal * values))
        rounding = load + self._norm(np.abs(self._diagonal * values) + drift)
        self.verdict.norms[:, 0] = norms[2], state, rounding
        return self.verdict.judge(iteration)

    def _norm(self, values: Floats) -> float:
        values[self.fixed] = 0
        self.work.array[:] = values
        return self.work.norm()

    def _set_state(self, x: Any) -> None:
        self.state.x.array[: self.local.owned] = x.array_r
        self.state.x.scatter_forward()

    def _add(self, form: Any, x: Any, out: Any) -> None:
        if form is not None:
            self._set_state(x)
            self._assembly.array[:] = 0
            dolfinx.fem.assemble_vector(self._assembly.array, form)
            self._assembly.scatter_reverse(InsertMode.add)
            out.array[:] += self._assembly.array[: self.local.owned]


class AssembledStepper:
    """Newton's method with PETSc's line search and linear solvers."""

    batch_size = 1

    def __init__(self, step: StepEquation, team: Ranks) -> None:
        if team.size > 1:
            PETSc.garbage_cleanup(team.comm)
        self.step, self.team = step, team
        self.terms = terms = _Terms(step, team)
        self.solution = terms.load.duplicate()

        def set_up(snes: Any) -> None:
            snes.setFunction(terms.residual, terms.load.duplicate())
            snes.setJacobian(terms.differentiate, terms.jacobian)
            snes.setConvergenceTest(terms.converged)
            direct = team.size == 1 and step.mesh.dimension < 3
            snes.ksp.setType("preonly" if direct else "cg")
            snes.ksp.pc.setType("lu" if direct else "jacobi")
            snes.ksp.setTolerances(rtol=1e-6)

        comm = terms.mass.comm
        self.solver = StepSolver(
            comm, terms.verdict, step.stepping.newton, step.petsc_options, set_up
        )

    def start(self, coefficients: Floats) -> "AssembledBatch":
        return AssembledBatch(self, coefficients)

    def describe(self) -> dict[str, Any]:
        ksp = self.solver.snes.ksp
        linear_solver = f"{ksp.getType()} + {ksp.pc.getType()}"
        return {
            "engine": "assembled",
            "linear_solver": linear_solver,
            "ranks_per_path": self.team.size,
        }


class AssembledBatch:
    """Paths that take turns in one stepper's SNES."""

    def __init__(self, stepper: AssembledStepper, coefficients: Floats) -> None:
        self.effort, self._stepper = Effort(), stepper
        local = stepper.terms.local
        self._nodes, self._size = local.nodes[: local.owned], coefficients.shape[1]
        self._values = coefficients[:, self._nodes]

    def step(self, index: int, increments: Floats) -> None:
        stepper = self._stepper
        for position, values in enumerate(self._values):
            stepper.solution.array[:] = values
            with np.errstate(all="ignore"):
                stepper.terms.begin(stepper.solution, index, increments[:, position])
                try:
                    stepper.solver.solve(stepper.solution, 1, self.effort)
                except StepFailure as failure:
                    blown_up = not np.isfinite(stepper.terms.verdict.norms).all()
                    if stepper.step.stepping.scheme.implicit or not blown_up:
                        raise StepFailure(position, failure.reason) from None
                    stepper.solution.array[:] = np.nan
            self.effort.linear_iterations += stepper.solver.snes.getLinearSolveIterations()
            values[:] = stepper.solution.array_r

    def coefficients(self) -> Floats:
        whole = np.empty((len(self._values), self._size))
        for nodes, values in self._stepper.team.collect((self._nodes, self._values)):
            whole[:, nodes] = values
        return whole


def _matrix(form: Any) -> Any:
    matrix = dolfinx.fem.petsc.assemble_matrix(compiled(form))
    matrix.assemble()
    return matrix


def _noise_function(step: StepEquation, local: LocalSpace) -> tuple[Any, Floats | None]:
    """The Function that holds ΔW, and the rows of the noise's matrix that fill it."""
    noise, domain = step.noise, local.space.mesh
    if noise is None or noise.rule is None:
        return dolfinx.fem.Function(local.space), noise and noise.matrix[local.nodes]
    element = basix.ufl.quadrature_element(
        CELL_NAMES[step.mesh.dimension], degree=noise.rule.degree
    )
    space = dolfinx.fem.functionspace(domain, element)
    count = len(noise.rule.weights)
    rows = np.empty(space.dofmap.list.size, np.int64)
    rows[space.dofmap.list] = domain.topology.original_cell_index[:, None] * count + np.arange(
        count
    )
    return dolfinx.fem.Function(space), noise.matrix[rows]
