"""A DOLFINx mesh with its tags, gathered onto every rank."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fespde.errors import InputError
from fespde.fem.dolfinx_mesh import gathered, input_cells
from fespde.mesh.cleaning import triangulate
from fespde.mesh.formats.contents import Block, Contents, MeshFault, tag_groups
from fespde.mesh.numbering import GatheredMesh
from fespde.runtime.messages import warn


def gathered_domain(
    domain: Any, facet_tags: Any, cell_tags: Any, groups: Mapping[str, tuple[int, int]]
) -> GatheredMesh:
    """Collective. Checked and rid of a constant z, as the mesh in a file is.

    `groups` has the dimension and the tag of each physical name.
    """
    mesh = gathered(domain)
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
    domain: Any, tags: Any, dimension: int, key: str, groups: Mapping[str, tuple[int, int]]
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
    corners = input_cells(domain)[:, : topology.dim + 1]
    vertices = topology.connectivity(topology.dim, 0).array
    inputs = np.zeros(vertices.max(initial=-1) + 1, np.int64)
    inputs[vertices] = corners.ravel()
    entities = topology.connectivity(dimension, 0).array.reshape(-1, dimension + 1)
    if any(comm.allgather(bool(np.any((tags.indices < 0) | (tags.indices >= len(entities)))))):
        raise InputError(f"{key} tags entities that the mesh does not have. Make it again.", key)
    used = np.unique(np.concatenate(comm.allgather(inputs)))
    nodes = np.searchsorted(used, np.concatenate(comm.allgather(inputs[entities[tags.indices]])))
    names: dict[int, list[str]] = {}
    for name, (own, tag) in groups.items():
        if own == dimension and name:
            names.setdefault(tag, []).append(name)
    return Block(dimension, nodes, False, tag_groups(values.astype(np.int64), names))
