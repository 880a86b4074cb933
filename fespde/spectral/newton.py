"""Solve mass(w) − a·drift(w) = known for each path of a batch, with no matrix formed.

An easy step needs no more than the preconditioner: each path first iterates with that alone, for as
long as its residual falls fast. The paths that are left go on with Newton's method."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from fespde.expressions.coefficient import Context
from fespde.runtime import library
from fespde.runtime.arrays import Bools, Floats, Ints
from fespde.runtime.structs import filled, point_at, structure
from fespde.spectral.terms import JacobianCoefficients, SpectralDrift
from fespde.stepping.engine import Solver
from fespde.stepping.integrals import LowRankJacobian
from fespde.stepping.progress import Count, Line, Progress
from fespde.stepping.stopping import (
    PROGRESS_HEADER,
    ROUND_OFF,
    SQUARES_UNDERFLOW,
    Effort,
    Failure,
    Measure,
    Newton,
    Status,
    rule_code,
)

_Iterates = structure(Path(__file__).with_name("newton.c"), "iterates")


@cache
def kernels() -> library.Library:
    """The compiled functions of newton.c."""
    parts = (*rule_code(SQUARES_UNDERFLOW), PROGRESS_HEADER, Path(__file__).with_suffix(".c"))
    return library.compile_library(*parts)


def _norms(states: Floats) -> Floats:
    """The L² norm of each field on each path, with shape (fields, paths)."""
    return np.sqrt(np.vecdot(states, states)).T


class SpectralSolver(Solver):
    """Newton's method on states of shape (paths, fields, modes), with Krylov methods inside.

    `masses` is 1 for a field that evolves and 0 for an auxiliary one. `sizes` has the norm of each
    field's initial data.
    """

    def __init__(
        self,
        drift: SpectralDrift,
        low_rank: LowRankJacobian | None,
        masses: Floats,
        sizes: Floats,
        paths: int,
        newton: Newton,
    ) -> None:
        self._drift, self._masses, self._a = drift, masses, np.nan
        self._context = Context(np.nan)
        self._low_rank = low_rank
        # A symmetric step uses conjugate gradients, which notice negative curvature.
        self.rejects_wrong_roots = drift.symmetric
        self._may_relax = drift.symmetric and not (low_rank or drift.has_varying_fluxes)
        self.progress = Progress(
            paths, sizes, newton, symmetric=drift.symmetric, low_rank=low_rank is not None
        )
        shape = (paths, len(masses), drift.span.size)
        self._evaluated, self._load = np.full((2, *shape), np.nan)
        """The last root, and the drift's terms on the grid there."""
        self._residual, self._correction, self._start = np.zeros((3, *shape))
        self._shifts, self._relaxing = np.zeros(paths), np.zeros(paths, bool)
        self._iterates = filled(
            _Iterates,
            modes=drift.span.size,
            p=self.progress.settings,
            masses=masses,
            residual=self._residual,
            correction=self._correction,
            start=self._start,
            shifts=self._shifts,
            relaxing=self._relaxing,
        )
        self._measure, self._relax, self._take_correction, self._move = (
            kernels().bind(name, self._iterates)
            for name in ("measure", "relax", "take_correction", "move")
        )

    def solve(
        self, known: Floats, a: float, context: Context, guess: Floats, effort: Effort
    ) -> tuple[Floats, list[Failure]]:
        progress, drift = self.progress, self._drift
        if a != self._a:
            self._use(a)
        if self._inverse is not None:
            root = known * self._inverse
            if np.isfinite(np.vdot(root, root)):
                effort.book(len(root), 0, 1)
                return root, []
        if self._low_rank:
            context = self._low_rank.with_integrals(guess, len(guess), context)
        unchanged = drift.autonomous or context.same_as(self._context)
        if not (unchanged and np.array_equal(guess, self._evaluated)):
            self._load = drift.on_grid(guess, context)
        self._known, self._context = known, context
        line = Line(guess.copy(), self._residual, self._correction)
        point_at(self._iterates, known=known, guess=guess, state=line.state, load=self._load)
        progress.begin()
        self._measure(library.to_c(1))
        self._shifts[:], self._relaxing[:] = 0, self._may_relax
        while progress.judge():
            if self._relax():
                paths = np.flatnonzero((progress.status == Status.GOING) & ~self._relaxing)
                line.correction[paths] = self._newton(
                    paths, line.state[paths], line.residual[paths]
                )
            progress.search_line(self, line, lambda: self._evaluate(line))
        self._evaluated[...] = line.state
        if failures := progress.conclude(len(guess), effort):
            line.state[progress.status == Status.NOT_FINITE] = np.nan
        return line.state, failures

    def take_correction(self, line: Line) -> None:
        """Keep the state as the start of a line search, and measure the correction."""
        self._take_correction()

    def move(self, line: Line) -> None:
        """Move each searching path from its start along its correction, by its present length."""
        self._move()

    def examine(self, line: Line) -> None:
        """Estimate the rounding errors in the residual, on the paths that are marked for that."""
        drift, grid, progress = self._drift, self._drift.grid, self.progress
        rows = np.flatnonzero(progress.counts[Count.SEARCHING] & progress.counts[Count.EXAMINED])
        start, fields = self._start[rows], range(len(self._masses))
        values = [grid.values(start[:, field]) for field in fields]
        # A transform's rounding errors are as large at a zero of u as anywhere else.
        coefficients = drift.jacobian_coefficients(start, self._context.of_paths(rows))
        magnitudes = {place: np.abs(each) for place, each in coefficients.items()}
        means = self._weights[:, :, None] * drift.averaged(magnitudes, len(rows))
        sizes = np.abs(self._matrix)[None] + np.abs(means)
        products = np.sqrt(
            np.square(sizes * np.abs(start).max(axis=2)[:, None, :, None]).sum(axis=3)
        )
        for field in fields:
            rounding = drift.reactions.rounding(
                field, values, self._context.of_paths(rows), grid.coordinates
            )
            noise = self._weights[field, 0] * np.sqrt(grid.integrate(np.square(rounding)))
            noise += self._masses[field] * _norms(self._known[rows])[field]
            noise += np.delete(products[:, field], field, 1).sum(1)
            progress.measures[Measure.NOISE, field, rows] = ROUND_OFF * noise
            progress.measures[Measure.FLOOR, field, rows] = ROUND_OFF * (
                noise + products[:, field, field]
            )
        if self._low_rank:
            update = self._low_rank.at(start, self._context.of_paths(rows), self._weights)
            largest = np.broadcast_to(_norms(start).T[:, :, None], start.shape)
            progress.measures[Measure.FLOOR][:, rows] += ROUND_OFF * update.rounding(
                _norms, largest
            )

    def _use(self, a: float) -> None:
        """Form the constant part of the Jacobian for the weight a."""
        self._a, self._weights = a, np.where(self._masses > 0, a, 1.0)[:, None]
        self._matrix = (
            np.diag(self._masses)[:, :, None] - self._weights[:, :, None] * self._drift.diagonal
        )
        """The constant part, which acts mode by mode. Its shape is (fields, fields, modes)."""
        point_at(self._iterates, matrix=self._matrix, weights=self._weights)
        diagonal = np.einsum("ffm->fm", self._matrix)
        self.progress.settings.condition = float(np.abs(diagonal).max())
        by_mode = self._drift.is_uncoupled and (diagonal > 0).all()
        self._inverse = self._masses[:, None] / diagonal if by_mode else None
        """The factors that solve the step, if it is diagonal as for the Laplacian alone."""

    def _evaluate(self, line: Line) -> None:
        """Evaluate the residuals of the paths that are searching along a line."""
        rows, state = np.flatnonzero(self.progress.counts[Count.SEARCHING]), line.state
        if self._low_rank:
            self._context = self._low_rank.with_integrals(state, len(state), self._context)
        if len(rows) == len(line.state):
            self._load = self._drift.on_grid(line.state, self._context)
            point_at(self._iterates, load=self._load)
        elif len(rows):
            self._load[rows] = self._drift.on_grid(line.state[rows], self._context.of_paths(rows))
        self._measure(library.to_c(0))

    def _constant_part(self, states: Floats) -> Floats:
        """The constant part of the Jacobian, applied to states."""
        if len(self._masses) == 1:
            return self._matrix[0] * states
        return np.einsum("fgm,pgm->pfm", self._matrix, states)

    def _positive(self, diagonal: Floats) -> Floats:
        """A symmetric Jacobian's diagonal, kept positive so that it can be a preconditioner."""
        return np.maximum(diagonal, 0.01 * np.maximum(self._matrix[0], 1))

    def _newton(self, paths: Ints, state: Floats, residual: Floats) -> Floats:
        """Newton's corrections for some of the paths, from their states and residuals."""
        context = self._context.of_paths(paths)
        solve = self._linear_solver(paths, self._drift.jacobian_coefficients(state, context))
        correction = solve(residual)
        if self._low_rank:
            update = self._low_rank.at(state, context, self._weights)

            def solve_scaled(load: Floats) -> Floats:
                scales = self.progress.scales_to_residual(_norms(load), paths)[:, None, None]
                return np.where(scales > 0, solve(scales * load) / scales, 0)

            positive = update.correct(correction, solve_scaled)
            self.progress.status[paths[~positive]] = Status.INDEFINITE
        return correction

    def _linear_solver(
        self, paths: Ints, coefficients: JacobianCoefficients
    ) -> Callable[[Floats], Floats]:
        """A solver with the paths' Jacobians, for loads that are as large as their residuals."""
        drift, progress, shape = self._drift, self.progress, self._residual.shape[1:]
        averaged = self._matrix - self._weights[:, :, None] * drift.averaged(
            coefficients, len(paths)
        )
        residuals, margin = progress.measures[Measure.RESIDUAL][:, paths], progress.settings.margin
        forcing, target = margin * progress.forcing[paths], margin * progress.target[:, paths]

        def multiply(rows: Ints, flat: Floats) -> Floats:
            chosen = (
                coefficients
                if len(rows) == len(paths)
                else {k: each[rows] for k, each in coefficients.items()}
            )
            vectors = flat.reshape(-1, *shape)
            return (
                self._constant_part(vectors) - self._weights * drift.linearised(chosen, vectors)
            ).reshape(flat.shape)

        if drift.symmetric:
            inverse = 1 / self._positive(averaged[:, 0])[:, 0]
        else:
            inverse = np.linalg.pinv(np.nan_to_num(averaged).transpose(0, 3, 1, 2), rcond=0)

        def precondition(rows: Ints, flat: Floats) -> Floats:
            if drift.symmetric:
                return inverse[rows] * flat
            vectors = flat.reshape(-1, *shape)
            return np.einsum("pmfg,pgm->pfm", inverse[rows], vectors).reshape(flat.shape)

        def solve(load: Floats) -> Floats:
            scales, right = residuals, load.reshape(len(paths), -1)
            if drift.symmetric:
                goals = np.maximum(forcing * scales[0], 0.5 * target[0])
                found, counts, reached, indefinite = conjugate_gradients(
                    multiply, precondition, right, goals
                )
                progress.status[paths[indefinite]] = Status.INDEFINITE
            else:
                # A field that has no residual yet takes its scale from the first iteration.
                if len(self._masses) > 1:
                    first = precondition(everyone := np.arange(len(paths)), right)
                    images = (first, multiply(everyone, first))
                    moved = (_norms(each.reshape(load.shape)) for each in images)
                    scales = np.maximum.reduce([scales, *moved])
                goals = np.maximum(np.maximum(forcing, 1e-14) * scales, 0.5 * target)
                weights = np.repeat(
                    1 / np.where(scales > 0, goals, 1 / SQUARES_UNDERFLOW).T, shape[1], axis=1
                )
                found, counts, reached = conjugate_residuals(multiply, precondition, right, weights)
            progress.counts[Count.LINEAR_ITERATIONS, paths] += counts
            progress.counts[Count.PRECISE, paths] &= reached | ~right.any(axis=1)
            return found.reshape(load.shape)

        return solve


