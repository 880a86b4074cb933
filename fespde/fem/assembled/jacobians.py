"""The ways in which a SNES gets one path's Jacobian, and the linear solver that goes with each."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from fespde.equations.coefficients import on_the_mesh
from fespde.fem.assembled.equations import PathEquations
from fespde.fem.assembled.matrices import Matrices
from fespde.fem.constant_matrices import Block, Entries
from fespde.runtime.arrays import Floats
from fespde.stepping.progress import Count
from fespde.stepping.stopping import Measure

# The lumped Jacobian serves while the drift is this small beside K, and the residual falls so.
_SMALL_SHARE, _GOOD_GAIN = 0.05, 0.05
# K's preconditioner serves until the Jacobian's diagonal is so many times K's.
_STIFF = 4
# Beyond this condition number, rounding in the matrix's entries drowns the mass matrix.
_MOST_CONDITION, _SHIFT = 1e11, 1e-12
_FEW_ITERATIONS = 10


class ExactJacobian:
    """Assembled in each iteration, with the preconditioner made from it: for a user's solver."""

    def __init__(
        self, equations: PathEquations, matrices: Matrices, own_tolerance: bool = True
    ) -> None:
        self._equations, self._matrices, self._own_tolerance = equations, matrices, own_tolerance
        self._shift = _SHIFT * (equations.condition > _MOST_CONDITION)

    def connect(self, snes: Any) -> None:
        self._connect(snes, "gmres", self._matrices.new())

    def _connect(self, snes: Any, method: str, matrix: Any, operator: Any = None) -> None:
        if self._shift:
            self._matrices.fill(matrix, {}, self._shift)
            operator = _shell(_DifferenceProduct(self._equations), matrix)
        snes.setJacobian(self._build, operator or matrix, matrix)
        snes.ksp.setOperators(operator or matrix, matrix)
        snes.ksp.setType(method)
        snes.ksp.setTolerances(atol=0, divtol=1e100)

    def _build(self, snes: Any, state: Any, operator: Any, matrix: Any) -> None:
        self._assemble(state)
        self._matrices.fill(matrix, self._equations.varying, self._shift)
        operator.assemble()  # another object if the user asks for a matrix-free one
        if self._own_tolerance:
            progress = self._equations.progress
            precise = progress.counts[Count.PRECISE, 0]
            snes.ksp.setTolerances(rtol=1e-12 if precise else 1e-6 * progress.settings.margin)

    def _assemble(self, state: Any) -> None:
        equations = self._equations
        values = state.array_r.reshape(equations.shape)
        equations.update_integrals(values)
        equations.varying = equations.part.varying_jacobian(
            equations.weights, values, equations.context
        )

    def _forcing(self) -> float:
        """The share of the residual that the linear solve may leave."""
        progress = self._equations.progress
        shares = 0.5 * progress.target[:, 0] / progress.measures[Measure.RESIDUAL, :, 0]
        share = min(max(progress.forcing[0], np.nanmin(shares), 1e-30), 0.1)
        return float(progress.settings.margin * share)


class LaggedFactor(ExactJacobian):
    """GMRES, with a factorisation of an earlier Jacobian for as long as that serves."""

    def connect(self, snes: Any) -> None:
        self._connect(snes, "gmres", self._matrices.new(), self._matrices.new())

    def _build(self, snes: Any, state: Any, operator: Any, matrix: Any) -> None:
        equations, ksp = self._equations, snes.ksp
        self._assemble(state)
        if not self._shift:
            self._matrices.fill(operator, equations.varying)
        # PETSc makes the preconditioner again only when its matrix has been written to.
        if (
            ksp.getIterationNumber() > _FEW_ITERATIONS
            or equations.progress.counts[Count.ITERATIONS, 0] > 4
        ):
            self._matrices.fill(matrix, equations.varying, self._shift)
        ksp.setTolerances(rtol=max(0.1 * self._forcing(), 1e-12), max_it=1000)


