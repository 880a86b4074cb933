"""Proposition 2.1 and Theorems 2.1 and 2.2, from whole paths of dX = (X − X³) dt + X dW."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from catalogue import GINZBURG_LANDAU

import fespde as fs
from fespde.studies.rates import Rate, strong_rate

_CHUNK = 1024

type Rates = dict[str, dict[int, Rate]]
"""By quantity and p."""


def drift(x: np.ndarray) -> np.ndarray:
    return x - x * x * x


def moments(levels: Sequence[int], paths: int, exponents: Sequence[int], seed: int) -> Rates:
    """(E max |Y|^p)^(1/p) up to T = 4: at grid times, between them too, and for explicit Euler."""
    case = {"t_end": 4, "seed": seed}
    samples: dict[str, list[np.ndarray]] = {"grid": [], "between": [], "explicit": []}
    for steps in levels:
        own: dict[str, list[np.ndarray]] = {name: [] for name in samples}
        for chunk in _chunks(paths):
            whole = np.abs(_paths(steps, levels[-1] * 4, chunk, **case))
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".* blew up", fs.FespdeWarning)
                explicit = np.abs(_paths(steps, steps, chunk, **case, scheme="explicit_euler"))
            own["grid"].append(whole[:, :: levels[-1] * 4 // steps].max(axis=1))
            own["between"].append(whole.max(axis=1))
            own["explicit"].append(explicit.max(axis=1))
        for name, parts in own.items():
            samples[name].append(np.concatenate(parts)[:, None])
    return {
        name: {p: strong_rate(levels, columns, p, 0.0) for p in exponents}
        for name, columns in samples.items()
    }


def representations(
    levels: Sequence[int], paths: int, exponents: Sequence[int], seed: int
) -> Rates:
    """The p-th roots of both sides of both theorems, with C = 1. X has 16 times the most steps."""
    fine = 16 * levels[-1]
    parts: dict[tuple[str, int, int], list[np.ndarray]] = {}
    for chunk in _chunks(paths):
        exact = _paths(fine, fine, chunk, t_end=1, seed=seed)
        for steps in levels:
            process = _paths(steps, fine, chunk, t_end=1, seed=seed)
            errors = np.abs(exact - process)
            largest = {"grid": errors[:, :: fine // steps].max(axis=1), "all": errors.max(axis=1)}
            for name, path in (("grid", exact), ("all", process)):
                for p, bound in _increments(path, steps, exponents).items():
                    parts.setdefault((f"{name} error", p, steps), []).append(largest[name])
                    parts.setdefault((f"{name} bound", p, steps), []).append(bound)

    def rate(name: str, p: int) -> Rate:
        columns = [np.concatenate(parts[name, p, steps])[:, None] for steps in levels]
        return strong_rate(levels, columns, p, 0.0)

    return {name: {p: rate(name, p) for p in exponents} for name, _, _ in parts}


def _increments(path: np.ndarray, steps: int, exponents: Sequence[int]) -> dict[int, np.ndarray]:
    """(∫ |b(Z_r) − b(Z at the step's end)|^p + |Z_r − Z at its start|^p dr)^(1/p) of each path."""
    ratio = (path.shape[1] - 1) // steps
    # The midpoint rule, on every other point of the fine grid.
    inside = path[:, 1::2].reshape(len(path), steps, ratio // 2)
    ends = path[:, ::ratio, None]
    squares = (drift(inside) - drift(ends[:, 1:])) ** 2, (inside - ends[:, :-1]) ** 2
    return {
        p: sum((each ** (p // 2)).mean(axis=(1, 2)) for each in squares) ** (1 / p)
        for p in exponents
    }


def _paths(steps: int, times: int, chunk: range, t_end: float, **more: Any) -> np.ndarray:
    """The interpolation process at `times` equal intervals, shape (paths, times + 1)."""
    saved = np.arange(1, times + 1) * (t_end / times)
    case = {"t_end": t_end, "steps": steps, "paths": chunk, "times": saved, "progress": False}
    return fs.solve(GINZBURG_LANDAU, **case, **more).values[:, :, 0]


def _chunks(paths: int) -> Iterator[range]:
    return (range(paths)[start : start + _CHUNK] for start in range(0, paths, _CHUNK))
