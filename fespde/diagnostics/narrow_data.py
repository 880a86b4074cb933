"""Finds sources, coefficients and initial data that are too narrow for a quadrature rule.

A method compares what its own rule gives with the adaptive integrals computed here. Those bisect a
cell wherever two Gauss rules disagree, or where interval arithmetic shows that a peak hides between
their points.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, reduce
from itertools import combinations, product

import numpy as np
import sympy

from fespde.equations.terms import Term
from fespde.expressions.calculus import polynomial_degree, replaced
from fespde.expressions.coefficient import Coefficient, Support, varying_in
from fespde.expressions.description import formula
from fespde.expressions.evaluation import OPERATIONS, at_points
from fespde.expressions.source import shown
from fespde.expressions.symbols import COORDINATES, t
from fespde.mesh.box import Box
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.messages import warn

MISSED = 0.04
"""The share of a function that may be missed before the user is told."""
_TYPICAL_SHARES = (0.137, 0.5, 1.0)
"""A factor is tested at these shares of the run's duration, and of its coefficients' values."""
_POSITION_AND_TIME = frozenset((*COORDINATES, t))


def is_rough(expression: sympy.Expr) -> bool:
    """Whether an expression varies in space in a way that a quadrature rule could miss."""
    degree = polynomial_degree(expression, COORDINATES)
    return degree is None or degree > 12


def rough_factors(term: Term, t_end: float) -> Iterator[tuple[sympy.Expr, sympy.Expr]]:
    """The parts of a term that vary roughly in space and do not depend on the solution.

    Each comes as it is written, together with a function of position alone to test a rule on. In
    that function the time, and any number that differs from path to path, have typical values.
    """
    summands = sympy.Add.make_args(term.integrand)
    for written in dict.fromkeys(part for each in summands for part in _rough_parts(each)):
        varying = varying_in(written)
        for share in _TYPICAL_SHARES[: None if varying or written.has(t) else 1]:
            typical = {symbol: sympy.Float(symbol.typical(share)) for symbol in varying}
            frozen = replaced(written, {t: sympy.Float(share * t_end), **typical})
            yield written, frozen
            if term.axis is not None and _is_layered(frozen):
                # A thin layer of low diffusivity acts through its resistance, the reciprocal.
                yield written, sympy.Pow(frozen, -1, evaluate=False)


def warn_of_missed(what: str, share: float, place: Floats, fix: str) -> None:
    """Warn that a share of the function `what` is integrated wrongly, mostly near `place`."""
    at = ", ".join(f"{name} = {value:.3g}" for name, value in zip("xyz", place, strict=False))
    warn(f"{what} is too narrow near {at}: {min(share, 1):.0%} of it is integrated wrongly. {fix}")


def named(key: str, written: sympy.Expr) -> str:
    """How a warning refers to a part of the drift or of the diffusion."""
    return f"{shown(formula(written))} in the {key}"


def _is_layered(expression: sympy.Expr) -> bool:
    """Whether an expression is a choice between numbers that all have the same sign."""
    _, rest = expression.as_coeff_Mul()
    values = [value for value, _ in rest.args] if rest.is_Piecewise else []
    if not values or not all(each.is_number for each in values):
        return False
    return abs(np.sign([float(each) for each in values]).sum()) == len(values)


def _is_known_beforehand(node: sympy.Basic) -> bool:
    """Whether a node depends only on position, time and numbers that stay fixed on each path."""
    return all(
        isinstance(symbol, Coefficient)
        and symbol.support is Support.NUMBER
        and symbol.by_path
        and not symbol.changes
        for symbol in node.free_symbols - _POSITION_AND_TIME
    )


def _rough_parts(node: sympy.Basic) -> Iterator[sympy.Expr]:
    """The largest subexpressions that are rough in space and known before the run."""
    if node.free_symbols.isdisjoint(COORDINATES):
        return
    if _is_known_beforehand(node) and not isinstance(node, sympy.Tuple):
        if not isinstance(node, sympy.Expr):  # a condition
            node = sympy.Piecewise((1, node), (0, True), evaluate=False)
        yield from [node] * is_rough(node)
        return
    parts = list(node.args)
    if node.is_Add or node.is_Mul:
        known = [each for each in parts if _is_known_beforehand(each)]
        parts = [node.func(*known), *(each for each in parts if each not in known)]
    for each in parts:
        yield from _rough_parts(each)


# A piece is done when its error is below this share of the function's whole variation.
_SHARE_OF_A_PIECE = 1e-6
_FEWEST_FOR_SAMPLING, _MOST_AT_ONCE, _MOST_PIECES, _MOST_ROUNDS = 4096, 2**14, 200_000, 120
_FINE_MESH, _TRIAL_CELLS = 20_000, 8


@dataclass(frozen=True, eq=False)
class Profile:
    """A function of points of shape (n, d), with its formula in the coordinates if it has one."""

    values: Callable[[Floats], Floats]
    formula: sympy.Expr | None = None

    @staticmethod
    def of(formula: sympy.Expr) -> "Profile":
        """The profile of a formula in the coordinates."""
        return Profile(lambda points: at_points(formula, points), formula)


@dataclass(frozen=True, eq=False)
class AdaptiveIntegrals:
    """The integrals of a function f over a mesh. Values that are not finite count as 0."""

    loads: Floats
    """The integrals against each cell's linear basis, with shape (cells, vertices)."""
    magnitude: float
    """The integral of |f|."""
    variation: float
    """The integral of |f − its mean|."""
    error: float
    """An estimate of the error that is left in the integral of f."""
    finest: Floats
    """The centre of the piece with the largest error in the last round of bisection."""
    shortest: float
    """That piece's largest extent along an axis."""


