"""How much memory finite elements take at their peak, beyond the libraries."""

import math
from dataclasses import dataclass

from fespde.discretisation.geometry import Footprint
from fespde.equations.fields import FieldEquation
from fespde.errors import InputError
from fespde.fem.dolfinx_import import require_dolfinx
from fespde.noise.covariance import Covariance
from fespde.noise.laplacian import LaplacianNoise
from fespde.noise.spectrum import SpectrumNoise

# The most entries of a nodes × modes matrix that is kept. Beyond them, a box's modes are summed
# anew in each step: as fast on a `box` mesh, and several times slower on any other.
LARGEST_LATTICE_MATRIX = 2**24
LARGEST_WAVE_MATRIX = 2**26
# The most nodes of a 2D mesh with a Cholesky factor, whose memory per node keeps growing.
LARGEST_FACTORISED = 400_000
# By dimension, the most unknowns of a system for which the assembled engine takes an LU factor.
LARGEST_LU = {1: 10**8, 2: 10**6, 3: 40_000}

# Measured bytes per node, by dimension. The assembled engine's have the mesh in them, and are for
# geometric multigrid: any other preconditioner takes more, and so do a patch's borders.
_MESH = {1: 150, 2: 300, 3: 700}
_ASSEMBLED = {1: 900, 2: 1000, 3: 1900}
_ALGEBRAIC, _BORDERS = 1.45, 1.3
_BATCHED = {1: 2800, 2: 3000, 3: 6000}
_ALWAYS_ALLOWED, _MODES_PER_NODE = 10_000, 1000
_KRYLOV, _LU_FILL, _BYTES_PER_MODE = 1000, 190, 2048


@dataclass(frozen=True)
class Layout:
    """What decides the memory, known before anything is built."""

    nodes: int
    dimension: int
    is_lattice: bool
    is_box: bool
    assembled: bool
    team_size: int
    noise_at_quadrature: bool
    mapped: bool
    """Whether the ranks have read the mesh together."""

    def footprint(self, equation: FieldEquation) -> Footprint:
        engine, whole = _BATCHED[self.dimension], self.nodes * _MESH[self.dimension]
        if self.assembled:
            plain = self.is_lattice and getattr(getattr(equation, "nu", None), "is_number", False)
            engine = int(_ASSEMBLED[self.dimension] * (1 if plain else _ALGEBRAIC))
        fields = len(equation.unknowns)
        if equation.semilinear is None:  # for GMRES's vectors, and the blocks of the Jacobian
            engine = fields * (engine + _KRYLOV + (fields - 1) * engine // 4)
            if self.assembled and self.dimension == 3 and fields * self.nodes < LARGEST_LU[3]:
                engine += int(_LU_FILL * fields**2 * self.nodes ** (1 / 3))  # nested dissection
        split = self.team_size > 1
        share = _BORDERS / self.team_size if split else 1
        held = not self.assembled or (split and not (self.is_lattice or self.mapped))
        mesh = int(self.nodes * engine * share) + held * whole
        drivers = equation.noises(self.dimension)
        series = {id(each.covariance): each.covariance for each in drivers if not each.white}
        noise = sum(self._series_bytes(each, equation) for each in series.values())
        white = sum(each.white for each in drivers) * self._white_bytes()
        mesh += int(white * share)
        advice = "the number of cells" if mesh > noise else "the noise's modes"
        return Footprint(fields * self.nodes, mesh + noise, advice, split * (2 * whole + white))

    def _white_bytes(self) -> int:
        """The Brownian paths are drawn 16 or 32 steps at a time, for a batch of up to 16 paths."""
        paths = 1 if self.assembled else max(4, min(16, 2**20 // self.nodes))
        return 8 * 24 * paths * self.nodes * math.factorial(self.dimension + 1)

    def _series_bytes(self, noise: Covariance, equation: FieldEquation) -> int:
        self._require_room(noise.modes)
        modes, laplacian = noise.modes, isinstance(noise, LaplacianNoise | SpectrumNoise)
        closed_form = (
            laplacian and self.is_box and all(each.boundary_kind for each in equation.unknowns)
        )
        basis = modes * _BYTES_PER_MODE + noise.basis_bytes
        if closed_form and self.is_lattice and self.dimension == 1:
            basis += 44 * modes**2 // self.nodes  # each wave on a rule that resolves the shortest
        if laplacian and not closed_form:
            basis += 40 * self.nodes * modes  # SLEPc's vectors
        entries = self.nodes * modes // self.team_size
        if self.noise_at_quadrature:
            entries *= self._points_per_node(modes)
        elif closed_form:
            lattice = self.is_lattice and self.dimension > 1
            largest = LARGEST_LATTICE_MATRIX // self.team_size if lattice else LARGEST_WAVE_MATRIX
            if entries > largest:
                entries = 0
        # The batched engine keeps a second copy in its own order.
        return basis + entries * (8 if self.assembled else 17)

    def _require_room(self, modes: int) -> None:
        """The shortest wave decides the quadrature rule, whose cost soon has no bounds."""
        if modes > (most := max(_ALWAYS_ALLOWED, _MODES_PER_NODE * self.nodes)):
            raise InputError(
                f"modes = {modes} of the noise are far more than a mesh of {self.nodes} nodes can "
                f"tell apart. Give {most} or fewer, or more cells.",
                "modes",
            )

    def _points_per_node(self, modes: int) -> int:
        require_dolfinx()
        from fespde.fem.rules import wave_degree

        d = self.dimension
        degree = wave_degree(math.pi * d * (modes / self.nodes) ** (1 / d)) + 2
        # A good rule has about one unknown, a weight or a coordinate, for each monomial.
        return math.factorial(d) * math.ceil(1.1 * math.comb(degree + d, d) / (d + 1))
