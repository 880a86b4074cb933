"""Fields on an interval, and SODEs of many components: profiles and space-time plots."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fespde.plotting.levels import changes_sign
from fespde.plotting.output import COLOURS
from fespde.plotting.series import legend
from fespde.plotting.subject import NOT_FINITE_COLOUR, Field, Subject, colour_map, columns_of
from fespde.runtime.arrays import Floats

_ENOUGH_TIMES = 4


def draw_interval(subject: Subject, figure: Figure, frame: int) -> None:
    """A column for each field: its profile, above its space-time plot if enough times are saved."""
    ensemble, fields = subject.ensemble, subject.fields
    coordinate = "component" if ensemble.components else "x"
    x = np.arange(float(len(ensemble.points))) if ensemble.components else ensemble.points[:, 0]
    order = np.argsort(x)
    heights = [2.0, 3.2] if len(ensemble.times) >= _ENOUGH_TIMES else [3.2]
    rows, across = subject.layout
    figure.set_size_inches(1.6 + 3.7 * across, 0.8 + rows * sum(heights))
    grid = figure.subplots(
        rows * len(heights), across, sharex=True, squeeze=False, height_ratios=rows * heights
    )
    for field, column in zip(fields, columns_of(grid, len(heights)), strict=True):
        _draw_profile(subject, column[0], frame, field, x, order)
        if len(column) > 1:
            _draw_space_time(subject, column[1], frame, field, x[order], field.values[:, order])
        column[-1].tick_params(labelbottom=True)
        column[-1].set(xlabel=coordinate, xlim=(x.min(), x.max()))
    legend(figure)
    figure.suptitle(subject.heading(frame))


def _draw_profile(
    subject: Subject, axes: Axes, frame: int, field: Field, x: Floats, order: np.ndarray
) -> None:
    values = field.values[:, order]
    axes.axhline(0, color="0.85", linewidth=0.8)
    axes.set_title(field.title + ("" if np.isfinite(values[frame]).all() else " (not finite)"))
    if subject.obeys_limits(field):
        axes.set_ylim(subject.axis_limits(*subject.on_one_scale(field, subject.shown)))
    else:
        axes.set_ylim(0, 1.06 * subject.colour_limits(field, subject.shown)[1])
    low, high = axes.get_ylim()
    if field.signed and values[0].max() >= low and values[0].min() <= high:
        start = f"t = {subject.ensemble.times[0]:.6g}"
        axes.plot(x[order], values[0], color="0.5", linewidth=1, linestyle="--", label=start)
    axes.plot(x[order], values[frame], color=COLOURS[0 if field.signed else 2])
    if field.signed and not subject.ensemble.components:
        axes.set_ylabel(field.name or "u")


def _draw_space_time(
    subject: Subject, axes: Axes, frame: int, field: Field, x: Floats, values: Floats
) -> None:
    times = subject.ensemble.times
    low, high = subject.colour_limits(field, slice(None))
    colours = colormaps[colour_map((low, high))].with_extremes(bad=NOT_FINITE_COLOUR)
    image = axes.pcolormesh(x, times, values, cmap=colours, vmin=low, vmax=high, rasterized=True)
    scale = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    scale.ax.ticklabel_format(useOffset=False)
    if field.signed and not subject.ensemble.components and changes_sign(values) and len(x) > 3:
        # Without an end that a Dirichlet condition puts in the level set.
        free = np.abs(values[:, [0, -1]]).max(axis=0) > 1e-12 * np.nanmax(np.abs(values))
        part = slice(0 if free[0] else 1, None if free[1] else -1)
        axes.contour(x[part], times, values[:, part], [0], colors="black", linewidths=0.7)
    if frame < len(times) - 1:
        axes.axhline(times[frame], color="black", linewidth=1, linestyle=":")
    axes.set(ylabel="t", ylim=(times[0], times[-1]))
