"""The supremum of a derivative over all states, for one function and for a system's Jacobian.

It is exact for many polynomials. Any other function is sampled over sixty orders of magnitude, and
closely around its breakpoints, which are the values at which it may jump, peak or blow up.

A feature that is narrower than any grid still lies where something inside the formula changes sign.
In tanh(1e6*(u - 3)) that is u - 3, and in exp(-1e6*(u*u - 6*u + 9)) it is the derivative of the
exponent.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np
import sympy

from fespde.diagnostics.polynomials import coefficients, expanded_degree, maximum
from fespde.expressions.algebra import substitute
from fespde.expressions.calculus import derivative, polynomial_degree, rounding_scale
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.symbols import t, u
from fespde.runtime.arrays import Floats, Ints

type Ranges = Mapping[sympy.Symbol, tuple[float, float]]
"""The interval over which each symbol other than the variable runs."""

ROUNDING = 4 * np.finfo(float).eps
"""The relative error that evaluating a formula is assumed to have."""
_MAX_EXACT_DEGREE = 16
_OFFSETS = np.outer([-1, 1], np.logspace(-13, 0, 79)).ravel()


def exact_slope(f: sympy.Expr, u: sympy.Symbol, box: Ranges) -> float | None:
    """The supremum of df/du if that is a polynomial in u and affine in each other symbol.

    Such a derivative is largest at a corner of the box. For any other, the result is None.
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


def surroundings(f: sympy.Expr, variable: sympy.Symbol, t_end: float) -> Ranges:
    """A default range for each of f's symbols other than `variable`."""
    others = sorted(f.free_symbols - {variable, t}, key=str)
    return dict.fromkeys(others, (-2.0, 2.0)) | {t: (0.0, t_end)}


