"""An axis's eigenfunctions as complex waves, which is how the transforms take them."""

import numpy as np

from fespde.mesh.box import Kind
from fespde.noise.covariance import Axis
from fespde.runtime.arrays import Floats


class Waves:
    """The eigenfunctions, or their derivatives, as Re a_k exp(iπ h_k s) for s from 0 to 1."""

    def __init__(self, axis: Axis, count: int, slope: bool = False) -> None:
        numbers = np.arange(count)
        wavenumbers = axis.wavenumbers(numbers)
        self.periodic = axis.kind is Kind.PERIODIC
        sine = (numbers > 0) & (numbers % 2 == 0) if self.periodic else axis.kind is Kind.DIRICHLET
        sizes = np.sqrt(np.where(wavenumbers > 0, 2, 1) / axis.length)
        self.half_waves = np.rint(wavenumbers * axis.length / np.pi).astype(int)
        self.amplitudes = sizes * np.where(sine, -1j, 1) * (1j * wavenumbers if slope else 1)

    def at(self, points: Floats) -> Floats:
        """Shape (points, count)."""
        angles = np.pi * np.multiply.outer(points, self.half_waves)
        return self.amplitudes.real * np.cos(angles) - self.amplitudes.imag * np.sin(angles)
