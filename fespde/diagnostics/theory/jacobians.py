"""How large a system's Jacobian gets over all states and times, found by sampling."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import sympy

from fespde.diagnostics.theory.slopes import keeps_growing
from fespde.expressions.calculus import derivative
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.symbols import t
from fespde.runtime.arrays import Floats

type Jacobian = Callable[[float, Floats], Floats]
"""From a time and states (k, n) to the matrices (k, rows, n)."""

_RADII = np.array([0.03, 0.3, 0.6, 1, 2, 4, 10, 30, 1e2, 1e3, 1e4, 1e5, 1e6])


def jacobian_entries(
    functions: Sequence[sympy.Expr], variables: Sequence[sympy.Symbol]
) -> dict[tuple[int, int], sympy.Expr]:
    """The derivatives by row and column, without those in a variable that a row lacks."""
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
    """1 plus the power by which the gradient grows far out; NaN if f ends before 1e12."""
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
    """The largest eigenvalue of each symmetric part."""
    return np.linalg.eigvalsh(matrices / 2 + matrices.mT / 2)[..., -1]


def spectral_norm(matrices: Floats) -> Floats:
    """The largest singular value of each."""
    return np.sqrt(np.linalg.eigvalsh(matrices.mT @ matrices)[..., -1])


def sampled_supremum(
    norm: Callable[[Floats], Floats], jacobian: Jacobian, size: int, t_end: float, accuracy: float
) -> float:
    """The largest norm found along rays and by climbing; NaN if the Jacobian is nowhere finite.

    `accuracy` is the Jacobian's relative error, which must not pass for growth far out.
    """
    rng = np.random.default_rng(0)

    def norms(time: float, states: Floats) -> Floats:
        """Rows: the norm less its error, and the norm."""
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
