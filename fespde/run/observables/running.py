"""Observables of a path's whole past. Each keeps at most two numbers for a path."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fespde.discretisation.observers import Reading
from fespde.equations.equation import Equation
from fespde.errors import InputError
from fespde.run.observables.observable import Measure, Memory, Observable, Setting, as_observable
from fespde.runtime.arrays import Floats
from fespde.runtime.validation import finite_number

NOT_HIT = "Raise t_end, or give censored=True for the time stopped at t_end."
"""The advice for a hitting time that is infinite."""


@dataclass(frozen=True)
class _Running(Observable):
    observable: Any

    def __post_init__(self) -> None:
        if isinstance(self.observable, HittingTime):
            message = f"a {type(self).__name__} of a HittingTime means nothing. Leave one out."
            raise InputError(message, "observable")

    @property
    def source(self) -> Any:
        return as_observable(self.observable).source

    def formula(self, equation: Equation, name: str) -> str:
        given = {k: v for k, v in vars(self).items() if k != "observable"}
        more = "".join(f", {k}={v!r}" for k, v in given.items() if v is not None and v is not False)
        inner = as_observable(self.observable).formula(equation, name)
        return f"{type(self).__name__}({inner}{more})"


@dataclass(frozen=True)
class TimeAverage(_Running):
    """An observable's average from `start` on, by the trapezoidal rule over every step.

    Up to `start` it is the observable itself.

    Args:
        observable: An expression, a Probe, a Maximum, a Minimum or a BoundaryIntegral.
        start: A time before `t_end`. It may lie between steps.

    Raises:
        InputError: For a `HittingTime` or a negative `start`. Once it is used, for a `start` that
            is not before `t_end`.
    """

    start: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "start", finite_number(self.start, "start"))
        if self.start < 0:
            raise InputError(f"start = {self.start:g} is negative. Give 0 or more.", "start")

    def measure(self, setting: Setting, name: str, formula: str) -> Measure:
        inner = setting.measure(name, as_observable(self.observable))
        stepping, start, key = setting.stepping, self.start, f"observables.{name}"
        first, tau, earlier = stepping.time(0), stepping.step_size, setting.earlier.get(formula)
        if start >= stepping.t_end:
            message = f"{key} = {formula} averages over no time. Give a start before t_end"
            raise InputError(f"{message} = {stepping.t_end:g}.", key)
        if start < first - 1e-9 * tau and not earlier:
            raise InputError(
                f"{key} = {formula} begins before t = {first:g}, and the solution that is carried "
                f"on did not record it. Record it there too, or give it start={first!r}.",
                key,
            )
        mean, last = _places(setting, "mean", "last")

        def update(reading: Reading, memory: Memory, paths: range) -> None:
            now, span = inner(reading, memory), reading.time - start
            if reading.time == first:
                memory[mean] = earlier(paths) if earlier and span > 0 else now
            elif span <= 0:
                memory[mean] = now
            elif span <= tau:  # the line between two steps, at the middle of what counts of it
                memory[mean] = now + (memory[last] - now) * (span / tau / 2)
            else:
                share = tau / span
                memory[mean] = memory[mean] * (1 - share) + (memory[last] + now) * (share / 2)
            memory[last] = now

        setting.updates[formula] = update
        return lambda _, memory: memory[mean]


@dataclass(frozen=True)
class HittingTime(_Running):
    """The first step's time at which an observable has reached a level; `inf` until then.

    Args:
        observable: An expression, or any observable but a HittingTime.
        above: It has hit once it is at or above this level.
        below: Or at or below this one. With both, this is the time of exit from between them.
        censored: Whether a path that has not hit gives the present time, in place of `inf`.

    Raises:
        InputError: For no level, a `below` that is not less than `above`, or a HittingTime.
    """

    above: float | None = None
    below: float | None = None
    censored: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("above", "below"):
            if (level := getattr(self, key)) is not None:
                object.__setattr__(self, key, finite_number(level, key))
        if self.above is None and self.below is None:
            raise InputError("a HittingTime needs a level. Give above, below or both.", "above")
        if self.above is not None and self.below is not None and self.below >= self.above:
            raise InputError(
                f"every value is above {self.above:g} or below {self.below:g}, so every path hits "
                "at once. Give below a lower level than above.",
                "below",
            )
        if not isinstance(self.censored, bool):
            raise InputError(f"censored = {self.censored!r} is not True or False.", "censored")

    def measure(self, setting: Setting, name: str, formula: str) -> Measure:
        inner = setting.measure(name, as_observable(self.observable))
        first, earlier = setting.stepping.time(0), setting.earlier.get(formula)
        above = np.inf if self.above is None else self.above
        below = -np.inf if self.below is None else self.below
        (hit,) = _places(setting, "hit")

        def update(reading: Reading, memory: Memory, paths: range) -> None:
            if reading.time == first:
                known = earlier(paths) if earlier else np.full(len(paths), np.inf)
                # A censored time equal to the first is no hit, or else is found again below.
                memory[hit] = np.where(self.censored & (known == first), np.inf, known)
            now, times = inner(reading, memory), memory[hit]
            new = (times == np.inf) > ((now < above) & (now > below))
            if new.any():
                memory[hit] = np.where(new, np.where(np.isfinite(now), reading.time, np.nan), times)

        def read(reading: Reading, memory: Memory) -> Floats:
            return np.minimum(memory[hit], reading.time) if self.censored else memory[hit]

        setting.updates[formula] = update
        return read


def _places(setting: Setting, *names: str) -> list[str]:
    """Keys in a batch's memory. A formula would not do, since it may hold a slash."""
    return [f"{setting.label}.running.{len(setting.updates)}.{name}" for name in names]


def is_hitting_time(formula: str) -> bool:
    return formula.startswith(f"{HittingTime.__name__}(")


def waits(formula: str) -> bool:
    """Whether a stored formula is a hitting time's that is `inf` on paths that have not hit."""
    return is_hitting_time(formula) and not formula.endswith("=True)")
