"""Pictures of fields in 2D and 3D, which pyvista renders.

A rendering goes into a matplotlib figure, which adds the labels and the colour bars, or into a live
window.
"""

import ctypes.util
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyvista
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from fespde.errors import FespdeError
from fespde.mesh.triangulation import Triangulation
from fespde.plotting.fonts import font_file
from fespde.plotting.output import DrawFrame
from fespde.plotting.stage import MARGIN, Stage, isosurface_levels
from fespde.plotting.subject import (
    NOT_FINITE_COLOUR,
    FieldHistory,
    Limits,
    PictureSubject,
    changes_sign,
    colour_map,
    columns_of,
)
from fespde.runtime.arrays import Floats, Ints

# The light is mostly ambient, so that a colour stays close to the colour bar's.
_SOFT_LIGHT = {"ambient": 0.72, "diffuse": 0.32}
_SHINE = {"ambient": 0.3, "diffuse": 0.75, "specular": 0.25, "specular_power": 30}
_RED, _BLUE = "#E0664F", "#4A9FD4"


@dataclass(frozen=True, eq=False)
class DomainPanel:
    """One way to look at one field. Its limits and levels hold for every frame."""

    stage: Stage
    field: FieldHistory
    limits: Limits
    levels: tuple[float, ...]
    """The values whose level sets are drawn."""
    caption: str
    add_field: Callable[["DomainPanel", pyvista.Plotter, Floats], None]
    """This adds the field's nodal values at one frame to a plotter."""

    def title(self, frame: int) -> str:
        finite = np.isfinite(self.field.values[frame]).all()
        lines = (self.field.title + ("" if finite else " (not finite)"), self.caption)
        return "\n".join(filter(None, lines))

    def add_to(self, plotter: pyvista.Plotter, frame: int) -> None:
        """Add the field at one frame to a plotter, and point the camera at it."""
        self.add_field(self, plotter, self.field.values[frame])
        self.stage.aim(plotter)

    def paint(self, plotter: pyvista.Plotter, part: pyvista.DataSet, **style: object) -> None:
        """Add a part of the domain, coloured by the field."""
        if part.n_points:
            colours = {"cmap": colour_map(self.limits), "nan_color": NOT_FINITE_COLOUR}
            plotter.add_mesh(
                part, scalars="u", clim=self.limits, show_scalar_bar=False, **colours, **style
            )


def panels(subject: PictureSubject) -> list[list[DomainPanel]]:
    """The panels of each field. A surface has one, and a solid has colours and isosurfaces."""
    stage = Stage(Triangulation(subject.points, subject.cells))
    columns = []
    for field in subject.fields:
        limits, values = subject.colour_limits(field, subject.shown), field.values[subject.shown]
        if stage.mesh.dimension < 3:
            zero = (0.0,) if changes_sign(values) else ()
            columns.append([DomainPanel(stage, field, limits, zero, "", _add_surface)])
            continue
        levels = isosurface_levels(values, subject.extent(values))
        caption = "isosurfaces at " + " and ".join(f"{level:.14g}" for level in levels)
        caption = {(0.0,): "zero level set", (): "no isosurface"}.get(levels, caption)
        if _shows_outside(subject, stage.mesh, values):
            colours = DomainPanel(stage, field, limits, levels, "outer surface", _add_outer_surface)
        else:
            colours = DomainPanel(
                stage, field, limits, levels, "slices through the centre", _add_slices
            )
        columns.append(
            [colours, DomainPanel(stage, field, limits, levels, caption, _add_isosurfaces)]
        )
    return columns


def _shows_outside(subject: PictureSubject, mesh: Triangulation, frames: Floats) -> bool:
    """Whether a solid is better shown by its outer surface than by slices.

    Slices miss most of a domain that is no box, but its surface may be blank, as where u = 0.
    """
    if mesh.fills_bounding_box:
        return False
    outside, whole = (
        sum(np.ptp(subject.extent(values)) for values in part)
        for part in (frames[:, mesh.boundary_nodes], frames)
    )
    return bool(outside >= whole / 2)


