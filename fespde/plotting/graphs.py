"""The pictures of a solution that matplotlib draws alone.

They are the graphs of observables and of an SODE's components over time, and the profiles and
space-time plots of fields on an interval.
"""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fespde.plotting.output import COLOURS, literal, panel_grid
from fespde.plotting.subject import (
    NOT_FINITE_COLOUR,
    FieldHistory,
    ObservableHistory,
    PictureSubject,
    Quantity,
    View,
    changes_sign,
    colour_map,
    columns_of,
    drawable,
)
from fespde.runtime.arrays import Floats, Ints

# An SODE with more components than this is drawn like a field on an interval.
_MOST_ROWS = 6
_MOST_PATHS = 20
_ENOUGH_FOR_A_HISTOGRAM = 30
_MOST_DOTS = 2000
# With no more times than these, a solid line or band would pass for the solution between them.
_FEW_TIMES = 5
_SHARES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_ENOUGH_FOR_SPACE_TIME = 4


def draw_graphs(subject: PictureSubject, figure: Figure, frame: int) -> None:
    """Draw a subject's observables, an SODE's components, or fields on an interval."""
    if subject.view is View.OBSERVABLES:
        _draw_observables(subject, figure, frame)
    elif subject.view is View.DISTRIBUTION:
        _draw_distribution(subject, figure, frame)
    elif 0 < len(subject.components) <= _MOST_ROWS:
        _draw_components(subject, figure, frame)
    else:
        _draw_interval(subject, figure, frame)


def _draw_observables(subject: PictureSubject, figure: Figure, frame: int) -> None:
    """Draw each observable's mean in its pointwise 95% confidence band.

    A hitting time has no mean until all paths have hit, so it shows the share that have.
    """
    from scipy.special import stdtrit

    rows, columns = panel_grid(len(subject.observables))
    figure.set_size_inches(1.2 + 3.8 * columns, 0.6 + 3.0 * rows)
    for place, observable in enumerate(subject.observables):
        axes = figure.add_subplot(rows, columns, place + 1)
        name, mean, share = observable.name, observable.mean, observable.infinite_until_hit
        axes.set_title(literal(f"{name}: share that has hit" if share else name))
        half_width = stdtrit(subject.paths - 1, 0.975) * observable.standard_error
        label = f"mean of {subject.paths:,} paths" if subject.paths > 1 else "one path"
        _draw_curve(subject, axes, frame, mean, color=COLOURS[0], label=label)
        ends = np.array([mean - half_width, mean + half_width])
        low, high = ends.clip(0, 1) if share else ends
        if subject.paths > 1:
            _draw_band(subject, axes, frame, low, high, "95% confidence")
        _finish_axes(subject, axes, frame, mean, low, high)
    _add_legend(figure)
    if subject.animated or subject.blown_up[frame]:
        figure.suptitle(subject.heading(frame))


def _draw_components(subject: PictureSubject, figure: Figure, frame: int) -> None:
    """Draw a row for each component of an SODE.

    The overview adds each component's histogram, and the phase plane of the first two.
    """
    count, overview = len(subject.components), subject.view is View.OVERVIEW
    histograms = overview and len(subject.kept_paths) >= _ENOUGH_FOR_A_HISTOGRAM
    plane = overview and count in (2, 3) and len(subject.kept_paths) > 0
    widths = [6.0] + [1.1] * histograms + [4.2] * plane
    figure.set_size_inches(0.4 + sum(widths), max(4.0, 0.8 + 1.8 * count))
    grid = figure.add_gridspec(count, len(widths), width_ratios=widths)
    limits = []
    for place, name in enumerate(subject.components):
        axes = figure.add_subplot(grid[place, 0], ylabel=literal(name))
        _draw_component(subject, axes, frame, place)
        axes.label_outer()
        limits.append(axes.get_ylim())
        if histograms:
            _draw_component_histogram(
                subject, figure.add_subplot(grid[place, 1], sharey=axes), frame, place
            )
    if plane:
        axes = figure.add_subplot(grid[:, -1], xlim=limits[0], ylim=limits[1])
        _draw_plane(subject, axes, frame)
    _add_legend(figure)
    figure.suptitle(subject.heading(frame))


