"""`FiniteElements`, which is the user's choice of a mesh and an engine, and the memory it needs.

Nothing here imports DOLFINx until an equation is discretised.
"""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, ClassVar

from fespde.discretisation.contract import Discretisation
from fespde.discretisation.geometry import Footprint
from fespde.equations.dolfinx_data import DolfinxDomain
from fespde.equations.fields import FieldEquation
from fespde.errors import InputError
from fespde.fem.boundary import local_mesh
from fespde.fem.dolfinx_import import require_dolfinx
from fespde.fem.options import (
    LARGEST_FACTORISED,
    LARGEST_LU,
    ElementOptions,
    EngineChoice,
    Mass,
    NoiseAt,
    Thresholds,
)
from fespde.mesh.box import Box, BoxTriangulation
from fespde.mesh.refine import refine
from fespde.mesh.triangulation import Triangulation
from fespde.noise.covariance import Covariance
from fespde.noise.laplacian import LaplacianNoise
from fespde.noise.spectrum import SpectrumNoise
from fespde.runtime.foreign import DolfinxMesh, DolfinxMeshTags, JsonObject, MeshSource
from fespde.runtime.ranks import Ranks
from fespde.runtime.startup import collector_paused
from fespde.runtime.validation import choice, whole_number

if TYPE_CHECKING:
    from fespde.fem.discretisation import P1Discretisation
    from fespde.mesh.large_xdmf import LargeXdmf

# With fewer nodes for each rank, a split mesh is slower than one rank alone.
_NODES_PER_RANK = 50_000
# From here on a lone path does better with the assembled engine's multigrid and lighter set-up.
_NODES_FOR_ASSEMBLED = 100_000


