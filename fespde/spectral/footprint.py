"""The memory that a spectral discretisation will take, estimated before it is built."""

import math

from fespde.equations.fields import FieldEquation
from fespde.mesh.box import Box
from fespde.noise.laplacian import LaplacianNoise
from fespde.noise.spectrum import SpectrumNoise
from fespde.spectral.engine import paths_per_batch
from fespde.spectral.integrands import degree
from fespde.spectral.transforms import MOST_DENSE_MODES

_GRID_ARRAYS, _COEFFICIENT_ARRAYS = 6, 20


def working_bytes(equation: FieldEquation, nodes: Box, shape: tuple[int, ...]) -> float:
    """For the nodes, the transforms, the noise and one batch."""
    drivers = equation.noises(len(shape))
    modes = sum(each.modes or math.prod(shape) for each in drivers)
    lengths = [high - low for low, high in nodes.bounds]
    # Weyl's law bounds the half waves per unit length among the noise's modes.
    density = 1.3 * (modes / math.prod(lengths)) ** (1 / len(shape))
    terms, fields = equation.terms(len(shape)), equation.symbols
    factors = (
        max(1, *(degree(each.integrand, fields) for each in (*terms.drift, *terms.noise)), 1) + 1
    )
    arrays = _COEFFICIENT_ARRAYS * (1 if equation.semilinear else 4)
    lines = [
        0.8 * (factors * count + min(density * length, modes)) + 48 // len(shape)
        for count, length in zip(shape, lengths, strict=True)
    ]
    points = math.prod(lines)
    paths = paths_per_batch(math.ceil(points), len(shape))
    batch = paths * len(fields) * (_GRID_ARRAYS * points + arrays * (math.prod(shape) + modes))
    matrices = 4 * max(lines) * max(count * (count <= MOST_DENSE_MODES) for count in shape)
    table = points * sum(
        e.modes for e in drivers if not isinstance(e.covariance, LaplacianNoise | SpectrumNoise)
    )
    geometry = nodes.cell_count * (len(shape) + 1) + nodes.node_count * (len(shape) + 2 * paths)
    basis = sum(each.covariance.basis_bytes for each in drivers if not each.white)
    return 8 * (batch + matrices + table + geometry) + basis
