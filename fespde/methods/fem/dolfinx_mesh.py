"""Between a Triangulation and DOLFINx's meshes and functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.common import IndexMap
from mpi4py import MPI

from fespde.arrays import Floats, Ints
from fespde.errors import InputError
from fespde.mesh.transfer import locate
from fespde.mesh.triangulation import Triangulation
from fespde.methods.fem.partition import Part
from fespde.parallel import Ranks

CELL_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
_MESSAGE_TAG = 1


@dataclass(frozen=True)
class LocalSpace:
    """A rank's part of the P1 space in DOLFINx."""

    space: Any
    nodes: Ints
    """The Triangulation's number of each local degree of freedom: owned ones, then ghosts."""
    owned: int
    cells: Ints
    """The Triangulation's number of each local cell."""

    @staticmethod
    def on(mesh: Triangulation, team: Ranks) -> "LocalSpace":
        """Collective. The mesh spread over the team."""
        part = Part.of(mesh, team.rank, team.size)
        domain = _dolfinx_mesh(mesh, part, MPI.COMM_SELF if team.comm is None else team.comm)
        space = dolfinx.fem.functionspace(domain, ("Lagrange", 1))
        index_map = space.dofmap.index_map
        nodes = np.empty(index_map.size_local + index_map.num_ghosts, np.int64)
        nodes[space.dofmap.list] = mesh.cells[part.cells]
        return LocalSpace(space, nodes, index_map.size_local, part.cells)


def _dolfinx_mesh(mesh: Triangulation, part: Part, comm: Any) -> Any:
    """From its pieces, which only `dolfinx.cpp` takes.

    `create_mesh` would spend most of a large run's set-up on a dual graph.
    """
    element = basix.ufl.element(
        "Lagrange", CELL_NAMES[mesh.dimension], 1, shape=(mesh.ambient_dimension,)
    )
    local_numbers = np.empty(len(mesh.points), np.int32)
    local_numbers[part.nodes] = np.arange(len(part.nodes))
    cells = local_numbers[mesh.cells][part.cells]
    owned = len(part.nodes) - len(part.ghosts)
    node_map = IndexMap(comm, owned, part.ghosts, part.ghost_owners, _MESSAGE_TAG)
    topology = dolfinx.cpp.mesh.Topology(
        dolfinx.mesh.to_type(CELL_NAMES[mesh.dimension]),
        node_map,
        IndexMap(comm, len(cells)),
        dolfinx.cpp.graph.AdjacencyList_int32(cells),
        part.cells,
    )
    coordinates = dolfinx.fem.coordinate_element(element.basix_element)
    nodes = part.nodes
    if mesh.unfolded is not mesh:  # a vertex on a periodic side is in two places
        nodes, corners = np.unique(mesh.unfolded.cells[part.cells], return_inverse=True)
        node_map, cells = IndexMap(comm, len(nodes)), corners.reshape(cells.shape).astype(np.int32)
    points = np.asarray(mesh.unfolded.points[nodes], float)
    geometry = dolfinx.mesh.create_geometry(node_map, cells, coordinates, points, nodes)
    whole = dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object)
    return dolfinx.mesh.Mesh(whole, ufl.Mesh(element))


def gathered(domain: Any, key: str = "mesh") -> Triangulation:
    """Collective. A DOLFINx mesh on every rank, in the order of the input that it was made from."""
    dimension = domain.topology.dim
    if domain.topology.cell_name() != CELL_NAMES.get(dimension):
        raise InputError(
            f"{key} has {domain.topology.cell_name()} cells, and P1 needs simplices. Make the "
            "mesh of triangles or tetrahedra, or pass a mesh file, whose quadrilaterals are split.",
            key,
        )
    cells = _in_input_order(domain, input_cells(domain)[:, : dimension + 1])
    numbers = np.concatenate(domain.comm.allgather(domain.geometry.input_global_indices))
    places = np.concatenate(domain.comm.allgather(domain.geometry.x[:, : domain.geometry.dim]))
    points = np.empty((numbers.max() + 1, places.shape[1]))
    points[numbers] = places
    vertices, renumbered = np.unique(cells, return_inverse=True)
    return Triangulation(points[vertices], renumbered.reshape(cells.shape))


def gathered_function(function: Any) -> Callable[[Floats], Floats]:
    """Collective. A scalar Lagrange Function, as one of points (n, d) that any rank may call."""
    space = function.function_space
    element = space.ufl_element()
    if element.reference_value_shape != () or element.family_name not in ("P", "Lagrange"):
        raise InputError(
            f"initial is a Function in the element {element}. Give one in a scalar Lagrange "
            'space, such as functionspace(mesh, ("Lagrange", 1)).',
            "initial",
        )
    mesh = gathered(space.mesh, "initial")
    cell_values = _in_input_order(space.mesh, function.x.array[space.dofmap.list])
    if np.iscomplexobj(cell_values):
        raise InputError("initial is a complex Function. Give a real one.", "initial")
    if not np.isfinite(cell_values).all():
        raise InputError("initial is a Function with NaN or infinite values. Mend them.", "initial")

    def evaluate(points: Floats) -> Floats:
        shared = min(points.shape[1], mesh.ambient_dimension)
        padded = np.zeros((len(points), mesh.ambient_dimension))
        padded[:, :shared] = points[:, :shared]
        cells, barycentric = locate(mesh, padded)
        basis = element.tabulate(0, np.ascontiguousarray(barycentric[:, 1:], element.dtype))[0]
        return np.einsum("pk,pk->p", basis, cell_values[cells])

    return evaluate


def input_cells(domain: Any) -> Ints:
    return np.asarray(domain.geometry.input_global_indices)[domain.geometry.dofmaps[0]]


def _in_input_order(domain: Any, rows: np.ndarray) -> np.ndarray:
    """Rows that follow each rank's cells, gathered and put in the order of the input's cells."""
    owned = domain.topology.index_map(domain.topology.dim).size_local
    try:
        own_numbers = domain.topology.original_cell_index[:owned]
    except RuntimeError:  # a submesh has no input of its own, but its nodes keep their parent's
        own_numbers = None
    numbers = domain.comm.allgather(own_numbers)
    if any(each is None for each in numbers):
        nodes = np.concatenate(domain.comm.allgather(input_cells(domain)[:owned]))
        order = np.lexsort(np.sort(nodes).T[::-1])
    else:
        order = np.argsort(np.concatenate(numbers))
    return np.concatenate(domain.comm.allgather(rows[:owned]))[order]
