"""Fields on a domain in 2D or 3D, as the actors of a pyvista scene."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fespde.mesh.triangulation import Triangulation
from fespde.plotting.levels import changes_sign, isosurface_levels
from fespde.plotting.stage import Stage
from fespde.plotting.subject import NOT_FINITE_COLOUR, Field, Limits, Subject, colour_map
from fespde.runtime.arrays import Floats

# Mostly ambient, so that a colour stays close to the colour bar's.
_SOFT_LIGHT = {"ambient": 0.72, "diffuse": 0.32}
_SHINE = {"ambient": 0.3, "diffuse": 0.75, "specular": 0.25, "specular_power": 30}
_RED, _BLUE = "#E0664F", "#4A9FD4"


@dataclass(frozen=True, eq=False)
class Panel:
    """One way to look at one field. Its limits and levels hold for every frame."""

    stage: Stage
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
        self.stage.aim(plotter)

    def paint(self, plotter: Any, part: Any, **style: Any) -> None:
        """Add a part of the domain, coloured by the field."""
        if part.n_points:
            colours = {"cmap": colour_map(self.limits), "nan_color": NOT_FINITE_COLOUR}
            plotter.add_mesh(
                part, scalars="u", clim=self.limits, show_scalar_bar=False, **colours, **style
            )


def panels(subject: Subject) -> list[list[Panel]]:
    """For each field, its panels: a surface has one, and a solid has colours and isosurfaces."""
    stage = Stage(Triangulation(subject.ensemble.points, subject.ensemble.cells))
    columns = []
    for field in subject.fields:
        limits, values = subject.colour_limits(field, subject.shown), field.values[subject.shown]
        if stage.mesh.dimension < 3:
            zero = (0.0,) if changes_sign(values) else ()
            columns.append([Panel(stage, field, limits, zero, "", _add_surface)])
            continue
        levels = isosurface_levels(values, subject.extent(values))
        caption = "isosurfaces at " + " and ".join(f"{level:.14g}" for level in levels)
        caption = {(0.0,): "zero level set", (): "no isosurface"}.get(levels, caption)
        if _shows_outside(subject, stage.mesh, values):
            colours = Panel(stage, field, limits, levels, "outer surface", _add_outer_surface)
        else:
            colours = Panel(stage, field, limits, levels, "slices through the centre", _add_slices)
        columns.append([colours, Panel(stage, field, limits, levels, caption, _add_isosurfaces)])
    return columns


def _shows_outside(subject: Subject, mesh: Triangulation, frames: Floats) -> bool:
    """Slices miss most of a part that is no box, but its surface may be blank, as where u = 0."""
    if mesh.fills_bounding_box:
        return False
    outside, whole = (
        sum(np.ptp(subject.extent(values)) for values in part)
        for part in (frames[:, mesh.boundary_nodes], frames)
    )
    return bool(outside >= whole / 2)


def _add_surface(panel: Panel, plotter: Any, values: Floats) -> None:
    stage = panel.stage
    light = {"lighting": False} if stage.flat else _SOFT_LIGHT
    panel.paint(plotter, stage.carrying(values), line_width=8, **light)
    if panel.levels:
        plotter.add_mesh(stage.zero_level_set(values), color="black", line_width=3, lighting=False)


def _add_outer_surface(panel: Panel, plotter: Any, values: Floats) -> None:
    panel.paint(plotter, panel.stage.carrying(values), **_SOFT_LIGHT)
    if panel.levels == (0.0,):
        lines = panel.stage.zero_lines_on_skin(values)
        plotter.add_mesh(lines, color="black", line_width=3, lighting=False)


def _add_slices(panel: Panel, plotter: Any, values: Floats) -> None:
    stage = panel.stage
    solid, interface = stage.carrying(values), None
    if panel.levels == (0.0,):
        interface = stage.zero_level_set(values)
    for normal in "xyz":
        # Just off the centre, where a box has faces that two cells share.
        plane = {"normal": normal, "origin": 1e-6 * stage.sides}
        cut = solid.slice(**plane)
        panel.paint(plotter, cut, **_SOFT_LIGHT)
        rim = cut.extract_feature_edges(feature_edges=False, manifold_edges=False, clear_data=True)
        plotter.add_mesh(rim, color="#777777", line_width=1.5, lighting=False)
        if interface is not None and interface.n_cells:
            plotter.add_mesh(interface.slice(**plane), color="black", line_width=3, lighting=False)
    _add_backdrop(stage, plotter)


def _add_isosurfaces(panel: Panel, plotter: Any, values: Floats) -> None:
    stage = panel.stage
    if panel.levels == (0.0,):
        if (surface := stage.zero_level_set(values)).n_cells:
            # By the phase behind it, so that a positive droplet is red.
            back = {"color": _RED, **_SHINE}
            actor = plotter.add_mesh(surface, color=_BLUE, backface_params=back, **_SHINE)
            actor.prop.interpolation = "phong"
    elif np.isfinite(values).all():
        for level, opacity in zip(panel.levels, (0.35, 1.0), strict=False):
            surface = stage.carrying(values).contour([level], scalars="u")
            panel.paint(plotter, surface, opacity=opacity, smooth_shading=True, **_SHINE)
    _add_backdrop(stage, plotter)


def _add_backdrop(stage: Stage, plotter: Any) -> None:
    """The far walls, since a ball has no edges to show its shape by."""
    plotter.add_mesh(stage.skin, color="#8899AA", opacity=0.1, culling="front")