def _add_surface(panel: DomainPanel, plotter: pyvista.Plotter, values: Floats) -> None:
    """Colour a domain of two dimensions by the field, and draw its zero level set."""
    stage = panel.stage
    light = {"lighting": False} if stage.flat else _SOFT_LIGHT
    panel.paint(plotter, stage.with_values(values), line_width=8, **light)
    if panel.levels:
        plotter.add_mesh(stage.zero_level_set(values), color="black", line_width=3, lighting=False)


def _add_outer_surface(panel: DomainPanel, plotter: pyvista.Plotter, values: Floats) -> None:
    """Colour the outer surface of a solid by the field, and draw its zero level set."""
    panel.paint(plotter, panel.stage.with_values(values), **_SOFT_LIGHT)
    if panel.levels == (0.0,):
        lines = panel.stage.zero_lines_on_surface(values)
        plotter.add_mesh(lines, color="black", line_width=3, lighting=False)


def _add_slices(panel: DomainPanel, plotter: pyvista.Plotter, values: Floats) -> None:
    """Colour three slices through the centre of a solid by the field."""
    stage = panel.stage
    solid, interface = stage.with_values(values), None
    if panel.levels == (0.0,):
        interface = stage.zero_level_set(values)
    for normal in "xyz":
        # The plane is just off the centre, where a box has faces that two cells share.
        plane = {"normal": normal, "origin": 1e-6 * stage.sides}
        cut = solid.slice(**plane)
        panel.paint(plotter, cut, **_SOFT_LIGHT)
        rim = cut.extract_feature_edges(feature_edges=False, manifold_edges=False, clear_data=True)
        plotter.add_mesh(rim, color="#777777", line_width=1.5, lighting=False)
        if interface is not None and interface.n_cells:
            plotter.add_mesh(interface.slice(**plane), color="black", line_width=3, lighting=False)
    _add_backdrop(stage, plotter)


def _add_isosurfaces(panel: DomainPanel, plotter: pyvista.Plotter, values: Floats) -> None:
    """Draw the panel's level sets in a solid."""
    stage = panel.stage
    if panel.levels == (0.0,):
        if (surface := stage.zero_level_set(values)).n_cells:
            # Each side has the colour of the phase behind it, so that a positive droplet is red.
            back = {"color": _RED, **_SHINE}
            actor = plotter.add_mesh(surface, color=_BLUE, backface_params=back, **_SHINE)
            actor.prop.interpolation = "phong"
    elif np.isfinite(values).all():
        for level, opacity in zip(panel.levels, (0.35, 1.0), strict=False):
            surface = stage.with_values(values).contour([level], scalars="u")
            panel.paint(plotter, surface, opacity=opacity, smooth_shading=True, **_SHINE)
    _add_backdrop(stage, plotter)


def _add_backdrop(stage: Stage, plotter: pyvista.Plotter) -> None:
    """Draw the far walls faintly, since a ball has no edges that would show its shape."""
    plotter.add_mesh(stage.surface, color="#8899AA", opacity=0.1, culling="front")


@contextmanager
def rendering(subject: PictureSubject) -> Iterator[DrawFrame]:
    """Yield a function that draws the subject at any frame. One plotter serves all frames."""
    columns = panels(subject)
    stage = columns[0][0].stage
    pixels = (600 if subject.animated else 1000) * stage.shape / np.sqrt(stage.shape.min())
    with open_plotter(off_screen=True, window_size=pixels.astype(int).tolist()) as plotter:
        if not stage.flat:
            plotter.add_axes(line_width=4, viewport=(0, 0, 0.2, 0.2))
        plotter.show(auto_close=False)
        yield partial(_draw, subject, columns, plotter)


