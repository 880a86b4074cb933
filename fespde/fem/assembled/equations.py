"""One path's side of a SNES solve.

Values have the shape (owned nodes, fields). Everything here is collective on the team.
"""

from collections.abc import Callable

import numpy as np

from fespde.expressions.coefficient import Context
from fespde.fem.assembled.terms import AssembledDrift
from fespde.fem.constant_matrices import Block
from fespde.runtime.arrays import Floats
from fespde.stepping.integrals import LowRankJacobian, LowRankUpdate
from fespde.stepping.progress import Line, Progress
from fespde.stepping.stopping import ROUND_OFF, Measure, Newton, Status


class PathEquations:
    """mass(w) − a·drift(w) = known, for one path.

    `StepEquations` in snes.py documents the methods that the SNES calls.
    """

    def __init__(
        self, part: AssembledDrift, low_rank: LowRankJacobian | None, a: float, newton: Newton
    ) -> None:
        problem, assembler = part.drift.problem, part.assembler
        self.part, self.split = part, assembler.split
        self.varying: dict[Block, Floats] = {}
        """What the drift's other terms added to K in the last Jacobian that was assembled."""
        self.progress = Progress(
            1,
            problem.initial_sizes,
            newton,
            symmetric=part.drift.symmetric,
            low_rank=low_rank is not None,
        )
        self.masses, self._free = part.matrices.node_masses[:, None], ~assembler.fixed
        self.points = self.split.points
        self._volume = self.split.team.total(self.masses.sum())
        self.shape, self.context = self._free.shape, Context(np.nan)
        self._known = self._guess = self._image = self._start = np.zeros(self.shape)
        self._evaluated = np.full(self.shape, np.nan)
        self.low_rank, self._conserved = low_rank, np.array(part.drift.conserved)
        self._conserved[list(low_rank.fed_fields if low_rank else ())] = False
        self._update: LowRankUpdate | None = None
        self.set_weight(a)

    def set_weight(self, a: float) -> None:
        """Go on with the weight a."""
        problem, matrices = self.part.drift.problem, self.part.matrices
        self.a, self.weights = a, problem.weights(a)
        self.constant = matrices.combined(problem.masses, self.weights)
        """The constant matrix K = M − a·(the drift's linear terms)."""
        self.condition = self.split.largest(matrices.condition(self.constant))
        self.progress.settings.condition = self.condition
        self._evaluated[:] = np.nan

    def pose(self, known: Floats, guess: Floats, boundary: Floats, context: Context) -> None:
        """Set the equations of the next solve. `boundary` has the values of the constrained dofs.

        Those are equations too, since some of PETSc's methods would let the dofs drift.
        """
        if not (self.part.drift.autonomous or context.same_as(self.context)):
            self._evaluated[:] = np.nan
        self._known = np.where(self._free, known, boundary)
        self._guess, self.context = np.ascontiguousarray(guess), context

    def residual(self, state: Floats, out: Floats) -> None:
        values = state.reshape(self.shape)
        self.evaluate(values)
        squares, given = np.empty((4, self.shape[1])), (self._known, values, self._guess)
        arrays = self.masses, self._free, self._image, *given, out, squares
        self.part.assembler.rows.call("residual", *self.shape, *arrays)
        norms = np.sqrt(self.split.total(squares))
        self.progress.measures[[Measure.RESIDUAL, Measure.SIZE, Measure.CHANGE], :, 0] = norms[:3]
        self.progress.plain[0] = (
            np.sqrt(norms[3] @ norms[3]) if np.isfinite(norms).all() else np.nan
        )

    def evaluate(self, values: Floats) -> None:
        """Find the integrals and mass(w) − a·drift(w) at these values, unless they are known.

        A step starts where the last one ended, so this often saves an integration.
        """
        if self.anywhere(not np.array_equal(values, self._evaluated)):
            self._evaluated[:] = values
            if self.low_rank:
                self.context = self.low_rank.with_integrals(values[None], 1, self.context)
            self._image = self.part.image(self.constant, self.weights, values, self.context)

    def add_low_rank(self, line: Line, solve: Callable[[Floats], Floats]) -> None:
        assert self.low_rank is not None
        self._test_curvature(line)
        state, _, correction = (each.reshape(1, *self.shape) for each in line)
        self.evaluate(state[0])
        self._update = self.low_rank.at(state, self.context, self.weights)
        if not self._update.correct(correction, solve).all():
            self.progress.status[0] = Status.INDEFINITE

    def take_correction(self, line: Line) -> None:
        """A conserved field's correction is shifted, to make its integral exactly right."""
        if self.progress.status[0] != Status.GOING:
            return
        state, residual, correction = (each.reshape(self.shape) for each in line)
        correction[~self._free] = 0
        if not self.low_rank:
            self._test_curvature(line)
        if self._conserved.any():
            lack = self.split.total((residual - self.masses * correction).sum(axis=0))
            correction += np.where(self._conserved, lack / self._volume, 0)
        self._start[:] = state
        self.progress.measures[Measure.CORRECTION, :, 0] = self._norms(correction)[0]

    def move(self, line: Line) -> None:
        if length := self.progress.length[0]:
            line.state[:] = self._start.ravel() - length * line.correction
        elif self.progress.status[0] in (Status.GOING, Status.STALLED):
            line.state[:] = self._start.ravel()

    def examine(self, line: Line) -> None:
        assembler, start = self.part.assembler, self._start
        # The rounding error of |J||w| within a field sets the floor, but does not move the root.
        within, noise = np.zeros(self.shape), abs(self._known)
        blocks = [
            *((block, each.data) for block, each in self.constant.items()),
            *self.varying.items(),
        ]
        for (row, column), data in blocks:
            sizes = abs(self.split.with_ghosts(start[:, column]))[self.split.mass.indices]
            (within if row == column else noise)[:, row] += assembler.row_sums(abs(data) * sizes)
        for field, weight in enumerate(self.weights):
            rounding = self.part.drift.reactions.rounding(field, start.T, self.context, self.points)
            noise[:, field] += weight * self.masses[:, 0] * rounding
        scale = self._free / self.masses
        norms = self._norms(scale * noise, scale * (noise + within))
        self.progress.measures[[Measure.NOISE, Measure.FLOOR], :, 0] = ROUND_OFF * norms
        if self._update:
            summed = self._update.rounding(
                lambda load: self._norms(scale * load[0]).T, abs(start)[None]
            )
            self.progress.measures[Measure.FLOOR] += ROUND_OFF * summed
        self.progress.slope[:] = self.split.total(np.array([line.residual @ line.correction]))

    def anywhere(self, holds: bool) -> bool:
        return self.split.team.anywhere(holds)

    def _test_curvature(self, line: Line) -> None:
        """A symmetric Jacobian is not positive if the correction points against the residual.

        PETSc's conjugate gradients see only a change in the curvature's sign.
        """
        if self.part.drift.symmetric:
            product = np.vdot(line.residual, line.correction)
            if self.split.total(np.array([product], float)) < 0:
                self.progress.status[0] = Status.INDEFINITE

    def _norms(self, *arrays: Floats) -> Floats:
        """The mass-weighted norm of each field of each array, over the nodes of all ranks."""
        squares = [self.masses[:, 0] @ np.square(each) for each in arrays]
        return np.sqrt(self.split.total(np.array(squares)))
