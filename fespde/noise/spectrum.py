"""Noise on a box whose eigenvalues are any function of the wave number."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import sympy

from fespde.errors import InputError
from fespde.expressions.description import fingerprint, formula
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.parameters import checked_parameters
from fespde.expressions.source import Source, is_function, shown, to_expression
from fespde.expressions.symbols import by_name
from fespde.expressions.tracing import argument_names
from fespde.noise.basis import NoiseBasis
from fespde.noise.covariance import Covariance, Domain
from fespde.noise.lengths import Lengths, along_axes, checked_lengths, described_lengths
from fespde.runtime.arrays import Floats
from fespde.runtime.validation import whole_number

_VARIABLES = by_name(*sympy.symbols("k k_x k_y k_z", real=True))


def no_box() -> InputError:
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

    _source: sympy.Expr | Callable[..., Any] = field(init=False, repr=False, compare=False)
    _arguments: Mapping[str, str] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        source, values = self.spectrum, checked_parameters(self.parameters, _VARIABLES)
        if is_function(source):
            arguments = argument_names(source, [*_VARIABLES, *values], "spectrum")
        else:
            source = to_expression(source, key="spectrum", variables=_VARIABLES, parameters=values)
            arguments = {name: name for name, each in _VARIABLES.items() if source.has(each)}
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
        from fespde.noise.spectrum_modes import SpectrumModes  # which imports this module

        if (axes := domain.box_axes()) is None:
            raise no_box()
        return SpectrumModes.of(self, axes)

    def scaled(self, wavenumbers: Sequence[Floats]) -> dict[str, Floats]:
        """The spectrum's variables, from each axis's wave numbers, as flat arrays."""
        lengths = along_axes(self.length, len(wavenumbers))
        parts = np.broadcast_arrays(*map(np.multiply, wavenumbers, lengths))
        flat = [each.flatten() for each in parts]
        size = np.sqrt(np.sum(np.square(flat), axis=0))
        return dict(zip(_VARIABLES, [size, *flat], strict=False))

    def variances(self, wavenumbers: Sequence[Floats]) -> Floats:
        """λ, flat, for each axis's wave numbers, which are broadcast against each other."""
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
        name = getattr(self.spectrum, "__name__", None) or shown(self.spectrum)
        return InputError(f"spectrum = {name} {reason}", "spectrum")

    def describe(self) -> dict[str, Any]:
        source, used = self._source, self._arguments.values()
        parameters = {name: value for name, value in self.parameters.items() if name in used}
        return {
            "kind": "spectrum",
            "spectrum": fingerprint(source) if is_function(source) else formula(source),
            "modes": self.modes,
            "length": described_lengths(self.length),
        } | ({"parameters": parameters} if parameters else {})

    def _run(self, given: Mapping[str, Any]) -> Any:
        arguments = {name: given[known] for name, known in self._arguments.items()}
        if is_function(self._source):
            return self._source(**arguments)
        return to_numpy(self._source, [_VARIABLES[n] for n in arguments])(*arguments.values())
