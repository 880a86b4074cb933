"""P1 functions at a point, at the nodes and on the boundary."""

from dataclasses import dataclass

import numpy as np

from fespde.discretisation.geometry import Quadrature, no_such_boundary
from fespde.equations.terms import Facets
from fespde.errors import InputError
from fespde.fem.boundary import facet_cells, is_owned
from fespde.fem.rules import rule
from fespde.mesh.transfer import locate_inside
from fespde.mesh.triangulation import Triangulation, is_among
from fespde.runtime.arrays import Floats, Ints

_BOUNDARY_DEGREE = 8


@dataclass(frozen=True, eq=False)
class MeshSites:
    """`mesh` may be periodic. On a patch, each rule has this rank's points, and is collective."""

    mesh: Triangulation

    def at(self, point: Floats, with_gradients: bool) -> Quadrature:
        mesh, team = self.mesh.unfolded, self.mesh.team
        # A gradient on the border of two cells is that of the cell which the whole mesh finds.
        on, gap, failure = mesh.whole if with_gradients else mesh, np.inf, None
        try:
            cells, barycentric = locate_inside(on, point[None])
            gap = float(np.linalg.norm(barycentric[0] @ on.points[on.cells[cells[0]]] - point))
            cells = on.cell_share.renumbered(cells)
        except InputError as error:
            failure = error
        found = team.best(-gap, failure or (cells, barycentric))[1]
        if isinstance(found, InputError):
            raise found
        own = mesh.cell_share.owned_rows(np.arange(len(mesh.cells)))
        cells = own[mesh.cell_share.renumbered(own) == found[0]]
        return self._in_cells(cells, found[1][: len(cells)], np.ones(len(cells)))

    def nodes(self, with_gradients: bool) -> Quadrature:
        mesh = self.mesh
        if with_gradients:  # a node has one gradient in each cell around it
            count, vertices = mesh.cells.shape
            corners = np.tile(np.eye(vertices), (count, 1))
            return self._in_cells(np.arange(count).repeat(vertices), corners, np.empty(0))
        points = mesh.unfolded.points
        return Quadrature(
            points,
            np.empty(0),
            lambda own: mesh.unfold(own).reshape(len(own), -1, len(points)),
            lambda own: np.empty(0),
        )

    def boundary(self, part: str | None) -> Quadrature:
        mesh, dimension = self.mesh, self.mesh.dimension
        facets = mesh.boundary_facets if part is None else mesh.parts.get(part, ())
        if not mesh.team.anywhere(len(facets)):
            raise no_such_boundary(part, mesh.parts)
        if mesh.team.anywhere(not is_among(np.asarray(facets), mesh.boundary_facets).all()):
            raise InputError(f"{part!r} lies inside the domain. Name a part of the boundary.")
        cells, opposite = facet_cells(mesh, Facets(part))
        counted = is_owned(mesh, mesh.cells[cells, (opposite == 0).astype(int)])
        cells, opposite = cells[counted], opposite[counted]
        own, whole = rule(dimension - 1, _BOUNDARY_DEGREE), mesh.unfolded
        by_corner = np.array([np.insert(own.barycentric, k, 0, 1) for k in range(dimension + 1)])
        inverse_heights = np.linalg.norm(whole.gradients[cells, opposite], axis=1)
        measures = dimension * whole.measures[cells] * inverse_heights
        return self._in_cells(
            cells.repeat(len(own.weights)),
            by_corner[opposite].reshape(-1, dimension + 1),
            np.outer(measures, own.weights).ravel(),
        )

    def _in_cells(self, cells: Ints, barycentric: Floats, weights: Floats) -> Quadrature:
        whole, nodes, count = self.mesh.unfolded, self.mesh.cells[cells], len(self.mesh.points)

        def corners(own: Floats) -> Floats:
            return own.reshape(len(own), -1, count)[:, :, nodes]

        return Quadrature(
            np.einsum("qv,qvd->qd", barycentric, whole.points[whole.cells[cells]]),
            weights,
            lambda own: np.einsum("pfqv,qv->pfq", corners(own), barycentric),
            lambda own: np.einsum("pfqv,qvd->pfqd", corners(own), whole.gradients[cells]),
        )
