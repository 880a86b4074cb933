"""The second moments of a noise's series, at any points."""

from collections.abc import Sequence

import numpy as np

from fespde.equations.moments import Moment
from fespde.errors import InputError
from fespde.noise.covariance import NoiseBasis
from fespde.runtime.arrays import Floats

_ENTRIES_AT_ONCE, _PHASE_OF_A_DIFFERENCE = 2**20, 1e-5


class _FirstModes:
    """A basis in which the later modes have no variance."""

    def __init__(self, whole: NoiseBasis, modes: int) -> None:
        self.eigenvalues = whole.eigenvalues * (np.arange(len(whole.eigenvalues)) < modes)
        self.wavenumber, self.accuracy = whole.wavenumber, whole.accuracy
        self.evaluate, self.dropped_trace = whole.evaluate, None


def acting(bases: Sequence[NoiseBasis], modes: int | None) -> Sequence[NoiseBasis]:
    """The noises as a level of a study has them, with its first `modes` alone."""
    return bases if modes is None else [_FirstModes(each, modes) for each in bases]


def infinite_variance() -> InputError:
    return InputError(
        "noise = WhiteNoise() has an infinite variance at each point, so with a diffusion that "
        "depends on the fields there is no Stratonovich equation and no Milstein scheme. Use Itô's "
        "calculus and another scheme, or give WhiteNoise(modes=...).",
        "noise",
    )


def series_moment(basis: NoiseBasis, moment: Moment, points: Floats) -> Floats:
    """Σ λ_k g_k², or the same with derivatives, at points (n, d)."""
    step = _PHASE_OF_A_DIFFERENCE / max(basis.wavenumber, 1 / np.ptp(points, axis=0).max())

    def modes(at: Floats, axis: int | None) -> Floats:
        if axis is None:
            return basis.evaluate(at)
        shift = step * np.eye(at.shape[1])[axis]
        return (basis.evaluate(at + shift) - basis.evaluate(at - shift)) / (2 * step)

    pieces = np.array_split(points, 1 + len(points) * len(basis.eigenvalues) // _ENTRIES_AT_ONCE)
    first, second = (each.axis for each in moment)
    return np.concatenate(
        [(modes(at, first) * modes(at, second)) @ basis.eigenvalues for at in pieces]
    )
