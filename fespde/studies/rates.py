"""Errors and their orders, from the errors of single paths."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from fespde.results.moments import mean_and_error
from fespde.runtime.arrays import Bools, Floats, Ints
from fespde.studies.bootstrap import CONFIDENCE, UNKNOWN, Interval, log_mean_intervals
from fespde.studies.tails import FEW_PATHS, Tail, effective_paths


class Norm(StrEnum):
    """How the error e of a level is measured over times and paths."""

    E_MAX = "e_max"
    MAX_E = "max_e"
    FINAL = "final"
    H1 = "h1"
    SUP = "sup"

    @property
    def formula(self) -> str:
        return {
            Norm.E_MAX: "(E max_k |e_k|^p)^(1/p)",
            Norm.MAX_E: "max_k (E |e_k|^p)^(1/p)",
            Norm.FINAL: "(E |e(T)|^p)^(1/p)",
            Norm.H1: "max_k (E |e_k|_H1^p)^(1/p)",
            Norm.SUP: "(E sup_t |e(t)|^p)^(1/p)",
        }[self]

    @property
    def latex(self) -> str:
        """Mathematics that both LaTeX and matplotlib can set."""
        return {
            Norm.E_MAX: r"(\mathrm{E}\,\max_k \Vert e_k\Vert^p)^{1/p}",
            Norm.MAX_E: r"\max_k\,(\mathrm{E}\,\Vert e_k\Vert^p)^{1/p}",
            Norm.FINAL: r"(\mathrm{E}\,\Vert e(T)\Vert^p)^{1/p}",
            Norm.H1: r"\max_k\,(\mathrm{E}\,\Vert e_k\Vert_{H^1}^p)^{1/p}",
            Norm.SUP: r"(\mathrm{E}\,\sup_t \Vert e(t)\Vert^p)^{1/p}",
        }[self]


@dataclass(frozen=True, eq=False)
class Rate:
    """One error at each level, and the order at which it falls: error ∝ level^(−order)."""

    levels: Ints
    """Steps, cells or modes, from coarse to fine."""
    errors: Floats
    """Infinite where a path blew up. Weak errors have a sign."""
    low: Floats
    """The lower ends of the errors' 95 % intervals."""
    high: Floats
    """Their upper ends."""
    fitted: Bools
    """The levels that the order is fitted to: those whose error can be told from zero."""
    order: Interval
    """The least-squares slope over the fitted levels."""
    slopes: tuple[Interval, ...]
    """The order between each level and the one before."""
    departures: tuple[Interval, ...]
    """Each slope less the order."""
    effective_paths: Floats
    """How many equal shares would be as concentrated as the paths' shares in each level's mean."""
    marked: bool
    """Whether rare paths carry the mean, so that the intervals may be too narrow."""

    def describe(self) -> dict[str, object]:
        """For the summary."""
        return {
            "errors": self.errors.tolist(),
            "low": self.low.tolist(),
            "high": self.high.tolist(),
            "fitted": self.fitted.tolist(),
            "order": self.order._asdict(),
            "slopes": [slope._asdict() for slope in self.slopes],
            "effective_paths": self.effective_paths.tolist(),
            "marked": self.marked,
        }


def strong_rate(levels: Sequence[int], samples: Sequence[Floats], p: float, floor: float) -> Rate:
    """Of max_k (E samples[k]^p)^(1/p). A level's samples have shape (paths, k), none negative.

    Errors of `floor` or less are left out of the fit.
    """
    scales = np.array([columns.max() for columns in samples])
    scales[np.isnan(scales)] = np.inf
    sound = np.isfinite(scales) & (scales > 0)
    # With the largest sample scaled to 1, no power can overflow.
    powers = [
        (columns / scale) ** p if usable else np.ones((len(columns), 1))
        for columns, scale, usable in zip(samples, scales, sound, strict=True)
    ]
    worst = [columns[:, columns.mean(axis=0).argmax()] for columns in powers]
    errors = scales * np.array([column.mean() for column in worst]) ** (1 / p)
    fitted = sound & (errors > floor)
    tail = Tail.of(list(compress(worst, fitted)), p)
    logs, orders = _fit(levels, powers, fitted, np.log(np.where(sound, scales, 1)), 1 / p, tail)
    with np.errstate(over="ignore"):
        low, high = np.where(sound, np.exp(logs[:, 1:].T), errors)
    effective = np.array([effective_paths(column) for column in worst])
    return Rate(np.array(levels), errors, low, high, fitted, *orders, effective, tail.unresolved)


def weak_rate(levels: Sequence[int], differences: Sequence[Floats], floor: float) -> Rate:
    """Of |E differences|. A level's differences have shape (paths,)."""
    from scipy.special import stdtrit

    paths = len(differences[0])
    means, errors = mean_and_error(np.transpose(differences))
    reach = errors * stdtrit(paths - 1, (1 + CONFIDENCE) / 2)
    means[~np.isfinite(means)] = np.inf
    fitted = np.isfinite(means) & (np.abs(means) > np.fmax(reach, floor))
    if fitted.any():
        # No power law holds across a change of sign, so only the levels after the last one count.
        opposed = fitted & (np.sign(means) != np.sign(means[fitted][-1]))
        fitted[: np.flatnonzero(opposed).max(initial=-1) + 1] = False
    columns = [
        (each / np.abs(each).max() if usable else np.ones(paths))[:, None]
        for each, usable in zip(differences, fitted, strict=True)
    ]
    scales = np.where(fitted, np.abs(differences).max(axis=1), 1)
    _, orders = _fit(levels, columns, fitted, np.log(scales), 1.0, Tail.of([]))
    effective = np.array([effective_paths(np.abs(each)) for each in differences])
    # As when the observable is a rare event, on which few paths of the levels differ.
    marked = bool(np.any(effective[np.isfinite(means)] < FEW_PATHS / 2))
    low, high = means - reach, means + reach
    return Rate(np.array(levels), means, low, high, fitted, *orders, effective, marked)


def order_weights(levels: ArrayLike, fitted: Bools) -> Floats:
    """The least-squares order is these times the errors' logarithms. All 0 if there is none."""
    logs = np.log(np.asarray(levels, dtype=float))
    if not fitted.any() or np.ptp(logs[fitted]) == 0:
        return np.zeros(len(logs))
    centred = np.where(fitted, logs - logs[fitted].mean(), 0)
    return -centred / (centred @ centred)


def _fit(
    levels: Sequence[int],
    samples: Sequence[Floats],
    fitted: Bools,
    offsets: Floats,
    factor: float,
    tail: Tail,
) -> tuple[Floats, tuple[Interval, tuple[Interval, ...], tuple[Interval, ...]]]:
    """Intervals for offsets + factor·log(mean), and for its order, slopes and departures."""
    count, logs = len(levels), np.log(np.array(levels, dtype=float))
    order, enough = order_weights(levels, fitted), fitted.sum() > 1
    slopes = -np.diff(np.eye(count), axis=0) / np.diff(logs)[:, None]
    weights = np.vstack([np.eye(count), order, slopes, slopes - order])
    margins = np.repeat([tail.mean_margins, tail.slope_margins], [count, 2 * count - 1], axis=0)
    intervals = np.array(log_mean_intervals(samples, weights, margins))
    table = factor * intervals + (weights @ offsets)[:, None]
    pairs = fitted[1:] & fitted[:-1]
    found = [
        Interval(*row.tolist()) if known else UNKNOWN
        for row, known in zip(table[count:], [enough, *pairs, *pairs], strict=True)
    ]
    return table[:count], (found[0], tuple(found[1:count]), tuple(found[count:]))
