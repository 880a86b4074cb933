"""The figures of the studies: errors against resolution, a sweep, and an estimate's levels.

The studies give them plain numbers. matplotlib is slow, and is imported only to draw.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import cycle
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fespde.errors import InputError
from fespde.plotting.output import COLOURS, literal, panel_grid
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.foreign import (
    Json,
    MatplotlibArtist,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# Labels of up to this many characters stand two to a line in the legend.
_SHORT_LABEL = 28
# An error this many times the best curve's largest is a blow-up, and would flatten the rest.
_OFF_SCALE = 1e4
# A bar that reaches further than this factor is cut, and ends in an arrow.
_LONGEST_BAR = 10
# From this ratio of the largest number to the smallest on, an axis may be logarithmic.
_WIDE = 25
_FINE, _CORRECTION = r"$P_\ell$", r"$P_\ell - P_{\ell-1}$"


@dataclass(frozen=True, eq=False)
class ErrorCurve:
    """Errors `y` against `x`, with intervals from `low` to `high`."""

    label: str
    x: Floats
    y: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True)
class ErrorPanel:
    """One pair of log-log axes, and the curves in it."""

    title: str
    x_label: str
    y_label: str
    curves: Sequence[ErrorCurve]
    slopes: Sequence[float] = ()
    """The orders of the straight lines that are drawn under the curves for comparison."""
    target: float | None = None
    """An error that a horizontal line marks."""


def draw_errors(panels: Sequence[ErrorPanel], figure: Figure) -> None:
    """Draw log-log panels of errors, with their intervals and with lines of given slopes."""
    rows, columns = panel_grid(len(panels))
    figure.set_size_inches(0.6 + 3.9 * columns, 4.3 * rows)
    for number, panel in enumerate(panels, 1):
        _draw_panel(figure.add_subplot(rows, columns, number), panel)


def _draw_panel(axes: Axes, panel: ErrorPanel) -> None:
    """Draw a panel's curves, its lines of given slopes, and its legend."""
    axes.set(xscale="log", yscale="log", xlabel=panel.x_label, ylabel=panel.y_label)
    axes.set_title(panel.title)
    x = np.concatenate([curve.x for curve in panel.curves])
    y = np.concatenate([curve.y for curve in panel.curves])
    usable = (y > 0) & np.isfinite(y)
    tops = [curve.y.max() for curve in panel.curves if np.isfinite(curve.y).all()]
    ceiling = _OFF_SCALE * min(tops, default=y[usable].min(initial=1e300))
    styles = zip(panel.curves, cycle(COLOURS), cycle("osD^vP"), strict=False)
    handles = [_draw_error_curve(axes, *style, ceiling) for style in styles]
    if (shown := usable & (y <= ceiling)).any():
        ends = np.array([x[shown].min(), x[shown].max()])
        for slope, dashes in zip(panel.slopes, cycle(["--", ":", "-."]), strict=False):
            height = 0.7 * np.min(y[shown] * (x[shown] / ends[1]) ** slope)
            line = height * (ends / ends[1]) ** -slope
            handles += axes.plot(ends, line, dashes, color="0.3", lw=1, label=f"order {slope:.3g}")
    else:
        axes.set(xlim=(x.min() / 1.2, x.max() * 1.2), ylim=(1e-17, 1))
        axes.text(0.5, 0.5, "no finite error above zero", ha="center", transform=axes.transAxes)
    if panel.target:
        handles.append(axes.axhline(panel.target, color="0.3", lw=1, ls="--", label="target"))
    for axis in (axes.xaxis, axes.yaxis):
        _space_labels(axis)
    ticks = np.unique(x)
    if len(ticks) <= 10 and (ticks == np.rint(ticks)).all():
        axes.set_xticks(ticks, [f"{tick:.0f}" for tick in ticks])
        axes.set_xticks([], minor=True)
    axes.grid(color="0.9", linewidth=0.6)
    # The legend stands under the axes, since long error bars leave no corner free.
    short = max(len(curve.label) for curve in panel.curves) <= _SHORT_LABEL
    axes.legend(
        handles=handles,
        ncols=2 if short else 1,
        columnspacing=1,
        loc="upper center",
        bbox_to_anchor=(0.5, -0.17),
    )