@dataclass(frozen=True, eq=False)
class FiniteElements:
    """Continuous piecewise linear (P1) elements.

    Args:
        mesh: `box(...)`, the path of a mesh file, or a DOLFINx mesh or `MeshData`. The last two
            are gathered onto every rank, which is collective on their communicator.
        engine: "batched" advances several paths in one SNES solve with compiled kernels;
            "assembled" takes one path at a time, with DOLFINx's assembly, and can split the mesh.
        petsc_options: Options for each step's SNES, such as `{"snes_monitor": None}`.
        noise_at: "projection" takes the L² projection of ΔW onto P1; "quadrature" evaluates
            its series under the integral.
        mass: "consistent", or "lumped": a diagonal mass matrix, with b and σ taken at the nodes.
            With `Nodal` data on a mesh without obtuse angles, that keeps a solution in its range.
        ranks_per_path: How many ranks share the mesh of one path. By default paths are shared
            out, and a large mesh is split only if there are fewer paths than ranks.
        facet_tags: A DOLFINx mesh's `MeshTags` that number the parts of its boundary.
        cell_tags: Those that number its materials. Both replace the tags of `MeshData`.

    Raises:
        InputError: For a mesh that cannot be read or is not sound, an unknown choice, or two
            options that exclude each other.
    """

    mesh: MeshSource
    engine: str = "auto"
    petsc_options: Mapping[str, object] = field(default_factory=dict, kw_only=True)
    noise_at: str = field(default="projection", kw_only=True)
    mass: str = field(default="consistent", kw_only=True)
    ranks_per_path: int | None = field(default=None, kw_only=True)
    facet_tags: DolfinxMeshTags = field(default=None, kw_only=True, repr=False)
    cell_tags: DolfinxMeshTags = field(default=None, kw_only=True, repr=False)
    _domain: "Box | _Subdivided" = field(init=False, repr=False)
    _thresholds: ClassVar[Thresholds] = Thresholds()
    """A subclass may have others, which its copies for a job or a level then keep."""

    def __post_init__(self) -> None:
        checked: dict[str, object] = {
            "engine": choice(self.engine, "engine", EngineChoice),
            "noise_at": choice(self.noise_at, "noise_at", NoiseAt),
            "mass": choice(self.mass, "mass", Mass),
            "petsc_options": _checked_options(self.petsc_options),
        }
        if self.ranks_per_path is not None:
            checked["ranks_per_path"] = team = whole_number(self.ranks_per_path, "ranks_per_path")
            if team > 1 and checked["engine"] is EngineChoice.BATCHED:
                raise InputError(
                    f"ranks_per_path = {self.ranks_per_path} splits the mesh, which the batched "
                    'engine does not do. Use engine = "auto" or "assembled".',
                    "ranks_per_path",
                )
        if checked["mass"] is Mass.LUMPED and checked["noise_at"] is NoiseAt.QUADRATURE:
            raise InputError(
                'mass = "lumped" takes the noise term at the nodes, and noise_at = "quadrature" '
                "between them. Leave one of the two out.",
                "noise_at",
            )
        checked["_domain"] = _domain(self.mesh, self.facet_tags, self.cell_tags, self._thresholds)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def read_mesh(self, ranks: Ranks) -> None:
        """Read a large XDMF file together, so that no rank reads all of it.

        This is collective, and must come before anything else asks for the mesh.
        """
        domain = self._domain
        if not (isinstance(domain, Box) or isinstance(domain.given, Triangulation)):
            domain.given.read(ranks)

    @cached_property
    def triangulation(self) -> Triangulation:
        """The whole mesh at this resolution, which is built when it is first asked for."""
        return self._domain.triangulation()

    @property
    def domain(self) -> Box | Triangulation:
        """The box or the mesh as it was given. Nothing is built for it."""
        return self._domain if isinstance(self._domain, Box) else self._domain.coarsest

    @property
    def box(self) -> Box | None:
        """The box whose mesh this is, if any."""
        if isinstance(self._domain, Box):
            return self._domain
        mesh = self._domain.coarsest
        return mesh.box if isinstance(mesh, BoxTriangulation) and self._domain.factor == 1 else None

    @property
    def resolution(self) -> int:
        return self._domain.cells[0] if isinstance(self._domain, Box) else self._domain.factor

    @property
    def dolfinx_domain(self) -> DolfinxDomain | None:
        return _dolfinx_domain(self.mesh, self.facet_tags, self.cell_tags)

    def with_resolution(self, resolution: int) -> "FiniteElements":
        """A box with so many cells along x, or the given mesh with each edge cut into so many."""
        domain = self._domain
        if isinstance(domain, Box):
            cells = (max(1, round(count * resolution / self.resolution)) for count in domain.cells)
            return replace(self, mesh=Box(domain.bounds, tuple(cells)))
        if resolution.bit_count() != 1:
            raise InputError(
                f"a given mesh is refined by halving its edges, so it has no level {resolution}. "
                "Give powers of two, such as [1, 2, 4], where 1 is the mesh itself.",
                "levels",
            )
        return replace(self, mesh=_Subdivided(domain.coarsest, resolution))

    def team_size(self, equation: FieldEquation, paths: int, ranks: int) -> int:
        """How many ranks share the mesh of one path. It is `ranks_per_path`, if that is given."""
        if self.ranks_per_path is not None:
            if ranks % self.ranks_per_path:
                raise InputError(
                    f"ranks_per_path = {self.ranks_per_path} does not divide the {ranks} rank(s) "
                    f"of this job. Start it with mpirun -n {self.ranks_per_path}, or a multiple.",
                    "ranks_per_path",
                )
            return self.ranks_per_path
        if self.engine is EngineChoice.BATCHED or equation.has_interior_facets:
            return 1
        most = min(ranks // paths, self._domain.node_count // _NODES_PER_RANK)
        small = self._domain.dimension == 2 and self._domain.node_count < LARGEST_FACTORISED
        if most < 4 and small and not self.box:
            return 1  # algebraic multigrid on so few ranks hardly beats one rank's factorisation
        return max(size for size in range(1, max(most, 1) + 1) if ranks % size == 0)

    def for_job(self, equation: FieldEquation, paths: int, ranks: int) -> "FiniteElements":
        """The same space with the assembled engine, if a split or a lone large mesh needs that."""
        team, domain = self.team_size(equation, paths, ranks), self._domain
        large = domain.dimension > 1 and domain.node_count >= _NODES_FOR_ASSEMBLED
        if team > 1 or (self.engine is EngineChoice.AUTO and large and paths <= ranks):
            return replace(self, mesh=domain, engine=EngineChoice.ASSEMBLED, ranks_per_path=team)
        return self

    def footprint(self, equation: FieldEquation) -> Footprint:
        domain, team = self._domain, self.ranks_per_path or 1
        return _MemoryModel(
            domain.node_count,
            domain.dimension,
            is_lattice=isinstance(domain, Box),
            is_box=isinstance(domain, Box) or domain.coarsest.fills_bounding_box,
            assembled=self.engine is EngineChoice.ASSEMBLED or team > 1,
            team_size=team,
            noise_at_quadrature=self.noise_at is NoiseAt.QUADRATURE,
            mapped=not isinstance(domain, Box) and domain.coarsest.is_mapped,
            thresholds=self._thresholds,
        ).footprint(equation)

    def discretise(
        self, equation: FieldEquation, team: Ranks, noise_from: Discretisation | None = None
    ) -> "P1Discretisation":
        """The equation in this space. DOLFINx is imported here, since that is slow."""
        require_dolfinx()
        with collector_paused():
            from fespde.fem.discretisation import P1Discretisation

        assert noise_from is None or isinstance(noise_from, P1Discretisation)
        mesh = local_mesh(lambda: self.triangulation, self.box, equation.unknowns, team)
        options = ElementOptions(
            EngineChoice(self.engine),
            NoiseAt(self.noise_at),
            Mass(self.mass),
            self.petsc_options,
            self._thresholds,
        )
        return P1Discretisation(equation, mesh, team, options, noise_from)

    def describe(self) -> JsonObject:
        domain = self._domain
        if isinstance(domain, Box):
            mesh: JsonObject = {"box": [*map(list, domain.bounds)], "cells": [*domain.cells]}
        else:
            mesh = {"mesh": domain.coarsest.fingerprint, "subdivision": domain.factor}
        options = {name: str(value) for name, value in self.petsc_options.items()}
        mesh |= {"mass": str(self.mass)} if self.mass is Mass.LUMPED else {}
        return {"method": "fem", **mesh, "noise_at": str(self.noise_at), "petsc_options": options}


@dataclass(frozen=True)
class _Subdivided:
    """A given mesh with each edge cut into `factor` pieces."""

    given: "Triangulation | LargeXdmf"
    factor: int = 1

    @property
    def coarsest(self) -> Triangulation:
        """The mesh as it was given. A large XDMF file is read now, if it has not been."""
        return self.given if isinstance(self.given, Triangulation) else self.given.mesh

    @property
    def dimension(self) -> int:
        return self.coarsest.dimension

    @property
    def node_count(self) -> int:
        """The number of nodes, which is only an estimate if the mesh is subdivided."""
        inner = len(self.coarsest.cells) * self.factor**self.dimension
        return max(len(self.coarsest.points), inner // math.factorial(self.dimension))

    def triangulation(self) -> Triangulation:
        mesh = self.coarsest
        for _ in range(self.factor.bit_length() - 1):
            mesh = refine(mesh)
        return mesh


def _domain(
    mesh: MeshSource,
    facet_tags: DolfinxMeshTags,
    cell_tags: DolfinxMeshTags,
    thresholds: Thresholds,
) -> Box | _Subdivided:
    """Read or gather the user's mesh. For a DOLFINx mesh this is collective on its ranks."""
    for key, tags in (("facet_tags", facet_tags), ("cell_tags", cell_tags)):
        if tags is not None and isinstance(mesh, Box | str | os.PathLike):
            message = f"{key} goes with a DOLFINx mesh; a file or a box names its own parts."
            raise InputError(f"{message} Leave it out.", key)
    if isinstance(mesh, Box | _Subdivided):
        return mesh
    if isinstance(mesh, Triangulation):
        return _Subdivided(mesh)
    if isinstance(mesh, str | os.PathLike):
        from fespde.mesh.files import read_mesh
        from fespde.mesh.large_xdmf import LargeXdmf

        return _Subdivided(LargeXdmf.of(mesh, thresholds.xdmf_nodes) or read_mesh(mesh))
    if given := _dolfinx_domain(mesh, facet_tags, cell_tags):
        from fespde.fem.dolfinx_mesh import gathered_domain

        return _Subdivided(gathered_domain(*given, getattr(mesh, "physical_groups", None) or {}))
    raise InputError(
        f"mesh = {mesh!r} is not a mesh. Give fs.box([(0, 1), (0, 1)], cells=64), the path of a "
        "mesh file, or a DOLFINx mesh.",
        "mesh",
    )


def _dolfinx_domain(
    mesh: DolfinxMesh, facet_tags: DolfinxMeshTags | None, cell_tags: DolfinxMeshTags | None
) -> DolfinxDomain | None:
    """A DOLFINx mesh or gmsh's `MeshData`, with its tags; None for anything else."""
    if getattr(mesh, "physical_groups", None) is not None:
        facet_tags = mesh.facet_tags if facet_tags is None else facet_tags
        mesh, cell_tags = mesh.mesh, mesh.cell_tags if cell_tags is None else cell_tags
    is_mesh = hasattr(mesh, "topology") and hasattr(mesh, "geometry")
    return DolfinxDomain(mesh, facet_tags, cell_tags) if is_mesh else None


def _checked_options(options: object) -> Mapping[str, object]:
    """The options by PETSc's names, which are in lower case and have no leading dash."""
    if not isinstance(options, Mapping | None):
        message = f'petsc_options = {options!r} is not a mapping. Give {{"snes_rtol": 1e-10}}, say.'
        raise InputError(message, "petsc_options")
    given = options or {}
    return MappingProxyType({str(name).lstrip("-").lower(): given[name] for name in given})


# Measured bytes per node, by dimension. The assembled engine's have the mesh in them, and are for
# geometric multigrid: any other preconditioner takes more, and so do a patch's borders.
_MESH = {1: 150, 2: 300, 3: 700}
_ASSEMBLED = {1: 900, 2: 1000, 3: 1900}
_ALGEBRAIC, _BORDERS = 1.45, 1.3
_BATCHED = {1: 2800, 2: 3000, 3: 6000}
_ALWAYS_ALLOWED, _MODES_PER_NODE = 10_000, 1000
_KRYLOV, _LU_FILL, _BYTES_PER_MODE = 1000, 190, 2048


@dataclass(frozen=True)
class _MemoryModel:
    """An estimate of the peak memory beyond the libraries, made before anything is built."""

    nodes: int
    dimension: int
    is_lattice: bool
    """Whether the mesh is that of a `Box`."""
    is_box: bool
    """Whether the domain is a box, whatever its mesh."""
    assembled: bool
    team_size: int
    noise_at_quadrature: bool
    mapped: bool
    """Whether the ranks have read the mesh together."""
    thresholds: Thresholds

    def footprint(self, equation: FieldEquation) -> Footprint:
        """The bytes that each rank needs for the mesh, the engine and the noises."""
        engine, whole = _BATCHED[self.dimension], self.nodes * _MESH[self.dimension]
        if self.assembled:
            plain = self.is_lattice and equation.has_constant_diffusivity
            engine = int(_ASSEMBLED[self.dimension] * (1 if plain else _ALGEBRAIC))
        fields = len(equation.unknowns)
        if not equation.is_semilinear:  # for GMRES's vectors, and the blocks of the Jacobian
            engine = fields * (engine + _KRYLOV + (fields - 1) * engine // 4)
            if self.assembled and self.dimension == 3 and fields * self.nodes < LARGEST_LU[3]:
                engine += int(_LU_FILL * fields**2 * self.nodes ** (1 / 3))  # nested dissection
        split = self.team_size > 1
        share = _BORDERS / self.team_size if split else 1
        keeps_whole_mesh = not self.assembled or (split and not (self.is_lattice or self.mapped))
        mesh = int(self.nodes * engine * share) + keeps_whole_mesh * whole
        processes = equation.noises(self.dimension)
        series = {id(each.covariance): each.covariance for each in processes if not each.white}
        noise = sum(self._series_bytes(each, equation) for each in series.values())
        white = sum(each.white for each in processes) * self._white_bytes()
        mesh += int(white * share)
        advice = "the number of cells" if mesh > noise else "the noise's modes"
        return Footprint(fields * self.nodes, mesh + noise, advice, split * (2 * whole + white))

    def _white_bytes(self) -> int:
        """The Brownian paths are drawn 16 or 32 steps at a time, for a batch of up to 16 paths."""
        paths = 1 if self.assembled else max(4, min(16, 2**20 // self.nodes))
        return 8 * 24 * paths * self.nodes * math.factorial(self.dimension + 1)

    def _series_bytes(self, noise: Covariance, equation: FieldEquation) -> int:
        """The bytes of one noise's modes, and of their matrix if that is kept."""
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
            largest = self.thresholds.wave_matrix_entries
            if self.is_lattice and self.dimension > 1:
                largest = self.thresholds.lattice_matrix_entries // self.team_size
            if entries > largest:
                entries = 0
        # The batched engine keeps a second copy in its own order.
        return basis + entries * (8 if self.assembled else 17)

    def _require_room(self, modes: int) -> None:
        """Refuse so many modes that no affordable quadrature rule resolves the shortest."""
        if modes > (most := max(_ALWAYS_ALLOWED, _MODES_PER_NODE * self.nodes)):
            raise InputError(
                f"modes = {modes} of the noise are far more than a mesh of {self.nodes} nodes can "
                f"tell apart. Give {most} or fewer, or more cells.",
                "modes",
            )

    def _points_per_node(self, modes: int) -> int:
        """About how many points for each node the rule has that resolves so many modes."""
        require_dolfinx()
        from fespde.fem.rules import wave_degree

        d = self.dimension
        degree = wave_degree(math.pi * d * (modes / self.nodes) ** (1 / d)) + 2
        # A good rule has about one unknown, a weight or a coordinate, for each monomial.
        return math.factorial(d) * math.ceil(1.1 * math.comb(degree + d, d) / (d + 1))
