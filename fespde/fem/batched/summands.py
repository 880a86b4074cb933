"""A form as the kernels' writers get it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy

from fespde.equations.moments import Moment, moments_in
from fespde.expressions.coefficient import Coefficient
from fespde.runtime.arrays import Floats


@dataclass(frozen=True)
class Summand:
    """The integral of `factor` times a test function, and in a Jacobian a trial function."""

    factor: sympy.Expr
    degree: int
    test: tuple[int, int | None]
    """The field, and the axis along which it is differentiated."""
    trial: tuple[int, int | None] | None = None

    @property
    def derivatives(self) -> int:
        """How many of its basis functions are differentiated."""
        return sum(each is not None and each[1] is not None for each in (self.test, self.trial))


@dataclass(frozen=True)
class Setting:
    """What the kernels of one form have in common."""

    dimension: int
    axes: int
    fields: Sequence[sympy.Symbol]
    increments: Sequence[sympy.Symbol]
    at_points: Sequence[bool]
    """For each of the increments, whether it is given at a rule's points, and not at the nodes."""
    held: Sequence[Coefficient]
    """The values that differ from path to path."""
    weight: float
    """About how much the form counts beside the mass matrix."""


class RegionCode(NamedTuple):
    text: str
    numbers: Floats
    """The integrands' own, which the text reads from its region."""


def blocks_of(summands: Sequence[Summand]) -> list[tuple[int, int]]:
    """The Jacobian's blocks, in the order in which the kernel takes their slots."""
    return sorted({(each.test[0], each.trial[0]) for each in summands if each.trial})


def moments_of(summands: Sequence[Summand]) -> list[tuple[Moment, int]]:
    """The noises' moments and their rules' degrees, in the order of a region's `moments`."""
    return [*dict.fromkeys((m, each.degree) for each in summands for m in moments_in(each.factor))]