def _space_labels(axis: Axis) -> None:
    """Label a few ticks to a decade on a short axis, where matplotlib would label them all."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    if high < 100 * low:
        plain = 1e-3 < low < high < 1e4
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if plain else (1, 3)))
        scientific = ticker.LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf))
        axis.set_major_formatter("{x:g}" if plain else scientific)
    axis.set_minor_formatter(ticker.NullFormatter())


def _draw_error_curve(
    axes: Axes, curve: ErrorCurve, colour: str, marker: str, ceiling: float
) -> MatplotlibArtist:
    """Draw a curve with its error bars, and return its handle for the legend.

    Errors above `ceiling` are marked at the top of the axes.
    """
    shown, beyond = (curve.y > 0) & (curve.y <= ceiling), ~(curve.y <= ceiling)
    y = curve.y[shown]
    whole = np.array([curve.low[shown], curve.high[shown]])
    ends = np.clip(whole, y / _LONGEST_BAR, y * _LONGEST_BAR)
    for end, cut, arrow in zip(ends, np.abs(ends - whole) > 0, "v^", strict=True):
        axes.plot(curve.x[shown][cut], end[cut], arrow, color=colour, markersize=4)
    if beyond.any():
        top = np.full(beyond.sum(), 0.97)
        across = axes.get_xaxis_transform()
        axes.plot(curve.x[beyond], top, "^", color=colour, fillstyle="none", transform=across)
    label = curve.label + " (△ off scale)" * bool(beyond.any())
    return axes.errorbar(
        curve.x[shown],
        y,
        np.abs(ends - y),
        label=label,
        color=colour,
        marker=marker,
        ms=4,
        lw=1.2,
        capsize=2,
    )


class AxisScale(StrEnum):
    """The values that `scale` may have in `Sweep.plot`."""

    AUTO = "auto"
    LINEAR = "linear"
    LOGX = "logx"
    LOGY = "logy"
    LOGLOG = "loglog"


class SweepCurve(NamedTuple):
    """One observable's mean and standard error at each value of the parameter."""

    name: str
    paths: int
    mean: Floats
    error: Floats
    not_hit: Ints | None = None
    """For a hitting time, the number of paths that have not hit."""
    stopped: Floats | None = None
    """For a hitting time, the mean with t_end for those paths. It is a lower bound."""


def draw_sweep(
    parameter: str, values: Floats, curves: Sequence[SweepCurve], scale: AxisScale, figure: Figure
) -> None:
    """Draw a panel for each observable against the parameter."""
    rows, columns = panel_grid(len(curves))
    legend: dict[str, MatplotlibArtist] = {}
    figure.set_size_inches(1.6 + 3.8 * columns, 0.8 + 3.2 * rows)
    for place, curve in enumerate(curves):
        axes = figure.add_subplot(rows, columns, place + 1)
        heights = _draw_sweep_curve(axes, values, curve)
        spaced = _is_wide(values) and bool(3 * np.median(values) < values.min() + values.max())
        axes.set(
            xlabel=literal(parameter),
            ylabel=literal(curve.name),
            xscale=_axis_scale(scale, AxisScale.LOGX, spaced, values, parameter),
            yscale=_axis_scale(scale, AxisScale.LOGY, _is_wide(heights), heights, curve.name),
        )
        axes.margins(0.12)
        axes.grid(alpha=0.25)
        handles, labels = axes.get_legend_handles_labels()
        legend |= dict(zip(labels, handles, strict=True))
    figure.legend(legend.values(), legend.keys(), loc="outside lower center")


def _draw_sweep_curve(axes: Axes, values: Floats, curve: SweepCurve) -> Floats:
    """Draw one observable's means with their intervals, and return the heights drawn."""
    from scipy.special import stdtrit

    order = np.argsort(values)
    not_hit = np.zeros(len(values), int) if curve.not_hit is None else curve.not_hit
    known = np.isfinite(curve.mean) & (not_hit == 0)
    mean = np.where(known, curve.mean, np.nan)
    half_width = np.nan_to_num(stdtrit(curve.paths - 1, 0.975) * curve.error, posinf=0)
    label = f"mean of {curve.paths:,} paths, with 95% confidence" if curve.paths > 1 else "one path"
    axes.errorbar(
        values[order],
        mean[order],
        half_width[order],
        label=label,
        color=COLOURS[0],
        marker="o",
        markersize=4,
        linewidth=1,
        capsize=3,
    )
    if curve.stopped is not None and not_hit.any():
        mean = np.where(not_hit > 0, curve.stopped, mean)
        label = "lower bound, with the number of paths that have not hit"
        bounds = values[not_hit > 0], mean[not_hit > 0]
        axes.plot(*bounds, "^", color=COLOURS[1], fillstyle="none", label=label)
        for value, height, count in zip(*bounds, not_hit[not_hit > 0], strict=True):
            axes.annotate(
                f"{count:,}",
                (value, height),
                (0, 6),
                textcoords="offset points",
                ha="center",
                color=COLOURS[1],
                fontsize="small",
            )
    if (lost := ~np.isfinite(mean)).any():
        top = axes.get_xaxis_transform()
        marks = values[lost], np.full(lost.sum(), 0.97)
        axes.plot(*marks, "x", color=COLOURS[-1], transform=top, label="not finite")
    return mean[~lost]


