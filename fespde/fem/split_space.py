"""The P1 space spread over a team, and its matrices by rows. A team may be one rank."""

from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
from dolfinx.common import IndexMap
from mpi4py import MPI
from scipy.sparse import csr_array

from fespde.fem.dolfinx_mesh import LocalSpace
from fespde.fem.jit import compiled
from fespde.fem.mass_solver import MassSolver
from fespde.fem.operators import mass_form, pattern_form
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.limits import return_free_memory

_MESSAGE_TAG, _FEWEST_TO_RETURN = 1, 20_000


class SplitSpace:
    """Values and rows are those of the owned nodes, in the order of `nodes`.

    As a `Projector` it works on all nodes of `mesh`, in their order. Every method is collective on
    the team, but for `assemble`: a patch has all cells that its own rows need.
    """

    def __init__(self, mesh: Triangulation, across_facets: bool = False) -> None:
        """With `across_facets`, the pattern has room for integrals over interior facets."""
        self.mesh, self.team, self.local = mesh, mesh.team, LocalSpace.on(mesh)
        self.nodes: Ints = self.local.nodes[: self.local.owned]
        """The mesh's numbers of the owned nodes."""
        self._first, self._ghosts, self._halo = 0, np.zeros(0, np.int64), None
        if mesh.patch:
            self._connect(mesh.patch.nodes.numbers, mesh.patch.owners)
        with self.team.together():
            self._pattern_form = compiled(pattern_form(mesh, self.local, across_facets))
            mass = compiled(mass_form(self.local.space))
        starts = self._assembly.indptr[: len(self.nodes) + 1].astype(np.int32)
        self._pattern = self._assembly.indices[: starts[-1]].copy(), starts
        self.mass = self.assemble(mass)

    def _connect(self, numbers: Ints, owners: Ints) -> None:
        """Each ghost's owner tells its number when the ranks' nodes are counted rank by rank."""
        team, owned, ghosts = self.team, len(self.nodes), self.local.nodes[len(self.nodes) :]
        self._first, theirs = sum(team.collect(owned)[: team.rank]), owners[ghosts]
        asked = team.comm.alltoall([numbers[ghosts[theirs == k]] for k in range(team.size)])
        places = np.argsort(self.local.nodes)
        wanted = [places[np.searchsorted(numbers, each)] for each in asked]
        self._ghosts = np.empty(len(ghosts), np.int64)
        for rank, told in enumerate(team.comm.alltoall([self._first + each for each in wanted])):
            self._ghosts[theirs == rank] = told
        index_map = IndexMap(team.comm, owned, self._ghosts, theirs, _MESSAGE_TAG)
        self._halo, self._sent = dolfinx.la.vector(index_map), np.unique(np.concatenate(wanted))

    def assemble(self, form: Any) -> csr_array:
        """A compiled bilinear form's matrix. All share one pattern; columns include ghosts."""
        self._assembly.data[:] = 0
        dolfinx.fem.assemble_matrix(self._assembly, form)
        data = self._assembly.data[: len(self._pattern[0])].copy()
        return csr_array((data, *self._pattern), shape=(len(self.nodes), len(self.local.nodes)))

    def release(self) -> None:
        """Give back the memory that `assemble` keeps between its calls."""
        vars(self).pop("_assembly", None)
        if len(self.nodes) >= _FEWEST_TO_RETURN:
            return_free_memory()

    def global_columns(self) -> Ints:
        """Each entry's column, when the ranks' nodes are counted one rank after another."""
        if self._halo is None:
            return self.mass.indices
        numbers = np.concatenate([self._first + np.arange(len(self.nodes)), self._ghosts])
        return numbers[self.mass.indices]

    def with_ghosts(self, values: Floats) -> Floats:
        """What a matrix multiplies. The next call may overwrite it."""
        if self._halo is None:
            return np.ascontiguousarray(values)
        self._halo.array[: len(values)] = values
        self._halo.scatter_forward()
        return self._halo.array

    def on_mesh(self, values: Floats) -> Floats:
        """From the owned nodes to all of `mesh`, in its order."""
        found = np.empty(len(self.local.nodes))
        found[self.local.nodes] = self.with_ghosts(values)
        return found

    @cached_property
    def points(self) -> Floats:
        """Of the owned nodes, shape (d, nodes). Rank-local."""
        in_order = np.array_equal(self.nodes, np.arange(len(self.nodes)))
        return self.mesh.points[slice(len(self.nodes)) if in_order else self.nodes].T

    @cached_property
    def node_masses(self) -> Floats:
        return self.on_mesh(self.mass.sum(axis=1))

    def times_mass(self, values: Floats) -> Floats:
        return self.on_mesh(self.mass @ self.with_ghosts(values[self.nodes]))

    def solve_mass(self, loads: Floats, fixed: Ints | None = None) -> Floats:
        own = None if fixed is None else np.flatnonzero(np.isin(self.nodes, fixed))
        update = None if self._halo is None else self._update_ghosts
        return self._mass_solver.solve(loads, own, self.local.nodes, update)

    def total(self, values: Floats) -> Floats:
        """The sum over the ranks, in place."""
        if self.team.comm is not None:
            self.team.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def largest(self, values: Floats) -> float:
        """Over all ranks. It is infinite if any value is NaN."""
        own = float(np.max(values, initial=-np.inf))
        return max(self.team.collect(np.inf if np.isnan(own) else own))

    def _update_ghosts(self, values: Floats) -> None:
        halo: Any = self._halo
        halo.array[self._sent] = values[self._sent]
        halo.scatter_forward()
        values[len(self.nodes) :] = halo.array[len(self.nodes) :]

    @cached_property
    def _assembly(self) -> Any:
        return dolfinx.fem.create_matrix(self._pattern_form)

    @cached_property
    def _mass_solver(self) -> MassSolver:
        with self.team.together():
            return MassSolver(self.mass, self.mesh.dimension)
