"""The supremum of the slope of f(u, p) in u, over all real u and all p in a box."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy

from fespde.diagnostics.theory.breakpoints import LINE, breakpoints, can_jump
from fespde.diagnostics.theory.polynomials import coefficients, maximum
from fespde.expressions.calculus import derivative, polynomial_degree, rounding_scale
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.symbols import t
from fespde.runtime.arrays import Floats

type Box = Mapping[sympy.Symbol, tuple[float, float]]

ROUNDING = 4 * np.finfo(float).eps
_MAX_EXACT_DEGREE = 16
_OFFSETS = np.outer([-1, 1], np.logspace(-13, 0, 79)).ravel()


def exact_slope(f: sympy.Expr, u: sympy.Symbol, box: Box) -> float | None:
    """The supremum where the slope is a polynomial in u that is affine in each other symbol.

    Such a slope is largest at a corner of the box. Any other gives None.
    """
    if polynomial_degree(f, [u]) is None:
        return None
    slope = derivative(f, u)
    others = [symbol for symbol in box if symbol in slope.free_symbols]
    degree = polynomial_degree(slope, [u])
    if degree is None or degree > _MAX_EXACT_DEGREE or slope.has(sympy.Piecewise):
        return None
    if any(polynomial_degree(slope, [symbol]) != 1 for symbol in others):
        return None
    corners = itertools.product(*([(end,) for end in box[symbol]] for symbol in others))
    points = (dict(zip(others, corner, strict=True)) for corner in corners)
    try:
        return max(maximum(coefficients(slope, {u: (0, 1), **point})) for point in points)
    except OverflowError:
        return None


def surroundings(f: sympy.Expr, variable: sympy.Symbol, t_end: float) -> Box:
    """A range for each of f's other symbols, where the caller knows of none."""
    others = sorted(f.free_symbols - {variable, t}, key=str)
    return dict.fromkeys(others, (-2.0, 2.0)) | {t: (0.0, t_end)}