def is_resolved(profile: Profile, mesh: Triangulation) -> bool:
    """Whether a mesh is so fine that the function is smooth even on much larger cells.

    This rank-local test spares the adaptive integration on a large mesh.
    """
    if mesh.cell_share.total < _FINE_MESH or mesh.dimension < mesh.ambient_dimension:
        return False
    if profile.formula is None:  # A Python function must not be called outside the domain.
        return False
    trial = Box(tuple(map(tuple, mesh.bounds.tolist())), (_TRIAL_CELLS,) * mesh.dimension)
    return integrate(profile, trial.triangulation()).shortest > mesh.cell_size / 2


def integrate(profile: Profile, mesh: Triangulation) -> AdaptiveIntegrals:
    """Integrate a function by bisecting cells where needed. This is collective on the mesh's team.

    A function without a formula is only sampled, so a feature can hide between some 50,000 points.
    """
    team, vertices = mesh.team, mesh.dimension + 1
    volume, counted = team.total(mesh.volume), np.zeros(len(mesh.cells), bool)
    cells: Ints = np.arange(len(mesh.cells))
    counted[mesh.cell_share.owned_rows(cells)], share = True, 1.0
    pieces: Floats = np.broadcast_to(np.eye(vertices), (len(cells), vertices, vertices))
    while profile.formula is None and mesh.cell_share.total / share < _FEWEST_FOR_SAMPLING:
        cells, pieces, share = *_bisected(mesh, cells, pieces), share / 2
    loads, done, budget = np.zeros(mesh.cells.shape), list[Floats](), _MOST_PIECES
    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        means, errors = np.empty((len(cells), vertices)), np.empty(len(cells))
        with team.together():
            for first in range(0, len(cells), _MOST_AT_ONCE):
                run = slice(first, first + _MOST_AT_ONCE)
                corners = pieces[run] @ mesh.points[mesh.cells[cells[run]]]
                means[run], errors[run] = _means_and_errors(profile, corners)
        measures, owned = share * mesh.measures[cells], counted[cells]
        table = np.stack([owned * measures, means.sum(axis=1), owned * measures * errors])
        weights, values, _ = np.concatenate([*done, table], axis=1)
        variation = float(team.total(weights @ abs(values - team.total(weights @ values) / volume)))
        magnitude = float(team.total(weights @ abs(values)))
        # If no sample has met a hidden peak yet, the variation is 0, and any error is too large.
        refined = measures * errors > _SHARE_OF_A_PIECE * variation + 1e-14 * magnitude
        halves = 2 * team.total((refined & owned).sum())
        if last := not rounds_left or not 0 < halves <= budget:
            refined[:] = False
        piece_loads = measures[:, None] * np.einsum("pb,pba->pa", means, pieces)
        np.add.at(loads, cells[~refined], piece_loads[~refined])
        done.append(table[:, ~refined])
        if last:
            break
        cells, pieces, share = *_bisected(mesh, cells[refined], pieces[refined]), share / 2
        budget -= halves
    largest, corners = -1.0, np.empty(0)
    if len(cells):
        worst = int(table[2].argmax())
        largest, corners = table[2, worst], pieces[worst] @ mesh.points[mesh.cells[cells[worst]]]
    corners = team.best(largest, corners)[1]
    error = team.total(sum(float(each[2].sum()) for each in done))
    size = float(np.ptp(corners, axis=0).max())
    return AdaptiveIntegrals(loads, magnitude, variation, error, corners.mean(axis=0), size)


def _means_and_errors(profile: Profile, corners: Floats) -> tuple[Floats, Floats]:
    """Each piece's means of the function times its linear basis, and the error in their sum."""
    count, vertices, axes = corners.shape
    (points, weights), (fewer, rougher) = _gauss(vertices - 1, 3), _gauss(vertices - 1, 2)
    inner = np.eye(vertices) * (1 - 1e-9) + 1e-9 / vertices  # A jump may lie on an edge.
    places = np.concatenate([points, fewer, inner]) @ corners
    values = profile.values(places.reshape(-1, axes)).reshape(count, -1)
    values = np.where(np.isfinite(values), values, 0.0)
    fine, rough = values[:, : len(points)], values[:, len(points) : -vertices]
    low, high = values.min(axis=1), values.max(axis=1)
    if profile.formula is not None:
        ends = places[:, -vertices:].min(axis=1).T, places[:, -vertices:].max(axis=1).T
        boxes = dict(zip(COORDINATES, zip(*ends, strict=True), strict=False))
        low, high = (
            np.where(np.isfinite(bound), bound, seen)
            for bound, seen in zip(enclosure(profile.formula, boxes), (low, high), strict=True)
        )
    hidden = np.maximum(high - low - 8 * np.ptp(fine, axis=1), 0)
    return fine @ (weights[:, None] * points), abs(fine @ weights - rough @ rougher) + hidden / 8


