"""Where a discrete state's values lie, and how to integrate them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from fespde.equations.coefficients import MeshValues
from fespde.errors import InputError, suggestion
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.ranks import Ranks
from fespde.runtime.shares import Share


class Shares(NamedTuple):
    """A periodic box has fewer dofs for each field than it has nodes."""

    nodes: Share
    cells: Share
    dofs: Share


@dataclass(frozen=True, eq=False)
class Geometry:
    """The nodes of a field, or the components of an SODE. Of a split mesh, this rank's patch."""

    points: Floats
    """Shape (nodes, d); for an SODE (components, 0)."""
    cells: Ints
    """Simplices, shape (cells, vertices); for an SODE (0, 0)."""
    components: tuple[str, ...] = ()
    """An SODE's variables."""
    fields: tuple[str, ...] = ()
    """An SPDE's."""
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
        """Of one path's values at one time. A lone field has no axis of its own."""
        return (len(self.fields), len(self.points))[len(self.fields) < 2 :]


@dataclass(frozen=True, eq=False)
class Quadrature:
    """A rule that integrates the square of a discrete state exactly, and smooth functions well.

    For an SODE there is one point of weight 1 for each component, and no gradient.
    """

    points: Floats
    """Shape (points, d)."""
    weights: Floats
    values: Callable[[Floats], Floats]
    """From dofs (paths, size) to values (paths, fields, points)."""
    gradients: Callable[[Floats], Floats]
    """From dofs to gradients (paths, fields, points, d)."""


class Sites(Protocol):
    """Places at which fields are evaluated. Each method raises InputError for one not there."""

    def at(self, point: Floats, slopes: bool) -> Quadrature:
        """One point, of weight 1. Its gradients mean nothing without `slopes`."""

    def nodes(self, slopes: bool) -> Quadrature:
        """Its weights mean nothing, and nor do its gradients without `slopes`."""

    def boundary(self, part: str | None) -> Quadrature:
        """A rule for a part of the boundary, or for all of it."""


def no_such_boundary(part: str | None, parts: Iterable[str]) -> InputError:
    if part is None:
        return InputError("the domain is periodic or closed, so it has no boundary. Use a Probe.")
    advice = suggestion(part, known) if (known := list(parts)) else "It has no named parts."
    return InputError(f"the boundary has no part {part!r}; a periodic side is none. {advice}")


@dataclass(frozen=True)
class Footprint:
    """What a discretisation will take, estimated before it is built."""

    nodes: int
    """Times the number of fields."""
    working_bytes: int
    """On each rank: operators, noise and one batch."""
    advice: str
    """What to lower, such as "cells or the noise's modes"."""
    study_bytes: int = 0
    """More on each rank if the mesh is split, since levels are compared on the whole of it."""
