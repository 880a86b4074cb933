"""Quantiles and histograms of an observable, which account for every path, finite or not."""

import math
from dataclasses import dataclass

import numpy as np

from fespde.errors import InputError
from fespde.results.case import stored_grid
from fespde.results.ensemble import Ensemble, kind_of, samples_of
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.messages import warn
from fespde.runtime.validation import finite_number, listed, whole_number

_MOST_BINS, _LARGEST = 60, 1e150


@dataclass(frozen=True, eq=False)
class Histogram:
    """An observable at one time. Each path is in `counts` or in one of the other three counts."""

    counts: Ints
    """The paths in each bin."""
    edges: Floats
    """One more than the counts. A bin has its lower edge, and the last has both."""
    not_hit: int
    """The paths whose hitting time is still infinite."""
    not_finite: int
    """The others that have no finite value, such as those that blew up."""
    outside: int
    """The paths with a finite value beyond the edges."""

    @property
    def left_out(self) -> list[str]:
        """In words, the paths that are in no bin."""
        kinds = {
            "not hit": self.not_hit,
            "not finite": self.not_finite,
            "outside the bins": self.outside,
        }
        return [f"{count:,} {kind}" for kind, count in kinds.items() if count]

    @property
    def paths(self) -> int:
        """How many there are in all, in a bin or not."""
        return int(self.counts.sum()) + self.not_hit + self.not_finite + self.outside

    @property
    def density(self) -> Floats:
        """Its integral is the share of all paths that lie in the bins."""
        return self.counts / (self.paths * np.diff(self.edges))

    def __repr__(self) -> str:
        bins = f"{self.counts.sum():,} in {len(self.counts)} bins"
        bins += f" from {self.edges[0]:.4g} to {self.edges[-1]:.4g}"
        return f"<Histogram of {self.paths:,} paths: {', '.join([bins, *self.left_out])}>"


def quantiles_of(samples: Floats, shares: Floats) -> Floats:
    """Return quantiles along the first axis. Unlike in NumPy, an infinite sample has its place."""
    ordered, places = np.sort(samples, axis=0), np.multiply(shares, len(samples) - 1)
    places = np.where(abs(places - np.rint(places)) < 1e-9, np.rint(places), places)
    low, high = (ordered[each(places).astype(int)] for each in (np.floor, np.ceil))
    weights = (places % 1)[..., None]
    with np.errstate(invalid="ignore"):
        found = np.where(low == high, low, (1 - weights) * low + weights * high)
    return np.where(np.isnan(ordered[-1]), np.nan, found)


def quantiles(ensemble: Ensemble, name: str, q: object) -> Floats:
    """Return an observable's quantiles at all times, and warn of paths that are NaN."""
    samples, shares = (
        samples_of(ensemble, name),
        np.array([finite_number(e, "q") for e in listed(q)]),
    )
    if not ((shares >= 0) & (shares <= 1)).all():
        raise InputError(f"q = {q!r} is not from 0 to 1. Give 0.5 for the median, say.", "q")
    if (lost := np.isnan(samples).sum(axis=0)).any():
        first = np.argmax(lost > 0)
        warn(
            f"{name} is NaN on {lost[first]} of {ensemble.paths} paths at t = "
            f"{ensemble.times[first]:g}. Such paths have no place in the order, so the quantiles "
            "at such times are NaN. The histogram counts them apart."
        )
    return quantiles_of(samples, shares.reshape(np.shape(np.asarray(q))))


def histogram(
    ensemble: Ensemble,
    name: str,
    frame: int,
    bins: object = None,
    limits: tuple[float, float] | None = None,
) -> Histogram:
    """Return an observable's histogram at one saved time.

    `bins` are the edges, or the number of bins between `limits`, which by default span the values.
    """
    samples, kind = samples_of(ensemble, name)[:, frame], kind_of(ensemble, name)
    finite = samples[np.isfinite(samples)]
    if isinstance(bins, list | tuple | range | np.ndarray):
        edges = np.array([finite_number(each, "bins") for each in listed(bins)])
        if len(edges) < 2 or (np.diff(edges) <= 0).any():
            message = "bins are not edges that increase. Give two or more, or a number of bins."
            raise InputError(message, "bins")
    else:
        usual = min(_MOST_BINS, 2 * math.isqrt(len(finite))) if (finite != finite[:1]).any() else 1
        count = usual if bins is None else whole_number(bins, "bins", maximum=10**7)
        edges = np.linspace(*(limits or _span(finite)), count + 1)
        if bins is None and limits is None and kind.is_time and len(finite):
            edges = _between_steps(ensemble, finite.min(), finite.max(), count)
    counts, _ = np.histogram(finite, edges)
    waiting = int(np.isinf(samples).sum()) if kind.infinite_until_hit else 0
    lost = len(samples) - len(finite) - waiting
    return Histogram(counts, edges, waiting, lost, len(finite) - int(counts.sum()))


def _span(values: Floats) -> tuple[float, float]:
    """Return limits that leave out values that overflow, and are wide enough to divide."""
    values = values[abs(values) < _LARGEST]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    size = max(abs(low), abs(high)) or 1.0
    return (low, high) if high - low > 1e-8 * size else (low - size / 2, high + size / 2)


def _between_steps(ensemble: Ensemble, low: float, high: float, most: int) -> Floats:
    """Return at most so many bins for hitting times, with edges half way between grid times.

    Hitting times lie on the grid, so bins that held unequal numbers of steps would alias.
    """
    grid = stored_grid(ensemble.summary["case"])
    first, last = grid.nearest_step(low), grid.nearest_step(high)
    width = -(-(last - first + 1) // most)
    return np.array([grid.midpoint(step) for step in range(first - 1, last + width, width)])
