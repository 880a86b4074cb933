"""The tables with which the FFT of fourier.c sums an axis's waves at the midpoints of its cells."""

import math
from collections.abc import Callable
from ctypes import c_int64
from functools import cache
from pathlib import Path

import numpy as np

from fespde.runtime import library
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.structs import filled, structure
from fespde.spectral.waves import Waves

type Along = Callable[[Floats, int], Floats]
"""A linear map along one axis of an array, which is given by its position."""

_WIDE = 4
_Plan = structure(Path(__file__).with_name("fourier.c"), "plan")


def radices_of(length: int) -> list[int] | None:
    """The FFT's passes; None if the length has a prime factor above 5."""
    found: list[int] = []
    for radix in (4, 2, 3, 5):
        while length % radix == 0:
            found, length = [radix, *found], length // radix
    return found if length == 1 else None


def fourier_maps(waves: Waves, weights: Floats, points: int) -> tuple[Along, Along]:
    """From coefficients to values, and from values to their weighted sums with each wave.

    A line of values has `points` entries. The first, one for each weight, are the midpoints' and
    the others are left alone.
    """
    cells, modes, j = len(weights), len(waves.half_waves), np.arange(len(weights))
    # At the midpoint j a wave is signs[j]·Re(a exp(2πi·bin·order[j]/cells)), as Makhoul found.
    a = waves.amplitudes * np.exp(0.5j * np.pi / cells * waves.half_waves)
    if waves.periodic:
        bins, order, signs = waves.half_waves // 2, j, np.ones(cells)
    else:
        bins, order = waves.half_waves, np.where(j % 2, cells - 1 - j // 2, j // 2)
        signs = np.where(j % 2 * waves.amplitudes.imag.any(), -1.0, 1.0)
    bins, a = np.stack([bins, -bins], 1), np.stack([a, a.conj()], 1) / 2
    if cells % 2:
        length, entries, imaginary = cells, order, 0 * order
    else:  # two points to a complex number
        length, (entries, imaginary) = cells // 2, np.divmod(order, 2)
        a = a * (1 + 1j * np.exp(2j * np.pi / cells * bins))
    radices, twiddles, places = _passes(length)
    work = library.aligned_empty((_WIDE, length + 1, 2, _kernels().lanes))

    def along(name: str, count: int, bins: Ints, entries: Ints, factors: Floats) -> Along:
        tables = {"radices": radices, "twiddles": twiddles, "amplitudes": a, "work": work}
        tables |= {"bins": bins, "slots": 2 * entries + imaginary, "factors": factors}
        plan = filled(_Plan, modes=modes, cells=cells, points=points, length=length, **tables)
        kernel = _kernels().bind(name, plan)

        def mapped(array: Floats, position: int) -> Floats:
            array = np.ascontiguousarray(array, float)
            before, after = array.shape[:position], array.shape[position + 1 :]
            out = library.aligned_empty((*before, count, *after))
            sizes = c_int64(math.prod(before)), c_int64(math.prod(after))
            kernel(*sizes, library.address_of(array), library.address_of(out))
            return out

        return mapped

    conjugated = (1 - 2 * imaginary) * signs * weights
    return (
        along("expand", points, bins % length, places[entries], signs),
        along("project", modes, places[bins % length], entries, conjugated),
    )


def _passes(length: int) -> tuple[Ints, np.ndarray, Ints]:
    """The radices, their twiddle factors, and where the FFT leaves each entry of its result."""
    radices, twiddles = radices_of(length) or [], [np.zeros(0)]
    digits, places = np.arange(length), np.zeros(length, int)
    for radix in radices:
        turns = np.outer(np.arange(length // radix), np.arange(1, radix)) / length
        twiddles.append(np.exp(2j * np.pi * turns.ravel()))
        length //= radix
        digits, places = digits // radix, places + digits % radix * length
    return np.array(radices, int), np.concatenate(twiddles), places


@cache
def _kernels() -> library.Library:
    return library.compile_library(f"#define WIDE {_WIDE}", Path(__file__).with_suffix(".c"))
