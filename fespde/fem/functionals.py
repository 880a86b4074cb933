"""What is measured of P1 functions: integrals, values at points, and distances between them."""

from collections.abc import Callable, Sequence
from ctypes import c_double, c_int64
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import sympy
from scipy.sparse import csr_array

from fespde.discretisation.geometry import Quadrature, no_such_boundary
from fespde.equations.coefficients import MeshValues, mesh_coefficients_in
from fespde.equations.terms import Facets
from fespde.errors import InputError
from fespde.expressions.c_code import Numbers, to_c
from fespde.expressions.coefficient import Context, Support, varying_in
from fespde.expressions.symbols import COORDINATES, gradient_of, t
from fespde.fem.boundary import facet_cells, is_owned
from fespde.fem.cell_code import CellTable, cell_header, rule_code, to_lanes
from fespde.fem.function_spaces import SerialSpace
from fespde.fem.rules import Rule, integrand_degree, rule
from fespde.mesh.transfer import interpolation_matrix, locate, locate_inside
from fespde.mesh.triangulation import Triangulation, is_among
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.library import Library, address_of, compile_library


class MeshIntegral:
    """A map from dofs and a context to each path's integral; NaN if it blew up.

    Making it is rank-local, and calling it is collective on the team.
    """

    def __init__(
        self,
        integrand: sympy.Expr,
        fields: Sequence[sympy.Symbol],
        values: MeshValues,
        degree: int | None = None,
    ) -> None:
        mesh, whole = values.mesh, values.mesh.unfolded
        table = CellTable(mesh.dimension)
        numbers, self._varying = Numbers(), varying_in(integrand)
        self._library = _compiled(integrand, fields, whole, degree, numbers, table)
        self._values = np.array([*numbers.values.values()])
        self._lanes = self._library.lanes
        differentiated = any(integrand.has(*gradient_of(field)) for field in fields)
        owned_rows, self._team = whole.cell_share.owned_rows, mesh.team
        gradients = owned_rows(whole.gradients) if differentiated else None
        cells, measures = (
            np.ascontiguousarray(owned_rows(whole.cells), np.int32),
            owned_rows(whole.measures),
        )
        points = np.array(whole.points)
        owned = owned_rows(np.arange(len(whole.cells)))
        data = table.filled(
            len(owned), lambda each, rows: values.at(each.expression, owned[rows], each.barycentric)
        )
        self._geometry = (len(points), len(cells), cells, measures, points, gradients, data)
        self._numbers = np.arange(len(fields) * len(mesh.points), dtype=np.int32)
        self._unfolded = mesh.unfold(self._numbers[None].astype(float))[0].astype(int)
        self._bound: dict[int, tuple[Ints, Callable[..., object]]] = {}

    def __call__(self, dofs: Floats, context: Context) -> Floats:
        blocks = to_lanes(dofs, self._lanes)
        return self.in_lanes(blocks, self._numbers, context)[: len(dofs)]

    def in_lanes(self, blocks: Floats, position: Ints, context: Context) -> Floats:
        """The integrals of a state (blocks, size, lanes) that has each dof at its `position`."""
        if id(position) not in self._bound:
            places = position.ravel()[self._unfolded].astype(np.int32)
            call = self._library.bind(
                "integrate", self._values, *self._geometry, position.size, places
            )
            self._bound[id(position)] = position, call
        if blocks.shape[2] != self._lanes:
            blocks = to_lanes(blocks.transpose(0, 2, 1).reshape(-1, position.size), self._lanes)
        blocks, out = np.ascontiguousarray(blocks), np.empty(len(blocks) * self._lanes)
        arguments = (
            c_int64(len(blocks)),
            address_of(blocks),
            c_double(context.time),
            address_of(out),
        )
        varying = to_lanes(context.stacked(self._varying).T, self._lanes) if self._varying else out
        self._bound[id(position)][1](*arguments, address_of(varying))
        return np.asarray(self._team.total(out))