def _draw_component(subject: PictureSubject, axes: Axes, frame: int, place: int) -> None:
    """Draw the paths, the mean and the standard deviation of one component against time."""
    curves = {field.quantity: field.values[:, place] for field in subject.fields}
    drawn = list(curves.values())
    for field in subject.fields:
        values = curves[field.quantity]
        if field.quantity is Quantity.SAMPLE:
            if subject.view is View.OVERVIEW:
                others = drawable(subject.kept_paths[:_MOST_PATHS, :, place])
                _draw_curve(subject, axes, frame, others.T, color="0.6", linewidth=0.5, alpha=0.7)
                drawn.append(others)
            _draw_curve(
                subject, axes, frame, values, color=COLOURS[1], linewidth=1, label=field.title
            )
        elif field.quantity is Quantity.DEVIATION and Quantity.MEAN in curves:
            mean = curves[Quantity.MEAN]
            _draw_band(subject, axes, frame, mean - values, mean + values, "± standard deviation")
            drawn = [other for other in drawn if other is not values] + [
                mean - values,
                mean + values,
            ]
        else:
            _draw_curve(
                subject, axes, frame, values, color=COLOURS[0], linewidth=2, label=field.title
            )
    if len(subject.kept_paths) and subject.view is View.OVERVIEW:
        drawn.append(drawable(subject.kept_paths[:_MOST_DOTS, subject.shown, place]))
    _finish_axes(subject, axes, frame, *drawn)


def _draw_component_histogram(subject: PictureSubject, axes: Axes, frame: int, place: int) -> None:
    """Draw a component's histogram on its side, to stand beside its graph."""
    samples = subject.kept_paths[:, frame, place]
    bins = np.linspace(*axes.get_ylim(), 1 + min(60, 2 * math.isqrt(len(samples))))
    counts, _ = np.histogram(samples[np.isfinite(samples)], bins)
    axes.stairs(counts, bins, orientation="horizontal", fill=True, color=COLOURS[0], alpha=0.5)
    axes.set_xticks([])
    axes.tick_params(labelleft=False)
    axes.spines[["top", "right", "bottom"]].set_visible(False)
    if place == 0:
        axes.set_title(f"{len(samples):,} paths", fontsize="small")


def _draw_plane(subject: PictureSubject, axes: Axes, frame: int) -> None:
    """Draw the kept paths as dots in the phase plane, and the trail of one of them."""
    dots = drawable(subject.kept_paths[:_MOST_DOTS, frame, :2])
    axes.scatter(dots[:, 0], dots[:, 1], s=8, color=COLOURS[0], alpha=0.45, linewidths=0)
    trail = subject.fields[0].values[: frame + 1, :2]
    axes.plot(*trail.T, color=COLOURS[1], linewidth=0.7, marker="o", markevery=[-1], markersize=4)
    first, second = map(literal, subject.components[:2])
    axes.set(xlabel=first, ylabel=second)
    axes.set_title(f"phase plane, {len(dots):,} path{'s' * (len(dots) > 1)}")


def _draw_curve(
    subject: PictureSubject,
    axes: Axes,
    frame: int,
    values: Floats,
    color: str,
    linewidth: float | None = None,
    label: str | None = None,
    alpha: float | None = None,
) -> None:
    """Draw values against time up to `frame`. Few saved times are drawn as dots."""
    times = subject.times[: frame + 1]
    lines = axes.plot(
        times, values[: frame + 1], color=color, linewidth=linewidth, label=label, alpha=alpha
    )
    if len(subject.times) <= _FEW_TIMES:
        for line in lines:
            line.set(linestyle=":", marker="o", markersize=2 + 2 * (linewidth or 1))


