"""The increment ΔW = Σ √λ_k g_k Δβ_k on a mesh: a linear map from Δβ of shape (modes, paths)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from fespde.fem.function_spaces import MassMatrix
from fespde.fem.noise.loads import GeneralLoads, LatticeLoads, WaveLoads
from fespde.fem.noise.white_noise import CellNoise
from fespde.fem.options import Thresholds
from fespde.fem.rules import Rule, rule, wave_degree
from fespde.mesh.box import BoxTriangulation, Kind
from fespde.mesh.triangulation import Triangulation
from fespde.noise.covariance import NoiseBasis
from fespde.noise.laplacian import BoxModes
from fespde.runtime.arrays import Floats, Ints

type Loads = GeneralLoads | LatticeLoads | WaveLoads
type Series = Callable[[Floats], Floats]
"""A map from Δβ, shape (modes, paths), to the load vectors of ΔW, shape (nodes, paths)."""


@dataclass(frozen=True, eq=False)
class ProjectedNoise:
    """The L² projection of ΔW onto P1, boundary nodes included. It is collective on the team.

    The quadrature rule resolves the shortest wave, which sampling at the nodes would alias on a
    coarse mesh.
    """

    basis: NoiseBasis
    mass: MassMatrix
    thresholds: Thresholds
    rule = None

    @property
    def modes(self) -> int:
        return len(self.basis.eigenvalues)

    @cached_property
    def matrix(self) -> Floats:
        """Each mode's projection, shape (nodes, modes). Do not ask for it if `streamed` is true."""
        return self.mass.solve_mass(self.mass.mesh.fold(self.loads.matrix()))

    @property
    def streamed(self) -> bool:
        """Whether `field` does without `matrix`, because that is too large or the mesh is split."""
        return self._series is not None

    def field(self, increments: Floats) -> Floats:
        """Turn Δβ into ΔW at the nodes, shape (nodes, paths)."""
        if self._series is None:
            return self.matrix @ increments
        return self.mass.solve_mass(self.mass.mesh.fold(self._series(increments)))

    @cached_property
    def loads(self) -> Loads:
        """The means of integrating the modes against the P1 basis functions."""
        mesh = self.mass.mesh.unfolded
        return _loads(self.basis, mesh, _resolving_rule(self.basis, mesh, 1), self.thresholds)

    @cached_property
    def _series(self) -> Series | None:
        """The map that `field` uses in place of `matrix`, if it uses one."""
        mesh = self.mass.mesh
        if (series := _without_matrix(self.loads, self.thresholds)) or not mesh.patch:
            return series
        with mesh.team.together():  # one rank may meet a NaN in a mode
            return partial(np.matmul, self.loads.matrix())


@dataclass(frozen=True, eq=False)
class SampledNoise:
    """The series itself at the points of `rule`, cell by cell. All its members are rank-local."""

    basis: NoiseBasis
    mesh: Triangulation
    rule: Rule
    streamed = False

    @property
    def modes(self) -> int:
        return len(self.basis.eigenvalues)

    @cached_property
    def matrix(self) -> Floats:
        """The values √λ_k g_k at the rule's points, shape (points, modes)."""
        return self.matrix_on(self.mesh.cells)

    def matrix_on(self, cells: Ints) -> Floats:
        """The rows of `matrix` for some cells, which are given by their nodes."""
        mesh, roots = Triangulation(self.mesh.points, cells), np.sqrt(self.basis.eigenvalues)
        values = np.empty((len(cells), len(self.rule.weights), len(roots)))
        for piece in self.rule.pieces(mesh, len(roots)):
            block = self.basis.evaluate(self.rule.points(mesh, piece))
            values[piece] = block.reshape(-1, *values.shape[1:]) * roots
        return values.reshape(-1, len(roots))


type DiscreteNoise = ProjectedNoise | SampledNoise | CellNoise


def sampled_noise(basis: NoiseBasis, mesh: Triangulation, other_degree: int) -> SampledNoise:
    """Sample the noise finely enough for an integral whose other factors have `other_degree`."""
    return SampledNoise(basis, mesh, _resolving_rule(basis, mesh, other_degree))


def _resolving_rule(basis: NoiseBasis, mesh: Triangulation, other_degree: int) -> Rule:
    """The rule that integrates the shortest wave times a polynomial of `other_degree`."""
    degree = wave_degree(basis.wavenumber * mesh.cell_size, basis.accuracy) + other_degree
    return rule(mesh.dimension, max(degree, 2))


def _loads(
    basis: NoiseBasis, mesh: Triangulation, resolving: Rule, thresholds: Thresholds
) -> Loads:
    """Choose the fastest way to the load vectors that this basis and this mesh allow."""
    if not isinstance(basis, BoxModes):
        return GeneralLoads(basis, mesh, resolving)
    if isinstance(mesh, BoxTriangulation):
        # On a long, thin box the table of one axis is as large as the matrix.
        tables = 4 * (basis.numbers.max(axis=0) + 1) @ mesh.box.cells
        if tables <= thresholds.lattice_matrix_entries:
            return LatticeLoads(basis, mesh, resolving)
    if {axis.kind for axis in basis.axes} in ({Kind.DIRICHLET}, {Kind.NEUMANN}):
        return WaveLoads(basis, mesh, resolving)
    return GeneralLoads(basis, mesh, resolving)


def _without_matrix(loads: Loads, thresholds: Thresholds) -> Series | None:
    """The map from Δβ to the loads, where it is to be used in place of a matrix."""
    if isinstance(loads, GeneralLoads):
        return None
    on_lattice = isinstance(loads, LatticeLoads)
    largest = thresholds.lattice_matrix_entries if on_lattice else thresholds.wave_matrix_entries
    # By an even share of the mesh, so that all ranks choose alike. A lattice needs no more.
    share = loads.mesh.node_share
    entries = share.total * len(loads.basis.eigenvalues)
    entries //= 1 if on_lattice else share.team.size
    return loads.of_series if entries > largest else None
