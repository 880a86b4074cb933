"""Points and segments of a domain, on which functions are tried."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fespde.diagnostics.suprema import keeps_growing
from fespde.mesh.box import Box
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats

type Field = Callable[[Floats], Floats]
"""From points (n, d) to values (n,)."""

_BOX_CELLS = (509, 31, 7)  # primes, so that no simple wave vanishes at all the nodes
_MOST_POINTS = 2000
_ZERO = 1e-5  # of the largest value; a mesh file may give its boundary in single precision


@dataclass(frozen=True, eq=False)
class Probe:
    """A sample whose size does not depend on the resolution."""

    dimension: int
    limits: Floats
    """The bounding box, shape (d, 2)."""
    boundary: Floats
    """Boundary nodes, which also lie on a curved boundary that the facets cut across."""
    segments: Floats
    """Edges of cells, shape (2, segments, d)."""
    is_box: bool

    @staticmethod
    def of(domain: Box | Triangulation) -> "Probe":
        is_box = isinstance(domain, Box)
        if isinstance(domain, Box):
            cells = (_BOX_CELLS[domain.dimension - 1],) * domain.dimension
            domain = Box(domain.bounds, cells).triangulation()
        rng = np.random.default_rng(0)
        boundary = rng.permutation(domain.boundary_nodes)[:_MOST_POINTS]
        chosen = rng.permutation(len(domain.cells))[:_MOST_POINTS]
        ends = rng.permuted(domain.cells[chosen], axis=1)[:, :2].T
        points = domain.points
        return Probe(domain.dimension, domain.bounds, points[boundary], points[ends], is_box)

    @property
    def is_flat(self) -> bool:
        """Whether it is an open set, and not a curve or a surface in a larger space."""
        return self.dimension == len(self.limits)

    def along_segments(self, parts: int) -> Floats:
        """Points (parts + 1, segments, d) that cut each segment evenly."""
        return np.linspace(self.segments[0], self.segments[1], parts + 1)

    def largest_on_boundary(self, field: Field, scale: Field | None = None) -> float:
        """The largest |field| there, or 0 if that is nothing beside `scale`, or itself, inside."""
        inside = np.abs((scale or field)(self.along_segments(1).mean(axis=0))).max()
        largest = float(np.abs(field(self.boundary)).max(initial=0))
        return 0.0 if largest <= _ZERO * inside else largest

    def has_square_integrable_gradient(self, field: Field) -> bool:
        """Whether the energy of its difference quotients settles as the differences shrink."""
        lengths = np.linalg.norm(self.segments[1] - self.segments[0], axis=1)
        points = self.along_segments(128)
        values = field(points.reshape(-1, points.shape[-1])).reshape(points.shape[:2])
        if not np.isfinite(values).all():
            return False
        if np.ptp(values) <= 1e-12 * np.abs(values).max():
            return True
        energies = [
            float((np.diff(values[::stride], axis=0) ** 2 / (stride * lengths)).sum())
            for stride in (16, 4, 1)
        ]
        return not keeps_growing(*energies)
