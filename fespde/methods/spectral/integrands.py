"""Choose the grid for an integrand from its degree, its parity and its dependence on x."""

import math
from collections.abc import Callable, Collection, Sequence

import numpy as np
import scipy.fft
import sympy

from fespde.arrays import Floats
from fespde.equations.boundary import Kind
from fespde.expressions.calculus import polynomial_degree
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.symbols import COORDINATES, GRADIENT, t, u
from fespde.methods.spectral.grid import Grid, Span
from fespde.methods.spectral.rules import rule_for
from fespde.noise.basis import NoiseBasis

_STATE = (u, *GRADIENT)
_ODD = (sympy.sin, sympy.tan, sympy.asin, sympy.atan, sympy.sinh, sympy.tanh, sympy.asinh)
_ODD_FUNCTIONS = (*_ODD, sympy.atanh, sympy.erf, sympy.sign)
_EVEN_FUNCTIONS = (sympy.cos, sympy.cosh, sympy.Abs)

# What is no polynomial in u is integrated like one of this degree, with these half waves to spare.
_NOMINAL_DEGREE, _SPARE_HALF_WAVES = 5, 16
# By dimension, the most half waves spent on a function of x, which may have a jump.
_MOST_FOR_COEFFICIENTS = (1024, 128, 40)
_MOST_FOR_INITIAL_DATA = (32768, 1024, 128)
_PROBE_LINES = 24


def degree(expression: sympy.Expr) -> int:
    """The degree in u and its gradient, or the one that stands in for it."""
    degrees = [polynomial_degree(term, _STATE) for term in sympy.Add.make_args(expression)]
    return max(_NOMINAL_DEGREE if each is None else each for each in degrees)


def grid_for(
    span: Span,
    expression: sympy.Expr,
    t_end: float,
    factors: Sequence[Span] = (),
    noise: NoiseBasis | None = None,
) -> Grid:
    """A grid that integrates an expression in u times one member of each of `factors`.

    With `noise`, a field in that basis is one more factor.
    """
    spare = _SPARE_HALF_WAVES if polynomial_degree(expression, _STATE) is None else 0
    rules = []
    for i, axis in enumerate(span.axes):
        reach = degree(expression) * span.half_waves[i] + spare
        reach += sum(factor.half_waves[i] for factor in factors)
        if noise is not None:
            reach += _noise_half_waves(noise, span, i)
        if varies := COORDINATES[i] in expression.free_symbols:
            most = max(_MOST_FOR_COEFFICIENTS[len(span.axes) - 1], 2 * span.half_waves[i])
            reach += _half_waves(_sampler(expression, t_end), span, i, most, _PROBE_LINES)
        odd = {
            Kind.DIRICHLET: set(_STATE) - {GRADIENT[i]},
            Kind.NEUMANN: {GRADIENT[i]},
            Kind.PERIODIC: set(),
        }[axis.kind]
        even = _parity(expression, odd) == (-1 if u in odd else 1) ** len(factors)
        # An FFT also needs room for each factor by itself.
        reach = max(reach, *(2 * each.half_waves[i] for each in (span, *factors)))
        rules.append(rule_for(reach, mirrored=even and not varies and noise is None))
    return Grid(span, tuple(rules))


def grid_for_function(span: Span, function: Callable[[Floats], Floats], *, once: bool) -> Grid:
    """A grid that projects a function of points (n, d); finer if that is done only `once`."""
    budget = (_MOST_FOR_INITIAL_DATA if once else _MOST_FOR_COEFFICIENTS)[len(span.axes) - 1]
    reaches = [
        2 * own + _SPARE_HALF_WAVES + _half_waves(function, span, i, max(budget, own))
        for i, own in enumerate(span.half_waves)
    ]
    return Grid(span, tuple(rule_for(reach, mirrored=False) for reach in reaches))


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
    if node.func in _ODD_FUNCTIONS:
        return parts[0]
    return abs(parts[0]) if node.func in _EVEN_FUNCTIONS else 0


def _sampler(expression: sympy.Expr, t_end: float) -> Callable[[Floats], Floats]:
    """The expression on the probe lines, each at its own time and constant state."""
    times = np.linspace(0, t_end, _PROBE_LINES)[:, None]
    states = np.resize([0.7, -0.4, 1.3, 0.0], (_PROBE_LINES, 1))

    def sample(points: Floats) -> Floats:
        coordinates = points.T.reshape(points.shape[1], _PROBE_LINES, -1)
        evaluate = to_numpy(expression, (*_STATE, t, *COORDINATES[: len(coordinates)]))
        return evaluate(*[states] * len(_STATE), times, *coordinates)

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
