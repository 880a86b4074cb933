"""The constant matrices, assembled once from UFL and numbered as the Triangulation's nodes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import dolfinx
import numpy as np
import ufl
from scipy.sparse import csr_array

from fespde.equations.terms import Facets
from fespde.fem.boundary import facet_cells
from fespde.fem.dolfinx_mesh import LocalSpace
from fespde.fem.jit import compiled
from fespde.fem.mass_solver import MassSolver
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.foreign import DolfinxSpace, UflForm


def mass_form(space: DolfinxSpace) -> UflForm:
    """(u, v)."""
    return ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx


def pattern_form(mesh: Triangulation, local: LocalSpace, across_facets: bool) -> UflForm:
    """A form with the sparsity pattern that all of an equation's matrices share.

    An integral over interior facets couples the nodes of the two cells at each facet.
    """
    form = mass_form(local.space)
    if not across_facets:
        return form
    facets = local.facet_list(mesh, *facet_cells(mesh, Facets(interior=True)))
    dS = ufl.Measure("dS", local.space.mesh, subdomain_data=[(0, facets)])
    return form + ufl.TrialFunction(local.space)("+") * ufl.TestFunction(local.space)("-") * dS(0)


class Projector(Protocol):
    """The mass matrix, on values at a mesh's nodes. All is collective on the mesh's team.

    Only the loads at owned nodes count, and a solve is right at all nodes.
    """

    @property
    def mesh(self) -> Triangulation: ...

    @property
    def node_masses(self) -> Floats:
        """Its rows' sums."""

    def times_mass(self, values: Floats) -> Floats: ...

    def solve_mass(self, loads: Floats, fixed: Ints | None = None) -> Floats:
        """M⁻¹ loads, shape (nodes, n), in place; with `fixed`, on the other nodes alone."""


@dataclass(frozen=True, eq=False)
class Operators:
    """On one rank alone, without boundary conditions, and all with one sparsity pattern."""

    mesh: Triangulation
    across_facets: bool = False
    """Whether the pattern has room for integrals over interior facets."""

    @cached_property
    def serial(self) -> LocalSpace:
        return LocalSpace.on(self.mesh)

    @cached_property
    def mass(self) -> csr_array:
        return self.assemble(mass_form(self.serial.space))

    @cached_property
    def laplacian(self) -> csr_array:
        """(∇u, ∇v)."""
        w, v = ufl.TrialFunction(self.serial.space), ufl.TestFunction(self.serial.space)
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
        return pattern_form(self.mesh, self.serial, self.across_facets)

    @cached_property
    def _mass_solver(self) -> MassSolver:
        return MassSolver(self.mass, self.mesh.dimension)

    def assemble(self, form: UflForm) -> csr_array:
        """A bilinear form on `serial`."""
        whole = dolfinx.fem.create_matrix(compiled(self._pattern_form))
        matrix = csr_array(dolfinx.fem.assemble_matrix(whole, compiled(form)).to_scipy())
        nodes = self.serial.nodes
        rows = matrix[np.argsort(nodes)]
        result = csr_array((rows.data, nodes.astype(np.int32)[rows.indices], rows.indptr))
        result.sort_indices()
        return result
