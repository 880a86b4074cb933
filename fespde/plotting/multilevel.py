"""The diagnostic figure of a multilevel estimate."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fespde.plotting.output import COLOURS, literal
from fespde.runtime.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FINE, _CORRECTION = r"$P_\ell$", r"$P_\ell - P_{\ell-1}$"


def draw_levels(summary: Mapping[str, Any], figure: Figure) -> None:
    """Mean, variance, cost, paths, kurtosis and the telescoping check, against the level."""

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
    bottom = mean.get_ylim()[0]  # a bar that holds zero runs off the panel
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
    drawable = np.isfinite(values) & (values != 0)
    axes.plot(levels[drawable], abs(values[drawable]), "o-", label=label)
    if drawable.any():
        axes.set_yscale("log")


def _titled(title: str, symbol: str, rate: float) -> str:
    return title if math.isnan(rate) else f"{title},  ${symbol}$ = {rate:.2f}"
