"""The saved times, and where each lies on the time grid."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fespde.errors import InputError
from fespde.expressions.source import shown
from fespde.runtime.arrays import Floats
from fespde.runtime.validation import finite_number, listed, whole_number
from fespde.stepping.stepping import Stepping


@dataclass(frozen=True, eq=False)
class Schedule:
    """The first saved time is the grid's first, and the last is the end."""

    times: Floats
    on_grid: Mapping[int, int]
    """Each saved step's place among the times."""
    between: Mapping[int, list[int]]
    """The places of the times inside the step that begins at each grid time."""

    @staticmethod
    def even(frames: int, stepping: Stepping) -> "Schedule":
        """The steps nearest to an even spacing."""
        steps = [(frame * stepping.steps + frames // 2) // frames for frame in range(frames + 1)]
        times = np.array([stepping.time(step) for step in steps])
        return Schedule(times, {step: frame for frame, step in enumerate(steps)}, {})

    @staticmethod
    def checked(times: object, stepping: Stepping, interpolable: bool) -> "Schedule":
        """The user's times. One that misses a grid time by rounding alone is that grid time."""
        saved, on_grid = [stepping.t_start], {0: 0}
        between: dict[int, list[int]] = {}
        for time in _increasing(times):
            position = (time - stepping.t_start) / stepping.step_size
            step = round(min(max(position, 0), stepping.steps))
            if abs(position - step) <= 1e-9 + 1e-14 * abs(time) / stepping.step_size:
                if step in on_grid or step == stepping.steps:
                    continue
                on_grid[step] = len(saved)
            elif not 0 < position < stepping.steps:
                span = f"from {stepping.t_start:g} to t_end = {stepping.t_end:g}"
                raise InputError(f"times has {time:g}. Give times {span}.", "times")
            elif interpolable:
                between.setdefault(math.floor(position), []).append(len(saved))
            else:
                raise InputError(
                    f"times has {time:.12g}, but an SPDE is solved at its steps alone. Give "
                    f"multiples of τ = {stepping.step_size:.12g}, such as "
                    f"{stepping.time(step):.15g}, or use frames.",
                    "times",
                )
            saved.append(time)
        on_grid[stepping.steps] = len(saved)
        return Schedule(np.array([*saved, stepping.t_end]), on_grid, between)


def checked_frames(frames: object, steps: int, times: object) -> int:
    """How many evenly spaced times are saved after t = 0, unless `times` are given."""
    count = whole_number(frames, "frames")
    if count > 1 and times is not None:
        raise InputError(f"frames = {count} and times are both given. Leave one out.", "times")
    if count > steps:
        message = f"frames = {count} is more than the {steps} steps. Give {steps} or fewer."
        raise InputError(message, "frames")
    return count


def _increasing(times: object) -> list[float]:
    given = listed(times)
    numbers = [finite_number(time, "times") for time in given]
    if np.any(np.diff(numbers) <= 0):
        message = f"times = {shown(given)} does not increase. Give each time once, in order."
        raise InputError(message, "times")
    return numbers