def _bisected(mesh: Triangulation, cells: Ints, pieces: Floats) -> tuple[Ints, Floats]:
    """Halve each piece along its longest edge, and return the halves' cells and the halves.

    A piece is given by its corners, in the barycentric coordinates of its cell.
    """
    corners = pieces @ mesh.points[mesh.cells[cells]]
    edges = np.array([*combinations(range(pieces.shape[1]), 2)])
    lengths = np.square(corners[:, edges[:, 0]] - corners[:, edges[:, 1]]).sum(axis=2)
    rows, ends = np.arange(len(cells)), edges[lengths.argmax(axis=1)].T
    halves = np.array([pieces, pieces])
    halves[0, rows, ends[0]] = halves[1, rows, ends[1]] = pieces[rows, ends].mean(axis=0)
    return np.tile(cells, 2), halves.reshape(-1, *pieces.shape[1:])


@cache
def _gauss(dimension: int, count: int) -> tuple[Floats, Floats]:
    """The barycentric points and the weights of Stroud's conical product rule on a simplex.

    Basix is not used here, since the spectral method must run without it.
    """
    points, weights = np.ones((1, 1)), np.ones(1)
    for power in range(dimension):
        roots, line_weights = _gauss_jacobi(count, power)
        height = np.repeat((1 + roots) / 2, len(points))[:, None]
        points = np.hstack([np.tile(points, (count, 1)) * (1 - height), height])
        weights = np.outer(line_weights, weights).ravel()
    return points, weights


def _gauss_jacobi(count: int, power: int) -> tuple[Floats, Floats]:
    """Gauss's rule for the weight (1 − x)^power on (−1, 1), with weights that add up to 1.

    This is Golub and Welsch's method. SciPy has it too, in a module that takes longer to import
    than a small case takes to solve.
    """
    k = np.arange(1, count)
    s = 2 * k + power
    diagonal = np.append(-power / (power + 2), -(power**2) / (s * (s + 2)))
    below = 2 * k * (k + power) / (s * np.sqrt(s**2 - 1))
    roots, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(below, -1))
    return roots, vectors[0] ** 2


type Range = tuple[Floats, Floats]
"""The least and the greatest value on each of some boxes.

A condition has 1 and 1 where it holds throughout, 0 and 0 where it holds nowhere, and otherwise 0
and 1.
"""


def enclosure(expression: sympy.Basic, boxes: Mapping[sympy.Symbol, Range]) -> Range:
    """The least and the greatest value of an expression on each box, or NaN if they are unknown.

    Sums, products and comparisons follow interval arithmetic. Other functions are sampled at the
    ends of their arguments' ranges and nearest to 0, which is exact for those that make peaks and
    fronts.
    """
    with np.errstate(all="ignore"):
        return _range(expression, dict(boxes))


def _range(node: sympy.Basic, known: dict[sympy.Basic, Range]) -> Range:
    if node not in known:
        known[node] = _range_from_operands(node, known)
    return known[node]


def _range_from_operands(node: sympy.Basic, known: dict[sympy.Basic, Range]) -> Range:
    """The range of a node, given that `known` has the range of every symbol."""
    if node.is_Atom:
        value = np.array(float(bool(node)) if node.is_Boolean else float(node))
        return value, value
    if node.is_Piecewise:
        return _range_of_branches([(_range(a, known), _range(b, known)) for a, b in node.args])
    parts = [_range(each, known) for each in node.args]
    if node.is_Relational and node.rel_op in ("==", "!="):
        value = np.array(float(node.rel_op == "!="))
        return value, value
    operation = OPERATIONS[node.func]

    def sampled(*ranges: Range) -> Range:
        places = (
            (low,) if low is high else (low, high, np.clip(0.0, low, high)) for low, high in ranges
        )
        values = [1.0 * operation(*each) for each in product(*places)]
        return reduce(np.fmin, values), reduce(np.fmax, values)

    folded = node.is_Add or node.is_Mul or node.func in (sympy.Min, sympy.Max, sympy.And, sympy.Or)
    return reduce(sampled, parts) if folded else sampled(*parts)


def _range_of_branches(branches: list[tuple[Range, Range]]) -> Range:
    """The range of a Piecewise, from the ranges of each branch's value and condition."""
    low, high, reached = np.array(np.nan), np.array(np.nan), np.array(True)
    for (least, greatest), (always, sometimes) in branches:
        possible = reached & (sometimes > 0)
        low = np.where(possible, np.fmin(low, least), low)
        high = np.where(possible, np.fmax(high, greatest), high)
        reached = reached & (always == 0)
    return low, high