def lattice(box: Box, count: int) -> Floats:
    """About `count` points (len(box), k): a grid with the corners, and as many off any grid."""
    if not box:
        return np.empty((0, 1))
    low, high = np.array(list(box.values()), dtype=float).T[:, :, None]
    unit = np.random.default_rng(0).random((len(box), count // 2))
    if len(box) <= 4:
        axis = np.linspace(0, 1, int((count / 2) ** (1 / len(box))) | 1)
        unit = np.hstack([np.reshape(np.meshgrid(*[axis] * len(box)), (len(box), -1)), unit])
    return np.clip(low + unit * (high - low), low, high)


def _around(centres: Floats) -> tuple[Floats, Floats]:
    """Points that close in on each breakpoint, and how extreme each is, from 0 to 3."""
    points = np.repeat(centres[:, :, None], len(_OFFSETS), axis=2)
    points[0] *= 1 + _OFFSETS
    reach = np.tile((-np.log10(np.abs(_OFFSETS)) - 1) / 4, centres.shape[1])
    return points.reshape(len(centres), -1), reach


def jump_sizes(f: sympy.Expr, u: sympy.Symbol, box: Box) -> Floats:
    """f(u+) - f(u-) at the jumps and poles that sampling finds."""
    if not can_jump(f, u):
        return np.empty(0)
    box = {symbol: box[symbol] for symbol in box if symbol in f.free_symbols}
    symbols = (u, *box)
    at, *others = breakpoints(f, symbols, lattice(box, 16))
    evaluate, scale = to_numpy(f, symbols), to_numpy(rounding_scale(f), symbols)
    gap = np.where(at == 0, 1e-30, 1e-12 * np.abs(at))
    with np.errstate(all="ignore"):
        near, far = (
            evaluate(at + gap * k, *others) - evaluate(at - gap * k, *others) for k in (1, 100)
        )
        noise = 4 * ROUNDING * (scale(at + gap, *others) + scale(at - gap, *others))
        # Across a steep but continuous stretch, the difference shrinks with the gap.
        return near[np.abs(near) > noise + 0.9 * np.abs(far)]


def sampled_slope(f: sympy.Expr, u: sympy.Symbol, box: Box, limit: float = math.inf) -> float:
    """The supremum over |u| <= limit as far as sampling can tell; NaN if f is defined nowhere."""
    f = terms_with(f, u)
    if np.any(jump_sizes(f, u, box) > 0):
        return math.inf
    box = {symbol: box[symbol] for symbol in box if symbol in f.free_symbols}
    slope, symbols = derivative(f, u), (u, *box)
    function, value, scale = (to_numpy(e, symbols) for e in (f, slope, rounding_scale(slope)))

    def assured(points: Floats) -> Floats:
        """The slope less its rounding error, so that cancellation cannot pass for a peak."""
        with np.errstate(all="ignore"):
            lower = value(*points) - ROUNDING * scale(*points)
        # Where f is undefined, as log(u) is for u < 0, its slope 1/u must not count.
        excluded = np.isnan(lower) | np.isnan(function(*points)) | (np.abs(points[0]) > limit)
        return np.where(excluded, -np.inf, lower)

    places = lattice(box, 16)
    close, closeness = _around(breakpoints(f, symbols, places))
    line = np.vstack([np.tile(LINE, places.shape[1]), np.repeat(places, len(LINE), axis=1)])
    points = np.hstack([line, close])
    reach = np.concatenate([np.abs(np.log10(np.abs(line[0]) + (line[0] == 0))) / 10, closeness])
    lower = assured(points)
    if lower.max() == -np.inf:
        return math.nan
    if keeps_growing(*(lower[reach <= tier].max() for tier in (1, 2, 4))):
        return math.inf
    starts = points[:, [*_peaks(np.where(reach <= 1, lower, -np.inf)), np.argmax(lower)]]
    if box:  # a peak in space or time that the few places above may have missed
        dense = lattice(box, 8192)
        scans = [np.vstack([np.full(dense.shape[1], at), dense]) for at in (starts[0, 0], 0, 1, -1)]
        scan = np.hstack(scans)
        starts = np.hstack([scan[:, [np.argmax(assured(scan))]], starts])
    peaks = _climb(assured, starts, box)
    best = peaks[:, np.argmax(assured(peaks))]
    height = float(value(*best))
    # The slope of sin(u**2) grows until rounding hides it.
    sharp = lower[ROUNDING * scale(*points) <= 1e-6 * np.abs(lower)].max(initial=-np.inf)
    blurred = ROUNDING * scale(*best) > 1e-4 * height > 2e-4 * abs(sharp)
    return math.inf if blurred or height > 1e100 else height


def terms_with(f: sympy.Expr, u: sympy.Symbol) -> sympy.Expr:
    """f without the terms of its sum that are free of u."""
    return sympy.Add(*(term for term in sympy.Add.make_args(f) if term.has(u)))


def keeps_growing(first: float, second: float, third: float) -> bool:
    """Whether the maxima over three ever wider ranges fail to settle."""
    if not 0 < third < math.inf or first == -math.inf:
        return third == math.inf
    return third - second > max(0.01 * third, 0.3 * (second - first))


def _peaks(values: Floats, count: int = 8) -> Any:
    """The positions of the highest local maxima."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    positions = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    return positions[np.argsort(-values[positions], kind="stable")[:count]]


def _climb(height: Callable[[Floats], Floats], starts: Floats, box: Box) -> Floats:
    """Move each start uphill, trying steps of all lengths along each axis and across them."""
    low, high = np.array([(-np.inf, np.inf), *box.values()], dtype=float).T[:, :, None, None]
    lengths = np.outer([-1, 1], np.logspace(-13, -1, 73)).ravel()
    rng, points = np.random.default_rng(0), starts
    for _ in range(12 if box else 5):
        directions = np.hstack([np.eye(len(points)), rng.normal(size=(len(points), len(box)))])
        steps = np.hstack([np.zeros((len(points), 1)), np.kron(directions, lengths)])
        widths = np.broadcast_to(high - low, (*points.shape, 1)).copy()
        widths[0, :, 0] = np.abs(points[0])
        trials = np.clip(points[:, :, None] + widths * steps[:, None, :], low, high)
        points = trials[:, np.arange(points.shape[1]), np.argmax(height(trials), axis=1)]
    return points
