"""When a solve has converged, and what a solver reports of its work and of the paths that failed.

The rule itself is in stopping.h, and judges every method.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from pathlib import Path

import numpy as np

from fespde.errors import InputError
from fespde.runtime.arrays import Bools, Floats
from fespde.runtime.library import Library, compile_library
from fespde.runtime.validation import positive_number, whole_number

EPSILON = float(np.finfo(float).eps)
ROUND_OFF = 8 * EPSILON
UNDERFLOW = float(np.finfo(float).tiny)
SQUARES_UNDERFLOW = 1e-140
"""A norm that is the root of a sum of squares counts as 0 below this."""
PROGRESS_HEADER = Path(__file__).with_name("progress.h")


@dataclass(frozen=True)
class Newton:
    """When the implicit equation of a step counts as solved, and when to give up.

    Args:
        tolerance: In each field or component of each path, the error that is left must be below
            this share of the smaller of its change in the step and its size, or as small as
            double precision allows.
        max_iterations: The most Newton iterations in one step.

    Raises:
        InputError: For a tolerance that is not between 0 and 1, or no iterations.
    """

    tolerance: float = 1e-8
    max_iterations: int = 200

    def __post_init__(self) -> None:
        tolerance = positive_number(self.tolerance, "tolerance")
        if tolerance >= 1:
            message = f"tolerance = {tolerance:g} accepts anything. Give a small one, such as 1e-8."
            raise InputError(message, "tolerance")
        iterations = whole_number(self.max_iterations, "max_iterations", maximum=10**6)
        object.__setattr__(self, "tolerance", tolerance)
        object.__setattr__(self, "max_iterations", iterations)


class Measure(IntEnum):
    """The members of `measures` in stopping.h, in their order."""

    RESIDUAL = 0
    PREVIOUS = 1
    CORRECTION = 2
    EARLIER = 3
    SIZE = 4
    CHANGE = 5
    NOISE = 6
    FLOOR = 7


def rule_code(negligible: float) -> tuple[str, Path]:
    """The C of the rule, for norms in which `negligible` counts as 0."""
    constants = {"EPSILON": EPSILON, "ROUND_OFF": ROUND_OFF, "NEGLIGIBLE": negligible}
    defines = "\n".join(f"#define {name} {value!r}" for name, value in constants.items())
    return defines, Path(__file__).with_suffix(".h")


@cache
def rule_library(negligible: float) -> Library:
    """The compiled rule, and the bookkeeping of progress.c around it, for one path at a time."""
    parts = (*rule_code(negligible), PROGRESS_HEADER, PROGRESS_HEADER.with_suffix(".c"))
    return compile_library(*parts, lanes=1)


def solved(measures: Floats, precise: Bools, tolerance: float) -> Bools:
    """The rule's verdict on each path, from magnitudes of shape (measures, components, paths)."""
    _, components, paths = measures.shape
    by_path, verdicts = np.ascontiguousarray(measures.T), np.array(precise, np.int64)
    rule_library(UNDERFLOW).call("apply_rule", paths, components, by_path, tolerance, verdicts)
    return verdicts != 0


class Status(IntEnum):
    """How far one path has come in one solve. progress.h has the same values."""

    GOING = 0
    SOLVED = 1
    NOT_FINITE = 2
    OUT_OF_ITERATIONS = 3
    STALLED = 4
    IMPRECISE = 5
    INDEFINITE = 6
    """A Jacobian on the way was not positive, so the root may not be the one that counts."""


@dataclass(frozen=True)
class Failure:
    """A path that is not solved, by its position in the batch."""

    position: int
    status: Status
    reason: str


@dataclass
class Effort:
    """The solvers' work, summed over paths and steps."""

    newton_iterations: int = 0
    linear_iterations: int = 0
    most_newton_iterations: int = 0
    """The most iterations in any one solve of any one path."""

    def book(self, newton: int, linear: int, most: int) -> None:
        """Add one solve's iterations. `most` are the Newton iterations of its slowest path."""
        self.newton_iterations += newton
        self.linear_iterations += linear
        self.most_newton_iterations = max(self.most_newton_iterations, most)


def reason_for(status: Status, limit: int, detail: str) -> str:
    """The cause and the fix of a failure, for a message. `detail` goes after the cause."""
    return {
        Status.NOT_FINITE: "the residual is not finite at the start of the step. Check that the "
        "drift, the diffusion and the boundary data are defined for every value that the solution "
        "takes.",
        Status.OUT_OF_ITERATIONS: f"Newton's method reached its limit of {limit} iteration"
        f"{'s' * (limit != 1)}{detail}. Use more steps, or more than max_iterations = {limit}.",
        Status.STALLED: f"Newton's method stalled{detail}, so the step may have no solution. Use "
        "more steps, or smooth the drift if it jumps.",
        Status.IMPRECISE: f"double precision cannot give the step to the tolerance{detail}. Use "
        "more steps or fewer cells, lessen the contrast in the coefficients, or raise tolerance.",
        Status.INDEFINITE: "the step's Jacobian is not positive. Use more steps.",
    }[status]