def _is_wide(numbers: Floats) -> bool:
    """Whether the numbers are positive and spread widely enough for a logarithmic axis."""
    return len(numbers) > 2 and bool(0 < _WIDE * numbers.min() <= numbers.max())


def _axis_scale(
    scale: AxisScale, logarithmic: AxisScale, suits: bool, numbers: Floats, name: str
) -> str:
    """matplotlib's name for the scale of the axis that shows `numbers`.

    `logarithmic` is the choice that makes this axis alone logarithmic, and `suits` decides "auto".
    """
    if scale is AxisScale.AUTO or scale not in (logarithmic, AxisScale.LOGLOG):
        return "log" if scale is AxisScale.AUTO and suits else "linear"
    if (numbers <= 0).any():
        message = f'scale = "{scale}" needs {name} to be positive, but it has {numbers.min():g}.'
        raise InputError(f'{message} Use "linear".', "scale")
    return "log"


def draw_levels(summary: Mapping[str, Json], figure: Figure) -> None:
    """Draw an estimate's means, variances, costs, paths and checks against the level."""

    def column(name: str) -> Floats:
        return np.array([row[name] for row in summary["levels"]], float)

    figure.set_size_inches(10, 6)
    panels = figure.subplots(2, 3, sharex=True)
    (mean, variance, cost), (paths, kurtosis, check) = panels
    levels, rates = column("level"), summary["rates"]

    for axes, name in ((mean, "mean"), (variance, "variance")):
        _logarithmic(axes, levels, column(f"fine_{name}"), label=_FINE)
        _logarithmic(axes, levels[1:], column(name)[1:], label=_CORRECTION)
        axes.legend()
    size, error = abs(column("mean")), np.sqrt(column("variance") / column("paths"))
    bottom = mean.get_ylim()[0]  # A bar that holds zero runs off the panel.
    low = np.maximum(size - 2 * error, bottom)
    mean.vlines(levels[1:], low[1:], (size + 2 * error)[1:], color=COLOURS[1], linewidth=1)
    mean.set_ylim(bottom=bottom)
    rough = " (rough)" if rates["weak_is_rough"] and not math.isnan(rates["weak"]) else ""
    mean.set_title(_titled("|mean| ± 2 s.e.", r"\alpha", rates["weak"]) + rough)
    variance.set_title(_titled("variance", r"\beta", rates["variance"]))

    modelled, measured = column("cost"), column("seconds") / column("paths")
    _logarithmic(cost, levels, measured, label="measured")
    _logarithmic(cost, levels, modelled * (measured / modelled)[-1:], label="model, scaled")
    cost.set_title(_titled("seconds per path", r"\gamma", rates["cost"]))
    cost.legend()
    _logarithmic(paths, levels, column("paths"))
    paths.set_title("paths")

    kurtosis.plot(levels, column("kurtosis"), "o-")
    kurtosis.set(title="kurtosis (3 if normal)", ylim=(0, None))
    check.plot(levels, column("telescoping"), "o-", clip_on=False)
    check.axhline(1, color=COLOURS[-1], linestyle=":")
    check.set(title="telescoping check (should be below 1)", ylim=(0, None))
    for axes in panels[1]:
        axes.set(xlabel=r"level $\ell$", xticks=levels)
    observable = literal(summary["case"]["estimate"]["observable"][:60])
    value = f"{summary['estimate']:.6g} ± {summary['standard_error']:.2g}"
    verdict = "" if summary["converged"] else " not reached"
    figure.suptitle(
        f"Expectation of {observable}: {value}, tolerance {summary['tolerance']:g}{verdict}"
    )


def _logarithmic(axes: Axes, levels: Floats, values: Floats, label: str | None = None) -> None:
    """Draw the sizes of those values that a logarithmic axis can show."""
    usable = np.isfinite(values) & (values != 0)
    axes.plot(levels[usable], abs(values[usable]), "o-", label=label)
    if usable.any():
        axes.set_yscale("log")


def _titled(title: str, symbol: str, rate: float) -> str:
    """A panel's title, with the rate that was fitted if there is one."""
    return title if math.isnan(rate) else f"{title},  ${symbol}$ = {rate:.2f}"
