"""Choose the grid for an integrand from its degree, its parity and its dependence on x."""

import math
from collections.abc import Callable, Collection, Sequence

import numpy as np
import scipy.fft
import sympy

from fespde.equations.coefficients import moments_in
from fespde.equations.integrals import DomainIntegral
from fespde.expressions.calculus import polynomial_degree, replaced
from fespde.expressions.coefficient import varying_in
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.primitives import BY_HEAD
from fespde.expressions.symbols import COORDINATES, gradient_of, increments_in, t, with_gradients
from fespde.mesh.box import Kind
from fespde.noise.covariance import NoiseBasis
from fespde.runtime.arrays import Floats
from fespde.spectral.grid import Grid, Span
from fespde.spectral.transforms import polynomial_rule, rule_for

# What is no polynomial in u is integrated like one of this degree, with these half waves to spare.
_NOMINAL_DEGREE, _SPARE_HALF_WAVES = 5, 16
# By dimension, the most half waves spent on a function of x, which may have a jump.
_MOST_FOR_COEFFICIENTS = (1024, 128, 40)
_MOST_FOR_INITIAL_DATA = (32768, 1024, 128)
_PROBE_LINES = 24


def degree(expression: sympy.Expr, fields: Sequence[sympy.Symbol]) -> int:
    """The degree in the fields and their gradients, or the one that stands in for it."""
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
        slopes = {gradient_of(field)[i] for field in fields}
        odd = {Kind.DIRICHLET: set(state) - slopes, Kind.NEUMANN: slopes, Kind.PERIODIC: set()}[
            axis.kind
        ]
        reach, parities = 0, set() if noise is None else {0}
        for written, differentiated in integrands:
            expression, noises = _without_noises(written)
            own = degree(expression, fields) * span.half_waves[i]
            own += 2 * max((_noise_half_waves(bases[k], span, i) for k in noises), default=0)
            own += _SPARE_HALF_WAVES if polynomial_degree(expression, state) is None else 0
            if varies := COORDINATES[i] in expression.free_symbols:
                most = max(_MOST_FOR_COEFFICIENTS[len(span.axes) - 1], 2 * span.half_waves[i])
                own += _half_waves(_sampler(expression, state, t_end), span, i, most, _PROBE_LINES)
            others = (-1) ** sum(each.axes[i].kind is Kind.DIRICHLET for each in factors)
            others *= -1 if differentiated == i and axis.kind is not Kind.PERIODIC else 1
            reach = max(reach, own)
            parities.add(0 if varies or noises else _parity(expression, odd) * others)
        reach += sum(factor.half_waves[i] for factor in factors)
        if noise is not None:
            reach += _noise_half_waves(noise, span, i)
        # An FFT also needs room for each factor by itself.
        reach = max(reach, *(2 * each.half_waves[i] for each in (span, *factors)))
        rule = polynomial_rule if finite and parities in ({1}, {-1}) else rule_for
        rules.append(rule(reach, mirrored=parities <= {1}))
    return Grid(span, tuple(rules))


def grid_for_function(span: Span, function: Callable[[Floats], Floats], *, once: bool) -> Grid:
    """A grid that projects a function of points (n, d); finer if that is done only `once`."""
    budget = (_MOST_FOR_INITIAL_DATA if once else _MOST_FOR_COEFFICIENTS)[len(span.axes) - 1]
    reaches = [
        2 * own + _SPARE_HALF_WAVES + _half_waves(function, span, i, max(budget, own))
        for i, own in enumerate(span.half_waves)
    ]
    return Grid(span, tuple(rule_for(reach, mirrored=False) for reach in reaches))


def _without_noises(expression: sympy.Expr) -> tuple[sympy.Expr, set[int]]:
    """With numbers in their place that do not cancel, and which noises they were."""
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
    """The expression on the probe lines, each at its own time, state and random parameters."""
    expression = replaced(
        expression,
        {each: sympy.Float(each.typical(0.5)) for each in expression.atoms(DomainIntegral)},
    )
    drawn, shares = varying_in(expression), np.linspace(0, 1, _PROBE_LINES)[:, None]
    trials = [np.quantile(each.trials, shares) for each in drawn]
    times = np.linspace(0, t_end, _PROBE_LINES)[:, None]
    states = np.resize([0.7, -0.4, 1.3, 0.0], (_PROBE_LINES, 1))

    def sample(points: Floats) -> Floats:
        coordinates = points.T.reshape(points.shape[1], _PROBE_LINES, -1)
        evaluate = to_numpy(expression, (*drawn, *state, t, *COORDINATES[: len(coordinates)]))
        return evaluate(
            *trials, *(states * (1 + k / 7) for k in range(len(state))), times, *coordinates
        )

    return sample


def _noise_half_waves(noise: NoiseBasis, span: Span, along: int) -> int:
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
    unit[...] = (np.outer(np.arange(lines) + 0.5, np.sqrt([2, 3, 5])[: len(span.axes)]) % 1)[
        :, None
    ]
    unit[..., along] = (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
    points = unit * [axis.length for axis in span.axes] + [axis.start for axis in span.axes]
    values = function(points.reshape(-1, len(span.axes))).reshape(lines, count)
    sizes = np.abs(scipy.fft.dct(np.where(np.isfinite(values), values, 0)))
    needed = np.flatnonzero((sizes > 1e-13 * sizes.max(axis=1, keepdims=True)).any(axis=0))
    return min(most, math.ceil(2 / np.pi * needed.max(initial=0)))
