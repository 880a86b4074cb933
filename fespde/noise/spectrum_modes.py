"""The modes of a box at which a spectrum is largest, and the sum over all others."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fespde.noise.box_modes import Axis, BoxModes
from fespde.noise.laplacian import LaplacianNoise
from fespde.noise.spectrum import SpectrumNoise
from fespde.runtime.arrays import Floats, Ints

# How many eigenfunctions of each axis are tried at first, by dimension, and how many modes at most.
_FIRST_TRIED = {1: 2**16, 2: 2**9, 3: 2**6}
_MOST_TRIED = 2**24
_TIE = 1e-10


@dataclass(frozen=True, eq=False)
class SpectrumModes(BoxModes):
    """By falling λ, so that the first n of them are the noise with n modes."""

    chosen: Ints
    variances: Floats
    dropped: float | None

    @staticmethod
    def of(noise: SpectrumNoise, axes: tuple[Axis, ...]) -> "SpectrumModes":
        chosen, table = _search(noise, axes)
        variances, rest = table[tuple(chosen.T)], table.copy()
        rest[tuple(chosen.T)] = 0
        left, tail = float(rest.sum()), _tail(table, float(rest.sum()))
        dropped = None if tail is None else (left + tail) / (float(table.sum()) + tail)
        return SpectrumModes(LaplacianNoise(noise.modes, 0), axes, chosen, variances, dropped)

    @cached_property
    def numbers(self) -> Ints:
        return self.chosen

    @cached_property
    def eigenvalues(self) -> Floats:
        return self.variances

    @cached_property
    def dropped_trace(self) -> float | None:
        return self.dropped


def converges(noise: SpectrumNoise, axes: tuple[Axis, ...], power: int) -> bool:
    """Whether Σ λ k^power is seen to be finite."""
    table = _search(noise, axes)[1]
    terms = table * noise.scaled(_waves(axes, table.shape))["k"].reshape(table.shape) ** power
    return _tail(terms, math.inf) is not None


def _waves(axes: tuple[Axis, ...], shape: tuple[int, ...]) -> tuple[Floats, ...]:
    return np.ix_(*(e.wavenumbers(np.arange(n)) for e, n in zip(axes, shape, strict=True)))


def _search(noise: SpectrumNoise, axes: tuple[Axis, ...]) -> tuple[Ints, Floats]:
    """The kept modes' numbers, and λ in a table that goes twice as far along every axis."""
    shape, is_zero = (_FIRST_TRIED[len(axes)],) * len(axes), False
    while math.prod(shape) <= _MOST_TRIED:
        waves = _waves(axes, shape)
        values, short = noise.variances(waves), np.ones(len(axes), bool)
        if not (is_zero := not values.any()) and len(values) >= noise.modes:
            places = _largest(values, noise.scaled(waves)["k"], noise.modes)
            chosen = np.column_stack(np.unravel_index(places, shape))
            if not (short := 2 * chosen.max(axis=0) >= shape).any():
                return chosen, values.reshape(shape)
        shape = tuple(map(int, np.where(short, 2, 1) * shape))
    if is_zero:
        raise noise.refusal(
            "is 0 at every wave number of this box that was tried. Check its band and the length: "
            "the wave numbers are multiples of π over the box's sides."
        )
    raise noise.refusal(
        f"has no {noise.modes} largest values, since it still rises at the highest wave numbers. "
        "Cut it off, as in where(k < 100, k**2, 0), or give fewer modes."
    )


def _largest(values: Floats, sizes: Floats, count: int) -> Ints:
    """Their places. Values that differ by round-off alone go by their sizes, and then places."""
    near = np.flatnonzero(values >= np.partition(values, -count)[-count] * (1 - 100 * _TIE))
    return near[np.lexsort((near, _tiers(sizes[near]), -_tiers(values[near])))[:count]]


def _tiers(values: Floats) -> Ints:
    distinct, places = np.unique(values, return_inverse=True)
    return np.cumsum(np.diff(distinct, prepend=0) > _TIE * distinct)[places]


def _tail(table: Floats, beside: float) -> float | None:
    """The sum beyond the table; None unless it is finite, and known to 1 % with `beside` added.

    Under a power law, the sums over successive octaves fall geometrically.
    """
    outside, octaves = table.copy(), []
    blocks = [tuple(slice(size >> halvings) for size in table.shape) for halvings in (3, 2, 1, 0)]
    for block in blocks:
        octaves.append(float(outside[block].sum()))
        outside[block] = 0
    _, first, second, last = octaves
    if last == 0:
        return 0.0
    if last >= 0.8 * second:
        return None
    ratios = (last / second, second / max(first, second / 0.9))
    tail, other = (last * ratio / (1 - ratio) for ratio in ratios)
    return tail if abs(tail - other) <= 0.01 * (beside + tail) else None
