"""Log-log figures of errors, with their intervals and with lines of given slopes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from fespde.plotting.output import COLOURS, Draw
from fespde.runtime.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_COLUMNS, _SHORT_LABEL = 3, 28
# An error this many times the best curve's largest is a blow-up, and would flatten the rest.
_OFF_SCALE = 1e4
# A bar that reaches further than this factor is cut, and ends in an arrow.
_LONGEST_BAR = 10


@dataclass(frozen=True, eq=False)
class Curve:
    label: str
    x: Floats
    y: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True)
class Panel:
    title: str
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    slopes: Sequence[float] = ()
    """Orders of the lines that are drawn under the curves, to compare with."""
    target: float | None = None
    """An error that is marked by a level line."""


def drawing(panels: Sequence[Panel]) -> Draw:
    """The panels in rows of three."""

    def draw(figure: Figure) -> None:
        columns = 2 if len(panels) == 4 else min(len(panels), _COLUMNS)
        rows = -(-len(panels) // columns)
        figure.set_size_inches(0.6 + 3.9 * columns, 4.3 * rows)
        for number, panel in enumerate(panels, 1):
            _draw_panel(figure.add_subplot(rows, columns, number), panel)

    return draw


def _draw_panel(axes: Axes, panel: Panel) -> None:
    axes.set(xscale="log", yscale="log", xlabel=panel.x_label, ylabel=panel.y_label)
    axes.set_title(panel.title)
    x = np.concatenate([curve.x for curve in panel.curves])
    y = np.concatenate([curve.y for curve in panel.curves])
    usable = (y > 0) & np.isfinite(y)
    tops = [each.y.max() for each in panel.curves if np.isfinite(each.y).all()]
    ceiling = _OFF_SCALE * min(tops, default=y[usable].min(initial=1e300))
    styles = zip(panel.curves, cycle(COLOURS), cycle("osD^vP"), strict=False)
    handles = [_draw_curve(axes, *style, ceiling) for style in styles]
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
    # Under the axes, since long error bars leave no corner free.
    short = max(len(curve.label) for curve in panel.curves) <= _SHORT_LABEL
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.17)}
    axes.legend(handles=handles, ncols=2 if short else 1, columnspacing=1, **place)


def _space_labels(axis: Axis) -> None:
    """A few to a decade on a short axis, where matplotlib would label every minor tick."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    if high < 100 * low:
        plain = 1e-3 < low < high < 1e4
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if plain else (1, 3)))
        scientific = ticker.LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf))
        axis.set_major_formatter("{x:g}" if plain else scientific)
    axis.set_minor_formatter(ticker.NullFormatter())


def _draw_curve(axes: Axes, curve: Curve, colour: str, marker: str, ceiling: float) -> object:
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
    style: dict[str, Any] = {"color": colour, "marker": marker, "ms": 4, "lw": 1.2, "capsize": 2}
    return axes.errorbar(curve.x[shown], y, np.abs(ends - y), label=label, **style)
