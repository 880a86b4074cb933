"""Where a discrete state's values lie, and how they are integrated and observed."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from fespde.equations.coefficients import MeshValues
from fespde.equations.fields import FieldEquation
from fespde.errors import InputError, suggestion
from fespde.expressions.coefficient import Context
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.ranks import Ranks
from fespde.runtime.shares import Share
from fespde.stepping.engine import Observer


class Shares(NamedTuple):
    """Where a rank's patch lies in a split mesh. A periodic box has fewer dofs than nodes."""

    nodes: Share
    cells: Share
    dofs: Share


@dataclass(frozen=True, eq=False)
class Geometry:
    """The nodes of a field, or the components of an SODE. A split mesh gives this rank's patch."""

    points: Floats
    """The nodes, with shape (nodes, d). For an SODE the shape is (components, 0)."""
    cells: Ints
    """The simplices, with shape (cells, vertices). An SODE has none."""
    components: tuple[str, ...] = ()
    """The names of an SODE's variables."""
    fields: tuple[str, ...] = ()
    """The names of an SPDE's fields."""
    series: str = ""
    """If the fields are series of eigenfunctions, the kind of their boundary condition."""
    shares: Shares | None = None
    """Where the patch lies in a split mesh."""
    values: MeshValues | None = None
    """The coefficients on the mesh of the nodes; None for an SODE."""

    @property
    def node_share(self) -> Share:
        return self.shares.nodes if self.shares else Share(len(self.points))

    @property
    def cell_share(self) -> Share:
        return self.shares.cells if self.shares else Share(len(self.cells))

    @property
    def dof_share(self) -> Share:
        return self.shares.dofs if self.shares else self.node_share

    @property
    def team(self) -> Ranks:
        return self.node_share.team

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one path's values at one time. A lone field gets no axis."""
        return (len(self.fields), len(self.points))[len(self.fields) < 2 :]


@dataclass(frozen=True, eq=False)
class Quadrature:
    """A rule that integrates the square of a discrete state exactly, and smooth functions well.

    For an SODE there is one point of weight 1 for each component, and no gradient.
    """

    points: Floats
    """The rule's points, with shape (points, d)."""
    weights: Floats
    values: Callable[[Floats], Floats]
    """The map from dofs to values of shape (paths, fields, points)."""
    gradients: Callable[[Floats], Floats]
    """The map from dofs to gradients of shape (paths, fields, points, d)."""


class Sites(Protocol):
    """Places at which fields are evaluated. Each method raises InputError for one not there."""

    def at(self, point: Floats, with_gradients: bool) -> Quadrature:
        """One point, of weight 1. Its gradients mean nothing unless they are asked for."""

    def nodes(self, with_gradients: bool) -> Quadrature:
        """All nodes. The weights mean nothing, nor do the gradients unless they are asked for."""

    def boundary(self, part: str | None) -> Quadrature:
        """A rule for a part of the boundary, or for all of it."""


def no_such_boundary(part: str | None, parts: Iterable[str]) -> InputError:
    """The error for a part of the boundary that is not among the domain's `parts`."""
    if part is None:
        return InputError("the domain is periodic or closed, so it has no boundary. Use a Probe.")
    advice = suggestion(part, known) if (known := list(parts)) else "It has no named parts."
    return InputError(f"the boundary has no part {part!r}; a periodic side is none. {advice}")


@dataclass(frozen=True)
class Footprint:
    """What a discretisation will take, estimated before it is built."""

    nodes: int
    """The number of nodes, times that of the fields."""
    working_bytes: int
    """What each rank needs for its matrices, its noise and one batch."""
    advice: str
    """What to lower, such as "cells or the noise's modes"."""
    study_bytes: int = 0
    """What a study adds on each rank of a split mesh, since it compares on the whole mesh."""


def of_finite_paths(observe: Observer) -> Observer:
    """An observer that gives NaN for a path that has blown up, even if it is as tame as u > 0."""

    def guarded(dofs: Floats, context: Context) -> Floats:
        alive = np.isfinite(dofs).all(axis=1)
        if alive.all():
            return np.array(observe(dofs, context), float)
        values = np.full(len(alive), np.nan)
        if alive.any():
            values[alive] = observe(dofs[alive], context.of_paths(alive))
        return values

    return guarded


def summed_over_fields(
    distances: Callable[[Floats, Floats], Floats], equation: FieldEquation
) -> Callable[[Floats, Floats], Floats]:
    """Turn a function for one field's squared distances into their sum over evolving fields."""
    evolving = [number for number, field in enumerate(equation.unknowns) if not field.auxiliary]

    def summed(*states: Floats) -> Floats:
        first, second = (each.reshape(len(each), len(equation.unknowns), -1) for each in states)
        return np.sum(
            [distances(first[:, number], second[:, number]) for number in evolving], axis=0
        )

    return summed
