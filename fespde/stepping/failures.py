"""What a solver reports: its work, and the paths that it could not solve."""

from dataclasses import dataclass
from enum import IntEnum


class Status(IntEnum):
    """Of one path in one solve, as in progress.c."""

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
    """In any one solve of any one path."""

    def book(self, newton: int, linear: int, most: int) -> None:
        self.newton_iterations += newton
        self.linear_iterations += linear
        self.most_newton_iterations = max(self.most_newton_iterations, most)


def reason_for(status: Status, limit: int, detail: str) -> str:
    """The cause and the fix. `detail` goes after the cause."""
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
