"""How an equation is stepped: the time grid, the scheme and the Newton tolerance."""

import math
from dataclasses import dataclass, field

from fespde.equations.equation import Equation
from fespde.errors import InputError
from fespde.runtime.validation import positive_number, whole_number
from fespde.stepping.schemes.catalogue import DEFAULT, checked_scheme
from fespde.stepping.schemes.scheme import Scheme
from fespde.stepping.stopping import Newton

MAX_STEPS = 2**32
"""At 10 µs a step, so many take half a day."""


@dataclass(frozen=True)
class Stepping:
    """`steps` equal steps from `t_start` to `t_end`."""

    t_end: float
    steps: int
    scheme: Scheme = DEFAULT
    newton: Newton = field(default_factory=Newton)
    modes: int | None = None
    """If given, only the first so many Brownian motions of each noise act."""
    t_start: float = 0.0

    @staticmethod
    def checked(
        equation: Equation,
        t_end: object,
        steps: object,
        scheme: object,
        solver: object,
        step_size: object = None,
        t_start: float = 0.0,
    ) -> "Stepping":
        """From the arguments of a public function."""
        if not isinstance(solver, Newton | None):
            message = f"solver = {solver!r} is not understood. Give fs.Newton(tolerance=1e-8)."
            raise InputError(message, "solver")
        end = positive_number(t_end, "t_end")
        if end <= t_start:
            message = f"t_end = {end:g} is not after start's last time, {t_start:g}."
            raise InputError(f"{message} Give the time to reach, and not a duration.", "t_end")
        return Stepping(
            end,
            checked_steps(end - t_start, steps, step_size),
            checked_scheme(scheme, equation),
            solver or Newton(),
            t_start=t_start,
        )

    @property
    def step_size(self) -> float:
        return (self.t_end - self.t_start) / self.steps

    def time(self, step: int) -> float:
        """The time after `step` steps; exactly `t_end` after the last."""
        if step == self.steps:
            return self.t_end
        return self.t_start + (self.t_end - self.t_start) * (step / self.steps)

    def on_grid(self, time: float) -> float:
        """The grid time that `time` misses by rounding alone, as t + τ may; otherwise `time`."""
        nearest = self.time(round((time - self.t_start) / self.step_size))
        return nearest if abs(time - nearest) <= 1e-15 * nearest else float(time)

    def steps_for(self, rate: float) -> int:
        """The fewest steps with τ·rate < 1."""
        return math.floor((self.t_end - self.t_start) * rate * (1 + 2e-12)) + 1


def checked_steps(duration: float, steps: object, step_size: object) -> int:
    """The number of steps, from either argument. A step is never changed to fit."""
    if step_size is None and steps is None:
        raise InputError("steps is missing. Give steps or step_size, as in steps=256.", "steps")
    if step_size is None:
        return whole_number(steps, "steps", maximum=MAX_STEPS)
    if steps is not None:
        raise InputError("steps and step_size are both given. Leave one out.", "step_size")
    size = positive_number(step_size, "step_size")
    if (count := duration / size) > MAX_STEPS:
        message = f"step_size = {size:g} takes more than {MAX_STEPS} steps. Give a longer one."
        raise InputError(message, "step_size")
    if not round(count) or not math.isclose(count, round(count), rel_tol=1e-9):
        more = max(1, math.ceil(count))
        raise InputError(
            f"step_size = {size:.12g} does not divide the duration, {duration:.12g}. Give "
            f"steps = {more}, which are {duration / more:.6g} long, or change t_end.",
            "step_size",
        )
    return round(count)
