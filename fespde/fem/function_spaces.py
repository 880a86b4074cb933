"""The P1 space with its constant matrices, on one rank or distributed over a team.

The batched engine works in the `SerialSpace`, and the assembled engine in the `DistributedSpace`.
Initial data and noises need only the `MassMatrix`, which both of them are.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Protocol

import dolfinx
import numpy as np
import ufl
from dolfinx.common import IndexMap
from mpi4py import MPI
from scipy.sparse import csr_array

from fespde.equations.terms import Facets
from fespde.fem.boundary import facet_cells
from fespde.fem.dolfinx_mesh import LocalSpace
from fespde.fem.jit import compiled
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.foreign import DolfinxForm, DolfinxMatrix, DolfinxSpace, DolfinxVector, UflForm
from fespde.runtime.library import aligned_zeros, compile_library, to_c
from fespde.runtime.limits import return_free_memory

_ACCURACY = 1e-15
# Entries of like cells differ by the rounding of their corners' coordinates.
_ALIKE = 1e-12


class MassSolver:
    """Solves with the mass matrix by Chebyshev's iteration, which needs no inner product.

    The number of steps is known beforehand, since on every mesh diag(M)⁻¹M has its spectrum in
    [1/2, 1 + d/2] (Wathen, 1987).
    """

    def __init__(self, mass: csr_array, dimension: int) -> None:
        low, high = 0.5, 1 + dimension / 2
        centre, radius = (high + low) / 2, (high - low) / 2
        rate = radius / (centre + math.sqrt(low * high))
        weight, self._weights = 2.0, []
        for _ in range(math.ceil(math.log(_ACCURACY) / math.log(rate))):
            weight = 1 / (1 - weight * (radius / centre) ** 2 / 4)
            self._weights.append(to_c(weight))
        self._scale = 1 / (centre * mass.diagonal())
        pattern = (np.asarray(indices, np.int32) for indices in (mass.indptr, mass.indices))
        rows, first_rows = (*pattern, mass.data), np.empty(mass.shape[0] + 1, np.int32)
        self._library = compile_library(Path(__file__).with_name("mass_solver.c"))
        runs = self._library.call("find_runs", mass.shape[0], *rows, _ALIKE, first_rows)
        self._matrix = (runs, first_rows, *rows)

    def solve(
        self,
        loads: Floats,
        fixed: Ints | None = None,
        order: Ints | slice = slice(None),
        update_ghosts: Callable[[Floats], None] | None = None,
    ) -> Floats:
        """Replace `loads`, shape (columns, n), by M⁻¹ loads; with `fixed`, zero in those rows.

        `order` has the row of `loads` for each of the matrix's columns. If the matrix is one
        rank's rows, `update_ghosts` fetches the values of its last columns from the other ranks.
        """
        scale = self._scale
        if fixed is not None:
            scale = scale.copy()
            scale[fixed] = 0
        lanes = 1 if loads.shape[1] == 1 or update_ghosts else self._library.lanes
        load, previous, current = aligned_zeros((3, len(loads), lanes))
        sweep, rows = self._library.bind("sweep", *self._matrix, lanes, scale, load), len(scale)
        for first in range(0, loads.shape[1], lanes):
            block = loads[:, first : first + lanes]
            load[:, : block.shape[1]] = block[order]
            previous[:], current[:rows] = 0, scale[:, None] * load[:rows]
            for weight in (*self._weights, None):
                if update_ghosts:
                    update_ghosts(current[:, 0])
                if weight is not None:
                    sweep(weight, to_c(current), to_c(previous))
                    previous, current = current, previous
            block[order] = current[:, : block.shape[1]]
        return loads


def _mass_form(space: DolfinxSpace) -> UflForm:
    """The bilinear form (u, v)."""
    return ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx


def _pattern_form(mesh: Triangulation, local: LocalSpace, across_facets: bool) -> UflForm:
    """A form with the sparsity pattern that all of an equation's matrices share.

    An integral over interior facets couples the nodes of the two cells at each facet.
    """
    form = _mass_form(local.space)
    if not across_facets:
        return form
    facets = local.facet_list(mesh, *facet_cells(mesh, Facets(interior=True)))
    dS = ufl.Measure("dS", local.space.mesh, subdomain_data=[(0, facets)])
    return form + ufl.TrialFunction(local.space)("+") * ufl.TestFunction(local.space)("-") * dS(0)


class MassMatrix(Protocol):
    """The mass matrix, on values at a mesh's nodes. All is collective on the mesh's team.

    Only the loads at owned nodes count, and a solve is right at all nodes.
    """

    @property
    def mesh(self) -> Triangulation: ...

    @property
    def node_masses(self) -> Floats:
        """The sums of its rows, which are the lumped masses."""

    def times_mass(self, values: Floats) -> Floats: ...

    def solve_mass(self, loads: Floats, fixed: Ints | None = None) -> Floats:
        """Replace `loads`, shape (nodes, n), by M⁻¹ loads. The `fixed` nodes are held at 0."""


@dataclass(frozen=True, eq=False)
class SerialSpace:
    """The P1 space on one rank, with matrices that are numbered as the mesh's nodes.

    The matrices have no boundary conditions, and all have one sparsity pattern.
    """

    mesh: Triangulation
    across_facets: bool = False
    """Whether the pattern has room for integrals over interior facets."""

    @cached_property
    def local(self) -> LocalSpace:
        return LocalSpace.on(self.mesh)

    @cached_property
    def mass(self) -> csr_array:
        return self.assemble(_mass_form(self.local.space))

    @cached_property
    def laplacian(self) -> csr_array:
        """The stiffness matrix, which is that of (∇u, ∇v)."""
        w, v = ufl.TrialFunction(self.local.space), ufl.TestFunction(self.local.space)
        return self.assemble(ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx)

    @property
    def node_masses(self) -> Floats:
        return np.asarray(self.mass.sum(axis=1))

    def times_mass(self, values: Floats) -> Floats:
        return self.mass @ values

    def solve_mass(self, loads: Floats, fixed: Ints | None = None) -> Floats:
        return self._mass_solver.solve(loads, fixed)

    @cached_property
    def _pattern_form(self) -> UflForm:
        return _pattern_form(self.mesh, self.local, self.across_facets)

    @cached_property
    def _mass_solver(self) -> MassSolver:
        return MassSolver(self.mass, self.mesh.dimension)

    def assemble(self, form: UflForm) -> csr_array:
        """The matrix of a bilinear form on `local`."""
        whole = dolfinx.fem.create_matrix(compiled(self._pattern_form))
        matrix = csr_array(dolfinx.fem.assemble_matrix(whole, compiled(form)).to_scipy())
        nodes = self.local.nodes
        rows = matrix[np.argsort(nodes)]
        result = csr_array((rows.data, nodes.astype(np.int32)[rows.indices], rows.indptr))
        result.sort_indices()
        return result


_MESSAGE_TAG, _FEWEST_TO_RETURN = 1, 20_000


class DistributedSpace:
    """The P1 space spread over a team, which may be one rank. Each rank has its matrices' rows.

    Values and rows are those of the owned nodes, in the order of `nodes`. But as a `MassMatrix` it
    works on all nodes of `mesh`, in their order. Every method is collective on the team, but for
    `assemble`: a patch has all cells that its rows need.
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
            self._pattern_form = compiled(_pattern_form(mesh, self.local, across_facets))
            mass = compiled(_mass_form(self.local.space))
        starts = self._assembly.indptr[: len(self.nodes) + 1].astype(np.int32)
        self._pattern = self._assembly.indices[: starts[-1]].copy(), starts
        self.mass = self.assemble(mass)

    def _connect(self, numbers: Ints, owners: Ints) -> None:
        """Set up the exchange of ghost values.

        The ranks' nodes are counted one rank after another, and each ghost's owner tells its number
        in that count.
        """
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

    def assemble(self, form: DolfinxForm) -> csr_array:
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
        """The values followed by the ghosts', for a matrix to multiply.

        The next call may overwrite the result.
        """
        if self._halo is None:
            return np.ascontiguousarray(values)
        self._halo.array[: len(values)] = values
        self._halo.scatter_forward()
        return self._halo.array

    def on_mesh(self, values: Floats) -> Floats:
        """Extend values at the owned nodes to all nodes of `mesh`, in its order."""
        found = np.empty(len(self.local.nodes))
        found[self.local.nodes] = self.with_ghosts(values)
        return found

    @cached_property
    def points(self) -> Floats:
        """The coordinates of the owned nodes, shape (d, nodes). This is rank-local."""
        in_order = np.array_equal(self.nodes, np.arange(len(self.nodes)))
        return self.mesh.points[slice(len(self.nodes)) if in_order else self.nodes].T

    @cached_property
    def node_masses(self) -> Floats:
        return self.on_mesh(self.mass.sum(axis=1))

    def times_mass(self, values: Floats) -> Floats:
        return self.on_mesh(self.mass @ self.with_ghosts(values[self.nodes]))

    def solve_mass(self, loads: Floats, fixed: Ints | None = None) -> Floats:
        rows = None if fixed is None else np.flatnonzero(np.isin(self.nodes, fixed))
        update = None if self._halo is None else self._update_ghosts
        return self._mass_solver.solve(loads, rows, self.local.nodes, update)

    def total(self, values: Floats) -> Floats:
        """Sum the values over the ranks, in place."""
        if self.team.comm is not None:
            self.team.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def largest(self, values: Floats) -> float:
        """The largest value on any rank. It is infinite if any value is NaN."""
        here = float(np.max(values, initial=-np.inf))
        return max(self.team.collect(np.inf if np.isnan(here) else here))

    def _update_ghosts(self, values: Floats) -> None:
        """Fetch the ghosts' values in place, copying only those that other ranks need."""
        halo: DolfinxVector = self._halo
        halo.array[self._sent] = values[self._sent]
        halo.scatter_forward()
        values[len(self.nodes) :] = halo.array[len(self.nodes) :]

    @cached_property
    def _assembly(self) -> DolfinxMatrix:
        return dolfinx.fem.create_matrix(self._pattern_form)

    @cached_property
    def _mass_solver(self) -> MassSolver:
        with self.team.together():
            return MassSolver(self.mass, self.mesh.dimension)
