"""The P1 space spread over a team, and its matrices by rows. A team may be one rank."""

from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from fespde.arrays import Floats, Ints
from fespde.methods.fem.dolfinx_mesh import LocalSpace
from fespde.methods.fem.jit import compiled
from fespde.methods.fem.mass_solver import MassSolver
from fespde.methods.fem.operators import mass_form
from fespde.parallel import Ranks


class SplitSpace:
    """Values and rows are those of the owned nodes. Every method is collective on the team."""

    def __init__(self, local: LocalSpace, team: Ranks) -> None:
        self.local, self.team = local, team
        self.nodes: Ints = local.nodes[: local.owned]
        """The Triangulation's numbers of the owned nodes."""
        with team.together():
            form = compiled(mass_form(local.space))
        self._assembly = dolfinx.fem.create_matrix(form)
        self._columns = dolfinx.la.vector(self._assembly.index_map(1))
        self._starts = self._assembly.indptr[: local.owned + 1].astype(np.int32)
        self.mass = self.assemble(form)
        self._every_rank = np.concatenate(team.collect(self.nodes))

    def assemble(self, form: Any) -> csr_array:
        """A compiled bilinear form's matrix. All share one pattern; columns include ghosts."""
        self._assembly.data[:] = 0
        dolfinx.fem.assemble_matrix(self._assembly, form)
        self._assembly.scatter_reverse()
        entries = slice(self._starts[-1])
        arrays = (
            self._assembly.data[entries].copy(),
            self._assembly.indices[entries],
            self._starts,
        )
        return csr_array(arrays, shape=(len(self.nodes), len(self._columns.array)))

    def global_columns(self) -> Ints:
        """Each entry's column, when the ranks' nodes are counted one rank after another."""
        numbers = self._assembly.index_map(1)
        return np.concatenate([np.arange(*numbers.local_range), numbers.ghosts])[self.mass.indices]

    def with_ghosts(self, values: Floats) -> Floats:
        """What a matrix multiplies. The next call overwrites it."""
        self._columns.array[: len(values)] = values
        self._columns.scatter_forward()
        return self._columns.array

    def solve_mass(self, load: Floats, fixed: Ints | None = None) -> Floats:
        """M⁻¹ load, in place; with `fixed`, on the other nodes alone."""
        return self._mass_solver.solve(load[:, None], fixed, self.with_ghosts)[:, 0]

    def projection(self, load: Floats, lift: Floats, fixed: Ints) -> Floats:
        """The L² projection that equals `lift` at `fixed`, given each rank's term of the load.

        These arguments and the result are over all nodes.
        """
        own = self.total(load)[self.nodes] - self.mass @ self.with_ghosts(lift[self.nodes])
        own = self.solve_mass(own, np.flatnonzero(np.isin(self.nodes, fixed)))
        return lift + self.whole(own[None])[0]

    def whole(self, values: Floats) -> Floats:
        """From (n, owned nodes) on each rank to (n, nodes) on all."""
        whole = np.empty((len(values), len(self._every_rank)))
        whole[:, self._every_rank] = np.hstack(self.team.collect(values))
        return whole

    def total(self, values: Floats) -> Floats:
        """The sum over the ranks, in place."""
        if self.team.comm is not None:
            self.team.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def largest(self, values: Floats) -> float:
        """Over all ranks. It is infinite if any value is NaN."""
        own = float(np.max(values, initial=-np.inf))
        return max(self.team.collect(np.inf if np.isnan(own) else own))

    @cached_property
    def _mass_solver(self) -> MassSolver:
        with self.team.together():
            return MassSolver(self.mass, self.local.space.mesh.topology.dim)
