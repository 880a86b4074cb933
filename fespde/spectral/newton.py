"""Solve mass(w) − a·drift(w) = known for each path of a batch, with no matrix formed.

An easy step needs no more than the preconditioner: each path first iterates with that alone, for as
long as its residual falls fast. The paths that are left go on with Newton's method.
"""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from fespde.expressions.coefficient import Context
from fespde.runtime import library
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.structs import filled, point_at, structure
from fespde.spectral.drift import Slopes, SpectralDrift
from fespde.spectral.krylov import conjugate_gradients, least_residuals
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
    parts = (*rule_code(SQUARES_UNDERFLOW), PROGRESS_HEADER, Path(__file__).with_suffix(".c"))
    return library.compile_library(*parts)


def _norms(states: Floats) -> Floats:
    """Shape (fields, paths)."""
    return np.sqrt(np.vecdot(states, states)).T


class SpectralSolver(Solver):
    """States have the shape (paths, fields, modes). `masses` is 0 for an auxiliary field."""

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
        # Its conjugate gradients meet any negative curvature.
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
        self._take_correction()

    def move(self, line: Line) -> None:
        self._move()

    def examine(self, line: Line) -> None:
        drift, grid, progress = self._drift, self._drift.grid, self.progress
        rows = np.flatnonzero(progress.counts[Count.SEARCHING] & progress.counts[Count.EXAMINED])
        start, fields = self._start[rows], range(len(self._masses))
        values = [grid.values(start[:, field]) for field in fields]
        # A transform's rounding errors are as large at a zero of u as anywhere else.
        sizes = np.abs(self._matrix)[None] + np.abs(
            self._weights[:, :, None]
            * drift.averaged(
                {
                    place: np.abs(each)
                    for place, each in drift.slopes(start, self._context.of_paths(rows)).items()
                },
                len(rows),
            )
        )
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
        self._a, self._weights = a, np.where(self._masses > 0, a, 1.0)[:, None]
        self._matrix = (
            np.diag(self._masses)[:, :, None] - self._weights[:, :, None] * self._drift.diagonal
        )
        """Mode by mode, shape (fields, fields, modes)."""
        point_at(self._iterates, matrix=self._matrix, weights=self._weights)
        own = np.einsum("ffm->fm", self._matrix)
        self.progress.settings.condition = float(np.abs(own).max())
        by_mode = self._drift.is_uncoupled and (own > 0).all()
        self._inverse = self._masses[:, None] / own if by_mode else None
        """If the solve is a product, as for the Laplacian alone."""

    def _evaluate(self, line: Line) -> None:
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
        if len(self._masses) == 1:
            return self._matrix[0] * states
        return np.einsum("fgm,pgm->pfm", self._matrix, states)

    def _positive(self, diagonal: Floats) -> Floats:
        """A symmetric Jacobian's diagonal, made fit to be a preconditioner."""
        return np.maximum(diagonal, 0.01 * np.maximum(self._matrix[0], 1))

    def _newton(self, paths: Ints, state: Floats, residual: Floats) -> Floats:
        """Newton's corrections for some of the paths, from their states and residuals."""
        context = self._context.of_paths(paths)
        solve = self._linear_solver(paths, self._drift.slopes(state, context))
        correction = solve(residual)
        if self._low_rank:
            update = self._low_rank.at(state, context, self._weights)

            def solve_scaled(load: Floats) -> Floats:
                scales = self.progress.scales_to_residual(_norms(load), paths)[:, None, None]
                return np.where(scales > 0, solve(scales * load) / scales, 0)

            positive = update.correct(correction, solve_scaled)
            self.progress.status[paths[~positive]] = Status.INDEFINITE
        return correction

    def _linear_solver(self, paths: Ints, slopes: Slopes) -> Callable[[Floats], Floats]:
        """A solver with the paths' Jacobians, for loads that are as large as their residuals."""
        drift, progress, shape = self._drift, self.progress, self._residual.shape[1:]
        averaged = self._matrix - self._weights[:, :, None] * drift.averaged(slopes, len(paths))
        residuals, margin = progress.measures[Measure.RESIDUAL][:, paths], progress.settings.margin
        forcing, target = margin * progress.forcing[paths], margin * progress.target[:, paths]

        def multiply(rows: Ints, flat: Floats) -> Floats:
            own = (
                slopes if len(rows) == len(paths) else {k: each[rows] for k, each in slopes.items()}
            )
            vectors = flat.reshape(-1, *shape)
            return (
                self._constant_part(vectors) - self._weights * drift.linearised(own, vectors)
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
                if len(self._masses) > 1:  # a field with no residual yet goes by what is done to it
                    first = precondition(everyone := np.arange(len(paths)), right)
                    images = (first, multiply(everyone, first))
                    moved = (_norms(each.reshape(load.shape)) for each in images)
                    scales = np.maximum.reduce([scales, *moved])
                goals = np.maximum(np.maximum(forcing, 1e-14) * scales, 0.5 * target)
                weights = np.repeat(
                    1 / np.where(scales > 0, goals, 1 / SQUARES_UNDERFLOW).T, shape[1], axis=1
                )
                found, counts, reached = least_residuals(multiply, precondition, right, weights)
            progress.counts[Count.LINEAR_ITERATIONS, paths] += counts
            progress.counts[Count.PRECISE, paths] &= reached | ~right.any(axis=1)
            return found.reshape(load.shape)

        return solve
