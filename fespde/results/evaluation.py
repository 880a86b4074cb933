"""A solution's fields at points between its nodes. Nothing here is collective."""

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
    """Return points of shape (n, d). A plain list is n points of an interval, or one point."""
    try:
        array = np.asarray(points).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim > 2 or not array.size:
        message = f"points is not an array of points. Give numbers of shape (n, {dimension})."
        raise InputError(message, "points")
    return array.reshape(-1, 1) if array.ndim < 2 and dimension == 1 else np.atleast_2d(array)


def series_of(ensemble: Ensemble) -> tuple[Span, list[int]] | None:
    """Return a spectral result's span and its cells along each axis, or None for any other."""
    if not (kind := ensemble.summary.get("series")):
        return None
    space = ensemble.summary["case"]["space"]
    axes = tuple(Axis(low, high - low, Kind(kind)) for low, high in space["box"])
    return Span(axes, tuple(space["modes"])), space["cells"]


def evaluated(ensemble: Ensemble, values: Floats, points: Floats) -> Floats:
    """Map `values` of shape (…, nodes) to (…, points).

    A spectral result's series is summed if its nodes determine that. Any other is linear in each
    cell.
    """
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