class ConjugateGradients(ExactJacobian):
    """Solved no further than Newton can use, with the preconditioner of K = M + τA.

    On a fine mesh the reaction's part of the Jacobian is lumped, which changes it by O(h²) and
    spares its assembly. What a step does depends on that step alone, never on earlier paths.
    """

    def connect(self, snes: Any) -> None:
        preconditioner, equations = self._matrices.new(), self._equations
        self._diagonal = preconditioner.getDiagonal().array_r.copy()
        self._preconditioner_follows = self._lumping = False
        self._may_lump = equations.part.drift.only_reactions_vary and not self._shift
        # A node between two materials has no slope of its own.
        self._may_lump &= not on_the_mesh(*(e.integrand for e in equations.part.drift.other))
        self._may_lump &= not equations.part.drift.problem.held
        self._previous = np.inf
        # A linear growth term may make K indefinite, which a preconditioner must not be.
        self._lack = np.maximum(0.1 * equations.masses[:, 0] - equations.constant[0, 0].sums, 0)
        self._lack[equations.part.assembler.fixed[:, 0]] = 0
        self._product = _Product(preconditioner)
        self._connect(snes, "cg", preconditioner, _shell(self._product, preconditioner))
        if equations.anywhere(bool(self._lack.any())):
            self._precondition_by(preconditioner, 0.0)
        snes.ksp.setNormType(snes.ksp.NormType.UNPRECONDITIONED)

    def _build(self, snes: Any, state: Any, operator: Any, matrix: Any) -> None:
        equations, progress, split = (
            self._equations,
            self._equations.progress,
            self._equations.split,
        )
        first, norm = (
            not progress.counts[Count.ITERATIONS, 0],
            progress.measures[Measure.RESIDUAL, 0, 0],
        )
        gain, self._previous = 0 if first else norm / self._previous, norm
        snes.ksp.setTolerances(rtol=self._forcing(), max_it=10_000)
        self._lumping = self._may_lump and (first or self._lumping) and gain < _GOOD_GAIN
        if self._lumping:
            lumped = self._lumped_slope(state.array_r)
            self._lumping = split.largest(np.abs(lumped / self._diagonal)) < _SMALL_SHARE
        stiff, varying = False, np.zeros(0)
        if self._lumping:
            self._product.use_diagonal(lumped - self._lack)
        else:
            self._assemble(state)
            if not self._shift:
                self._product.use_matrix(self._matrices, equations.varying)
            varying = equations.varying.get((0, 0), np.zeros_like(split.mass.data))
            added = varying[equations.part.matrices.diagonal]
            stiff = split.largest(added / (self._diagonal + self._lack)) > _STIFF - 1
        # PETSc makes the preconditioner again only when its matrix has been written to.
        if stiff or self._preconditioner_follows:
            self._precondition_by(matrix, varying if stiff else 0.0)
        self._preconditioner_follows = stiff

    def _precondition_by(self, matrix: Any, varying: Floats | float) -> None:
        added = np.zeros_like(self._equations.split.mass.data) + varying
        added[self._equations.part.matrices.diagonal] += self._lack
        self._matrices.fill(matrix, {(0, 0): added}, self._shift)

    def _lumped_slope(self, values: Floats) -> Floats:
        """The part of the Jacobian that is not in K, under the vertex rule."""
        equations = self._equations
        slope = equations.part.drift.varying_reactions.slope(
            0, 0, [values], equations.context, equations.points
        )
        return (
            -equations.weights[0]
            * equations.masses[:, 0]
            * slope
            * ~equations.part.assembler.fixed[:, 0]
        )


def _shell(product: Any, like: Any) -> Any:
    """A Mat that multiplies by `product.mult`."""
    operator = PETSc.Mat().createPython(like.getSizes(), product, like.comm)
    operator.setUp()
    return operator


class _Product:
    """The preconditioner's matrix and a diagonal, which spares a second matrix until it is due."""

    def __init__(self, constant: Any) -> None:
        self._constant = constant
        self._assembled: Any = None
        self._diagonal: Floats | None = np.zeros(constant.getLocalSize()[0])

    def use_diagonal(self, diagonal: Floats) -> None:
        self._diagonal = diagonal

    def use_matrix(self, matrices: Matrices, varying: Mapping[Block, Floats]) -> None:
        self._diagonal = None
        if self._assembled is None:
            self._assembled = matrices.new(varying)
        else:
            matrices.fill(self._assembled, varying)

    def mult(self, _matrix: Any, vector: Any, out: Any) -> None:
        if self._diagonal is None:
            self._assembled.mult(vector, out)
        else:
            np.multiply(self._diagonal, vector.array_r, out=out.array_w)
            self._constant.multAdd(vector, out, out)


class _DifferenceProduct:
    """The Jacobian as a Mat whose constant part works on differences, like the residual."""

    def __init__(self, equations: PathEquations) -> None:
        self._equations = equations

    def mult(self, _matrix: Any, vector: Any, out: Any) -> None:
        equations, assembler = self._equations, self._equations.part.assembler
        given = vector.array_r.reshape(equations.shape)
        values = np.where(assembler.fixed, 0, given)
        varying = {
            b: Entries(data, assembler.row_sums(data)) for b, data in equations.varying.items()
        }
        product = assembler.product(equations.constant, values) + assembler.product(varying, values)
        out.array_w[:] = np.where(assembler.fixed, equations.masses * given, product).ravel()
