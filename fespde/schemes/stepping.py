"""How an equation is stepped: the time grid, the scheme and the Newton tolerance."""

import math
from dataclasses import dataclass, field

from fespde.equations.equation import Equation
from fespde.errors import InputError
from fespde.schemes.catalogue import DEFAULT, checked_scheme
from fespde.schemes.scheme import Scheme
from fespde.solvers.stopping import Newton
from fespde.validation import positive_number, whole_number

MAX_STEPS = 2**32
"""At 10 µs a step, so many take half a day."""


@dataclass(frozen=True)
class Stepping:
    """`steps` equal steps from 0 to `t_end`."""

    t_end: float
    steps: int
    scheme: Scheme = DEFAULT
    newton: Newton = field(default_factory=Newton)
    modes: int | None = None
    """If given, only the first so many Brownian motions of each noise act."""

    @staticmethod
    def checked(
        equation: Equation, t_end: object, steps: object, scheme: object, solver: object
    ) -> "Stepping":
        """From the arguments of a public function."""
        if not isinstance(solver, Newton | None):
            message = f"solver = {solver!r} is not understood. Give fs.Newton(tolerance=1e-8)."
            raise InputError(message, "solver")
        return Stepping(
            positive_number(t_end, "t_end"),
            whole_number(steps, "steps", maximum=MAX_STEPS),
            checked_scheme(scheme, equation),
            solver or Newton(),
        )

    @property
    def step_size(self) -> float:
        return self.t_end / self.steps

    def time(self, step: int) -> float:
        """The time after `step` steps; exactly `t_end` after the last."""
        return self.t_end * (step / self.steps)

    def on_grid(self, time: float) -> float:
        """The grid time that `time` misses by rounding alone, as t + τ may; otherwise `time`."""
        nearest = self.t_end * (round(time / self.t_end * self.steps) / self.steps)
        return nearest if abs(time - nearest) <= 1e-15 * nearest else float(time)

    def steps_for(self, rate: float) -> int:
        """The fewest steps with τ·rate < 1."""
        return math.floor(self.t_end * rate * (1 + 2e-12)) + 1
