"""The course of Newton's method for fields, path by path: the verdicts and the line search.

The work is done by progress.c, for the spectral engine and both finite-element engines. It is
rank-local, and all ranks of a team agree because they enter the same measures.
"""

from collections.abc import Callable
from ctypes import c_int64
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.library import to_c
from fespde.runtime.structs import filled, structure
from fespde.stepping.stopping import (
    SQUARES_UNDERFLOW,
    Effort,
    Failure,
    Measure,
    Newton,
    Status,
    reason_for,
    rule_library,
)

_ProgressStruct = structure(Path(__file__).with_name("progress.h"), "progress")
# Woodbury's formula takes a difference of linear solutions, so each of them needs more digits.
_LOW_RANK_MARGIN = 1e-4


class Count(IntEnum):
    """The rows of `Progress.counts` that are used outside progress.c. progress.h explains them."""

    STATUS = 0
    ITERATIONS = 1
    LINEAR_ITERATIONS = 2
    SEARCHING = 3
    EXAMINED = 4
    PRECISE = 5


class Progress:
    """The `progress` of progress.c. A solver writes its measures here, and reads what to do next.

    Norms of a field are mass-weighted, ‖w‖² = Σ m w², and those of a residual are Σ r²/m.
    """

    def __init__(
        self, paths: int, sizes: Floats, newton: Newton, *, symmetric: bool, low_rank: bool
    ) -> None:
        """`sizes` are the norms of the initial data, one for each field.

        `symmetric` says whether the sparse Jacobian is, and `low_rank` whether integrals add to it.
        """
        has_energy, margin = symmetric and not low_rank, _LOW_RANK_MARGIN if low_rank else 1.0
        fields = len(sizes)
        self.by_field = np.zeros((len(Measure) + 2, fields, paths))
        self.by_field[-1] = sizes[:, None]
        self.measures, self.target = self.by_field[:-2], self.by_field[-2]
        """The residual that each field of each path must reach."""
        self.numbers, self.counts = np.zeros((5, paths)), np.zeros((8, paths), np.int64)
        self.plain, self.slope, self.length, self.forcing, _ = self.numbers
        """The residual's Euclidean norm, and its product with the correction; the share of the
        correction to take; and the share of the residual that the linear solve may leave."""
        self.status: Ints = self.counts[Count.STATUS]
        self.settings = filled(
            _ProgressStruct,
            paths=paths,
            fields=fields,
            limit=newton.max_iterations,
            has_energy=has_energy,
            tolerance=newton.tolerance,
            condition=1,
            margin=margin,
            by_field=self.by_field,
            numbers=self.numbers,
            counts=self.counts,
        )
        library = rule_library(SQUARES_UNDERFLOW)
        self.begin, self._judge, self.depart, self.stagnant, self._shorten, self._tally = (
            library.bind(name, self.settings)
            for name in ("begin", "judge", "depart", "stagnant", "shorten", "tally")
        )
        self._flags = to_c(0), to_c(1)

    def judge(self, reopen: bool = False) -> bool:
        """Whether any path goes on. `reopen` says that solved paths may have been moved."""
        return self._judge(self._flags[reopen]) > 0

    def search_line(
        self, iterates: "Iterates", line: "Line", evaluate: Callable[[], object]
    ) -> None:
        """Move each unsolved path along its correction, as far as makes progress.

        `evaluate` brings the line's residual, and its measures, up to date with its state.
        """
        iterates.take_correction(line)
        self.depart()
        while True:
            iterates.move(line)
            evaluate()
            if self.stagnant():
                iterates.examine(line)
            if not self._shorten():
                return

    def scales_to_residual(self, norms: Floats, paths: Ints | slice = slice(None)) -> Floats:
        """The factors that make loads of these norms as large as the residuals of these paths.

        The goal of a linear solve is set for the residual, so any other load is scaled to match
        it. `norms` has the shape (fields, paths). A zero load or a finished path gets the factor 0.
        """
        sizes = self.measures[Measure.RESIDUAL][:, paths] + self.target[:, paths]
        ratios = (norms / sizes).max(axis=0)
        going = (self.status[paths] == Status.GOING) & (ratios > 0)
        return np.divide(1, ratios, out=np.zeros(len(ratios)), where=going)

    def conclude(self, paths: int, effort: Effort, remark: str = "") -> list[Failure]:
        """Book the work on the first `paths`, and list those of them that are not solved."""
        self._tally(c_int64(paths), totals := (c_int64 * 4)())
        newton, linear, most, unsolved = totals
        effort.book(newton, linear, most)
        if not unsolved:
            return []
        return [
            self._failure(int(k), remark)
            for k in np.flatnonzero(self.status[:paths] != Status.SOLVED)
        ]

    def _failure(self, path: int, remark: str) -> Failure:
        """The failure of one path, which names the field that is furthest from its target."""
        status = Status(self.status[path]) or Status.STALLED
        residuals: Floats = self.measures[Measure.RESIDUAL, :, path]
        with np.errstate(all="ignore"):
            worst = int(np.argmax(residuals / self.target[:, path]))
        state = f"with the residual at {residuals[worst]:.3g} where {self.target[worst, path]:.3g}"
        detail = f"{remark}, {state} is needed"
        return Failure(path, status, reason_for(status, self.settings.limit, detail))


class Line(NamedTuple):
    """A solver's arrays, in its engine's layout. Newton's step is the state less the correction."""

    state: Floats
    residual: Floats
    correction: Floats


class Iterates(Protocol):
    """What the line search needs of a solver that has just found the Newton corrections."""

    def take_correction(self, line: Line) -> None:
        """Measure the corrections, and keep the state that they start from."""

    def move(self, line: Line) -> None:
        """Set the state to that start less `length` times the correction."""

    def examine(self, line: Line) -> None:
        """Measure NOISE and FLOOR at the start, and `slope` at the state."""
