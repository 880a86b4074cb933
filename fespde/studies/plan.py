"""Which levels a convergence study solves, from the user's arguments."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import pairwise

from fespde.errors import InputError
from fespde.runtime.validation import listed, whole_number
from fespde.studies.coupling import Resolution

# How much finer than the finest level a reference is by default, in time and in space.
_FINER_IN_TIME, _FINER_IN_SPACE = 16, 4


class Refine(StrEnum):
    """What differs between the levels."""

    TIME = "time"
    SPACE = "space"
    NOISE = "noise"
    BOTH = "both"

    def size(self, resolution: Resolution) -> int:
        """The number that the order is measured against: error ∝ size^(−order)."""
        sizes = {Refine.TIME: resolution.steps, Refine.NOISE: resolution.modes}
        return sizes.get(self, resolution.space) or 0


@dataclass(frozen=True)
class Plan:
    """The levels, from coarse to fine, and the finest resolution of all."""

    refine: Refine
    levels: tuple[Resolution, ...]
    reference: Resolution
    """With an exact solution, only its steps count: they are the grid that it is evaluated on."""

    @staticmethod
    def checked(
        kind: Refine, levels: object, reference: object, steps: object, modes: int
    ) -> "Plan":
        """Against a finer level. `modes` is the number that the equation's noise has."""
        own = _levels(kind, levels, steps, modes)
        if reference is None:
            reference = _default_reference(kind, own, modes)
        finest = _resolution(kind, reference, "reference", steps, own[0], modes)
        if kind.size(finest) <= kind.size(own[-1]):
            fix = "Give the noise more modes" if kind is Refine.NOISE else "Give a finer one"
            raise InputError(
                f"reference = {reference!r} is not finer than the level {kind.size(own[-1])}. "
                f"{fix}, such as {_FINER_IN_TIME // 2 * kind.size(own[-1])}, or drop that level.",
                "reference",
            )
        return Plan(kind, own, _holding(own, finest))

    @staticmethod
    def checked_for_exact(
        kind: Refine, levels: object, grid: object, steps: object, modes: int, between: bool
    ) -> "Plan":
        """Against an exact solution. `between` says that it is needed between the levels' times."""
        own = _levels(kind, levels, steps, modes)
        if grid is None:
            grid = _common_multiple(own, _FINER_IN_TIME * own[-1].steps if between else 1)
        elif kind is not Refine.TIME:
            message = f"reference = {grid!r} and exact are two references. Drop one of them."
            raise InputError(message, "reference")
        finest = replace(own[-1], steps=whole_number(grid, "reference"), modes=None)
        return Plan(kind, own, _holding(own, finest))


def _levels(kind: Refine, levels: object, steps: object, modes: int) -> tuple[Resolution, ...]:
    entries = listed(levels)
    if len(entries) < 2:
        message = f"levels = {levels!r} gives no order. Give two or more, such as [8, 16, 32, 64]."
        raise InputError(message, "levels")
    entries.sort(key=lambda entry: whole_number((listed(entry) or [entry])[0], "levels"))
    coarsest = _resolution(kind, entries[0], "levels", steps, None, modes)
    own = tuple(_resolution(kind, entry, "levels", steps, coarsest, modes) for entry in entries)
    for coarse, fine in pairwise(own):
        if kind.size(coarse) == kind.size(fine):
            message = f"levels = {levels!r} has {kind.size(fine)} twice. Give each level once."
            raise InputError(message, "levels")
    return own


def _resolution(
    kind: Refine, entry: object, key: str, steps: object, coarsest: Resolution | None, modes: int
) -> Resolution:
    if kind is Refine.BOTH and len(pair := listed(entry)) == 2:
        return Resolution(whole_number(pair[1], key), whole_number(pair[0], key))
    size = whole_number(entry, key)
    if kind is Refine.TIME:
        return Resolution(size)
    if kind is Refine.BOTH and coarsest is not None:
        return Resolution(math.ceil(coarsest.steps * size**2 / kind.size(coarsest) ** 2), size)
    if steps is None:
        whose = "the coarsest level" if kind is Refine.BOTH else "every level"
        message = f"refine = {kind.value!r} needs the steps of {whose}. Give steps=256, say."
        raise InputError(message, "steps")
    if kind is not Refine.NOISE:
        return Resolution(whole_number(steps, "steps"), size)
    if size > modes:
        fix = "Give the noise more." if modes else "Give the equation a noise."
        message = f"{key} asks for {size} modes, and the noise has {modes}. {fix}"
        raise InputError(message, key)
    return Resolution(whole_number(steps, "steps"), modes=size)


def _default_reference(kind: Refine, levels: tuple[Resolution, ...], modes: int) -> object:
    finest = levels[-1]
    if kind is Refine.NOISE:
        return modes
    if kind is Refine.TIME:
        return _common_multiple(levels, _FINER_IN_TIME * finest.steps)
    size = _FINER_IN_SPACE * kind.size(finest)
    if kind is Refine.SPACE:
        return size
    return [size, _common_multiple(levels, _FINER_IN_TIME * finest.steps)]


def _common_multiple(levels: tuple[Resolution, ...], at_least: int) -> int:
    """The fewest steps, of `at_least` or more, that every level's steps divide."""
    steps = [level.steps for level in levels]
    multiple = math.lcm(*steps)
    if multiple > 1024 * max(at_least, *steps):
        raise InputError(
            f"the levels have {steps} steps, and the coarsest grid that holds them all has "
            f"{multiple}. Choose levels with more factors in common, such as [12, 18, 24, 36].",
            "levels",
        )
    return multiple * -(-at_least // multiple)


def _holding(levels: tuple[Resolution, ...], reference: Resolution) -> Resolution:
    """`reference`, if every level's times are among its own."""
    for level in levels:
        if reference.steps % level.steps:
            enough = _common_multiple(levels, reference.steps)
            better = enough if reference.space is None else [reference.space, enough]
            raise InputError(
                f"the reference's {reference.steps} steps are not a multiple of a level's "
                f"{level.steps}, so the two cannot be compared at its times. "
                f"Give reference = {better}.",
                "reference",
            )
    return reference