def lattice(box: Ranges, count: int) -> Floats:
    """About `count` points in the box, with shape (len(box), k).

    Half of them form a grid that includes the corners, and the other half are scattered at random.
    """
    if not box:
        return np.empty((0, 1))
    low, high = np.array(list(box.values()), dtype=float).T[:, :, None]
    unit = np.random.default_rng(0).random((len(box), count // 2))
    if len(box) <= 4:
        axis = np.linspace(0, 1, int((count / 2) ** (1 / len(box))) | 1)
        unit = np.hstack([np.reshape(np.meshgrid(*[axis] * len(box)), (len(box), -1)), unit])
    return np.clip(low + unit * (high - low), low, high)


def _around(centres: Floats) -> tuple[Floats, Floats]:
    """Points that close in on each breakpoint, and how close each comes on a scale from 0 to 3."""
    points = np.repeat(centres[:, :, None], len(_OFFSETS), axis=2)
    points[0] *= 1 + _OFFSETS
    reach = np.tile((-np.log10(np.abs(_OFFSETS)) - 1) / 4, centres.shape[1])
    return points.reshape(len(centres), -1), reach


def jump_sizes(f: sympy.Expr, u: sympy.Symbol, box: Ranges) -> Floats:
    """The differences f(u+) − f(u−) at the jumps and poles that sampling finds."""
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


def sampled_slope(f: sympy.Expr, u: sympy.Symbol, box: Ranges, limit: float = math.inf) -> float:
    """The supremum of df/du over |u| <= limit, as sampled. It is NaN if f is defined nowhere."""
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
    if box:  # The few places above may have missed a peak in space or time.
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
    """The sum of those terms of f that depend on u."""
    return sympy.Add(*(term for term in sympy.Add.make_args(f) if term.has(u)))


def keeps_growing(first: float, second: float, third: float) -> bool:
    """Whether the maxima over three ever wider ranges fail to settle."""
    if not 0 < third < math.inf or first == -math.inf:
        return third == math.inf
    return third - second > max(0.01 * third, 0.3 * (second - first))


def _peaks(values: Floats, count: int = 8) -> Ints:
    """The positions of the highest local maxima."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    positions = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    return positions[np.argsort(-values[positions], kind="stable")[:count]]


def _climb(height: Callable[[Floats], Floats], starts: Floats, box: Ranges) -> Floats:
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


_HALF_LINE = np.unique(np.concatenate([np.logspace(-30, 30, 361), np.logspace(-2, 3, 400)]))
LINE = np.concatenate([-_HALF_LINE[::-1], [0.0], _HALF_LINE])
"""The values of the variable at which a function is sampled."""

_MAX_INDICATORS = 48
_MAX_ZEROS = 64
_WITH_BOUNDED_DOMAIN = (sympy.asin, sympy.acos, sympy.atanh, sympy.acosh)
_STEPS = (sympy.sign, sympy.floor, sympy.ceiling, sympy.tan, sympy.atan2, sympy.Rel)


def can_jump(f: sympy.Expr, u: sympy.Symbol) -> bool:
    """Whether f has a step, a choice or a denominator that depends on u."""
    denominators = (node.base for node in f.atoms(sympy.Pow) if not node.exp.is_positive)
    return any(node.has(u) for node in (*f.atoms(*_STEPS), *denominators))


def can_be_singular(f: sympy.Expr, u: sympy.Symbol) -> bool:
    """Whether f can jump, or has a root or a logarithm whose slope may be infinite somewhere."""
    roots = (node.base for node in f.atoms(sympy.Pow) if not node.exp.is_Integer)
    return can_jump(f, u) or any(
        node.has(u) for node in (*f.atoms(*_WITH_BOUNDED_DOMAIN, sympy.log), *roots)
    )


def _sign_indicators(node: sympy.Basic, u: sympy.Symbol) -> Iterator[sympy.Expr]:
    """The expressions that change sign where one node jumps, peaks or leaves its domain."""
    if node.is_Relational:
        yield node.lhs - node.rhs
    elif node.func in (sympy.Min, sympy.Max):
        yield from (left - right for left, right in pairwise(node.args))
    elif node.func in (sympy.floor, sympy.ceiling):
        yield sympy.sin(sympy.pi * node.args[0], evaluate=False)
    elif node.func is sympy.tan:
        yield sympy.cos(node.args[0], evaluate=False)
    elif node.func in _WITH_BOUNDED_DOMAIN:
        yield from (node.args[0] - 1, node.args[0] + 1)
    elif node.is_Pow or (node.is_Function and not (node.is_Piecewise or node.is_Boolean)):
        for operand in node.args:
            yield operand
            if operand.is_Add and polynomial_degree(operand, [u]) != 1:
                yield derivative(operand, u)


def breakpoints(f: sympy.Expr, symbols: tuple[sympy.Symbol, ...], places: Floats) -> Floats:
    """The points, with shape (len(symbols), k), at which f may jump, peak or blow up.

    The first symbol is the variable. The others take their values from the columns of `places`.
    """
    u = symbols[0]
    found = (each for node in sympy.preorder_traversal(f) for each in _sign_indicators(node, u))
    indicators = [each for each in dict.fromkeys(found) if each.has(u) and each != u]
    zero = np.vstack([np.zeros(places.shape[1]), places])
    zeros = [_zeros(each, symbols, places) for each in indicators[:_MAX_INDICATORS]]
    return np.hstack([zero, *zeros])


def _zeros(indicator: sympy.Expr, symbols: tuple[sympy.Symbol, ...], places: Floats) -> Floats:
    """The points at which an indicator changes sign, found by subdividing the intervals of LINE."""
    evaluate = to_numpy(indicator, symbols)
    signs = np.sign(evaluate(LINE, *places[:, :, None])).reshape(-1, len(LINE))
    place, left = np.nonzero(np.abs(np.diff(signs, axis=1)) > 0)
    nearest = np.argsort(np.abs(LINE[left]), kind="stable")[:_MAX_ZEROS]
    place, left = place[nearest], left[nearest]
    low, high, rows = LINE[left], LINE[left + 1], np.arange(len(left))
    for _ in range(9 if len(left) else 0):
        cuts = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, 65)
        changed = np.sign(evaluate(cuts, *places[:, place, None])) != signs[place, left, None]
        changed[:, 0], changed[:, -1] = False, True
        first = np.argmax(changed, axis=1)
        low, high = cuts[rows, first - 1], cuts[rows, first]
    return np.vstack([np.where(np.abs(high) <= 1e-30, 0.0, high), places[:, place]])


def growth_by_terms(f: sympy.Expr, variables: Sequence[sympy.Symbol]) -> float:
    """The degree q of the fastest growing term, however small its factor is.

    It is NaN if sampling cannot tell.
    """
    terms = [term.as_coeff_Mul()[1] for term in sympy.Add.make_args(f) if term.has(*variables)]
    powers = [polynomial_degree(e, variables) or growth_exponent(e, variables) for e in terms]
    return float(np.max([1, *powers]))


def has_rising_leading_term(f: sympy.Expr, box: Ranges) -> bool:
    """Whether f's polynomial terms outgrow the others, and have a slope with no upper bound."""
    terms = sympy.Add.make_args(f)
    polynomial = sympy.Add(*(term for term in terms if polynomial_degree(term, [u])))
    if exact_slope(polynomial, u, box) != math.inf:
        return False
    return growth_by_terms(f - polynomial, [u]) < (expanded_degree(polynomial, [u]) or 0) - 0.25


def is_locally_lipschitz(f: sympy.Expr, variable: sympy.Symbol) -> bool:
    """Whether sampling finds neither a jump nor an infinite derivative in `variable`."""
    if not can_be_singular(f, variable):
        return True
    box = surroundings(f, variable, 1.0)
    suprema = (sampled_slope(side, variable, box, limit=20) for side in (f, -f))
    return math.inf not in suprema and not _has_cusp(f, variable, box)


def steepest_partial(pairs: Iterable[tuple[sympy.Expr, sympy.Symbol]], t_end: float) -> float:
    """The largest slope of some functions, each in one variable, with the others near 0.

    A line in one variable meets the cusps and narrow peaks that rays from the origin pass by.
    """
    steepest = -math.inf
    for f in {_renamed(f, variable) for f, variable in pairs}:
        box = surroundings(f, u, t_end)
        if has_rising_leading_term(f, box):
            return math.inf
        if polynomial_degree(f, f.free_symbols) is None:
            steepest = float(np.fmax(steepest, sampled_slope(f, u, box)))
    return steepest


def _renamed(f: sympy.Expr, variable: sympy.Symbol) -> sympy.Expr:
    """The terms of f that have `variable`, with u in its place and the other symbols numbered.

    Equations of a system that differ only in the names of their variables thus become equal, and
    are judged once.
    """
    f = terms_with(f, variable)
    others = sorted(f.free_symbols - {variable, t}, key=str)
    names = {symbol: sympy.Symbol(f"#{k}", real=True) for k, symbol in enumerate(others)}
    return substitute(f, names | {variable: u})


def _has_cusp(f: sympy.Expr, u: sympy.Symbol, box: Ranges) -> bool:
    """Whether |slope| grows without bound towards a breakpoint, wherever that lies."""
    box = {symbol: box[symbol] for symbol in box if symbol in f.free_symbols}
    slope, symbols = derivative(f, u), (u, *box)
    at, *others = breakpoints(f, symbols, lattice(box, 16))
    gaps = np.multiply.outer([-1, 1], [[1e-9], [1e-11], [1e-13]])
    near = at + gaps * np.where(at == 0, 1e-30, np.abs(at))
    function, value, scale = (
        to_numpy(e, symbols)(near, *others) for e in (f, slope, rounding_scale(slope))
    )
    with np.errstate(all="ignore"):
        sharp = (ROUNDING * scale < 0.1 * np.abs(value)) & ~np.isnan(function)
        first, second, third = np.where(sharp, np.abs(value), np.nan).swapaxes(0, 1)
        return bool(np.any((second > 1.02 * first) & (third - second > 0.5 * (second - first))))


type Jacobian = Callable[[float, Floats], Floats]
"""A function from a time and states of shape (k, n) to matrices of shape (k, rows, n)."""

_RADII = np.array([0.03, 0.3, 0.6, 1, 2, 4, 10, 30, 1e2, 1e3, 1e4, 1e5, 1e6])


def jacobian_entries(
    functions: Sequence[sympy.Expr], variables: Sequence[sympy.Symbol]
) -> dict[tuple[int, int], sympy.Expr]:
    """The entries of the Jacobian by row and column, without those that are plainly zero."""
    columns = {symbol: column for column, symbol in enumerate(variables)}
    return {
        (row, columns[symbol]): derivative(function, symbol)
        for row, function in enumerate(functions)
        for symbol in sorted(function.free_symbols & set(columns), key=columns.__getitem__)
    }


def numpy_jacobian(functions: Sequence[sympy.Expr], variables: Sequence[sympy.Symbol]) -> Jacobian:
    """The Jacobian of expressions in the variables and t."""
    columns = {symbol: column for column, symbol in enumerate(variables)}
    entries = []
    for position, entry in jacobian_entries(functions, variables).items():
        used = [symbol for symbol in entry.free_symbols if symbol in columns]
        entries.append((position, to_numpy(entry, (t, *used)), [columns[each] for each in used]))

    def jacobian(time: float, states: Floats) -> Floats:
        matrices = np.zeros((len(states), len(functions), len(variables)))
        for (row, column), evaluate, used in entries:
            matrices[:, row, column] = evaluate(time, *states.T[used])
        return matrices

    return jacobian


def growth_exponent(f: sympy.Expr, variables: Sequence[sympy.Symbol]) -> float:
    """The power by which f grows far from 0, which is 1 plus the power of its gradient.

    It is NaN if f is undefined at states of size 1e12.
    """
    rng = np.random.default_rng(0)
    symbols = (*variables, *sorted(f.free_symbols - set(variables), key=str))
    shape, decades = (len(variables), 1, 128), np.append(np.linspace(0, 12, 49), range(18, 102, 6))
    states = rng.choice([-1, 1], shape) * rng.uniform(1, 2, shape) * 10 ** decades[:, None]
    points = (*states, *rng.uniform(-1, 2, (len(symbols) - len(variables), shape[-1])))
    sizes = np.abs([to_numpy(derivative(f, each), symbols)(*points) for each in variables])
    sizes[:, np.isnan(to_numpy(f, symbols)(*points))] = np.nan
    # An overflow alone proves nothing: it may be that of an exponential in a denominator.
    if np.any(np.isfinite(sizes[:, :25]) & (sizes[:, :25] > 1e200)):
        return math.inf
    largest = np.fmax.reduce(sizes, axis=(0, 2))[np.isin(decades, range(6, 102, 6))]
    near, far = largest[:-1], largest[1:]
    with np.errstate(all="ignore"):
        powers = 1 + np.log10(np.where((far <= near) & (near < np.inf), 1, far / near)) / 6
    # In other units the growth may set in later, so the ranges beyond count while they are finite.
    beyond = powers[1:][np.logical_and.accumulate(~np.isnan(powers[1:]) & (near[1:] < 1e60))]
    return round(float(np.max([powers[0], *beyond])), 2)


def logarithmic_norm(matrices: Floats) -> Floats:
    """The largest eigenvalue of each matrix's symmetric part."""
    return np.linalg.eigvalsh(matrices / 2 + matrices.mT / 2)[..., -1]


def spectral_norm(matrices: Floats) -> Floats:
    """The largest singular value of each matrix."""
    return np.sqrt(np.linalg.eigvalsh(matrices.mT @ matrices)[..., -1])


def sampled_supremum(
    norm: Callable[[Floats], Floats], jacobian: Jacobian, size: int, t_end: float, accuracy: float
) -> float:
    """The largest norm of the Jacobian that is found along rays from 0, and by climbing from there.

    It is NaN if the Jacobian is nowhere finite. `accuracy` is the Jacobian's relative error, which
    must not be mistaken for growth far from 0.
    """
    rng = np.random.default_rng(0)

    def norms(time: float, states: Floats) -> Floats:
        """Two rows: the norms less their possible error, and the norms themselves."""
        with np.errstate(all="ignore"):
            matrices = np.asarray(jacobian(time, states), dtype=float)
            largest = np.abs(matrices).max(axis=(1, 2))
            usable = largest < 1e150
            result = np.full((2, len(states)), -np.inf)
            result[:, usable] = norm(matrices[usable])
        result[0, usable] -= accuracy * size * largest[usable]
        return result

    count = int(np.clip(400 // size, 4, 64))
    axes = np.eye(size)[rng.permutation(size)[: count // 2]]
    rays = np.vstack([np.ones((1, size)), axes, rng.normal(size=(count // 2, size))])
    rays = np.vstack([rays, -rays])
    states = np.vstack([np.zeros((1, size)), *(radius * rays for radius in _RADII)])
    radii = np.concatenate([[0], np.repeat(_RADII, len(rays))])
    times = np.linspace(0, t_end, 9 if size <= 16 else 3) if t_end else np.zeros(1)
    table = np.array([norms(time, states) for time in times])
    if table.max() == -np.inf:
        return math.nan

    def climb(limit: float) -> tuple[float, float]:
        """Climb from the best sample within a radius, and return the two norms at the top."""
        heights = np.where(radii <= limit, table[:, 0], -np.inf)
        moment, index = np.unravel_index(np.argmax(heights), heights.shape)
        time, state, best = times[moment], states[index], table[moment, :, index]
        for length in np.geomspace(0.5, 1e-4, 24 if size <= 16 else 6):
            trial_time = float(np.clip(time + length * t_end * rng.normal(), 0, t_end))
            steps = length * (1 + np.abs(state)) * rng.normal(size=(count, size))
            trials = np.vstack([state, np.clip(state + steps, -4 * limit, 4 * limit)])
            for when in {time, trial_time}:
                found = norms(when, trials)
                top = np.argmax(found[0])
                if found[0, top] > best[0]:
                    time, state, best = when, trials[top], found[:, top]
        return best[0], best[1]

    first, value = climb(1e2)
    second, third = (max(first, table[:, 0, radii <= limit].max()) for limit in (1e4, 1e6))
    if keeps_growing(first, second, third) or third > 1e30:
        return math.inf
    return float(max(value, third))
