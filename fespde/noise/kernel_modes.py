"""The Karhunen–Loève basis of a covariance kernel, by Nyström's method.

With centres Z, the kernel is replaced by k(x, Z) k(Z, Z)⁻¹ k(Z, y), which never overstates a
variance, and that is diagonalised in L². The sizes follow the modes, not the mesh.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from fespde.noise.basis import COMPUTED
from fespde.noise.canonical import canonical_rotation
from fespde.noise.kernel import KernelNoise
from fespde.noise.sample import Sample
from fespde.runtime.arrays import Floats
from fespde.runtime.messages import warn

_PAIRS_AT_ONCE = 2**14
_ROWS_AT_ONCE = 512
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class KernelModes:
    """g(x) = k(x, centres) @ coefficients. Modes beyond the kernel's rank are zero."""

    noise: KernelNoise
    sample: Sample
    centres: Floats
    coefficients: Floats
    eigenvalues: Floats
    accuracy = COMPUTED

    @staticmethod
    def on(noise: KernelNoise, sample_of: Callable[[int], Sample]) -> "KernelModes":
        count = max(256, 4 * noise.modes)
        sample = sample_of(6 * count)
        centres, factor = _pivoted_cholesky(noise, sample.spread_out(count))
        gram = np.zeros_like(factor)
        for piece, block in _rows(noise, sample.points, centres):
            features = linalg.solve_triangular(factor, block.T, lower=True)
            features *= np.sqrt(sample.weights[piece])
            gram += features @ features.T
        eigenvalues, vectors = linalg.eigh(gram, driver="evd", overwrite_a=True)
        # Some beyond the last mode, so that a repeated eigenvalue there is seen whole.
        rank = min(np.sum(eigenvalues > 10 * _NEGLIGIBLE * eigenvalues[-1]), noise.modes + 64)
        eigenvalues, vectors = eigenvalues[::-1][:rank], vectors[:, ::-1][:, :rank]
        coefficients = linalg.solve_triangular(factor.T, vectors / np.sqrt(eigenvalues))
        values = _apply(noise, sample.points, centres, coefficients)
        coefficients = coefficients @ canonical_rotation(eigenvalues, values, sample)
        missing = max(noise.modes - rank, 0)
        basis = KernelModes(
            noise,
            sample,
            centres,
            np.pad(coefficients[:, : noise.modes], [(0, 0), (0, missing)]),
            np.pad(eigenvalues[: noise.modes], (0, missing)),
        )
        if basis.dropped_trace > 0.5:
            warn(
                f"The noise's {noise.modes} modes carry only {1 - basis.dropped_trace:.0%} of the "
                "kernel's variance. Raise modes, or check that length is in the mesh's units."
            )
        return basis

    @cached_property
    def dropped_trace(self) -> float:
        points = self.sample.points
        trace = self.sample.weights @ self.noise.covariance(points, points)
        return max(0.0, float(1 - self.eigenvalues.sum() / trace))

    @cached_property
    def wavenumber(self) -> float:
        return self.sample.wavenumber(self.evaluate)

    def evaluate(self, points: Floats) -> Floats:
        return _apply(self.noise, points, self.centres, self.coefficients)


def _rows(noise: KernelNoise, points: Floats, centres: Floats) -> Iterator[tuple[slice, Floats]]:
    """k(points, centres) in blocks that suit BLAS, each filled in strips that suit the cache."""
    strip = max(1, _PAIRS_AT_ONCE // len(centres))
    for start in range(0, len(points), _ROWS_AT_ONCE):
        piece = slice(start, start + _ROWS_AT_ONCE)
        strips = np.split(points[piece], range(strip, len(points[piece]), strip))
        yield piece, np.concatenate([noise.matrix(each, centres) for each in strips])


def _apply(noise: KernelNoise, points: Floats, centres: Floats, coefficients: Floats) -> Floats:
    values = np.empty((len(points), coefficients.shape[1]))
    for piece, block in _rows(noise, points, centres):
        values[piece] = block @ coefficients
    return values


def _pivoted_cholesky(noise: KernelNoise, candidates: Floats) -> tuple[Floats, Floats]:
    """The candidates that matter, and the lower triangular factor of the kernel among them."""
    matrix = np.concatenate([block for _, block in _rows(noise, candidates, candidates)])
    largest = np.abs(matrix).max()
    if largest == 0:
        raise noise.refusal("is zero on the whole domain. For no noise, leave the noise out.")
    if np.abs(matrix - matrix.T).max() > 1e-10 * largest:
        raise noise.refusal("is not symmetric, so it is no covariance. Make k(p, q) = k(q, p).")
    factor, pivots, rank, _ = linalg.lapack.dpstrf(matrix, tol=_NEGLIGIBLE * largest, lower=True)
    kept, rest = np.split(pivots - 1, [rank])
    # Of a positive semidefinite matrix, nothing is left once its diagonal is used up.
    below = factor[rank:, :rank]
    if np.abs(matrix[np.ix_(rest, rest)] - below @ below.T).max(initial=0) > 1e-7 * largest:
        raise noise.refusal(
            "is not positive definite on this domain, so no noise has it as its covariance. "
            "Use one that is, such as 'matern', 'gaussian' or 'exp(-r)'."
        )
    return candidates[kept], np.tril(factor[:rank, :rank])
