"""How an equation is stepped: the time grid, the scheme and the Newton tolerance."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
import sympy

from fespde.arrays import Floats
from fespde.errors import InputError
from fespde.validation import choice, positive_number, whole_number


class Scheme(StrEnum):
    """Backward Euler, and the cheaper schemes to compare it with."""

    BACKWARD_EULER = "backward_euler"
    EXPLICIT_EULER = "explicit_euler"
    TAMED_EULER = "tamed_euler"
    LINEARLY_IMPLICIT_EULER = "linearly_implicit_euler"
    TAMED_LINEARLY_IMPLICIT_EULER = "tamed_linearly_implicit_euler"

    @property
    def implicit(self) -> bool:
        """Whether the drift is taken at the end of the step."""
        return self is Scheme.BACKWARD_EULER

    @property
    def tamed(self) -> bool:
        """Whether the drift b is replaced by b / (1 + τ|b|)."""
        return self in (Scheme.TAMED_EULER, Scheme.TAMED_LINEARLY_IMPLICIT_EULER)


SODE_SCHEMES = (Scheme.BACKWARD_EULER, Scheme.EXPLICIT_EULER, Scheme.TAMED_EULER)
SPDE_SCHEMES = (
    Scheme.BACKWARD_EULER,
    Scheme.LINEARLY_IMPLICIT_EULER,
    Scheme.TAMED_LINEARLY_IMPLICIT_EULER,
)


@dataclass(frozen=True)
class Newton:
    """When the implicit equation of a step counts as solved, and when to give up.

    Each path's residual must fall to `tolerance` times the smaller of two norms: its residual at
    the old state, and the size of the state itself. A residual at round-off also counts.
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


@dataclass(frozen=True)
class Stepping:
    """`steps` equal steps from 0 to `t_end`."""

    t_end: float
    steps: int
    scheme: Scheme = Scheme.BACKWARD_EULER
    newton: Newton = Newton()

    @staticmethod
    def checked(t_end: object, steps: object, scheme: object, solver: object) -> "Stepping":
        """From the arguments of a public function."""
        if not isinstance(solver, Newton | None):
            message = f"solver = {solver!r} is not understood. Give fs.Newton(tolerance=1e-8)."
            raise InputError(message, "solver")
        return Stepping(
            positive_number(t_end, "t_end"),
            whole_number(steps, "steps"),
            choice(scheme, "scheme", Scheme),
            solver or Newton(),
        )

    @property
    def step_size(self) -> float:
        return self.t_end / self.steps

    def time(self, step: int) -> float:
        """The time after `step` steps; exactly `t_end` after the last."""
        return self.t_end * (step / self.steps)

    def split(self, drift: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
        """A scalar drift's parts that are taken at the end and at the start of a step."""
        if self.scheme.implicit:
            return drift, sympy.S.Zero
        taming = 1 + self.step_size * sympy.Abs(drift, evaluate=False) if self.scheme.tamed else 1
        return sympy.S.Zero, drift / taming

    def require_scheme(self, offered: tuple[Scheme, ...]) -> None:
        if self.scheme not in offered:
            raise InputError(
                f"scheme = {self.scheme.value!r} is for the other kind of equation. "
                f"Choose from: {', '.join(offered)}.",
                "scheme",
            )

    def steps_for(self, rate: float) -> int:
        """The fewest steps with τ·rate < 1."""
        return math.floor(self.t_end * rate * (1 + 2e-12)) + 1

    def require_unique_solution(self, rate: float, name: str = "L_b") -> None:
        """Refuse a backward Euler step unless τ·rate < 1. An infinite rate decides nothing."""
        if self.scheme.implicit and math.isfinite(rate) and self.step_size * rate >= 1 - 1e-12:
            raise InputError(
                f"steps = {self.steps} is too few: a step has a unique solution when τ·{name} < 1, "
                f"but τ = {self.step_size:.6g} and {name} = {rate:.6g}. "
                f"Use at least {self.steps_for(rate)} steps.",
                "steps",
            )


@dataclass
class Effort:
    """The solvers' work, summed over paths and steps."""

    newton_iterations: int = 0
    linear_iterations: int = 0
    most_newton_iterations: int = 0
    """In any one step of any one path."""


def of_finite_paths(
    observe: Callable[[Floats, float], Floats],
) -> Callable[[Floats, float], Floats]:
    """NaN for a path that blew up, which a bounded observable such as u > 0 would pass off."""

    def guarded(coefficients: Floats, time: float) -> Floats:
        alive = np.isfinite(coefficients).all(axis=1)
        values = np.full(len(alive), np.nan)
        if alive.any():
            values[alive] = observe(coefficients[alive], time)
        return values

    return guarded
