"""Nodal values as a DOLFINx Function."""

from typing import Any

import dolfinx
import numpy as np

from fespde.errors import InputError
from fespde.fem.dolfinx_mesh import LocalSpace
from fespde.mesh.transfer import locate
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats
from fespde.runtime.ranks import Ranks


def nodal_function(mesh: Triangulation, values: Floats, name: str) -> Any:
    """Rank-local. The P1 function with these values, on a copy of the whole mesh."""
    local = LocalSpace.on(mesh)
    function = dolfinx.fem.Function(local.space, name=name)
    function.x.array[:] = values[local.nodes]
    return function


def interpolant(mesh: Triangulation, values: Floats, name: str, space: Any) -> Any:
    """Collective on the ranks of `space`. That P1 function, interpolated into `space`."""
    if not isinstance(space, dolfinx.fem.FunctionSpace) or space.value_shape != ():
        raise InputError(
            "space is not a scalar DOLFINx function space. Give one such as "
            'dolfinx.fem.functionspace(mesh, ("Lagrange", 1)), or leave it out.',
            "space",
        )
    domain = space.mesh
    if domain.topology.dim > mesh.dimension or domain.geometry.dim < mesh.ambient_dimension:
        raise InputError(
            f"space is on a {domain.topology.dim}D mesh, and the solution on a {mesh.dimension}D "
            "one. Give a space on the same domain, or leave it out.",
            "space",
        )

    def evaluate(x: Floats) -> Floats:
        # DOLFINx itself would write zeros at points outside the mesh.
        cells, barycentric = locate(mesh, x[: mesh.ambient_dimension].T.astype(np.float64))
        return np.einsum("pk,pk->p", barycentric, values[mesh.cells[cells]])

    function = dolfinx.fem.Function(space, name=name, dtype=domain.geometry.x.dtype)
    with Ranks.of(domain.comm).together():
        function.interpolate(evaluate)
    function.x.scatter_forward()
    return function
