"""The basis that a noise has on a domain, where that needs no eigensolver for a mesh."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fespde.equations.boundary import Kind
from fespde.errors import InputError
from fespde.noise.basis import NoiseBasis
from fespde.noise.box_modes import BoxModes
from fespde.noise.kernel import KernelNoise
from fespde.noise.laplacian import LaplacianNoise
from fespde.noise.sample import Sample
from fespde.noise.series import SeriesModes, SeriesNoise


def basis_on_box(noise: object, bounds: ArrayLike, kind: Kind) -> NoiseBasis:
    """The same for every mesh of the box and every method. Rank-local."""
    limits = np.asarray(bounds, dtype=float)
    if isinstance(noise, LaplacianNoise):
        return BoxModes.on(noise, limits, kind)
    return sampled_basis(noise, partial(Sample.of_box, limits))


def sampled_basis(noise: object, sample_of: Callable[[int], Sample]) -> NoiseBasis:
    """For the noises that do not depend on boundary conditions. Rank-local."""
    if isinstance(noise, KernelNoise):
        from fespde.noise.kernel_modes import KernelModes  # scipy.linalg is slow to import

        return KernelModes.on(noise, sample_of)
    if isinstance(noise, SeriesNoise):
        return SeriesModes.on(noise, sample_of)
    raise InputError(
        f"noise = {noise!r} is not known. Give a LaplacianNoise, a KernelNoise or a SeriesNoise.",
        "noise",
    )
