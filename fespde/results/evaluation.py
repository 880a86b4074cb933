"""A result's fields between its nodes."""

import numpy as np

from fespde.errors import InputError
from fespde.mesh.box import Box, Kind
from fespde.mesh.transfer import locate_inside
from fespde.mesh.triangulation import Triangulation
from fespde.noise.covariance import Axis
from fespde.results.ensemble import Ensemble
from fespde.runtime.arrays import Floats
from fespde.spectral.grid import Span, at_points, determined, from_nodes


def checked_points(points: object, dimension: int) -> Floats:
    """Shape (n, d). A plain list is n points of an interval, or else one point."""
    try:
        array = np.asarray(points).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim > 2 or not array.size:
        message = f"points is not an array of points. Give numbers of shape (n, {dimension})."
        raise InputError(message, "points")
    return array.reshape(-1, 1) if array.ndim < 2 and dimension == 1 else np.atleast_2d(array)


def series_of(ensemble: Ensemble) -> tuple[Span, list[int]] | None:
    """A spectral result's span, and the cells of its nodes along each axis."""
    if not (kind := ensemble.summary.get("series")):
        return None
    space = ensemble.summary["case"]["space"]
    axes = tuple(Axis(low, high - low, Kind(kind)) for low, high in space["box"])
    return Span(axes, tuple(space["modes"])), space["cells"]


def evaluated(ensemble: Ensemble, values: Floats, points: Floats) -> Floats:
    """From `values` (…, nodes) to (…, points): its series if the nodes give that, or else P1."""
    if (series := series_of(ensemble)) and determined(*series):
        bounds = tuple((axis.start, axis.start + axis.length) for axis in series[0].axes)
        locate_inside(Box(bounds, (1,) * len(bounds)).triangulation(), points)
        if not values.size:
            return np.empty((*values.shape[:-1], len(points)))
        found = at_points(series[0], from_nodes(*series, values), points)
        return found.reshape(*values.shape[:-1], len(points))
    cells, weights = locate_inside(Triangulation(ensemble.points, ensemble.cells), points)
    corners = zip(ensemble.cells[cells].T, weights.T, strict=True)
    return np.asarray(sum(values[..., nodes] * weight for nodes, weight in corners))
