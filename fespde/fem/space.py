"""`FiniteElements`: the user's choice of a mesh and an engine."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from fespde.discretisation.contract import Discretisation
from fespde.discretisation.geometry import Footprint
from fespde.equations.fields import FieldEquation
from fespde.errors import InputError
from fespde.fem.dolfinx_import import require_dolfinx
from fespde.fem.footprint import LARGEST_FACTORISED, Layout
from fespde.fem.options import EngineChoice, Mass, NoiseAt
from fespde.mesh.box import Box, BoxTriangulation
from fespde.mesh.refine import refine
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.foreign import DolfinxMesh
from fespde.runtime.ranks import Ranks
from fespde.runtime.startup import collector_paused
from fespde.runtime.validation import choice, whole_number

if TYPE_CHECKING:
    from fespde.fem.discretisation import P1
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

    mesh: Any
    engine: str = "auto"
    petsc_options: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    noise_at: str = field(default="projection", kw_only=True)
    mass: str = field(default="consistent", kw_only=True)
    ranks_per_path: int | None = field(default=None, kw_only=True)
    facet_tags: Any = field(default=None, kw_only=True, repr=False)
    cell_tags: Any = field(default=None, kw_only=True, repr=False)
    _domain: "Box | _Subdivided" = field(init=False, repr=False)

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "engine": choice(self.engine, "engine", EngineChoice),
            "noise_at": choice(self.noise_at, "noise_at", NoiseAt),
            "mass": choice(self.mass, "mass", Mass),
            "petsc_options": _checked_options(self.petsc_options),
        }
        if self.ranks_per_path is not None:
            checked["ranks_per_path"] = whole_number(self.ranks_per_path, "ranks_per_path")
            if checked["ranks_per_path"] > 1 and checked["engine"] is EngineChoice.BATCHED:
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
        checked["_domain"] = _domain(self.mesh, self.facet_tags, self.cell_tags)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def read_mesh(self, ranks: Ranks) -> None:
        """Collective. Before all else, so that no rank reads the whole of a large XDMF file."""
        domain = self._domain
        if not (isinstance(domain, Box) or isinstance(domain.given, Triangulation)):
            domain.given.read(ranks)

    @cached_property
    def triangulation(self) -> Triangulation:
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
    def dolfinx_mesh(self) -> DolfinxMesh | None:
        given = self.mesh.mesh if hasattr(self.mesh, "physical_groups") else self.mesh
        return given if hasattr(given, "topology") else None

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

    def team_size(self, paths: int, ranks: int) -> int:
        if self.ranks_per_path is not None:
            if ranks % self.ranks_per_path:
                raise InputError(
                    f"ranks_per_path = {self.ranks_per_path} does not divide the {ranks} rank(s) "
                    f"of this job. Start it with mpirun -n {self.ranks_per_path}, or a multiple.",
                    "ranks_per_path",
                )
            return self.ranks_per_path
        if self.engine is EngineChoice.BATCHED:
            return 1
        most = min(ranks // paths, self._domain.node_count // _NODES_PER_RANK)
        small = self._domain.dimension == 2 and self._domain.node_count < LARGEST_FACTORISED
        if most < 4 and small and not self.box:
            return 1  # algebraic multigrid on so few ranks hardly beats one rank's factorisation
        return max(size for size in range(1, max(most, 1) + 1) if ranks % size == 0)

    def for_job(self, paths: int, ranks: int) -> "FiniteElements":
        team, domain = self.team_size(paths, ranks), self._domain
        large = domain.dimension > 1 and domain.node_count >= _NODES_FOR_ASSEMBLED
        if team > 1 or (self.engine is EngineChoice.AUTO and large and paths <= ranks):
            return replace(self, mesh=domain, engine=EngineChoice.ASSEMBLED, ranks_per_path=team)
        return self

    def footprint(self, equation: FieldEquation) -> Footprint:
        domain, team = self._domain, self.ranks_per_path or 1
        return Layout(
            domain.node_count,
            domain.dimension,
            is_lattice=isinstance(domain, Box),
            is_box=isinstance(domain, Box) or domain.coarsest.fills_bounding_box,
            assembled=self.engine is EngineChoice.ASSEMBLED or team > 1,
            team_size=team,
            noise_at_quadrature=self.noise_at is NoiseAt.QUADRATURE,
            mapped=not isinstance(domain, Box) and domain.coarsest.is_mapped,
        ).footprint(equation)

    def discretise(
        self, equation: FieldEquation, team: Ranks, noise_from: Discretisation | None = None
    ) -> "P1":
        require_dolfinx()
        with collector_paused():
            from fespde.fem.discretisation import P1

        assert noise_from is None or isinstance(noise_from, P1)
        return P1(equation, self, team, noise_from)

    def describe(self) -> dict[str, Any]:
        domain = self._domain
        if isinstance(domain, Box):
            mesh: dict[str, Any] = {"box": [*map(list, domain.bounds)], "cells": [*domain.cells]}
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
        return self.given if isinstance(self.given, Triangulation) else self.given.mesh

    @property
    def dimension(self) -> int:
        return self.coarsest.dimension

    @property
    def node_count(self) -> int:
        """An estimate, once the mesh is subdivided."""
        inner = len(self.coarsest.cells) * self.factor**self.dimension
        return max(len(self.coarsest.points), inner // math.factorial(self.dimension))

    def triangulation(self) -> Triangulation:
        mesh = self.coarsest
        for _ in range(self.factor.bit_length() - 1):
            mesh = refine(mesh)
        return mesh


def _domain(mesh: Any, facet_tags: Any, cell_tags: Any) -> Box | _Subdivided:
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

        return _Subdivided(LargeXdmf.of(mesh) or read_mesh(mesh))
    groups = getattr(mesh, "physical_groups", None)
    if groups is not None:
        facet_tags = mesh.facet_tags if facet_tags is None else facet_tags
        mesh, cell_tags = mesh.mesh, mesh.cell_tags if cell_tags is None else cell_tags
    if hasattr(mesh, "topology") and hasattr(mesh, "geometry"):
        from fespde.fem.dolfinx_tags import gathered_domain

        return _Subdivided(gathered_domain(mesh, facet_tags, cell_tags, groups or {}))
    raise InputError(
        f"mesh = {mesh!r} is not a mesh. Give fs.box([(0, 1), (0, 1)], cells=64), the path of a "
        "mesh file, or a DOLFINx mesh.",
        "mesh",
    )


def _checked_options(options: Any) -> Mapping[str, Any]:
    if not isinstance(options, Mapping | None):
        message = f'petsc_options = {options!r} is not a mapping. Give {{"snes_rtol": 1e-10}}, say.'
        raise InputError(message, "petsc_options")
    given = options or {}
    return MappingProxyType({str(name).lstrip("-").lower(): given[name] for name in given})