def _compiled(
    integrand: sympy.Expr,
    fields: Sequence[sympy.Symbol],
    mesh: Triangulation,
    degree: int | None,
    numbers: Numbers,
    table: CellTable,
) -> Library:
    """Compile the integrand. `numbers` and `table` collect the data that the kernel reads."""
    written, varying = numbers.taken_from(integrand), varying_in(integrand)
    names = {t: "t"} | {symbol: f"x.at[{axis}]" for axis, symbol in enumerate(COORDINATES)}
    names |= numbers.names("number[{}]")
    chosen = rule(mesh.dimension, degree or integrand_degree(integrand, fields, 0))
    for each in mesh_coefficients_in(integrand):
        in_cells = each.support is Support.CELLS
        names[each] = table.in_cell(each) if in_cells else table.at_points(each, chosen)
    names |= {symbol: f"varying[{k}]" for k, symbol in enumerate(varying)}
    for k, field in enumerate(fields):
        names[field] = f"u[{k}]"
        names |= {
            symbol: f"gradient[{k}][{axis}]" for axis, symbol in enumerate(gradient_of(field))
        }
    return compile_library(
        cell_header(mesh),
        f"#define FIELDS {len(fields)}",
        f"#define VARYING {len(varying)}",
        f"#define COLUMNS {table.columns}",
        rule_code("RULE", chosen),
        "INLINE vec integrand(const vec *u, vec (*gradient)[AXES], place x, double t,",
        "const double *data, int q, const double *number, const vec *varying)",
        f"{{ return {to_c(written, names)}; }}",
        Path(__file__).with_suffix(".c"),
    )


_BOUNDARY_DEGREE = 8


@dataclass(frozen=True, eq=False)
class MeshSites:
    """The `Sites` of a mesh, which evaluate P1 functions at a point, the nodes or the boundary.

    The mesh may be periodic. On a patch, each rule has this rank's points, and making it is
    collective.
    """

    mesh: Triangulation

    def at(self, point: Floats, with_gradients: bool) -> Quadrature:
        """The rule of one point. On a team, only the rank that owns its cell has that point."""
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
        owned = mesh.cell_share.owned_rows(np.arange(len(mesh.cells)))
        cells = owned[mesh.cell_share.renumbered(owned) == found[0]]
        return self._in_cells(cells, found[1][: len(cells)], np.ones(len(cells)))

    def nodes(self, with_gradients: bool) -> Quadrature:
        """The nodes as a rule without weights."""
        mesh = self.mesh
        if with_gradients:  # a node has one gradient in each cell around it
            count, vertices = mesh.cells.shape
            corners = np.tile(np.eye(vertices), (count, 1))
            return self._in_cells(np.arange(count).repeat(vertices), corners, np.empty(0))
        points = mesh.unfolded.points
        return Quadrature(
            points,
            np.empty(0),
            lambda dofs: mesh.unfold(dofs).reshape(len(dofs), -1, len(points)),
            lambda dofs: np.empty(0),
        )

    def boundary(self, part: str | None) -> Quadrature:
        """A quadrature rule on a part of the boundary, or on all of it."""
        mesh, dimension = self.mesh, self.mesh.dimension
        facets = mesh.boundary_facets if part is None else mesh.parts.get(part, ())
        if not mesh.team.anywhere(len(facets)):
            raise no_such_boundary(part, mesh.parts)
        if mesh.team.anywhere(not is_among(np.asarray(facets), mesh.boundary_facets).all()):
            raise InputError(f"{part!r} lies inside the domain. Name a part of the boundary.")
        cells, opposite = facet_cells(mesh, Facets(part))
        counted = is_owned(mesh, mesh.cells[cells, (opposite == 0).astype(int)])
        cells, opposite = cells[counted], opposite[counted]
        on_facet, whole = rule(dimension - 1, _BOUNDARY_DEGREE), mesh.unfolded
        by_corner = np.array(
            [np.insert(on_facet.barycentric, k, 0, 1) for k in range(dimension + 1)]
        )
        inverse_heights = np.linalg.norm(whole.gradients[cells, opposite], axis=1)
        measures = dimension * whole.measures[cells] * inverse_heights
        return self._in_cells(
            cells.repeat(len(on_facet.weights)),
            by_corner[opposite].reshape(-1, dimension + 1),
            np.outer(measures, on_facet.weights).ravel(),
        )

    def _in_cells(self, cells: Ints, barycentric: Floats, weights: Floats) -> Quadrature:
        """The rule whose points have these barycentric coordinates in these cells."""
        whole, nodes, count = self.mesh.unfolded, self.mesh.cells[cells], len(self.mesh.points)

        def corners(dofs: Floats) -> Floats:
            return dofs.reshape(len(dofs), -1, count)[:, :, nodes]

        return Quadrature(
            np.einsum("qv,qvd->qd", barycentric, whole.points[whole.cells[cells]]),
            weights,
            lambda dofs: np.einsum("pfqv,qv->pfq", corners(dofs), barycentric),
            lambda dofs: np.einsum("pfqv,qvd->pfqd", corners(dofs), whole.gradients[cells]),
        )


