"""The increment ΔW = Σ √λ_k g_k Δβ_k on a mesh."""

from dataclasses import dataclass

import numpy as np

from fespde.arrays import Floats
from fespde.fem.operators import Operators
from fespde.fem.rules import Rule, rule, wave_degree
from fespde.mesh.triangulation import Triangulation
from fespde.noise.basis import NoiseBasis


@dataclass(frozen=True, eq=False)
class DiscreteNoise:
    """A linear map from Δβ to ΔW: at the nodes, or at the points of `rule`, cell by cell."""

    matrix: Floats
    """Shape (nodes or points, modes)."""
    rule: Rule | None = None


def projected_noise(basis: NoiseBasis, operators: Operators) -> DiscreteNoise:
    """Each mode's L² projection onto P1, boundary nodes included.

    The rule resolves the shortest wave, which sampling at the nodes would alias on a coarse mesh.
    """
    mesh, modes = operators.mesh, len(basis.eigenvalues)
    resolving = _resolving(basis, mesh, 1)
    loads = np.zeros((len(mesh.points), modes))
    for cells in resolving.pieces(mesh, modes):
        resolving.add_load(loads, mesh, cells, basis.evaluate(resolving.points(mesh, cells)))
    for first in range(0, modes, 32):
        loads[:, first : first + 32] = operators.solve_mass(loads[:, first : first + 32])
    loads *= np.sqrt(basis.eigenvalues)
    return DiscreteNoise(loads)


def sampled_noise(basis: NoiseBasis, mesh: Triangulation, other_degree: int) -> DiscreteNoise:
    """The series itself, under an integral whose other factors have `other_degree`."""
    resolving = _resolving(basis, mesh, other_degree)
    values = basis.evaluate(resolving.points(mesh))
    return DiscreteNoise(values * np.sqrt(basis.eigenvalues), resolving)


def _resolving(basis: NoiseBasis, mesh: Triangulation, other_degree: int) -> Rule:
    degree = wave_degree(basis.wavenumber * mesh.cell_size) + other_degree
    return rule(mesh.dimension, max(degree, 2))
