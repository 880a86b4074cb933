"""The time grid: when each step starts and ends, and how long it is.

Today all steps of a grid are equal, and this module alone computes with that. Other code asks the
grid for the time or the size of a step by its number. The one exception asks for `common_size`:
a seed's Brownian increments, which are fastest to make on equal steps.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from fespde.errors import InputError
from fespde.runtime.validation import positive_number, whole_number

MAX_STEPS = 2**32
"""At 10 µs a step, so many take half a day."""


class GridPosition(NamedTuple):
    """Where a time lies on a grid."""

    step: int
    """The number of the grid time that it equals, or else of the step that it lies inside."""
    on_grid: bool
    """Whether it is one of the grid's times, up to rounding."""


@dataclass(frozen=True)
class TimeGrid:
    """`steps` steps from `start` to `end`. Step k goes from `time(k)` to `time(k + 1)`.

    Times are computed when they are asked for, since a grid may have billions of them.
    """

    end: float
    steps: int
    start: float = 0.0

    @staticmethod
    def checked(
        t_end: object, steps: object, step_size: object = None, start: float = 0.0
    ) -> "TimeGrid":
        """Make the grid from the arguments of a public function."""
        end = positive_number(t_end, "t_end")
        if end <= start:
            message = f"t_end = {end:g} is not after start's last time, {start:g}."
            raise InputError(f"{message} Give the time to reach, and not a duration.", "t_end")
        return TimeGrid(end, _checked_steps(end - start, steps, step_size), start)

    def time(self, step: int) -> float:
        """Return the time after so many steps. After the last, it is exactly `end`."""
        if step == self.steps:
            return self.end
        return self.start + (self.end - self.start) * (step / self.steps)

    def size(self, step: int) -> float:
        """Return the length τ of one step. The difference of its ends has more rounding error."""
        return (self.end - self.start) / self.steps

    def midpoint(self, step: int) -> float:
        """Return the middle of a step. Beyond its ends, the grid goes on with its outer steps."""
        return self.time(step) + self.size(step) / 2

    def fraction(self, step: int, first: int, last: int) -> float:
        """Return the share of the time from step `first` to step `last` that is over at `step`."""
        return (step - first) / (last - first)

    @property
    def longest_step(self) -> float:
        """The τ for which a condition on the step size must hold."""
        return self.common_size

    @property
    def common_size(self) -> float:
        """The length that all steps have."""
        return self.size(0)

    def nearest_step(self, time: float) -> int:
        """Return the number of the grid time that is nearest to `time`."""
        return round(min(max((time - self.start) / self.common_size, 0), self.steps))

    def locate(self, time: float) -> GridPosition | None:
        """Return where a user's time lies on the grid, or None if it is outside."""
        position, nearest = (time - self.start) / self.common_size, self.nearest_step(time)
        if abs(position - nearest) <= 1e-9 + 1e-14 * abs(time) / self.common_size:
            return GridPosition(nearest, True)
        return GridPosition(math.floor(position), False) if 0 < position < self.steps else None

    def snapped(self, time: float) -> float:
        """Return the grid time that `time` misses by rounding alone, as t + τ may, or `time`."""
        nearest = self.time(round((time - self.start) / ((self.end - self.start) / self.steps)))
        return nearest if abs(time - nearest) <= 1e-15 * nearest else float(time)

    def with_steps(self, steps: int) -> Self:
        """Return the grid that divides each of these steps, or joins them, to have so many."""
        return replace(self, steps=steps)

    def steps_within(self, coarser: "TimeGrid") -> int:
        """Return how many of these steps make up each step of a grid whose times it holds."""
        ratio, remainder = divmod(self.steps, coarser.steps)
        if remainder or (self.start, self.end) != (coarser.start, coarser.end):
            raise ValueError(f"{self} does not hold the times of {coarser}")
        return ratio

    def steps_for(self, rate: float) -> int:
        """Return the fewest steps over the same duration with τ·rate < 1."""
        return math.floor((self.end - self.start) * rate * (1 + 2e-12)) + 1


def _checked_steps(duration: float, steps: object, step_size: object) -> int:
    """Return the number of steps, from either argument. A step is never changed to fit."""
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
