"""The lowest eigenpairs of the P1 Laplacian, computed by SLEPc. All of this is rank-local.

It is a module apart because importing it starts SLEPc, which most runs do not need.
"""

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from fespde.errors import FespdeError
from fespde.fem.dolfinx_import import import_slepc
from fespde.fem.function_spaces import SerialSpace
from fespde.mesh.triangulation import Triangulation
from fespde.noise.laplacian import FIXED, weyl_wavenumber
from fespde.noise.sample import REPEATED, Sample, canonical_rotation
from fespde.runtime.arrays import Floats
from fespde.runtime.foreign import PetscMatrix, PetscObject

SLEPc = import_slepc()
_PREFIX = "fespde_laplacian_"


def lowest_eigenpairs(mesh: Triangulation, modes: int) -> tuple[Floats, Floats]:
    """Solve for the eigenfunctions that vanish on the part FIXED.

    The results are the `laplacian` and the `values` of a `MeshModes`.
    """
    operators = SerialSpace(mesh)
    fixed = np.unique(mesh.parts[FIXED])
    free = np.delete(np.arange(len(mesh.points)), fixed)
    # Each piece of the domain that has no Dirichlet condition has a constant eigenfunction.
    pieces, piece_of = connected_components(operators.mass, directed=False)
    zeros = pieces - len(np.unique(piece_of[fixed]))
    count = max(modes, zeros) + 1
    # In units that put the last eigenvalue, and the mass matrix, near 1.
    unit, volume = weyl_wavenumber(mesh, count) ** 2, mesh.measures.mean()
    stiffness = operators.laplacian[free][:, free] / (unit * volume)
    eigenvalues, vectors = _at_least(count, stiffness, operators.mass[free][:, free] / volume)
    eigenvalues[:zeros] = 0
    values = np.zeros((len(mesh.points), len(eigenvalues)))
    values[free] = vectors / np.sqrt(volume)
    nodes = Sample(mesh.points, operators.mass.sum(axis=1), mesh.dimension)
    rotation = canonical_rotation(eigenvalues, values, nodes)
    return unit * eigenvalues[:count], values @ rotation[:, :modes]


def _at_least(count: int, stiffness: csr_array, mass: csr_array) -> tuple[Floats, Floats]:
    """The lowest `count` pairs, and the rest of the last one's eigenspace.

    Lanczos's method alone can miss a copy of a repeated eigenvalue. Spectrum slicing counts the
    eigenvalues in an interval by Sylvester's law of inertia, and goes on until it has them all.
    """
    low, high = -0.01, 1.1337  # not round, so that no regular mesh has an eigenvalue there
    eigenvalues, vectors = np.empty(0), np.empty((mass.shape[0], 0))
    while len(eigenvalues) < count or eigenvalues[count - 1] * (1 + 100 * REPEATED) > low:
        found, their_vectors = _between(low, high, stiffness, mass)
        eigenvalues, vectors = np.append(eigenvalues, found), np.hstack([vectors, their_vectors])
        low, high = high, high * (1.2137 if len(found) else 2.137)
    return eigenvalues, vectors


def _between(low: float, high: float, stiffness: csr_array, mass: csr_array) -> tuple[Floats, ...]:
    """All eigenvalues in an interval, rising, and eigenvectors that are orthonormal in `mass`."""
    with ExitStack() as stack:

        def destroyed_later(created: PetscObject) -> PetscObject:
            stack.callback(created.destroy)
            return created

        operators = [destroyed_later(_symmetric(matrix)) for matrix in (stiffness, mass)]
        solver = destroyed_later(SLEPc.EPS().create(PETSc.COMM_SELF))
        solver.setOptionsPrefix(_PREFIX)
        solver.setOperators(*operators)
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.ALL)
        solver.setInterval(low, high)
        solver.setTolerances(1e-11)
        solver.getST().setType(SLEPc.ST.Type.SINVERT)
        linear = solver.getST().getKSP()
        linear.setType("preonly")
        linear.getPC().setType("cholesky")
        if PETSc.Sys.hasExternalPackage("mumps"):
            linear.getPC().setFactorSolverType("mumps")
        solver.solve()
        if solver.getConvergedReason() <= 0:
            raise FespdeError(
                "SLEPc did not find the Laplacian's eigenfunctions on this mesh. Check the quality "
                "of its cells, or use a KernelNoise, which needs none."
            )
        vector = destroyed_later(operators[0].createVecRight())
        eigenvalues = np.empty(solver.getConverged())
        vectors = np.empty((len(eigenvalues), mass.shape[0]))
        for number in range(len(eigenvalues)):
            eigenvalues[number] = solver.getEigenpair(number, vector).real
            vectors[number] = vector.array_r
    order = np.argsort(eigenvalues)
    return eigenvalues[order], vectors[order].T


def _symmetric(matrix: csr_array) -> PetscMatrix:
    """Copy a symmetric matrix to PETSc."""
    arrays = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType))
    result = PETSc.Mat().createAIJ(matrix.shape, csr=(*arrays, matrix.data), comm=PETSc.COMM_SELF)
    result.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return result
