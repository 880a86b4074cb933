"""The ways in which a SNES gets one path's Jacobian, and the linear solver that goes with each.

K is the constant matrix M − aA, where A has the drift's linear terms. The rest of the Jacobian is
its *varying* part. Everything here is collective on the team.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import bsr_array

from fespde.equations.coefficients import mesh_coefficients_in
from fespde.fem.assembled.equations import PathEquations
from fespde.fem.constant_matrices import Block, Entries, row_numbers
from fespde.fem.snes import FactorAge
from fespde.runtime.arrays import Bools, Floats, Ints
from fespde.runtime.foreign import Communicator, PetscMatrix, PetscSnes, PetscVector
from fespde.runtime.ranks import Ranks
from fespde.stepping.progress import Count
from fespde.stepping.stopping import Measure

# The lumped Jacobian serves while its varying part is below the first share of K, and an iteration
# leaves less than the second share of the residual.
_SMALL_SHARE, _GOOD_GAIN = 0.05, 0.05
# K's preconditioner serves until the Jacobian's diagonal is so many times K's.
_STIFF = 4
# Beyond this condition number, rounding in the matrix's entries drowns the mass matrix.
_MOST_CONDITION, _SHIFT = 1e11, 1e-12
# More linear iterations than these are a reason to factorise again.
_FEW_ITERATIONS = 10
# A diagonal entry is raised by this share of its varying part. Without that, a huge derivative at
# one point leaves pivots of the size of round-off.
_CAUTION = 1e-13

_communicators: dict[tuple[int, ...], Communicator] = {}


def lasting_communicator(team: Ranks) -> Communicator:
    """A communicator of these ranks for the life of the job, cleared of abandoned objects.

    PETSc frees a parallel object only when asked to on its communicator, which a run's own
    communicator would not live to see.
    """
    if team.comm is None:
        return PETSc.COMM_SELF
    members = tuple(team.collect(MPI.COMM_WORLD.rank))
    if members not in _communicators:
        _communicators[members] = team.comm.Dup()
    PETSc.garbage_cleanup(_communicators[members])
    return _communicators[members]


class Matrices:
    """Makes PETSc matrices with a row for each dof. A constrained dof has only its diagonal."""

    def __init__(self, equations: PathEquations, comm: Communicator) -> None:
        self._equations, self._comm = equations, comm
        split, (nodes, fields) = equations.split, equations.shape
        self._fixed = fixed = equations.part.assembler.fixed
        self._marked = np.column_stack([split.with_ghosts(1.0 * each) > 0 for each in fixed.T])
        self._diagonal = equations.part.matrices.diagonal
        self._size = (nodes * fields, split.mesh.node_share.total * fields)

    def vector(self) -> PetscVector:
        vector = PETSc.Vec().create(self._comm)
        vector.setSizes(self._size)
        vector.setType("standard")
        return vector

    def new(self, varying: Mapping[Block, Floats] | None = None) -> PetscMatrix:
        """A new matrix with K and any `varying` entries."""
        entries = (*self._layout[0], self._entries(varying or {}, 0.0))
        return PETSc.Mat().createAIJ((self._size, self._size), csr=entries, comm=self._comm)

    def fill(
        self, matrix: PetscMatrix, varying: Mapping[Block, Floats], shift: float = 0.0
    ) -> None:
        """Write K and the `varying` entries into a matrix, with the diagonal times 1 + `shift`."""
        matrix.setValuesCSR(*self._layout[0], self._entries(varying, shift))
        matrix.assemble()

    def release(self) -> None:
        """Give back the memory that `new` and `fill` keep between their calls."""
        vars(self).pop("_layout", None)

    @cached_property
    def _layout(self) -> tuple[list[Ints], Bools, Ints | slice]:
        """PETSc's rows and columns, the blocks' entries that are kept, and their order there."""
        split, sources = self._equations.split, slice(None)
        pattern, rows = split.mass, (split.mass.indptr, split.global_columns())
        kept = ~(self._fixed[row_numbers(pattern), :, None] | self._marked[pattern.indices, None])
        if kept.shape[1] > 1:
            # The columns are not in order, so each entry's place is found through its own number.
            numbers = np.arange(1, kept.size + 1).reshape(kept.shape)
            plain = bsr_array((numbers, *rows[::-1]), self._size).tocsr()
            rows, sources = (plain.indptr, plain.indices), plain.data - 1
        return [np.asarray(each, PETSc.IntType) for each in rows], kept, sources

    def _entries(self, varying: Mapping[Block, Floats], shift: float) -> Floats:
        _, kept, sources = self._layout
        entries, equations = np.zeros(kept.shape), self._equations
        constant = ((block, each.data) for block, each in equations.constant.items())
        for (row, column), data in (*constant, *varying.items()):
            entries[:, row, column] += data
        entries *= kept
        for (row, column), data in varying.items():
            if row == column:
                entries[self._diagonal, row, row] += _CAUTION * abs(data[self._diagonal])
        for field, fixed in enumerate(self._fixed.T):
            diagonal = (1 + shift) * entries[self._diagonal, field, field]
            entries[self._diagonal, field, field] = np.where(
                fixed, equations.masses[:, 0], diagonal
            )
        return entries.ravel()[sources]


class ExactJacobian:
    """For a user's solver: each iteration assembles the Jacobian, and PETSc preconditions it."""

    def __init__(
        self, equations: PathEquations, matrices: Matrices, sets_tolerance: bool = True
    ) -> None:
        """`sets_tolerance` says that the user has left the KSP's tolerance to us."""
        self._equations, self._matrices, self._sets_tolerance = equations, matrices, sets_tolerance
        self._shift = _SHIFT * (equations.condition > _MOST_CONDITION)
        self.age = FactorAge(equations.a)
        """The age of the preconditioner."""
        self.refresh = False
        """Whether the next iteration must make the preconditioner again."""

    def connect(self, snes: PetscSnes) -> None:
        """Give the SNES its Jacobian, and its KSP a method."""
        self._connect(snes, "gmres", self._matrices.new())

    def follow_weight(self) -> None:
        """Take up the equations' new weight, and leave the preconditioner as it is."""

    def _fill_preconditioner(self, matrix: PetscMatrix, varying: Mapping[Block, Floats]) -> None:
        """PETSc makes the preconditioner again only when its matrix has been written to."""
        self._matrices.fill(matrix, varying, self._shift)
        self.age, self.refresh = FactorAge(self._equations.a), False

    def _connect(
        self, snes: PetscSnes, method: str, matrix: PetscMatrix, operator: PetscMatrix | None = None
    ) -> None:
        if self._shift:
            self._matrices.fill(matrix, {}, self._shift)
            operator = _shell(_DifferenceProduct(self._equations), matrix)
        snes.setJacobian(self._build, operator or matrix, matrix)
        snes.ksp.setOperators(operator or matrix, matrix)
        snes.ksp.setType(method)
        snes.ksp.setTolerances(atol=0, divtol=1e100)

    def _build(
        self, snes: PetscSnes, state: PetscVector, operator: PetscMatrix, matrix: PetscMatrix
    ) -> None:
        self._assemble(state)
        self._fill_preconditioner(matrix, self._equations.varying)
        operator.assemble()  # This is another object if the user asks for a matrix-free one.
        if self._sets_tolerance:
            progress = self._equations.progress
            precise = progress.counts[Count.PRECISE, 0]
            snes.ksp.setTolerances(rtol=1e-12 if precise else 1e-6 * progress.settings.margin)

    def _assemble(self, state: PetscVector) -> None:
        equations = self._equations
        values = state.array_r.reshape(equations.shape)
        if equations.low_rank:  # The context must have the integrals of this very state.
            equations.evaluate(values)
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
    """GMRES, preconditioned by a factorisation of an earlier Jacobian while that serves."""

    def connect(self, snes: PetscSnes) -> None:
        self._connect(snes, "gmres", self._matrices.new(), self._matrices.new())

    def _build(
        self, snes: PetscSnes, state: PetscVector, operator: PetscMatrix, matrix: PetscMatrix
    ) -> None:
        equations, ksp = self._equations, snes.ksp
        self._assemble(state)
        if not self._shift:
            self._matrices.fill(operator, equations.varying)
        if (
            self.refresh
            or ksp.getIterationNumber() > _FEW_ITERATIONS
            or equations.progress.counts[Count.ITERATIONS, 0] > 4
        ):
            self._fill_preconditioner(matrix, equations.varying)
        ksp.setTolerances(rtol=max(0.1 * self._forcing(), 1e-12), max_it=1000)


