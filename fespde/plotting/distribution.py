"""How the observables are distributed over the paths."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fespde.plotting.output import COLOURS, literal
from fespde.plotting.series import band, curve, finish, legend
from fespde.plotting.subject import Subject, drawable
from fespde.results.distribution import histogram, quantiles_of
from fespde.results.selection import formula_of
from fespde.run.observables.running import is_hitting_time, waits

_SHARES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def draw_distribution(subject: Subject, figure: Figure, frame: int) -> None:
    """A row for each observable: its quantiles over time, and its histogram at one time."""
    ensemble = subject.ensemble
    count = len(ensemble.observables)
    figure.set_size_inches(9.0, 0.6 + 2.8 * count)
    rows = figure.subplots(count, 2, squeeze=False)
    for name, (left, right) in zip(ensemble.observables, rows, strict=True):
        hitting = is_hitting_time(formula_of(ensemble, name))
        (_draw_share if hitting else _draw_quantiles)(subject, left, frame, name)
        _draw_histogram(subject, right, frame, name, hitting)
    legend(figure)
    figure.suptitle(subject.heading(frame))


def _draw_quantiles(subject: Subject, axes: Axes, frame: int, name: str) -> None:
    found = drawable(quantiles_of(subject.ensemble.observables[name], _SHARES))
    for place, label, alpha in ((0, "5 to 95%", 0.15), (1, "25 to 75%", 0.3)):
        band(subject, axes, frame, found[place], found[-1 - place], label, alpha)
    curve(subject, axes, frame, found[2], color=COLOURS[0], label="median")
    finish(subject, axes, frame, found)
    axes.set_title(literal(f"{name}: quantiles"))


def _draw_share(subject: Subject, axes: Axes, frame: int, name: str) -> None:
    """The hitting times give it at every step, and not only at the saved ones."""
    ensemble = subject.ensemble
    start, now = ensemble.times[[0, frame]]
    samples = ensemble.observables[name][:, frame]
    # A censored time that equals the present is no hit, as far as the values tell.
    hits = np.sort(samples[samples <= now if waits(formula_of(ensemble, name)) else samples < now])
    times = np.concatenate([[start], hits.clip(start), [now]])
    shares = np.minimum(np.arange(len(times)), len(hits)) / ensemble.paths
    axes.step(times, shares, where="post", color=COLOURS[0])
    finish(subject, axes, frame, shares)
    axes.set(xlabel="t", ylim=(-0.03, 1.03), title=literal(f"{name}: share that has hit"))


def _draw_histogram(subject: Subject, axes: Axes, frame: int, name: str, hitting: bool) -> None:
    ensemble, limits = subject.ensemble, None if hitting else subject.limits
    if not (limits or hitting) and (subject.animated or ensemble.blown_up[frame]):
        limits = subject.axis_limits(drawable(ensemble.observables[name][:, subject.shown]))
    found = histogram(ensemble, name, frame, limits=limits)
    axes.stairs(found.counts, found.edges, fill=True, color=COLOURS[0], alpha=0.6)
    title = f"{found.paths:,} path{'s' * (found.paths > 1)}"
    axes.set_title(f"{title}, of which {', '.join(found.left_out)}" if found.left_out else title)
    axes.set(xlabel=literal(name), ylabel="paths", ylim=(0, 1.05 * found.counts.max(initial=1)))
    axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    if hitting and subject.animated:
        axes.set_xlim(*ensemble.times[[0, subject.frame or -1]])
