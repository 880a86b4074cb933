"""An equation's independent Wiener processes, and the terms by which they act."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import sympy

from fespde.equations.terms import Term
from fespde.expressions.source import Source
from fespde.expressions.symbols import Increment
from fespde.noise.covariance import Covariance


@dataclass(frozen=True)
class Conserved:
    """A diffusion: the term div(σ dW), with an independent copy of the noise for each axis.

    No noise flows through the boundary, so with "neumann" or "periodic" it keeps the field's mass.

    Args:
        sigma: An expression, as for any other diffusion.

    Raises:
        InputError: From the equation that is given it, if `sigma` cannot be read.
    """

    sigma: Source


@dataclass(frozen=True)
class Driver:
    """One Wiener process, or until the dimension is known, one for each axis if `conserved`."""

    covariance: Covariance
    field: int
    """Whose boundary conditions it has."""
    conserved: bool = False
    axis: int | None = None

    @property
    def white(self) -> bool:
        """Whether it is white down to the space's resolution."""
        return self.covariance.follows_the_space

    @property
    def modes(self) -> int:
        """0 if the space decides."""
        return 0 if self.white else self.covariance.modes

    def copies(self, dimension: int) -> list["Driver"]:
        return [replace(self, axis=i) for i in range(dimension)] if self.conserved else [self]


def noise_terms(
    field: int, sigma: sympy.Expr, drivers: Sequence[Driver], number: int, dimension: int
) -> Iterator[Term]:
    """σ dW or div(σ dW) on a field, for the driver with this number."""
    first = sum(len(each.copies(dimension)) for each in drivers[:number])
    for place, each in enumerate(drivers[number].copies(dimension), first):
        yield Term(field, (-sigma if each.conserved else sigma) * Increment(place), each.axis)
