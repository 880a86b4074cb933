"""The constant matrices, assembled once from UFL and numbered as the Triangulation's nodes."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import sympy
from scipy.sparse import csr_array

from fespde.arrays import Floats, Ints
from fespde.errors import InputError
from fespde.expressions.evaluation import at_points
from fespde.mesh.triangulation import Triangulation
from fespde.methods.fem.dolfinx_mesh import LocalSpace
from fespde.methods.fem.forms import mass_form, stiffness_form
from fespde.methods.fem.jit import compiled
from fespde.methods.fem.mass_solver import MassSolver
from fespde.parallel import Ranks


@dataclass(frozen=True, eq=False)
class Operators:
    """Whole on every rank, without boundary conditions, and all with one sparsity pattern."""

    mesh: Triangulation
    diffusivity: Any

    @cached_property
    def serial(self) -> LocalSpace:
        return LocalSpace.on(self.mesh, Ranks())

    @cached_property
    def mass(self) -> csr_array:
        return self._assemble(mass_form(self.serial.space))

    @cached_property
    def stiffness(self) -> csr_array:
        """With the diffusivity."""
        return self._assemble(stiffness_form(self.serial.space, self.diffusivity))

    @cached_property
    def laplacian(self) -> csr_array:
        """Without the diffusivity."""
        if self.diffusivity == 1:
            return self.stiffness
        return self._assemble(stiffness_form(self.serial.space, sympy.S.One))

    def solve_mass(self, loads: Floats, fixed: Ints | None = None) -> Floats:
        """M⁻¹ loads, shape (nodes, n), in place; with `fixed`, on the other nodes alone."""
        return self._mass_solver.solve(loads, fixed)

    @cached_property
    def _mass_solver(self) -> MassSolver:
        return MassSolver(self.mass, self.mesh.dimension)

    def lowest_eigenvalue(self, free: Ints) -> float:
        """νμ₁: the least ratio of (ν∇u, ∇u) to (u, u) among functions that live on `free`."""
        from scipy.linalg import eigh
        from scipy.sparse.linalg import eigsh, lobpcg

        if len(free) in (0, len(self.mesh.points)):
            return 0.0 if len(free) else math.inf
        stiffness, mass = (matrix[free][:, free] for matrix in (self.stiffness, self.mass))
        if len(free) < 200:
            return float(eigh(stiffness.toarray(), mass.toarray(), eigvals_only=True)[0])
        start, highest = np.ones(len(free)), (stiffness.diagonal() / mass.diagonal()).max()
        if highest == 0:
            return 0.0
        if self.mesh.dimension < 3 or len(free) < 5000:
            return float(eigsh(stiffness, 1, mass, sigma=-1e-10 * highest, v0=start)[0][0])
        unit = mass.diagonal().mean()  # a factorisation in 3D would take too long
        problem = (stiffness / (unit * highest), start[:, None], mass / unit)
        return float(lobpcg(*problem, largest=False, tol=1e-6, maxiter=5000)[0][0] * highest)

    def _assemble(self, form: Any) -> csr_array:
        matrix = csr_array(dolfinx.fem.assemble_matrix(compiled(form)).to_scipy())
        nodes = self.serial.nodes
        rows = matrix[np.argsort(nodes)]
        result = csr_array((rows.data, nodes.astype(np.int32)[rows.indices], rows.indptr))
        result.sort_indices()
        return result


def require_elliptic(diffusivity: Any, mesh: Triangulation) -> None:
    """Refuse a diffusivity that is negative or undefined in the middle of some cell."""
    if not diffusivity.free_symbols:
        return
    centres = mesh.points[mesh.cells].mean(axis=1)
    rows = diffusivity.tolist() if diffusivity.is_Matrix else [[diffusivity]]
    values = np.array([[at_points(entry, centres) for entry in row] for row in rows]).T
    finite = np.isfinite(values).all(axis=(1, 2))
    spectra = np.linalg.eigvalsh(np.where(finite[:, None, None], values, -1))
    faulty = np.flatnonzero(spectra[:, 0] < -1e-12 * np.abs(spectra[:, -1]))
    if len(faulty):
        raise InputError(
            f"diffusivity is {values[faulty[0]].squeeze().tolist()} at the point "
            f"{centres[faulty[0]].tolist()}. Give one that is finite and nowhere negative.",
            "diffusivity",
        )
