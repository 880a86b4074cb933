"""Integrands in the fields: the grid that integrates one exactly, and its values on that grid.

The grid is chosen from the integrand's degree, its parity and its dependence on position.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache
from pathlib import Path

import numpy as np
import scipy  # Its parts load when they are first used.
import sympy

from fespde.equations.coefficients import moments_in
from fespde.expressions.c_code import Numbers, to_c
from fespde.expressions.calculus import polynomial_degree, replaced
from fespde.expressions.coefficient import Context, in_context, varying_in
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.primitives import BY_HEAD
from fespde.expressions.symbols import COORDINATES, gradient_of, increments_in, t, with_gradients
from fespde.mesh.box import Kind
from fespde.noise.covariance import NoiseBasis
from fespde.runtime import library
from fespde.runtime.arrays import Floats
from fespde.spectral.grid import Grid, Span
from fespde.spectral.transforms import polynomial_rule, rule_for

# An integrand that is not a polynomial in the fields counts as one of this degree, and gets so many
# half waves more.
_NOMINAL_DEGREE, _SPARE_HALF_WAVES = 5, 16
# No grid resolves a function of position that jumps, so its half waves are limited, by dimension.
_MOST_FOR_COEFFICIENTS = (1024, 128, 40)
_MOST_FOR_INITIAL_DATA = (32768, 1024, 128)
_PROBE_LINES = 24
"""The number of parallel lines along which a function of position is sampled."""


def degree(expression: sympy.Expr, fields: Sequence[sympy.Symbol]) -> int:
    """The degree in the fields and their gradients, or a nominal one if it is not a polynomial."""
    state = with_gradients(fields)
    degrees = [polynomial_degree(term, state) for term in sympy.Add.make_args(expression)]
    return max(_NOMINAL_DEGREE if each is None else each for each in degrees)


def grid_for(
    span: Span,
    integrands: Sequence[tuple[sympy.Expr, int | None]],
    fields: Sequence[sympy.Symbol],
    t_end: float,
    factors: Sequence[Span] = (),
    noise: NoiseBasis | None = None,
    bases: Sequence[NoiseBasis] = (),
) -> Grid:
    """A grid that integrates each expression in the fields times one member of each of `factors`.

    The first factor is differentiated along the axis that comes with the expression. With `noise`,
    a field in that basis is one more factor. An expression may have products of two of the noises
    in `bases`, or their moments.
    """
    rules, state = [], with_gradients(fields)
    finite = all(
        polynomial_degree(each, state) is not None and not each.has(*COORDINATES)
        for each, _ in integrands
    )
    for i, axis in enumerate(span.axes):
        derivatives = {gradient_of(field)[i] for field in fields}
        sines = {Kind.DIRICHLET: set(state) - derivatives, Kind.NEUMANN: derivatives}
        odd = sines.get(axis.kind, set())
        reach, parities = 0, set() if noise is None else {0}
        for written, differentiated in integrands:
            expression, noises = _without_noises(written)
            needed = degree(expression, fields) * span.half_waves[i]
            needed += 2 * max((_noise_half_waves(bases[k], span, i) for k in noises), default=0)
            needed += _SPARE_HALF_WAVES if polynomial_degree(expression, state) is None else 0
            if varies := COORDINATES[i] in expression.free_symbols:
                most = max(_MOST_FOR_COEFFICIENTS[len(span.axes) - 1], 2 * span.half_waves[i])
                needed += _half_waves(
                    _sampler(expression, state, t_end), span, i, most, _PROBE_LINES
                )
            factors_parity = (-1) ** sum(each.axes[i].kind is Kind.DIRICHLET for each in factors)
            factors_parity *= -1 if differentiated == i and axis.kind is not Kind.PERIODIC else 1
            reach = max(reach, needed)
            parities.add(0 if varies or noises else _parity(expression, odd) * factors_parity)
        reach += sum(factor.half_waves[i] for factor in factors)
        if noise is not None:
            reach += _noise_half_waves(noise, span, i)
        # An FFT also needs room for each factor by itself.
        reach = max(reach, *(2 * each.half_waves[i] for each in (span, *factors)))
        rule = polynomial_rule if finite and parities in ({1}, {-1}) else rule_for
        rules.append(rule(reach, mirrored=parities <= {1}))
    return Grid(span, tuple(rules))


def grid_for_function(span: Span, function: Callable[[Floats], Floats], *, once: bool) -> Grid:
    """A grid that projects a function of points (n, d). It may be finer if it is used `once`."""
    budget = (_MOST_FOR_INITIAL_DATA if once else _MOST_FOR_COEFFICIENTS)[len(span.axes) - 1]
    reaches = [
        2 * fastest + _SPARE_HALF_WAVES + _half_waves(function, span, i, max(budget, fastest))
        for i, fastest in enumerate(span.half_waves)
    ]
    return Grid(span, tuple(rule_for(reach, mirrored=False) for reach in reaches))


def _without_noises(expression: sympy.Expr) -> tuple[sympy.Expr, set[int]]:
    """The expression with numbers in place of increments and moments, and the noises that it had.

    The numbers are irrational, so that no terms cancel.
    """
    found: dict[sympy.Symbol, int] = {each: each.noise for each in moments_in(expression)}
    found |= {each: each.noise for each in increments_in(expression)}
    numbers = {symbol: sympy.Float(math.sqrt(k + 1.1)) for k, symbol in enumerate(found)}
    return replaced(expression, numbers), set(found.values())


def _parity(node: sympy.Basic, odd: Collection[sympy.Symbol]) -> int:
    """1 or −1 if negating the symbols in `odd` multiplies the node by that, or 0 if not known."""
    if node.is_Atom:
        return -1 if node in odd else 1
    parts = [_parity(part, odd) for part in node.args]
    if node.is_Mul or set(parts) == {1}:
        return math.prod(parts)
    if node.is_Add:
        return parts[0] if len(set(parts)) == 1 else 0
    if node.is_Pow and node.exp.is_Integer:
        return parts[0] ** abs(int(node.exp))
    parity = BY_HEAD[node.func].parity if node.func in BY_HEAD else 0
    return parts[0] if parity < 0 else parity * abs(parts[0])


def _sampler(
    expression: sympy.Expr, state: Sequence[sympy.Symbol], t_end: float
) -> Callable[[Floats], Floats]:
    """A function that samples the expression along the probe lines.

    Each line has a time, a state and typical values of the coefficients that differ from those of
    the other lines.
    """
    varying, shares = varying_in(expression), np.linspace(0, 1, _PROBE_LINES)
    typical = [[[symbol.typical(share)] for share in shares] for symbol in varying]
    times = np.linspace(0, t_end, _PROBE_LINES)[:, None]
    states = np.resize([0.7, -0.4, 1.3, 0.0], (_PROBE_LINES, 1))

    def sample(points: Floats) -> Floats:
        coordinates = points.T.reshape(points.shape[1], _PROBE_LINES, -1)
        evaluate = to_numpy(expression, (*varying, *state, t, *COORDINATES[: len(coordinates)]))
        return evaluate(
            *typical, *(states * (1 + k / 7) for k in range(len(state))), times, *coordinates
        )

    return sample


def _noise_half_waves(noise: NoiseBasis, span: Span, along: int) -> int:
    """How many half waves resolve a noise's modes along an axis."""
    # The basis knows its typical wavenumber, but a mode that is no plain wave has a tail beyond.
    typical = math.ceil(noise.wavenumber * span.axes[along].length / np.pi)
    most = max(_MOST_FOR_COEFFICIENTS[len(span.axes) - 1], 2 * typical)
    mixture = np.sqrt(noise.eigenvalues) * np.cos(np.arange(len(noise.eigenvalues)))
    return _half_waves(lambda points: noise.evaluate(points) @ mixture, span, along, most)


