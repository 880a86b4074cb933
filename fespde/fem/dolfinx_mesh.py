"""The conversions between a `Triangulation` and the meshes, tags and Functions of DOLFINx."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.common import IndexMap
from mpi4py import MPI

from fespde.errors import InputError
from fespde.mesh.cleaning import triangulate
from fespde.mesh.formats.contents import Block, Contents, MeshFault, tag_groups
from fespde.mesh.numbering import GatheredMesh
from fespde.mesh.transfer import locate
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.foreign import DolfinxFunction, DolfinxMesh, DolfinxMeshTags, DolfinxSpace
from fespde.runtime.messages import warn
from fespde.runtime.ranks import Ranks

CELL_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}


@dataclass(frozen=True)
class LocalSpace:
    """The P1 space of a mesh, or of a rank's patch of one, in DOLFINx. All is rank-local."""

    space: DolfinxSpace
    nodes: Ints
    """The Triangulation's number of each degree of freedom: owned ones, then ghosts."""
    owned: int
    """How many of the degrees of freedom this rank owns."""
    cells: Ints | slice
    """The Triangulation's number of each cell."""

    @staticmethod
    def on(mesh: Triangulation) -> "LocalSpace":
        """Make the space, with nearby nodes and cells numbered closely for the sake of the cache.

        A box's mesh has such an order already, and keeps it.
        """
        nodes, is_box = np.arange(len(mesh.points)), mesh.is_box
        if not is_box:
            from scipy.spatial import KDTree

            nodes = np.asarray(KDTree(mesh.points, leafsize=1).indices)
        owned = len(nodes)
        if mesh.patch:
            is_owned = mesh.patch.nodes.owned[nodes]
            nodes, owned = np.concatenate([nodes[is_owned], nodes[~is_owned]]), int(is_owned.sum())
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


def _space(mesh: Triangulation, nodes: Ints, cells: Ints) -> DolfinxSpace:
    """Build the mesh and its P1 space from their pieces, which only `dolfinx.cpp` takes.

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


def _gathered(domain: DolfinxMesh, key: str = "mesh") -> Triangulation:
    """Gather a DOLFINx mesh onto every rank, in the order of its input. This is collective."""
    dimension = domain.topology.dim
    if domain.topology.cell_name() != CELL_NAMES.get(dimension):
        raise InputError(
            f"{key} has {domain.topology.cell_name()} cells, and P1 needs simplices. Make the "
            "mesh of triangles or tetrahedra, or pass a mesh file, whose quadrilaterals are split.",
            key,
        )
    cells = _in_input_order(domain, _input_cells(domain)[:, : dimension + 1])
    numbers = np.concatenate(domain.comm.allgather(domain.geometry.input_global_indices))
    places = np.concatenate(domain.comm.allgather(domain.geometry.x[:, : domain.geometry.dim]))
    points = np.empty((numbers.max() + 1, places.shape[1]))
    points[numbers] = places
    vertices, renumbered = np.unique(cells, return_inverse=True)
    return Triangulation(points[vertices], renumbered.reshape(cells.shape))


def gathered_function(function: DolfinxFunction) -> Callable[[Floats], Floats]:
    """Turn a scalar Lagrange Function into a function of points (n, d).

    Making it is collective. After that, any rank may call it alone.
    """
    space = function.function_space
    element = space.ufl_element()
    if element.reference_value_shape != () or element.family_name not in ("P", "Lagrange"):
        raise InputError(
            f"initial is a Function in the element {element}. Give one in a scalar Lagrange "
            'space, such as functionspace(mesh, ("Lagrange", 1)).',
            "initial",
        )
    mesh = _gathered(space.mesh, "initial")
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


def _input_cells(domain: DolfinxMesh) -> Ints:
    """The nodes of this rank's cells, by their numbers in the input that the mesh was made from."""
    return np.asarray(domain.geometry.input_global_indices)[domain.geometry.dofmaps[0]]


