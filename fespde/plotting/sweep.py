"""Observables against a parameter."""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import StrEnum
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fespde.errors import InputError
from fespde.plotting.output import COLOURS, literal
from fespde.runtime.arrays import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From this ratio of the largest number to the smallest on, an axis may be logarithmic.
_WIDE = 25


class Scale(StrEnum):
    AUTO = "auto"
    LINEAR = "linear"
    LOGX = "logx"
    LOGY = "logy"
    LOGLOG = "loglog"


class Curve(NamedTuple):
    """One observable, with an entry for each of the parameter's values."""

    name: str
    paths: int
    mean: Floats
    error: Floats
    not_hit: Ints | None = None
    """Of a hitting time, as is the next."""
    stopped: Floats | None = None
    """The mean with t_end for the paths that have not hit, which is a lower bound."""


def draw_sweep(
    parameter: str, values: Floats, curves: Sequence[Curve], scale: Scale, figure: Figure
) -> None:
    """A panel for each curve."""
    columns = 2 if len(curves) == 4 else min(len(curves), 3)
    rows, legend = math.ceil(len(curves) / columns), dict[str, Any]()
    figure.set_size_inches(1.6 + 3.8 * columns, 0.8 + 3.2 * rows)
    for place, curve in enumerate(curves):
        axes = figure.add_subplot(rows, columns, place + 1)
        heights = _draw_curve(axes, values, curve)
        spaced = _is_wide(values) and bool(3 * np.median(values) < values.min() + values.max())
        axes.set(
            xlabel=literal(parameter),
            ylabel=literal(curve.name),
            xscale=_axis(scale, Scale.LOGX, spaced, values, parameter),
            yscale=_axis(scale, Scale.LOGY, _is_wide(heights), heights, curve.name),
        )
        axes.margins(0.12)
        axes.grid(alpha=0.25)
        handles, labels = axes.get_legend_handles_labels()
        legend |= dict(zip(labels, handles, strict=True))
    figure.legend(legend.values(), legend.keys(), loc="outside lower center")


def _draw_curve(axes: Axes, values: Floats, curve: Curve) -> Floats:
    """Returns the heights that it has drawn."""
    from scipy.special import stdtrit

    order = np.argsort(values)
    waiting = np.zeros(len(values), int) if curve.not_hit is None else curve.not_hit
    known = np.isfinite(curve.mean) & (waiting == 0)
    mean = np.where(known, curve.mean, np.nan)
    reach = np.nan_to_num(stdtrit(curve.paths - 1, 0.975) * curve.error, posinf=0)
    label = f"mean of {curve.paths:,} paths, with 95% confidence" if curve.paths > 1 else "one path"
    style = {"color": COLOURS[0], "marker": "o", "markersize": 4, "linewidth": 1, "capsize": 3}
    axes.errorbar(values[order], mean[order], reach[order], label=label, **style)  # type: ignore[arg-type]
    if curve.stopped is not None and waiting.any():
        mean = np.where(waiting > 0, curve.stopped, mean)
        label = "lower bound, with the number of paths that have not hit"
        bounds = values[waiting > 0], mean[waiting > 0]
        axes.plot(*bounds, "^", color=COLOURS[1], fillstyle="none", label=label)
        for value, height, count in zip(*bounds, waiting[waiting > 0], strict=True):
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
    return len(numbers) > 2 and bool(0 < _WIDE * numbers.min() <= numbers.max())


def _axis(scale: Scale, own: Scale, suits: bool, numbers: Floats, name: str) -> str:
    if scale is Scale.AUTO or scale not in (own, Scale.LOGLOG):
        return "log" if scale is Scale.AUTO and suits else "linear"
    if (numbers <= 0).any():
        message = f'scale = "{scale}" needs {name} to be positive, but it has {numbers.min():g}.'
        raise InputError(f'{message} Use "linear".', "scale")
    return "log"