def _draw_band(
    subject: PictureSubject,
    axes: Axes,
    frame: int,
    low: Floats,
    high: Floats,
    label: str,
    alpha: float = 0.2,
) -> None:
    """Shade the range from `low` to `high` up to `frame`. Few saved times are drawn as bars."""
    times = subject.times
    ends = times[: frame + 1], low[: frame + 1], high[: frame + 1]
    if len(times) <= _FEW_TIMES:
        axes.vlines(*ends, color=COLOURS[0], alpha=1.25 * alpha, linewidth=10, label=label)
    else:
        axes.fill_between(*ends, color=COLOURS[0], alpha=alpha, linewidth=0, label=label)


def _finish_axes(subject: PictureSubject, axes: Axes, frame: int, *drawn: Floats) -> None:
    """Fit a graph over time to the values that are drawn, and shade the times after a blow-up."""
    start, end = subject.times[[0, subject.frame or -1]]
    margin = 0.015 * (end - start)
    label = "t" if len(subject.times) > 2 else "t (solve with more frames to see between)"
    axes.set(xlabel=label, xlim=(start - margin, end + margin), ylim=subject.axis_limits(*drawn))
    axes.grid(alpha=0.25)
    if subject.blown_up[frame]:
        first = subject.times[np.argmax(subject.blown_up > 0)]
        axes.axvspan(first, end + margin, color="0.9", zorder=0, label="some paths are not finite")


def _add_legend(figure: Figure) -> None:
    """Put the legend of the first graph with labels below all graphs, where it covers no curve."""
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        if labels:
            figure.legend(handles, labels, loc="outside lower center", ncols=len(labels))
            return


def _draw_distribution(subject: PictureSubject, figure: Figure, frame: int) -> None:
    """Draw a row for each observable, with its quantiles over time and its histogram at `frame`."""
    count = len(subject.observables)
    figure.set_size_inches(9.0, 0.6 + 2.8 * count)
    rows = figure.subplots(count, 2, squeeze=False)
    for observable, (left, right) in zip(subject.observables, rows, strict=True):
        draw = _draw_share if observable.is_hitting_time else _draw_quantiles
        draw(subject, left, frame, observable)
        _draw_observable_histogram(subject, right, frame, observable)
    _add_legend(figure)
    figure.suptitle(subject.heading(frame))


def _draw_quantiles(
    subject: PictureSubject, axes: Axes, frame: int, observable: ObservableHistory
) -> None:
    """Draw an observable's median against time, in two bands of quantiles."""
    found = drawable(observable.quantiles(_SHARES))
    for place, label, alpha in ((0, "5 to 95%", 0.15), (1, "25 to 75%", 0.3)):
        _draw_band(subject, axes, frame, found[place], found[-1 - place], label, alpha)
    _draw_curve(subject, axes, frame, found[2], color=COLOURS[0], label="median")
    _finish_axes(subject, axes, frame, found)
    axes.set_title(literal(f"{observable.name}: quantiles"))


def _draw_share(
    subject: PictureSubject, axes: Axes, frame: int, observable: ObservableHistory
) -> None:
    """Draw the share of paths that have hit.

    The hitting times give it at every step, and not only at the saved times.
    """
    start, now = subject.times[[0, frame]]
    samples = observable.samples[:, frame]
    # A censored time that equals the present is no hit, as far as the values tell.
    hits = np.sort(samples[samples <= now if observable.infinite_until_hit else samples < now])
    times = np.concatenate([[start], hits.clip(start), [now]])
    shares = np.minimum(np.arange(len(times)), len(hits)) / subject.paths
    axes.step(times, shares, where="post", color=COLOURS[0])
    _finish_axes(subject, axes, frame, shares)
    axes.set(
        xlabel="t", ylim=(-0.03, 1.03), title=literal(f"{observable.name}: share that has hit")
    )