def _half_waves(
    function: Callable[[Floats], Floats],
    span: Span,
    along: int,
    most: int,
    lines: int | None = None,
) -> int:
    """How many half waves resolve a function along an axis, from its Chebyshev coefficients."""
    lines = lines or (1 if len(span.axes) == 1 else _PROBE_LINES)
    count = scipy.fft.next_fast_len(2 * most, real=True)
    unit = np.empty((lines, count, len(span.axes)))
    offsets = np.outer(np.arange(lines) + 0.5, np.sqrt([2, 3, 5])[: len(span.axes)]) % 1
    unit[...] = offsets[:, None]
    unit[..., along] = (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
    points = unit * [axis.length for axis in span.axes] + [axis.start for axis in span.axes]
    values = function(points.reshape(-1, len(span.axes))).reshape(lines, count)
    sizes = np.abs(scipy.fft.dct(np.where(np.isfinite(values), values, 0)))
    needed = np.flatnonzero((sizes > 1e-13 * sizes.max(axis=1, keepdims=True)).any(axis=0))
    return min(most, math.ceil(2 / np.pi * needed.max(initial=0)))


type FieldValues = Callable[[sympy.Symbol], Floats]
"""A function from the symbol of a field, or of one of its derivatives, to its values on a grid."""


def values_of(grid: Grid, dofs: Floats, fields: Sequence[sympy.Symbol]) -> FieldValues:
    """The fields' values for dofs of shape (paths, fields, modes). Each is computed when needed."""
    state = with_gradients(fields)

    @cache
    def values(symbol: sympy.Symbol) -> Floats:
        field, order = divmod(state.index(symbol), 4)
        series = dofs[:, field]
        return grid.derivative(series, order - 1) if order else grid.values(series)

    return values


class GridFunction:
    """An expression on a grid.

    It may use the fields, their derivatives, x, t, a context's coefficients and the `given`
    symbols.
    """

    def __init__(
        self,
        grid: Grid,
        expression: sympy.Expr,
        fields: Sequence[sympy.Symbol],
        given: Mapping[sympy.Symbol, Floats] = {},
    ) -> None:
        self._used = [each for each in with_gradients(fields) if expression.has(each)]
        self._fixed = dict(zip(COORDINATES, grid.coordinates, strict=False)) | dict(given)
        self._by_path = bool(self._used) or bool(varying_in(expression))
        self._evaluate = in_context(expression, (*self._used, *self._fixed), len(grid.rules))

    def __call__(self, values: FieldValues, paths: int, context: Context) -> Floats:
        """The expression's values, with shape (paths, *grid.shape)."""
        found = self._evaluate(context, *map(values, self._used), *self._fixed.values())
        return found if self._by_path else np.repeat(found[None], paths, axis=0)


def compiled_reaction(b: sympy.Expr, u: sympy.Symbol) -> Callable[[Floats, float], Floats]:
    """A C function that computes b(u, t) in one pass. It may overwrite the values of u."""
    numbers = Numbers()
    code = to_c(numbers.taken_from(b), {u: "u", t: "t"} | numbers.names("number[{}]"))
    function = f"INLINE vec b(vec u, double t, const double *number) {{ return {code}; }}"
    kernel = library.compile_library(function, Path(__file__).with_name("pointwise.c"))
    apply = kernel.bind("apply", np.array([*numbers.values.values()]))

    def evaluate(values: Floats, time: float) -> Floats:
        values = np.ascontiguousarray(values)
        apply(library.to_c(float(time)), library.to_c(values), library.to_c(values.size))
        return values

    return evaluate