class ConjugateGradients(ExactJacobian):
    """Conjugate gradients, preconditioned for K, and run no further than Newton's method needs.

    On a fine mesh the reaction's part of the Jacobian is lumped, which changes it by O(h²) and
    spares its assembly. With equal steps, what a step does never depends on earlier paths.
    """

    def connect(self, snes: PetscSnes) -> None:
        equations, drift = self._equations, self._equations.part.drift
        preconditioner = self._matrices.new()
        self._measure_constant()
        self._lumping, self._previous = False, np.inf
        # A node between two materials has no derivative of its own.
        uniform = not mesh_coefficients_in(*(term.integrand for term in drift.other))
        self._may_lump = (
            drift.only_reactions_vary and uniform and not (self._shift or drift.problem.varying)
        )
        self._product = _Product(preconditioner)
        self._connect(snes, "cg", preconditioner, _shell(self._product, preconditioner))
        if equations.anywhere(bool(self._growth.any())):
            self._fill_preconditioner(preconditioner, self._without_growth(0.0))
        snes.ksp.setNormType(snes.ksp.NormType.UNPRECONDITIONED)

    def follow_weight(self) -> None:
        self._measure_constant()
        if self._may_lump:
            self._product.use_constant(self._matrices, self._without_growth(0.0))

    def _build(
        self, snes: PetscSnes, state: PetscVector, operator: PetscMatrix, matrix: PetscMatrix
    ) -> None:
        equations = self._equations
        progress, split = equations.progress, equations.split
        first = not progress.counts[Count.ITERATIONS, 0]
        norm = progress.measures[Measure.RESIDUAL, 0, 0]
        gain, self._previous = 0 if first else norm / self._previous, norm
        snes.ksp.setTolerances(rtol=self._forcing(), max_it=10_000)
        self._lumping = self._may_lump and (first or self._lumping) and gain < _GOOD_GAIN
        if self._lumping:
            lumped = self._lumped_jacobian(state.array_r)
            self._lumping = bool(split.largest(np.abs(lumped / self._diagonal)) < _SMALL_SHARE)
        stiff, varying = False, np.zeros(0)
        if self._lumping:
            self._product.use_diagonal(lumped - self._growth)
        else:
            self._assemble(state)
            if not self._shift:
                self._product.use_matrix(self._matrices, equations.varying)
            varying = equations.varying.get((0, 0), np.zeros_like(split.mass.data))
            added = varying[equations.part.matrices.diagonal]
            stiff = bool(split.largest(added / (self._diagonal + self._growth)) > _STIFF - 1)
        if stiff or self.refresh:
            self._fill_preconditioner(matrix, self._without_growth(varying if stiff else 0.0))
        # A preconditioner that has followed a stiff Jacobian serves that iteration alone.
        self.refresh = stiff

    def _measure_constant(self) -> None:
        """Find K's diagonal, and the linear growth in it that could make K indefinite."""
        equations = self._equations
        constant, masses = equations.constant[0, 0], equations.masses[:, 0]
        fixed, diagonal = equations.part.assembler.fixed[:, 0], equations.part.matrices.diagonal
        self._diagonal = np.where(fixed, masses, constant.data[diagonal])
        self._growth = np.where(fixed, 0, np.maximum(0.1 * masses - constant.sums, 0))

    def _without_growth(self, varying: Floats | float) -> dict[Block, Floats]:
        """Some varying entries, and those that cancel K's growth, as a preconditioner needs."""
        added = np.zeros_like(self._equations.split.mass.data) + varying
        added[self._equations.part.matrices.diagonal] += self._growth
        return {(0, 0): added}

    def _lumped_jacobian(self, values: Floats) -> Floats:
        """The varying part of the Jacobian under the vertex rule, which is a diagonal."""
        equations, part = self._equations, self._equations.part
        derivative = part.drift.varying_reactions.derivative(
            0, 0, [values], equations.context, equations.points
        )
        free = ~part.assembler.fixed[:, 0]
        return -equations.weights[0] * equations.masses[:, 0] * derivative * free