def _draw(
    subject: PictureSubject,
    columns: list[list[DomainPanel]],
    plotter: pyvista.Plotter,
    figure: Figure,
    frame: int,
) -> None:
    """Render every panel at one frame, and lay the images out with titles and colour bars."""
    width, height = plotter.window_size
    inches = 3.3 * np.array([width, height]) / np.sqrt(width * height)
    # A single field's panels, and the fields on a wide domain, go across the other way.
    stacked = len(columns) == 1 or width > 1.8 * height
    (rows, across), per_field = subject.layout, len(columns[0])
    shape = (across, rows * per_field) if stacked else (rows * per_field, across)
    inches *= 1.3 if shape == (1, 1) else 1.0
    beside = 1.4 if columns[0][0].stage.flat else 0.3
    figure.set_size_inches(
        0.3 + shape[1] * (inches[0] + beside), 0.4 + shape[0] * (inches[1] + 0.8)
    )
    grid = figure.subplots(*shape, squeeze=False)
    for column, places in zip(
        columns, columns_of(grid.T if stacked else grid, per_field), strict=True
    ):
        for panel, axes in zip(column, places, strict=True):
            plotter.clear_actors()
            with _unrendered(plotter):
                panel.add_to(plotter, frame)
            plotter.render()
            _place(axes, panel, plotter.screenshot(return_img=True))
            axes.set_title(panel.title(frame))
        colours = ScalarMappable(Normalize(*column[0].limits), colour_map(column[0].limits))
        if column[0].stage.flat:
            bar = places[0].inset_axes((1 + 0.12 / inches[0], 0, 0.15 / inches[0], 1))
            scale = figure.colorbar(colours, cax=bar)
        else:
            side = "right" if stacked else "bottom"
            scale = figure.colorbar(colours, ax=list(places), location=side, shrink=0.75, pad=0.01)
            if not stacked:  # Side by side, long labels would run together.
                scale.ax.locator_params(nbins=3)
        # A tick then reads 299.999, and not 1 with an offset of "×10⁻³ + 2.99998×10²".
        scale.ax.ticklabel_format(useOffset=False)
    figure.suptitle(subject.heading(frame))
    if key := _key(columns):
        figure.supxlabel(key, fontsize="small", color="0.35")


def _key(columns: list[list[DomainPanel]]) -> str:
    """The line under the figure, which tells what neither the axes nor the colour bars do."""
    stage, notes = columns[0][0].stage, []
    if not stage.flat:
        notes.append(" × ".join(f"[{low:.4g}, {high:.4g}]" for low, high in stage.mesh.bounds))
    crossing = {column[0].field.name or "u": 0 for column in columns if column[0].levels == (0.0,)}
    if names := ", ".join(crossing):
        notes.append(f"black: {names} = 0")
        if stage.mesh.dimension == 3:
            notes.append(f"behind a red surface: {names} > 0")
    return "      ".join(notes)


@contextmanager
def _unrendered(plotter: pyvista.Plotter) -> Iterator[None]:
    """Keep pyvista from rendering after each actor that is added in this block."""
    plotter.suppress_rendering = True
    yield
    plotter.suppress_rendering = False


def _place(axes: Axes, panel: DomainPanel, image: Ints) -> None:
    """Show a rendering in a pair of axes. Those of a flat domain show its coordinates."""
    if not panel.stage.flat:
        axes.imshow(image)
        axes.set_axis_off()
        return
    bounds, sides = panel.stage.mesh.bounds, panel.stage.sides
    centre = bounds.mean(axis=1, keepdims=True)
    (left, right), (bottom, top) = centre + MARGIN * (bounds - centre)
    axes.imshow(image, extent=(left, right, bottom, top), aspect="auto")
    axes.set_box_aspect(sides[1] / sides[0])
    axes.spines[:].set_visible(False)
    axes.set(xlabel="x", ylabel="y")


