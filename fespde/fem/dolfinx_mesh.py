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

from fespde.errors import InputError
from fespde.mesh.transfer import locate
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats, Ints

CELL_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}


@dataclass(frozen=True)
class LocalSpace:
    """The P1 space of a mesh, or of a rank's patch of one, in DOLFINx. All is rank-local."""

    space: Any
    nodes: Ints
    """The Triangulation's number of each degree of freedom: owned ones, then ghosts."""
    owned: int
    cells: Ints | slice
    """The Triangulation's number of each cell."""

    @staticmethod
    def on(mesh: Triangulation) -> "LocalSpace":
        """Nodes and cells are in an order that is kind to the cache, which a box's already is."""
        nodes, is_box = np.arange(len(mesh.points)), mesh.is_box
        if not is_box:
            from scipy.spatial import KDTree

            nodes = np.asarray(KDTree(mesh.points, leafsize=1).indices)
        owned = len(nodes)
        if mesh.patch:
            is_own = mesh.patch.nodes.owned[nodes]
            nodes, owned = np.concatenate([nodes[is_own], nodes[~is_own]]), int(is_own.sum())
        numbers = np.empty(len(nodes), np.int32)
        numbers[nodes] = np.arange(len(nodes))
        cells = slice(None) if is_box else np.argsort(numbers[mesh.cells[:, 0]], kind="stable")
        return LocalSpace(_space(mesh, nodes, numbers[mesh.cells][cells]), nodes, owned, cells)

    def facet_list(self, mesh: Triangulation, cells: Ints, opposite: Ints) -> np.ndarray:
        """Facets as DOLFINx lists them, from the cells and corners that `facet_cells` gives."""
        topology = self.space.mesh.topology
        topology.create_connectivity(mesh.dimension - 1, mesh.dimension)
        topology.create_connectivity(mesh.dimension, mesh.dimension - 1)
        topology.create_entity_permutations()
        places = np.empty(len(mesh.cells), int)
        places[self.cells] = np.arange(len(places))
        # A facet has the number of the corner opposite it, but on an interval that of its point.
        facets = 1 - opposite if mesh.dimension == 1 else opposite
        return np.stack([places[cells], facets], axis=-1).astype(np.int32).ravel()


def _space(mesh: Triangulation, nodes: Ints, cells: Ints) -> Any:
    """From its pieces, which only `dolfinx.cpp` takes.

    `create_mesh` would spend most of a large run's set-up on a dual graph, and `functionspace`
    would number the nodes anew.
    """
    cpp, comm, name = dolfinx.cpp, MPI.COMM_SELF, CELL_NAMES[mesh.dimension]
    node_map, corners = IndexMap(comm, len(nodes)), cpp.graph.AdjacencyList_int32(cells)
    kind = dolfinx.mesh.to_type(name)
    topology = cpp.mesh.Topology(kind, node_map, IndexMap(comm, len(cells)), corners, None)
    vector = basix.ufl.element("Lagrange", name, 1, shape=(mesh.ambient_dimension,))
    if mesh.unfolded is not mesh:  # a vertex on a periodic side is in two places
        nodes, cells = np.arange(len(mesh.unfolded.points)), mesh.unfolded.cells.astype(np.int32)
    geometry = cpp.mesh.Geometry_float64(
        IndexMap(comm, len(nodes)),
        cells,
        dolfinx.fem.coordinate_element(vector.basix_element)._cpp_object,
        np.asarray(mesh.unfolded.points[nodes], float),
        nodes,
    )
    domain = dolfinx.mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(vector))
    scalar = basix.ufl.element("Lagrange", name, 1)
    element = dolfinx.fem.finiteelement(kind, scalar, np.float64)._cpp_object
    dofmap = cpp.fem.DofMap(cpp.fem.create_element_dof_layout(element, []), node_map, 1, corners, 1)
    space = cpp.fem.FunctionSpace_float64(domain._cpp_object, element, dofmap)
    return dolfinx.fem.FunctionSpace(domain, scalar, space)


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
