"""Noise on a box whose eigenvalues are any function of the wave number.

The modes kept are those at which that spectrum is largest.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property

import numpy as np
import sympy
from numpy.typing import ArrayLike

from fespde.errors import InputError
from fespde.expressions.description import fingerprint, formula
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.parameters import checked_parameters
from fespde.expressions.source import Source, is_function, shown, to_expression
from fespde.expressions.symbols import by_name
from fespde.expressions.tracing import argument_names
from fespde.noise.covariance import (
    Axis,
    Covariance,
    Domain,
    Lengths,
    NoiseBasis,
    along_axes,
    checked_lengths,
    described_lengths,
)
from fespde.noise.laplacian import BoxModes, LaplacianNoise
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.foreign import JsonObject
from fespde.runtime.validation import whole_number

_VARIABLES = by_name(*sympy.symbols("k k_x k_y k_z", real=True))


def no_box() -> InputError:
    """The error for a `SpectrumNoise` on a domain that has no modes in closed form."""
    return InputError(
        "a SpectrumNoise needs a box with one kind of condition on all sides that are not "
        "periodic. Give that, or use a KernelNoise, which takes a length for each axis too.",
        "noise",
    )


@dataclass(frozen=True)
class SpectrumNoise(Covariance):
    """A box's Laplacian eigenfunctions under the field's boundary conditions, with λ = spectrum.

    Args:
        spectrum: A formula or a NumPy function of some of `k_x`, `k_y`, `k_z` and `k`: a mode's
            angular wave numbers, each times its axis's `length`, and the size of that vector.
        modes: How many are kept: those with the largest λ, and among equals the smallest k.
        length: The correlation length, or one for each axis.
        parameters: Numbers by name.

    Raises:
        InputError: Once it is used, off a box, or for a λ that is negative or not finite.
    """

    spectrum: Source
    modes: int
    _: KW_ONLY
    length: Lengths = 1.0
    parameters: Mapping[str, float] = field(default_factory=dict)

    _source: sympy.Expr | Callable[..., ArrayLike] = field(init=False, repr=False, compare=False)
    _arguments: Mapping[str, str] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        source, values = self.spectrum, checked_parameters(self.parameters, _VARIABLES)
        if is_function(source):
            arguments = argument_names(source, [*_VARIABLES, *values], "spectrum")
        else:
            source = to_expression(source, key="spectrum", variables=_VARIABLES, parameters=values)
            arguments = {name: name for name, symbol in _VARIABLES.items() if source.has(symbol)}
        checked = {
            "modes": whole_number(self.modes, "modes", maximum=10**6),
            "length": checked_lengths(self.length),
            "parameters": values,
            "_source": source,
            "_arguments": arguments,
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def basis(self, domain: Domain) -> NoiseBasis:
        if (axes := domain.box_axes()) is None:
            raise no_box()
        return SpectrumModes.of(self, axes)

    def scaled(self, wavenumbers: Sequence[Floats]) -> dict[str, Floats]:
        """Turn each axis's wave numbers into the spectrum's variables k, k_x, …, as flat arrays."""
        lengths = along_axes(self.length, len(wavenumbers))
        parts = np.broadcast_arrays(*map(np.multiply, wavenumbers, lengths))
        flat = [part.flatten() for part in parts]
        size = np.sqrt(np.sum(np.square(flat), axis=0))
        return dict(zip(_VARIABLES, [size, *flat], strict=False))

    def variances(self, wavenumbers: Sequence[Floats]) -> Floats:
        """Evaluate λ, as a flat array, for the axes' wave numbers, which broadcast together."""
        waves = self.scaled(wavenumbers)
        given = {**self.parameters, **waves}
        for name in sorted(set(self._arguments.values()) - set(given)):
            raise self.refusal(f"uses {name}, but the box is {len(wavenumbers)}D. Leave it out.")
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self._run(given)).astype(float, casting="same_kind")
            values = np.broadcast_to(values, waves["k"].shape)
        except Exception as error:
            raise self.refusal(
                f"failed ({type(error).__name__}: {error}). Use NumPy functions, and return one "
                "real number for each wave number."
            ) from error
        for bad in np.flatnonzero(~((values >= 0) & (values < np.inf)))[:1]:
            fix = "" if waves["k"][bad] else ", as in where(k > 0, k**-2, 0)"
            raise self.refusal(
                f"is {values[bad]:g} at k = {waves['k'][bad]:g}, but it is a variance. "
                f"Make it finite and not negative at every k{fix}."
            )
        return values

    def refusal(self, reason: str) -> InputError:
        """An error that names the spectrum, and goes on with `reason`."""
        name = getattr(self.spectrum, "__name__", None) or shown(self.spectrum)
        return InputError(f"spectrum = {name} {reason}", "spectrum")

    @property
    def has_python_code(self) -> bool:
        return is_function(self._source)

    def describe(self) -> JsonObject:
        source, used = self._source, self._arguments.values()
        parameters = {name: value for name, value in self.parameters.items() if name in used}
        return {
            "kind": "spectrum",
            "spectrum": fingerprint(source) if is_function(source) else formula(source),
            "modes": self.modes,
            "length": described_lengths(self.length),
        } | ({"parameters": parameters} if parameters else {})

    def _run(self, given: Mapping[str, object]) -> object:
        arguments = {name: given[known] for name, known in self._arguments.items()}
        if is_function(self._source):
            return self._source(**arguments)
        return to_numpy(self._source, [_VARIABLES[n] for n in arguments])(*arguments.values())


