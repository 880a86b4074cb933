"""A mesh as VTK takes it, with the level sets of fields on it and the camera that looks at it.

pyvista is slow to import, and the exports use this module without it, so it is imported only to
make a grid.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fespde.mesh.triangulation import Triangulation
from fespde.plotting.subject import changes_sign
from fespde.runtime.arrays import Floats, Ints

if TYPE_CHECKING:
    import pyvista

VTK_CELL_TYPES = {2: 3, 3: 5, 4: 10}
"""VTK's code for each kind of simplex, by the number of its vertices."""
MARGIN = 1.02
"""The image of a flat domain is larger than the domain by this factor."""
_MOST_SLENDER = 5.0
_DISTANCE = 4.0
_TO_CAMERA = np.array([0.50, -0.74, 0.45]) / np.linalg.norm([0.50, -0.74, 0.45])
_ROUND_OFF = 1e-12


def pyvista_grid(points: Floats, cells: Ints) -> pyvista.UnstructuredGrid:
    """The mesh as a pyvista grid with no data on it."""
    import pyvista

    simplices = {VTK_CELL_TYPES[cells.shape[1]]: oriented_cells(points, cells)}
    return pyvista.UnstructuredGrid(simplices, in_space(points))


def in_space(points: Floats) -> Floats:
    """The points with three coordinates each, as VTK needs them."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def oriented_cells(points: Floats, cells: Ints) -> Ints:
    """The cells, all with a positive orientation.

    VTK integrates with signed volumes, so tetrahedra of mixed orientation would cancel.
    """
    oriented = cells.astype(np.int64)
    if cells.shape[1] == points.shape[1] + 1:
        inverted = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
        oriented[inverted, :2] = oriented[inverted, 1::-1]
    return oriented


@dataclass(frozen=True, eq=False)
class Stage:
    """A mesh in 2D or 3D, ready to be rendered.

    It is moved and scaled into the unit cube, since OpenGL has single precision only.
    """

    mesh: Triangulation

    @property
    def flat(self) -> bool:
        """Whether the domain lies in the plane, and so is seen from above without perspective."""
        return self.mesh.ambient_dimension == 2

    @cached_property
    def sides(self) -> Floats:
        """The side lengths of the scaled bounding box.

        A slender flat domain is widened, which the labels of its axes will show.
        """
        lengths = np.ptp(self.mesh.bounds, axis=1)
        return np.maximum(lengths / lengths.max(), 1 / _MOST_SLENDER if self.flat else 1e-9)

    @property
    def shape(self) -> Floats:
        """The width and the height of an image that the domain fills, the larger being 1."""
        if self.flat:
            return self.sides
        _, half_extent = self._field_of_view
        return np.maximum(half_extent / half_extent.max(), 0.5)

    @cached_property
    def grid(self) -> pyvista.UnstructuredGrid:
        """The scaled mesh."""
        lengths = np.ptp(self.mesh.bounds, axis=1)
        centred = self.mesh.points - self.mesh.bounds.mean(axis=1)
        points = centred * (self.sides / np.where(lengths > 0, lengths, 1.0))
        return pyvista_grid(points, self.mesh.cells)

    @cached_property
    def surface(self) -> pyvista.PolyData:
        """The outer surface of the scaled mesh."""
        return self.grid.extract_surface(algorithm=None)

    @cached_property
    def edges(self) -> pyvista.PolyData:
        """The outline of the domain, and the sharp edges of its surface."""
        return self.surface.extract_feature_edges(40, manifold_edges=False, clear_data=True)

    def with_values(self, values: Floats) -> pyvista.UnstructuredGrid:
        """A copy of the grid that has these nodal values under the name "u"."""
        grid = self.grid.copy(deep=False)
        grid.point_data["u"] = values
        return grid

    def zero_level_set(self, values: Floats) -> pyvista.DataSet:
        """The set where a field is zero.

        On a surface it is lines. In a solid it is triangles whose front faces the positive phase.
        """
        values = _snapped_to_zero(values)
        cells = _cells_on_zero(values, self.mesh.cells, self.mesh.boundary_nodes)
        piece = self.with_values(values).extract_cells(cells)
        if not len(cells):
            return piece
        if self.mesh.dimension < 3:
            return piece.contour([0.0], scalars="u")
        return _facing_uphill(piece.compute_derivative("u").contour([0.0], scalars="u"))

    def zero_lines_on_surface(self, values: Floats) -> pyvista.PolyData:
        """The lines in which a solid's zero level set meets its boundary."""
        values, facets = _snapped_to_zero(values), self.mesh.boundary_facets
        crossed = facets[_cells_on_zero(values, facets, self.mesh.boundary_nodes)]
        piece = pyvista_grid(np.asarray(self.grid.points), crossed)
        return piece.contour([0.0], scalars=values)

    def aim(self, plotter: pyvista.Plotter) -> None:
        """Outline the domain, and point the camera at it."""
        width = 3 if self.flat else 2
        plotter.add_mesh(self.edges, color="#333333", line_width=width, lighting=False)
        if self.flat:
            plotter.enable_parallel_projection()
            plotter.camera_position = [(0, 0, 2), (0, 0, 0), (0, 1, 0)]
            plotter.camera.parallel_scale = MARGIN * self.sides[1] / 2
        else:
            focus, half_extent = self._field_of_view
            plotter.camera_position = [focus + _DISTANCE * _TO_CAMERA, focus, (0, 0, 1)]
            half_height = 1.08 * half_extent.max() * self.shape[1]
            plotter.camera.view_angle = 2 * np.degrees(np.arctan(half_height))
        plotter.reset_camera_clipping_range()

    @cached_property
    def _field_of_view(self) -> tuple[Floats, Floats]:
        """The point to look at, and the tangents of the half angles that the domain fills."""
        right = np.cross([0, 0, 1], _TO_CAMERA)
        right /= np.linalg.norm(right)
        screen = np.stack([right, np.cross(_TO_CAMERA, right)])
        points = np.asarray(self.surface.points)
        seen = points @ screen.T / (_DISTANCE - points @ _TO_CAMERA)[:, None]
        low, high = seen.min(axis=0), seen.max(axis=0)
        return _DISTANCE * (low + high) / 2 @ screen, (high - low) / 2


