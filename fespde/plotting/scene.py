"""Fields on a domain in 2D or 3D, as the actors of a pyvista scene."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fespde.arrays import Floats
from fespde.io.paraview import pyvista_grid
from fespde.mesh.triangulation import Triangulation
from fespde.plotting.levels import cells_on_zero, changes_sign, isosurface_levels
from fespde.plotting.subject import NOT_FINITE_COLOUR, Field, Limits, Subject

MARGIN = 1.02
_MOST_SLENDER = 5.0
_SOFT_LIGHT = {"ambient": 0.45, "diffuse": 0.6}


@dataclass(frozen=True, eq=False)
class Domain:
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
        grid = self.grid.copy(deep=False)
        grid.point_data["u"] = values
        return grid

    def zero_level_set(self, values: Floats) -> Any:
        cells = cells_on_zero(values, self.mesh.cells, self.mesh.boundary_nodes)
        piece = self.carrying(values).extract_cells(cells)
        return piece.contour([0.0], scalars="u") if len(cells) else piece

    def aim(self, plotter: Any) -> None:
        """Outline the domain, and point the camera at it."""
        plotter.add_mesh(self.edges, color="#333333", line_width=2, lighting=False)
        if self.flat:
            plotter.enable_parallel_projection()
            plotter.camera_position = [(0, 0, 2), (0, 0, 0), (0, 1, 0)]
            plotter.camera.parallel_scale = MARGIN * self.sides[1] / 2
        else:
            radius = np.linalg.norm(np.abs(self.grid.points), axis=1).max()
            position = 3.95 * radius * np.array([0.50, -0.74, 0.45])
            plotter.camera_position = [position, (0, 0, 0), (0, 0, 1)]
        plotter.reset_camera_clipping_range()


@dataclass(frozen=True, eq=False)
class Panel:
    """One way to look at one field. Its limits and levels hold for every frame."""

    domain: Domain
    field: Field
    limits: Limits
    levels: tuple[float, ...]
    caption: str
    add_field: Callable[["Panel", Any, Floats], None]

    def title(self, frame: int) -> str:
        finite = np.isfinite(self.field.values[frame]).all()
        lines = (self.field.title + ("" if finite else " (not finite)"), self.caption)
        return "\n".join(filter(None, lines))

    def add_to(self, plotter: Any, frame: int) -> None:
        self.add_field(self, plotter, self.field.values[frame])
        self.domain.aim(plotter)

    def paint(self, plotter: Any, part: Any, **style: Any) -> None:
        """Add a part of the domain, coloured by the field."""
        if part.n_points:
            colours = {"cmap": self.field.colour_map, "nan_color": NOT_FINITE_COLOUR}
            plotter.add_mesh(
                part, scalars="u", clim=self.limits, show_scalar_bar=False, **colours, **style
            )


def panels(subject: Subject) -> list[list[Panel]]:
    """For each field, its panels: a surface has one, and a solid has slices and isosurfaces."""
    domain = Domain(Triangulation(subject.ensemble.points, subject.ensemble.cells))
    columns = []
    for field in subject.fields:
        limits, values = subject.colour_limits(field, subject.shown), field.values[subject.shown]
        if domain.mesh.dimension < 3:
            zero = (0.0,) if changes_sign(values) else ()
            columns.append([Panel(domain, field, limits, zero, "", _add_surface)])
            continue
        levels = isosurface_levels(values, subject.extent(values))
        caption = "isosurfaces at " + " and ".join(f"{level:g}" for level in levels)
        caption = {(0.0,): "zero level set", (): "no isosurface"}.get(levels, caption)
        slices = Panel(domain, field, limits, levels, "slices through the centre", _add_slices)
        columns.append([slices, Panel(domain, field, limits, levels, caption, _add_isosurfaces)])
    return columns


def _add_surface(panel: Panel, plotter: Any, values: Floats) -> None:
    domain = panel.domain
    light = {"lighting": False} if domain.flat else _SOFT_LIGHT
    panel.paint(plotter, domain.carrying(values), line_width=8, **light)
    if panel.levels:
        plotter.add_mesh(domain.zero_level_set(values), color="black", line_width=2, lighting=False)


def _add_slices(panel: Panel, plotter: Any, values: Floats) -> None:
    solid = panel.domain.carrying(values)
    for normal in "xyz":
        # Just off the centre, where a box has faces that two cells share.
        cut = solid.slice(normal, origin=1e-6 * panel.domain.sides)
        panel.paint(plotter, cut, **_SOFT_LIGHT)
        rim = cut.extract_feature_edges(feature_edges=False, manifold_edges=False, clear_data=True)
        plotter.add_mesh(rim, color="#777777", line_width=1.5, lighting=False)
    _add_glass(panel.domain, plotter)


def _add_isosurfaces(panel: Panel, plotter: Any, values: Floats) -> None:
    domain, shine = panel.domain, {"smooth_shading": True, "specular": 0.3, "specular_power": 25}
    if panel.levels == (0.0,):
        if (surface := domain.zero_level_set(values)).n_points:
            plotter.add_mesh(surface, color="#E8B04A", ambient=0.2, **shine)
    elif np.isfinite(values).all():
        for level, opacity in zip(panel.levels, (0.35, 1.0), strict=False):
            surface = domain.carrying(values).contour([level], scalars="u")
            panel.paint(plotter, surface, opacity=opacity, ambient=0.2, **shine)
    _add_glass(domain, plotter)


def _add_glass(domain: Domain, plotter: Any) -> None:
    """A ball has no edges to show its shape by."""
    plotter.add_mesh(domain.skin, color="#8899AA", opacity=0.06)
