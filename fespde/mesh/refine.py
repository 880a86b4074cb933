"""Uniform refinement, by halving every edge."""

import numpy as np

from fespde.mesh.triangulation import Triangulation, faces
from fespde.runtime.arrays import Ints

# A simplex's children, by its number of vertices. They index its vertices followed by the
# midpoints of its edges 01, 02, ... The tetrahedra's vertex order is Bey's, under which all
# descendants of one cell have at most three shapes.
_CHILDREN = {
    2: [[0, 2], [2, 1]],
    3: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 4, 5]],
    4: [
        *([0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3]),
        *([4, 5, 6, 8], [4, 5, 7, 8], [5, 6, 8, 9], [5, 7, 8, 9]),
    ],
}


def refine(mesh: Triangulation) -> Triangulation:
    """Return the mesh with 2^d cells in place of each. The old nodes keep their numbers.

    The domain stays the same: new nodes are not moved onto a curved boundary.
    """
    nodes = len(mesh.points)

    def edge_keys(simplices: Ints) -> Ints:
        ends = faces(simplices, 2).astype(np.int64, copy=False).T
        return np.minimum(*ends) * nodes + np.maximum(*ends)

    def children(simplices: Ints, edge_numbers: Ints) -> Ints:
        vertices = simplices.shape[1]
        midpoints = nodes + edge_numbers.reshape(-1, vertices * (vertices - 1) // 2)
        return np.hstack([simplices, midpoints])[:, _CHILDREN[vertices]].reshape(-1, vertices)

    edges, numbers = np.unique(edge_keys(mesh.cells), return_inverse=True)
    middles = (mesh.points[edges // nodes] + mesh.points[edges % nodes]) / 2
    parts = dict(mesh.parts)
    if mesh.dimension > 1:
        for name, facets in mesh.parts.items():
            parts[name] = children(facets, np.searchsorted(edges, edge_keys(facets)))
    count = 2**mesh.dimension
    regions = {
        name: (count * cells[:, None] + np.arange(count)).ravel()
        for name, cells in mesh.regions.items()
    }
    points = np.vstack([mesh.points, middles])
    return Triangulation(points, children(mesh.cells, numbers), parts, regions=regions)