def _facing_uphill(surface: pyvista.PolyData) -> pyvista.PolyData:
    """Turn a level set's triangles to face along the field's gradient, and shade them by it.

    The gradient is smoother than the normals of sliver triangles.
    """
    if surface.n_cells:
        uphill, faces = np.asarray(surface["gradient"]), surface.regular_faces.copy()
        first, second, third = np.asarray(surface.points)[faces.T]
        facing = np.einsum("fd,fd->f", np.cross(second - first, third - first), uphill[faces[:, 0]])
        faces[facing < 0] = faces[facing < 0, ::-1]
        surface.regular_faces = faces
        lengths = np.linalg.norm(uphill, axis=1, keepdims=True)
        surface.point_data.active_normals = uphill / np.where(lengths > 0, lengths, 1.0)
    return surface


def _snapped_to_zero(values: Floats) -> Floats:
    """The values with round-off set to zero, since it would fray a level set through the nodes."""
    size = np.nanmax(np.abs(values), initial=0)
    return np.where(np.abs(values) <= _ROUND_OFF * size, 0.0, values)


def _cells_on_zero(values: Floats, cells: Ints, boundary_nodes: Ints) -> Ints:
    """The cells that the zero level set meets. A boundary value of zero alone does not count."""
    free = values.copy()
    free[boundary_nodes[values[boundary_nodes] == 0]] = -np.inf
    return np.flatnonzero((values[cells].min(axis=1) < 0) & (free[cells].max(axis=1) >= 0))


def isosurface_levels(values: Floats, extent: tuple[float, float]) -> tuple[float, ...]:
    """The levels to draw: zero if the field changes sign, else two round values in its range."""
    if changes_sign(values):
        return (0.0,)
    low, high = extent
    if high - low <= _ROUND_OFF * max(abs(low), abs(high)):
        return ()
    digits = 1 - int(np.floor(np.log10(high - low)))
    shares = (0.4, 0.75) if abs(high) > abs(low) else (0.6, 0.25)
    return tuple(round(low + share * (high - low), digits) for share in shares)
