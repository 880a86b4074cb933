"""A dense spectral Galerkin method, written without the package, to hold it to."""

from functools import reduce

import numpy as np


def eigenfunctions(kind, count, low, high, x):
    """The values (len(x), count) of an interval's first eigenfunctions, and their eigenvalues."""
    length, columns, frequencies = high - low, [], []
    for k in range(count):
        if kind == "dirichlet":
            wave, frequency = np.sin, (k + 1) * np.pi / length
        elif kind == "neumann":
            wave, frequency = np.cos, k * np.pi / length
        else:
            wave = np.sin if k and k % 2 == 0 else np.cos
            frequency = 2 * np.pi * ((k + 1) // 2) / length
        columns.append(wave(frequency * (x - low)) * np.sqrt((2 if frequency else 1) / length))
        frequencies.append(frequency)
    return np.stack(columns, axis=1), np.square(frequencies)


class DenseGalerkin:
    """Composite 32-point Gauss quadrature with `panels` on each axis."""

    def __init__(self, kind, bounds, modes, panels):
        nodes, weights = np.polynomial.legendre.leggauss(32)
        unit = ((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels).ravel()
        lines = [low + (high - low) * unit for low, high in bounds]
        self.coordinates = np.meshgrid(*lines, indexing="ij")
        self.points = np.stack(self.coordinates, axis=-1).reshape(-1, len(bounds))
        sides = [np.tile(weights, panels) * (high - low) / (2 * panels) for low, high in bounds]
        self.weights = reduce(np.multiply.outer, sides)
        axes = zip(modes, bounds, lines, strict=True)
        parts = [eigenfunctions(kind, count, *ends, line) for count, ends, line in axes]
        self.modes, self.tables = modes, [table for table, _ in parts]
        self.eigenvalues = reduce(np.add.outer, [mu for _, mu in parts]).ravel()

    def values(self, coefficients):
        array = coefficients.reshape(self.modes)
        for table in self.tables:
            array = np.tensordot(array, table, axes=(0, 1))
        return array

    def project(self, values):
        array = values * self.weights
        for table in self.tables:
            array = np.tensordot(array, table, axes=(0, 0))
        return array.ravel()
