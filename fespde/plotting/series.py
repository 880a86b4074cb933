"""Graphs over time: an SODE's components, and observables."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fespde.plotting.output import COLOURS, literal
from fespde.plotting.subject import Subject, View, drawable
from fespde.results.selection import Quantity, formula_of, kept_paths
from fespde.run.frames import mean_and_error
from fespde.run.observables.running import waits
from fespde.runtime.arrays import Floats

_MOST_PATHS = 20
_ENOUGH_FOR_A_HISTOGRAM = 30
_MOST_DOTS = 2000
# With no more times than these, a solid line or band would pass for the solution between them.
_FEW_TIMES = 5


def draw_observables(subject: Subject, figure: Figure, frame: int) -> None:
    """Each observable's mean, in its pointwise 95% confidence band.

    A hitting time has no mean until all paths have hit, so it shows the share that have.
    """
    from scipy.special import stdtrit

    ensemble = subject.ensemble
    count = len(ensemble.observables)
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure.set_size_inches(1.2 + 3.8 * columns, 0.6 + 3.0 * rows)
    for place, name in enumerate(ensemble.observables):
        axes = figure.add_subplot(rows, columns, place + 1)
        samples, share = ensemble.observables[name], waits(formula_of(ensemble, name))
        axes.set_title(literal(f"{name}: share that has hit" if share else name))
        with np.errstate(all="ignore"):
            mean, error = map(
                drawable, mean_and_error(np.isfinite(samples) * 1.0 if share else samples)
            )
        reach = stdtrit(ensemble.paths - 1, 0.975) * error
        label = f"mean of {ensemble.paths:,} paths" if ensemble.paths > 1 else "one path"
        curve(subject, axes, frame, mean, color=COLOURS[0], label=label)
        ends = np.array([mean - reach, mean + reach])
        low, high = ends.clip(0, 1) if share else ends
        if ensemble.paths > 1:
            band(subject, axes, frame, low, high, "95% confidence")
        finish(subject, axes, frame, mean, low, high)
    legend(figure)
    if subject.animated or ensemble.blown_up[frame]:
        figure.suptitle(subject.heading(frame))


def draw_components(subject: Subject, figure: Figure, frame: int) -> None:
    """A row for each component; in the overview also its distribution, and the phase plane."""
    ensemble = subject.ensemble
    count, overview = len(ensemble.components), subject.view is View.OVERVIEW
    histograms = overview and len(ensemble.values) >= _ENOUGH_FOR_A_HISTOGRAM
    plane = overview and count in (2, 3) and len(ensemble.values) > 0
    widths = [6.0] + [1.1] * histograms + [4.2] * plane
    figure.set_size_inches(0.4 + sum(widths), max(4.0, 0.8 + 1.8 * count))
    grid = figure.add_gridspec(count, len(widths), width_ratios=widths)
    limits = []
    for place, name in enumerate(ensemble.components):
        axes = figure.add_subplot(grid[place, 0], ylabel=literal(name))
        _draw_component(subject, axes, frame, place)
        axes.label_outer()
        limits.append(axes.get_ylim())
        if histograms:
            _draw_histogram(subject, figure.add_subplot(grid[place, 1], sharey=axes), frame, place)
    if plane:
        axes = figure.add_subplot(grid[:, -1], xlim=limits[0], ylim=limits[1])
        _draw_plane(subject, axes, frame)
    legend(figure)
    figure.suptitle(subject.heading(frame))


def _draw_component(subject: Subject, axes: Axes, frame: int, place: int) -> None:
    curves = {field.quantity: field.values[:, place] for field in subject.fields}
    drawn = list(curves.values())
    for field in subject.fields:
        values = curves[field.quantity]
        if field.quantity is Quantity.SAMPLE:
            if subject.view is View.OVERVIEW:
                others = drawable(subject.ensemble.values[:_MOST_PATHS, :, place])
                curve(subject, axes, frame, others.T, color="0.6", linewidth=0.5, alpha=0.7)
                drawn.append(others)
            curve(subject, axes, frame, values, color=COLOURS[1], linewidth=1, label=field.title)
        elif field.quantity is Quantity.DEVIATION and Quantity.MEAN in curves:
            mean = curves[Quantity.MEAN]
            band(subject, axes, frame, mean - values, mean + values, "± standard deviation")
            drawn = [each for each in drawn if each is not values] + [mean - values, mean + values]
        else:
            curve(subject, axes, frame, values, color=COLOURS[0], linewidth=2, label=field.title)
    if len(subject.ensemble.values) and subject.view is View.OVERVIEW:
        drawn.append(drawable(subject.ensemble.values[:_MOST_DOTS, subject.shown, place]))
    finish(subject, axes, frame, *drawn)


def _draw_histogram(subject: Subject, axes: Axes, frame: int, place: int) -> None:
    samples = subject.ensemble.values[:, frame, place]
    bins = np.linspace(*axes.get_ylim(), 1 + min(60, 2 * math.isqrt(len(samples))))
    counts, _ = np.histogram(samples[np.isfinite(samples)], bins)
    axes.stairs(counts, bins, orientation="horizontal", fill=True, color=COLOURS[0], alpha=0.5)
    axes.set_xticks([])
    axes.tick_params(labelleft=False)
    axes.spines[["top", "right", "bottom"]].set_visible(False)
    if place == 0:
        axes.set_title(f"{len(samples):,} paths", fontsize="small")


def _draw_plane(subject: Subject, axes: Axes, frame: int) -> None:
    ensemble = subject.ensemble
    dots = drawable(ensemble.values[:_MOST_DOTS, frame, :2])
    axes.scatter(dots[:, 0], dots[:, 1], s=8, color=COLOURS[0], alpha=0.45, linewidths=0)
    trail = subject.fields[0].values[: frame + 1, :2]
    axes.plot(*trail.T, color=COLOURS[1], linewidth=0.7, marker="o", markevery=[-1], markersize=4)
    first, second = map(literal, ensemble.components[:2])
    numbers = kept_paths(ensemble)[:_MOST_DOTS]
    axes.set(xlabel=first, ylabel=second)
    axes.set_title(f"phase plane, {len(numbers):,} path{'s' * (len(numbers) > 1)}")


def curve(subject: Subject, axes: Axes, frame: int, values: Floats, **style: Any) -> None:
    times = subject.ensemble.times
    if len(times) <= _FEW_TIMES:
        style |= {"linestyle": ":", "marker": "o", "markersize": 2 + 2 * style.get("linewidth", 1)}
    axes.plot(times[: frame + 1], values[: frame + 1], **style)


def band(
    subject: Subject,
    axes: Axes,
    frame: int,
    low: Floats,
    high: Floats,
    label: str,
    alpha: float = 0.2,
) -> None:
    times = subject.ensemble.times
    ends = times[: frame + 1], low[: frame + 1], high[: frame + 1]
    if len(times) <= _FEW_TIMES:
        axes.vlines(*ends, color=COLOURS[0], alpha=1.25 * alpha, linewidth=10, label=label)
    else:
        axes.fill_between(*ends, color=COLOURS[0], alpha=alpha, linewidth=0, label=label)


def finish(subject: Subject, axes: Axes, frame: int, *drawn: Floats) -> None:
    ensemble = subject.ensemble
    start, end = ensemble.times[[0, subject.frame or -1]]
    margin = 0.015 * (end - start)
    label = "t" if len(ensemble.times) > 2 else "t (solve with more frames to see between)"
    axes.set(xlabel=label, xlim=(start - margin, end + margin), ylim=subject.axis_limits(*drawn))
    axes.grid(alpha=0.25)
    if ensemble.blown_up[frame]:
        first = ensemble.times[np.argmax(ensemble.blown_up > 0)]
        axes.axvspan(first, end + margin, color="0.9", zorder=0, label="some paths are not finite")


def legend(figure: Figure) -> None:
    """That of the first graph with labels, below all graphs, where it covers no curve."""
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        if labels:
            figure.legend(handles, labels, loc="outside lower center", ncols=len(labels))
            return