# How many eigenfunctions of each axis are tried at first, by dimension, and how many modes at most.
_FIRST_TRIED = {1: 2**16, 2: 2**9, 3: 2**6}
_MOST_TRIED = 2**24
_TIE = 1e-10


@dataclass(frozen=True, eq=False)
class SpectrumModes(BoxModes):
    """The basis of a `SpectrumNoise`. Its modes are in order of falling λ, so that the first n of
    them are the noise with n modes.
    """

    chosen: Ints
    variances: Floats
    dropped: float | None

    @staticmethod
    def of(
        noise: SpectrumNoise, axes: tuple[Axis, ...], most_tried: int = _MOST_TRIED
    ) -> "SpectrumModes":
        """Search for the modes with the largest λ, and estimate the sum over all the others."""
        chosen, table = _search(noise, axes, most_tried)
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
    table = _search(noise, axes, _MOST_TRIED)[1]
    terms = table * noise.scaled(_waves(axes, table.shape))["k"].reshape(table.shape) ** power
    return _tail(terms, math.inf) is not None


def _waves(axes: tuple[Axis, ...], shape: tuple[int, ...]) -> tuple[Floats, ...]:
    """The first wave numbers of each axis, shaped to broadcast to a table of this shape."""
    return np.ix_(*(axis.wavenumbers(np.arange(n)) for axis, n in zip(axes, shape, strict=True)))


def _search(noise: SpectrumNoise, axes: tuple[Axis, ...], most_tried: int) -> tuple[Ints, Floats]:
    """Return the numbers of the modes to keep, and a table of λ. The table grows until it goes
    twice as far as those modes along every axis.
    """
    shape, is_zero = (_FIRST_TRIED[len(axes)],) * len(axes), False
    while math.prod(shape) <= most_tried:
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
    """The positions of the `count` largest values.

    Those that differ by round-off alone are ordered by their sizes, and then by their positions.
    """
    near = np.flatnonzero(values >= np.partition(values, -count)[-count] * (1 - 100 * _TIE))
    return near[np.lexsort((near, _tiers(sizes[near]), -_tiers(values[near])))[:count]]


def _tiers(values: Floats) -> Ints:
    """Rank the values, giving one rank to those that differ by round-off alone."""
    distinct, places = np.unique(values, return_inverse=True)
    return np.cumsum(np.diff(distinct, prepend=0) > _TIE * distinct)[places]


def _tail(table: Floats, beside: float) -> float | None:
    """Extrapolate the sum of the terms beyond the table.

    Under a power law, the sums over successive octaves fall geometrically. The result is None
    unless the sum is finite, and known to 1 % of what it makes together with `beside`.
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