def _draw_observable_histogram(
    subject: PictureSubject, axes: Axes, frame: int, observable: ObservableHistory
) -> None:
    """Draw an observable's histogram. In an animation its bins stay the same in all frames."""
    hitting = observable.is_hitting_time
    limits = None if hitting else subject.limits
    if not (limits or hitting) and (subject.animated or subject.blown_up[frame]):
        limits = subject.axis_limits(drawable(observable.samples[:, subject.shown]))
    found = observable.histogram(frame, limits)
    axes.stairs(found.counts, found.edges, fill=True, color=COLOURS[0], alpha=0.6)
    title = f"{found.paths:,} path{'s' * (found.paths > 1)}"
    axes.set_title(f"{title}, of which {', '.join(found.left_out)}" if found.left_out else title)
    axes.set(
        xlabel=literal(observable.name),
        ylabel="paths",
        ylim=(0, 1.05 * found.counts.max(initial=1)),
    )
    axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    if hitting and subject.animated:
        axes.set_xlim(*subject.times[[0, subject.frame or -1]])


def _draw_interval(subject: PictureSubject, figure: Figure, frame: int) -> None:
    """Draw each field's profile, above its space-time plot if enough times are saved."""
    fields = subject.fields
    coordinate = "component" if subject.components else "x"
    x = np.arange(float(len(subject.points))) if subject.components else subject.points[:, 0]
    order = np.argsort(x)
    heights = [2.0, 3.2] if len(subject.times) >= _ENOUGH_FOR_SPACE_TIME else [3.2]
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
    _add_legend(figure)
    figure.suptitle(subject.heading(frame))


def _draw_profile(
    subject: PictureSubject, axes: Axes, frame: int, field: FieldHistory, x: Floats, order: Ints
) -> None:
    """Draw a field against x, with its initial values dashed. `order` sorts the nodes by x."""
    values = field.values[:, order]
    axes.axhline(0, color="0.85", linewidth=0.8)
    axes.set_title(field.title + ("" if np.isfinite(values[frame]).all() else " (not finite)"))
    if subject.obeys_limits(field):
        axes.set_ylim(subject.axis_limits(*subject.on_one_scale(field, subject.shown)))
    else:
        axes.set_ylim(0, 1.06 * subject.colour_limits(field, subject.shown)[1])
    low, high = axes.get_ylim()
    if field.signed and values[0].max() >= low and values[0].min() <= high:
        start = f"t = {subject.times[0]:.6g}"
        axes.plot(x[order], values[0], color="0.5", linewidth=1, linestyle="--", label=start)
    axes.plot(x[order], values[frame], color=COLOURS[0 if field.signed else 2])
    if field.signed and not subject.components:
        axes.set_ylabel(field.name or "u")


def _draw_space_time(
    subject: PictureSubject, axes: Axes, frame: int, field: FieldHistory, x: Floats, values: Floats
) -> None:
    """Draw a field in colours over x and t, with its zero level set in black."""
    times = subject.times
    low, high = subject.colour_limits(field, slice(None))
    colours = colormaps[colour_map((low, high))].with_extremes(bad=NOT_FINITE_COLOUR)
    image = axes.pcolormesh(x, times, values, cmap=colours, vmin=low, vmax=high, rasterized=True)
    scale = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    scale.ax.ticklabel_format(useOffset=False)
    if field.signed and not subject.components and changes_sign(values) and len(x) > 3:
        # An end that a Dirichlet condition holds at zero is left out of the level set.
        free = np.abs(values[:, [0, -1]]).max(axis=0) > 1e-12 * np.nanmax(np.abs(values))
        part = slice(0 if free[0] else 1, None if free[1] else -1)
        axes.contour(x[part], times, values[:, part], [0], colors="black", linewidths=0.7)
    if frame < len(times) - 1:
        axes.axhline(times[frame], color="black", linewidth=1, linestyle=":")
    axes.set(ylabel="t", ylim=(times[0], times[-1]))