def _shell(product: object, like: PetscMatrix) -> PetscMatrix:
    """A Mat that multiplies by `product.mult`."""
    operator = PETSc.Mat().createPython(like.getSizes(), product, like.comm)
    operator.setUp()
    return operator


class _Product:
    """Multiplies by the Jacobian: by K and a lumped diagonal, or else by an assembled matrix.

    At first K is the preconditioner's own matrix, which spares a second one until it is needed.
    """

    def __init__(self, preconditioner: PetscMatrix) -> None:
        self._constant = self._preconditioner = preconditioner
        self._assembled: PetscMatrix = None
        self._diagonal: Floats | None = np.zeros(preconditioner.getLocalSize()[0])

    def use_constant(self, matrices: Matrices, added: Mapping[Block, Floats]) -> None:
        """Go on with the K of another weight than the preconditioner's."""
        if self._constant is self._preconditioner:
            self._constant = matrices.new(added)
        else:
            matrices.fill(self._constant, added)

    def use_diagonal(self, diagonal: Floats) -> None:
        self._diagonal = diagonal

    def use_matrix(self, matrices: Matrices, varying: Mapping[Block, Floats]) -> None:
        self._diagonal = None
        if self._assembled is None:
            self._assembled = matrices.new(varying)
        else:
            matrices.fill(self._assembled, varying)

    def mult(self, _matrix: PetscMatrix, vector: PetscVector, out: PetscVector) -> None:
        if self._diagonal is None:
            self._assembled.mult(vector, out)
        else:
            np.multiply(self._diagonal, vector.array_r, out=out.array_w)
            self._constant.multAdd(vector, out, out)


class _DifferenceProduct:
    """Multiplies by the Jacobian in differences, as the residual does, for a very stiff flux."""

    def __init__(self, equations: PathEquations) -> None:
        self._equations = equations

    def mult(self, _matrix: PetscMatrix, vector: PetscVector, out: PetscVector) -> None:
        equations, assembler = self._equations, self._equations.part.assembler
        given = vector.array_r.reshape(equations.shape)
        values = np.where(assembler.fixed, 0, given)
        varying = {
            b: Entries(data, assembler.row_sums(data)) for b, data in equations.varying.items()
        }
        product = assembler.product(equations.constant, values) + assembler.product(varying, values)
        out.array_w[:] = np.where(assembler.fixed, equations.masses * given, product).ravel()
