"""A simplex mesh as plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fespde.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Triangulation:
    """Intervals, triangles or tetrahedra, whole on every rank. Its node order is the results'."""

    points: Floats
    """Shape (nodes, d). Every point belongs to a cell."""
    cells: Ints
    """Shape (cells, vertices per cell)."""
    parts: Mapping[str, Ints] = field(default_factory=dict)
    """Facets, shape (facets, vertices per facet), by physical name and by tag written as text."""