type RowMap = Callable[[Ints, Floats], Floats]
"""A linear map for each path. It takes the numbers of some paths, and a vector for each."""

_MOST_ITERATIONS, _KRYLOV_VECTORS = 400, 80


def conjugate_gradients(
    multiply: RowMap, precondition: RowMap, right: Floats, goals: Floats
) -> tuple[Floats, Ints, Bools, Bools]:
    """Solve one system for each path, until the norm of its residual is below its goal.

    Returns the solutions, each path's iterations, whether it reached its goal, and whether it met
    negative curvature.
    """
    solution, rows = np.zeros_like(right), np.arange(len(right))
    counts, (reached, indefinite) = np.zeros(len(right), int), np.zeros((2, len(right)), bool)
    residual, direction = right.copy(), precondition(rows, right)
    size = np.vecdot(residual, direction)
    for _ in range(_MOST_ITERATIONS):
        counts[rows] += 1
        image = multiply(rows, direction)
        curvature = np.vecdot(direction, image)
        length = np.where(curvature > 0, size / curvature, 0)[:, None]
        solution[rows] += length * direction
        residual -= length * image
        indefinite[rows], reached[rows] = (
            curvature < 0,
            np.vecdot(residual, residual) <= goals[rows] ** 2,
        )
        if not (going := (curvature > 0) & ~reached[rows]).any():
            break
        if not going.all():
            rows, residual, direction, size = (
                each[going] for each in (rows, residual, direction, size)
            )
        preconditioned = precondition(rows, residual)
        size, previous = np.vecdot(residual, preconditioned), size
        direction = preconditioned + (size / previous)[:, None] * direction
    return solution, counts, reached, indefinite