def squared_distances(
    coarse: Triangulation, fine: SerialSpace
) -> Callable[[Floats, Floats], Floats]:
    """A map from nodal values on two meshes to the squared L² and H¹ distances between them.

    The second is that of the seminorm. Both are exact if the meshes are nested, and are otherwise
    integrated on the fine one.
    """
    transfer = None
    if coarse is not fine.mesh:
        transfer = interpolation_matrix(coarse, fine.mesh.points)
        centres = rule(coarse.dimension, 1)
        direct = interpolation_matrix(coarse, centres.points(fine.mesh))
        if abs(centres.evaluation(fine.mesh) @ transfer - direct).max() > 1e-9:
            return _by_quadrature(coarse, fine.mesh)

    def distances(low: Floats, high: Floats) -> Floats:
        gap = np.ascontiguousarray(high.T - (low.T if transfer is None else transfer @ low.T))
        squares = [np.einsum("np,np->p", gap, form @ gap) for form in (fine.mass, fine.laplacian)]
        return np.maximum(squares, 0)

    return distances


def mesh_quadrature(mesh: Triangulation, chosen: Rule) -> Quadrature:
    """The chosen rule in every cell, with the maps from dofs to values and gradients there."""
    cells = np.repeat(np.arange(len(mesh.cells)), len(chosen.weights))
    values, gradients = chosen.evaluation(mesh), _gradients(mesh, cells)

    def applied(matrix: csr_array, dofs: Floats) -> Floats:
        found = (matrix @ dofs.reshape(-1, len(mesh.points)).T).T
        return found.reshape(len(dofs), -1, len(cells), matrix.shape[0] // len(cells))

    return Quadrature(
        chosen.points(mesh),
        np.outer(mesh.measures, chosen.weights).ravel(),
        lambda dofs: applied(values, dofs)[..., 0],
        lambda dofs: applied(gradients, dofs),
    )


def _by_quadrature(coarse: Triangulation, fine: Triangulation) -> Callable[..., Floats]:
    """The map of `squared_distances` for two meshes that are not nested."""
    chosen = rule(fine.dimension, 4)
    points, weights = chosen.points(fine), np.outer(fine.measures, chosen.weights).ravel()
    fine_cells = np.repeat(np.arange(len(fine.cells)), len(chosen.weights))
    parts = [
        (weights, interpolation_matrix(coarse, points), chosen.evaluation(fine)),
        (
            np.repeat(weights, fine.ambient_dimension),
            _gradients(coarse, locate(coarse, points)[0]),
            _gradients(fine, fine_cells),
        ),
    ]
    return lambda low, high: np.array(
        [weight @ (of_high @ high.T - of_low @ low.T) ** 2 for weight, of_low, of_high in parts]
    )


def _gradients(mesh: Triangulation, cells: Ints) -> csr_array:
    """The matrix from nodal values to the gradient's components in each of `cells` in turn."""
    values = mesh.gradients[cells].transpose(0, 2, 1)
    columns = np.repeat(mesh.cells[cells], mesh.ambient_dimension, axis=0)
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    shape = (len(columns), len(mesh.points))
    return csr_array((values.ravel(), columns.ravel(), starts), shape=shape)
