"""The noises of a discretisation: their Brownian motions, and the moments of their series."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from fespde.equations.coefficients import Moment
from fespde.equations.fields import FieldEquation, WienerProcess
from fespde.equations.terms import Terms
from fespde.errors import InputError
from fespde.expressions.calculus import polynomial_degree
from fespde.expressions.symbols import with_gradients
from fespde.noise.covariance import NoiseBasis
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.foreign import SparseMatrix
from fespde.runtime.messages import warn

_ENTRIES_AT_ONCE = 2**20
# The modes are differenced over this phase of the shortest wave.
_PHASE_OF_A_DIFFERENCE = 1e-5


def rows_of(counts: Sequence[int]) -> list[slice]:
    """Each noise's rows of Δβ, from how many motions each has."""
    return [slice(*ends) for ends in pairwise(accumulate(counts, initial=0))]


@dataclass(frozen=True, eq=False)
class Motions[Finer]:
    """Which rows of Δβ drive which noise. The rows belong to one noise after another."""

    counts: tuple[int, ...]
    """How many Brownian motions each noise has."""
    restriction: Callable[[int, Finer], SparseMatrix] | None = None
    """From a white noise's number and a finer discretisation, this makes the matrix from the
    motions there to those here. Its rows are orthonormal, so both are standard motions."""
    local_rows: Ints | None = None
    """The rows that this rank needs, unless it needs them all. Its engines take these, or all."""

    def taken_from(
        self, finer: Finer, finer_counts: tuple[int, ...], most: int | None
    ) -> Callable[[Floats], Floats] | None:
        """The map from the Δβ of a finer discretisation to these; None if they are the same.

        With `most`, only the first so many motions of each noise act.
        """
        if finer_counts == self.counts and most is None:
            return None
        matrices = [
            self.restriction(number, finer) if self.restriction and count != other else None
            for number, (count, other) in enumerate(zip(self.counts, finer_counts, strict=True))
        ]
        noises = list(zip(rows_of(self.counts), rows_of(finer_counts), matrices, strict=True))

        def taken(increments: Floats) -> Floats:
            out = np.zeros((sum(self.counts), increments.shape[1]))
            for rows, given, matrix in noises:
                found = increments[given] if matrix is None else matrix @ increments[given]
                out[rows][:most] = found[:most]
            return out

        return taken


def dropped_share(bases: Sequence[NoiseBasis | None]) -> float | None:
    """The largest share of a trace that is left out; None if one is infinite or not known."""
    shares = [each.dropped_trace if each else None for each in bases]
    known = [each for each in shares if each is not None and each < 1]
    return max(known) if known and len(known) == len(shares) else None


def warn_of_no_limit(
    equation: FieldEquation, terms: Terms, processes: Sequence[WienerProcess], dimension: int
) -> None:
    """Warn if white noise makes the equation's solution depend on the resolution for ever."""
    if dimension == 1 or not any(each.white for each in processes):
        return
    state = [*with_gradients(equation.symbols), *equation.integrals]
    linear = all(polynomial_degree(each.integrand, state) in (0, 1) for each in terms.drift)
    if not linear or any(each.integrand.has(*state) for each in terms.noise):
        warn(
            f"a nonlinear equation with white noise has as a rule no limit in {dimension}D, so the "
            "result depends on the mesh. Give WhiteNoise(modes=...) for a cut-off of your own."
        )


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
    """The error for a term that needs the variance of white noise at a point."""
    return InputError(
        "noise = WhiteNoise() has an infinite variance at each point, so with a diffusion that "
        "depends on the fields there is no Stratonovich equation and no Milstein scheme. Use Itô's "
        "calculus and another scheme, or give WhiteNoise(modes=...).",
        "noise",
    )


def series_moment(basis: NoiseBasis, moment: Moment, points: Floats) -> Floats:
    """The sum Σ λ_k g_k², or the same with derivatives, at points of shape (n, d)."""
    step = _PHASE_OF_A_DIFFERENCE / max(basis.wavenumber, 1 / np.ptp(points, axis=0).max())

    def modes(at: Floats, axis: int | None) -> Floats:
        if axis is None:
            return basis.evaluate(at)
        shift = step * np.eye(at.shape[1])[axis]
        return (basis.evaluate(at + shift) - basis.evaluate(at - shift)) / (2 * step)

    pieces = np.array_split(points, 1 + len(points) * len(basis.eigenvalues) // _ENTRIES_AT_ONCE)
    first, second = (each.axis for each in moment.factors)
    return np.concatenate(
        [(modes(at, first) * modes(at, second)) @ basis.eigenvalues for at in pieces]
    )