def conjugate_residuals(
    multiply: RowMap, precondition: RowMap, right: Floats, weights: Floats
) -> tuple[Floats, Ints, Bools]:
    """Solve one system for each path, until its residual times `weights` has a norm below 1.

    This is the generalised conjugate residual method, which is GMRES with orthogonal images in
    place of a Hessenberg matrix. Returns the solutions, each path's iterations, and whether it
    converged.
    """
    solution, rows, counts = np.zeros_like(right), np.arange(len(right)), np.zeros(len(right), int)
    residual, reached = weights * right, np.zeros(len(right), bool)
    history: list[tuple[Floats, Floats]] = []
    for _ in range(_KRYLOV_VECTORS):
        counts[rows] += 1
        direction = precondition(rows, residual / weights)
        image = weights * multiply(rows, direction)
        for earlier, its_image in history:
            along = np.vecdot(image, its_image)[:, None]
            direction, image = direction - along * earlier, image - along * its_image
        norm = np.sqrt(np.vecdot(image, image))[:, None]
        direction, image = (np.where(norm > 0, each / norm, 0) for each in (direction, image))
        length = np.vecdot(residual, image)[:, None]
        solution[rows] += length * direction
        residual = residual - length * image
        reached[rows] = np.vecdot(residual, residual) <= 1
        if not (going := ~reached[rows] & (norm[:, 0] > 0)).any():
            break
        history.append((direction, image))
        if not going.all():
            rows, residual, weights = rows[going], residual[going], weights[going]
            history = [(first[going], second[going]) for first, second in history]
    return solution, counts, reached
