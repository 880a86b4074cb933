"""The memory that a spectral discretisation will take, estimated before it is built."""

import math

from fespde.equations.spde import SPDE
from fespde.mesh.box import Box
from fespde.methods.spectral.integrands import degree
from fespde.methods.spectral.rules import MOST_DENSE_MODES
from fespde.methods.spectral.stepper import paths_per_batch
from fespde.noise.laplacian import LaplacianNoise

_GRID_ARRAYS, _COEFFICIENT_ARRAYS = 6, 20


def working_bytes(equation: SPDE, nodes: Box, shape: tuple[int, ...]) -> float:
    """For the nodes, the transforms, the noise and one batch."""
    modes = 0 if equation.noise is None else equation.noise.modes
    lengths = [high - low for low, high in nodes.bounds]
    # Weyl's law bounds the half waves per unit length among the noise's modes.
    density = 1.3 * (modes / math.prod(lengths)) ** (1 / len(shape))
    factors = max(degree(equation.b), degree(equation.sigma), 1) + 1
    lines = [
        0.8 * (factors * count + min(density * length, modes)) + 24
        for count, length in zip(shape, lengths, strict=True)
    ]
    points = math.prod(lines)
    paths = paths_per_batch(math.ceil(points), len(shape))
    batch = paths * (_GRID_ARRAYS * points + _COEFFICIENT_ARRAYS * (math.prod(shape) + modes))
    matrices = 4 * max(lines) * min(max(shape), MOST_DENSE_MODES)
    table = 0 if isinstance(equation.noise, LaplacianNoise) else points * modes
    geometry = nodes.cell_count * (len(shape) + 1) + nodes.node_count * (len(shape) + 2 * paths)
    return 8 * (batch + matrices + table + geometry)