def show_in_window(subject: PictureSubject) -> None:
    """Show the panels in a window, in which the mouse turns and zooms them together."""
    columns = panels(subject)
    per_field, count = len(columns[0]), subject.layout[1]
    rows = per_field * subject.layout[0]
    size = [520 * count if count > 1 else 720, 620 if rows == 1 else 940]
    layout = {"shape": (rows, count), "window_size": size, "border": False}
    with open_plotter(off_screen=False, title="fespde", **layout) as plotter:
        for place, column in enumerate(columns):
            for row, panel in enumerate(column):
                plotter.subplot(place // count * per_field + row, place % count)
                panel.add_to(plotter, subject.frame)
                title = f"{subject.heading(subject.frame)}, {panel.title(subject.frame)}"
                _add_title(plotter, title)
            # pyvista keeps one bar for each title.
            plotter.add_scalar_bar(title=" " * (1 + place), **_scalar_bar(column[0]))
            plotter.add_axes()
        plotter.link_views()
        plotter.reset_camera()
        if columns[0][0].stage.flat:
            plotter.enable_image_style()  # The mouse pans and zooms, and does not turn.
        else:
            plotter.camera.zoom(0.9)
        plotter.show()


def _add_title(plotter: pyvista.Plotter, title: str) -> None:
    font = {"font_size": 8, "font_file": font_file(title)}
    text = plotter.add_text(title, position=(0.5, 0.98), viewport=True, **font)
    text.prop.justification_horizontal, text.prop.justification_vertical = "center", "top"


def _scalar_bar(panel: DomainPanel) -> dict[str, object]:
    """The arguments of pyvista's `add_scalar_bar` for a panel's colour scale."""
    mapper = pyvista.DataSetMapper(panel.stage.edges)
    mapper.lookup_table = pyvista.LookupTable(colour_map(panel.limits), scalar_range=panel.limits)
    mapper.scalar_range = panel.limits
    place = {"position_x": 0.25, "position_y": 0.02, "width": 0.5, "height": 0.08}
    digits = 3 + max(0, int(np.log10(np.abs(panel.limits).max() / np.ptp(panel.limits))))
    return {"mapper": mapper, "n_labels": 3, "fmt": f"%.{digits}g", "label_font_size": 14, **place}


def can_open_window() -> bool:
    """Whether a display answers. If none does, VTK draws off screen without saying so."""
    return _window_class() not in ("vtkEGLRenderWindow", "vtkOSOpenGLRenderWindow")


@contextmanager
def open_plotter(*, off_screen: bool, **layout: object) -> Iterator[pyvista.Plotter]:
    """Yield a plotter that neither depends on the user's pyvista theme nor changes it."""
    # VTK's last resort is OSMesa, and it crashes the process when that library is missing too.
    if _window_class() == "vtkOSOpenGLRenderWindow" and not ctypes.util.find_library("OSMesa"):
        raise FespdeError(
            "pictures in 2D and 3D need a display or EGL, and this machine has neither.\n"
            "Install libegl1 and libgl1-mesa-dri (Debian, Ubuntu), mesa-libEGL and "
            "mesa-dri-drivers (Fedora, RHEL) or mesalib (conda), or export a file for ParaView."
        )
    theme = pyvista.themes.DocumentTheme()
    theme.allow_empty_mesh = True
    if off_screen:
        # Anti-aliasing is slow in software, so a large image is scaled down instead.
        theme.multi_samples = 0
    with pyvista.vtk_verbosity("off"):
        plotter = pyvista.Plotter(off_screen=off_screen, notebook=False, theme=theme, **layout)
    try:
        yield plotter
    finally:
        plotter.close()


def _window_class() -> str:
    """The name of the kind of render window that VTK chooses on this machine."""
    import vtkmodules.vtkRenderingOpenGL2  # noqa: F401  (It registers the kinds of window.)
    from vtkmodules.vtkRenderingCore import vtkRenderWindow

    _offer_condas_mesa()
    with pyvista.vtk_verbosity("off"):  # VTK warns of each kind that it tries in vain.
        return str(vtkRenderWindow().GetClassName())


def _offer_condas_mesa() -> None:
    """Tell EGL where conda-forge's Mesa is, which it does not find by itself.

    The system's processes still go first.
    """
    if (listed := Path(sys.prefix, "share/glvnd/egl_vendor.d")).is_dir():
        folders = f"/etc/glvnd/egl_vendor.d:/usr/share/glvnd/egl_vendor.d:{listed}"
        os.environ.setdefault("__EGL_VENDOR_LIBRARY_DIRS", folders)
