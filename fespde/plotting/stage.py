"""A domain in 2D or 3D as pyvista draws it: its grid, its outline and the camera on it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fespde.mesh.triangulation import Triangulation
from fespde.plotting.levels import cells_on_zero, snapped_to_zero
from fespde.results.paraview import pyvista_grid
from fespde.runtime.arrays import Floats

MARGIN = 1.02
_MOST_SLENDER = 5.0
_DISTANCE = 4.0
_TO_CAMERA = np.array([0.50, -0.74, 0.45]) / np.linalg.norm([0.50, -0.74, 0.45])


@dataclass(frozen=True, eq=False)
class Stage:
    """A mesh moved into the unit cube, since OpenGL has single precision only."""

    mesh: Triangulation

    @property
    def flat(self) -> bool:
        return self.mesh.ambient_dimension == 2

    @cached_property
    def sides(self) -> Floats:
        """Of the scene. A slender flat domain is widened, as its axes will show."""
        lengths = np.ptp(self.mesh.bounds, axis=1)
        return np.maximum(lengths / lengths.max(), 1 / _MOST_SLENDER if self.flat else 1e-9)

    @property
    def shape(self) -> Floats:
        """The width and the height of an image that the domain fills, the larger being 1."""
        if self.flat:
            return self.sides
        _, reach = self._sight
        return np.maximum(reach / reach.max(), 0.5)

    @cached_property
    def grid(self) -> Any:
        lengths = np.ptp(self.mesh.bounds, axis=1)
        centred = self.mesh.points - self.mesh.bounds.mean(axis=1)
        points = centred * (self.sides / np.where(lengths > 0, lengths, 1.0))
        return pyvista_grid(points, self.mesh.cells)

    @cached_property
    def skin(self) -> Any:
        return self.grid.extract_surface(algorithm=None)

    @cached_property
    def edges(self) -> Any:
        return self.skin.extract_feature_edges(40, manifold_edges=False, clear_data=True)

    def carrying(self, values: Floats) -> Any:
        """The grid, with these values as "u"."""
        grid = self.grid.copy(deep=False)
        grid.point_data["u"] = values
        return grid

    def zero_level_set(self, values: Floats) -> Any:
        """Lines on a surface; in a solid, triangles whose front looks into the positive phase."""
        values = snapped_to_zero(values)
        cells = cells_on_zero(values, self.mesh.cells, self.mesh.boundary_nodes)
        piece = self.carrying(values).extract_cells(cells)
        if not len(cells):
            return piece
        if self.mesh.dimension < 3:
            return piece.contour([0.0], scalars="u")
        return _facing_uphill(piece.compute_derivative("u").contour([0.0], scalars="u"))

    def zero_lines_on_skin(self, values: Floats) -> Any:
        """Where a solid's zero level set meets its boundary."""
        values, facets = snapped_to_zero(values), self.mesh.boundary_facets
        crossed = facets[cells_on_zero(values, facets, self.mesh.boundary_nodes)]
        piece = pyvista_grid(np.asarray(self.grid.points), crossed)
        return piece.contour([0.0], scalars=values)

    def aim(self, plotter: Any) -> None:
        """Outline the domain, and point the camera at it."""
        width = 3 if self.flat else 2
        plotter.add_mesh(self.edges, color="#333333", line_width=width, lighting=False)
        if self.flat:
            plotter.enable_parallel_projection()
            plotter.camera_position = [(0, 0, 2), (0, 0, 0), (0, 1, 0)]
            plotter.camera.parallel_scale = MARGIN * self.sides[1] / 2
        else:
            focus, reach = self._sight
            plotter.camera_position = [focus + _DISTANCE * _TO_CAMERA, focus, (0, 0, 1)]
            half_height = 1.08 * reach.max() * self.shape[1]
            plotter.camera.view_angle = 2 * np.degrees(np.arctan(half_height))
        plotter.reset_camera_clipping_range()

    @cached_property
    def _sight(self) -> tuple[Floats, Floats]:
        """The point to look at, and the tangents of half the domain's width and height then."""
        right = np.cross([0, 0, 1], _TO_CAMERA)
        right /= np.linalg.norm(right)
        screen = np.stack([right, np.cross(_TO_CAMERA, right)])
        points = np.asarray(self.skin.points)
        seen = points @ screen.T / (_DISTANCE - points @ _TO_CAMERA)[:, None]
        low, high = seen.min(axis=0), seen.max(axis=0)
        return _DISTANCE * (low + high) / 2 @ screen, (high - low) / 2


def _facing_uphill(surface: Any) -> Any:
    """Shaded by the field's gradient, which is smoother than the normals of sliver triangles."""
    if surface.n_cells:
        uphill, faces = np.asarray(surface["gradient"]), surface.regular_faces.copy()
        first, second, third = np.asarray(surface.points)[faces.T]
        facing = np.einsum("fd,fd->f", np.cross(second - first, third - first), uphill[faces[:, 0]])
        faces[facing < 0] = faces[facing < 0, ::-1]
        surface.regular_faces = faces
        lengths = np.linalg.norm(uphill, axis=1, keepdims=True)
        surface.point_data.active_normals = uphill / np.where(lengths > 0, lengths, 1.0)
    return surface