def _in_input_order(domain: DolfinxMesh, rows: np.ndarray) -> np.ndarray:
    """Gather one row for each cell from all ranks, and put them in the order of the input."""
    owned = domain.topology.index_map(domain.topology.dim).size_local
    try:
        cell_numbers = domain.topology.original_cell_index[:owned]
    except RuntimeError:  # a submesh has no input of its own, but its nodes keep their parent's
        cell_numbers = None
    numbers = domain.comm.allgather(cell_numbers)
    if any(each is None for each in numbers):
        nodes = np.concatenate(domain.comm.allgather(_input_cells(domain)[:owned]))
        order = np.lexsort(np.sort(nodes).T[::-1])
    else:
        order = np.argsort(np.concatenate(numbers))
    return np.concatenate(domain.comm.allgather(rows[:owned]))[order]


def gathered_domain(
    domain: DolfinxMesh,
    facet_tags: DolfinxMeshTags,
    cell_tags: DolfinxMeshTags,
    groups: Mapping[str, tuple[int, int]],
) -> GatheredMesh:
    """Gather a DOLFINx mesh with its tags onto every rank. This is collective.

    The mesh is checked and rid of a constant z, as one in a file is. `groups` has the dimension and
    the tag of each physical name.
    """
    mesh = _gathered(domain)
    curved = domain.geometry.dofmaps[0].shape[1] > mesh.dimension + 1
    blocks = [Block(mesh.dimension, mesh.cells, curved, {})]
    for key, tags, lower in (("facet_tags", facet_tags, 1), ("cell_tags", cell_tags, 0)):
        if tags is not None:
            blocks.append(_tagged(domain, tags, mesh.dimension - lower, key, groups))
    try:
        mesh, notes = triangulate(Contents(mesh.points, blocks))
    except MeshFault as fault:
        raise InputError(f"The DOLFINx mesh {fault}", "mesh") from None
    for note in notes:
        warn(f"The DOLFINx mesh {note}")
    return GatheredMesh.of(mesh)


def _tagged(
    domain: DolfinxMesh,
    tags: DolfinxMeshTags,
    dimension: int,
    key: str,
    groups: Mapping[str, tuple[int, int]],
) -> Block:
    """The tagged entities of all ranks, by their nodes' numbers in the gathered mesh."""
    topology, comm = domain.topology, domain.comm
    if getattr(tags, "dim", None) != dimension or not hasattr(tags, "indices"):
        found = f"tags of dimension {tags.dim}" if hasattr(tags, "dim") else type(tags).__name__
        message = f"{key} is {found}. Give dolfinx.mesh.MeshTags of dimension {dimension}."
        raise InputError(message, key)
    if getattr(tags.topology, "_cpp_object", tags.topology) is not topology._cpp_object:
        raise InputError(f"{key} belongs to another mesh. Give the tags of this one.", key)
    values = np.concatenate(comm.allgather(tags.values))
    if not np.all(values % 1 == 0):
        raise InputError(f"{key} has values that are not whole numbers. Give integers.", key)
    topology.create_connectivity(dimension, 0)
    corners = _input_cells(domain)[:, : topology.dim + 1]
    vertices = topology.connectivity(topology.dim, 0).array
    inputs = np.zeros(vertices.max(initial=-1) + 1, np.int64)
    inputs[vertices] = corners.ravel()
    entities = topology.connectivity(dimension, 0).array.reshape(-1, dimension + 1)
    if any(comm.allgather(bool(np.any((tags.indices < 0) | (tags.indices >= len(entities)))))):
        raise InputError(f"{key} tags entities that the mesh does not have. Make it again.", key)
    used = np.unique(np.concatenate(comm.allgather(inputs)))
    nodes = np.searchsorted(used, np.concatenate(comm.allgather(inputs[entities[tags.indices]])))
    names: dict[int, list[str]] = {}
    for name, (group_dimension, tag) in groups.items():
        if group_dimension == dimension and name:
            names.setdefault(tag, []).append(name)
    return Block(dimension, nodes, False, tag_groups(values.astype(np.int64), names))


def nodal_function(mesh: Triangulation, values: Floats, name: str) -> DolfinxFunction:
    """The P1 Function with these values, on a copy of the whole mesh. This is rank-local."""
    local = LocalSpace.on(mesh)
    function = dolfinx.fem.Function(local.space, name=name)
    function.x.array[:] = values[local.nodes]
    return function


def interpolant(
    mesh: Triangulation, values: Floats, name: str, space: DolfinxSpace
) -> DolfinxFunction:
    """Interpolate the P1 function with these values into `space`, collectively on its ranks."""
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
