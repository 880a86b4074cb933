"""Boundary conditions on a mesh: Dirichlet nodes, the facets of integrals, and periodic sides."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import sympy

from fespde.equations.boundary import REST, Condition
from fespde.equations.dolfinx_data import Subdomain
from fespde.equations.fields import Field
from fespde.equations.terms import Facets
from fespde.errors import InputError, suggestion
from fespde.expressions.coefficient import Context, coefficients_in, in_context, varying_in
from fespde.expressions.symbols import COORDINATES, t
from fespde.mesh.box import FEWEST_CELLS, SIDES, Box, BoxTriangulation, Kind, PeriodicTriangulation
from fespde.mesh.patches import MeshPatch, box_patch
from fespde.mesh.triangulation import Triangulation, faces, is_among, set_keys, without_repeats
from fespde.runtime.arrays import Bools, Floats, Ints
from fespde.runtime.ranks import Ranks


@dataclass(frozen=True, eq=False)
class Constraints:
    """One field's Dirichlet conditions. Where parts overlap or values meet, the last one holds.

    On a patch they are right at the owned nodes, and all is collective on the team.
    """

    mesh: Triangulation
    conditions: tuple[Condition, ...]
    nodes: Ints
    """The nodes whose values are prescribed, in rising order."""
    pieces: tuple[tuple[Ints, sympy.Expr], ...]
    """The nodes of each Dirichlet condition, with the formula for their values."""
    facets: Ints
    """The facets with a Dirichlet condition, which may lie inside the domain."""
    somewhere: bool
    """Whether any rank has such a facet."""

    @staticmethod
    def on(mesh: Triangulation, conditions: tuple[Condition, ...]) -> "Constraints":
        """Find each condition's facets. Raises InputError if a boundary facet has no condition."""
        conditions = tuple(each for each in conditions if each.kind is not Kind.PERIODIC)
        taken, facets = mesh.boundary_facets[:0], {}
        for each in reversed(conditions):
            if each.part != REST:
                named = _part(mesh, each)
                facets[each.part] = named[~is_among(named, taken)]
                taken = np.concatenate([taken, named])
        rest = mesh.boundary_facets[~is_among(mesh.boundary_facets, taken)]
        count = mesh.team.total(int(is_owned(mesh, rest[:, 0]).sum()))
        if count and all(each.part != REST for each in conditions):
            raise InputError(
                f"boundary leaves {count} boundary facet(s) without a condition. Add "
                '"rest": "neumann" (no flux) or "rest": "dirichlet" (u = 0).',
                "boundary",
            )
        given = [
            (facets.get(each.part, rest), each.value)
            for each in sorted(conditions, key=lambda each: each.part != REST)
            if each.kind is Kind.DIRICHLET
        ]
        fixed = without_repeats(np.concatenate([rest[:0], *(part for part, _ in given)]))
        pieces = tuple((np.unique(part), value) for part, value in given)
        somewhere = mesh.team.anywhere(len(fixed))
        return Constraints(mesh, conditions, np.unique(fixed), pieces, fixed, somewhere)

    def covers(self, facets: Ints) -> bool:
        """Whether all of these facets have a Dirichlet condition, on every rank."""
        return not self.mesh.team.anywhere(not is_among(facets, self.facets).all())

    @property
    def whole(self) -> "Constraints":
        """The same conditions on the whole mesh. This is rank-local."""
        return self._on_whole_mesh if self.mesh.patch else self

    @cached_property
    def _on_whole_mesh(self) -> "Constraints":
        return Constraints.on(self.mesh.whole, self.conditions)

    @property
    def free(self) -> Ints:
        """The nodes whose values are not prescribed."""
        return np.delete(np.arange(len(self.mesh.points)), self.nodes)

    @cached_property
    def varies(self) -> bool:
        """Whether the values depend on the time or the path."""
        return any(value.has(t) or varying_in(value) for _, value in self.pieces)

    @cached_property
    def random(self) -> bool:
        """Whether the values differ from path to path."""
        return any(each.by_path for _, value in self.pieces for each in coefficients_in(value))

    def values(self, context: Context) -> Floats:
        """The values at `nodes`. If they are `random`, each path of the context has a row."""
        return self._at(context) if self.varies else self._constant

    @cached_property
    def _constant(self) -> Floats:
        return self._at(Context(0.0))

    def _at(self, context: Context) -> Floats:
        """Evaluate the formulas. Raises InputError for a value that is not finite."""
        paths = next(iter(context.values.values())).shape if self.random else ()
        points = self.mesh.points
        result, x = np.zeros((*paths, len(self.nodes))), COORDINATES[: points.shape[1]]
        for nodes, value in self.pieces:
            found = in_context(value, x, 1)(context, *points[nodes].T)
            result[..., np.searchsorted(self.nodes, nodes)] = found
        finite = np.atleast_2d(np.isfinite(result)).all(axis=0)
        faulty = self.nodes[~finite & is_owned(self.mesh, self.nodes)]
        somewhere, point = self.mesh.team.best(len(faulty) > 0, points[faulty[:1]])
        if somewhere:
            raise InputError(
                f"the boundary value is not finite at the point {point[0].tolist()} at "
                f"t = {context.time:g}. Give one that is defined on all of its part.",
                "boundary",
            )
        return result


def is_owned(mesh: Triangulation, nodes: Ints) -> Bools:
    """Whether this rank owns each of these nodes."""
    return mesh.patch.nodes.owned[nodes] if mesh.patch else np.ones(len(nodes), bool)


def facet_cells(mesh: Triangulation, facets: Facets) -> tuple[Ints, Ints]:
    """The cell of each facet, and that cell's corner opposite the facet. This is rank-local.

    For interior facets both have two columns, of which the first is the "+" side. That is the cell
    that comes first in the mesh. Raises InputError for a part that the mesh does not have.
    """
    cells, opposite = _interior_facets(mesh) if facets.interior else _boundary_facets(mesh)
    first, off = (cells[:, 0], opposite[:, 0]) if facets.interior else (cells, opposite)
    on_facet = np.arange(mesh.dimension + 1) != off[:, None]
    nodes = mesh.cells[first][on_facet].reshape(-1, mesh.dimension)
    chosen = np.ones(len(cells), bool)
    if isinstance(facets.part, Subdomain):
        whole = mesh.unfolded
        corners = whole.points[whole.cells[first][on_facet].reshape(-1, mesh.dimension)]
        chosen = facets.part.contains(whole, corners)
    elif facets.part is not None:
        chosen = is_among(nodes, _named_facets(mesh, facets, nodes))
    for name in (each for each in facets.without if each in mesh.parts):
        chosen &= ~is_among(nodes, mesh.parts[name])
    return cells[chosen], opposite[chosen]


def _boundary_facets(mesh: Triangulation) -> tuple[Ints, Ints]:
    """The cells and opposite corners of all facets on the boundary."""
    marked = np.zeros(len(mesh.points), bool)
    marked[mesh.boundary_facets] = True
    near = np.flatnonzero(marked[mesh.cells].any(axis=1))
    found = np.flatnonzero(is_among(faces(mesh.cells[near], mesh.dimension), mesh.boundary_facets))
    cells, place = np.divmod(found, mesh.dimension + 1)
    return near[cells], mesh.dimension - place


def _interior_facets(mesh: Triangulation) -> tuple[Ints, Ints]:
    """The cells and opposite corners on both sides of all facets inside the domain."""
    keys = set_keys(faces(mesh.cells, mesh.dimension))
    order = np.argsort(keys, kind="stable")
    first = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
    if (np.diff(first) == 1).any():
        raise InputError(
            "the form has dS, but three or more cells of the mesh meet at one facet, which then "
            "has no two sides. Leave dS out.",
            "drift",
        )
    cells, place = np.divmod(np.column_stack([order[first], order[first + 1]]), mesh.dimension + 1)
    return cells, mesh.dimension - place


def _named_facets(mesh: Triangulation, facets: Facets, candidates: Ints) -> Ints:
    """The facets of a named part, which must be among those that its measure is for."""
    name = str(facets.part)
    start = f"the form has {'dS' if facets.interior else 'ds'}({name!r})"
    if name not in mesh.parts:
        message = f"{start}, a part that the mesh does not have. {_known_parts(mesh, name)}"
        raise InputError(message, "drift")
    named = mesh.parts[name]
    for other in (mesh.parts[each] for each in facets.without if each in mesh.parts):
        named = named[~is_among(named, other)]
    among = is_among(named, candidates)
    if facets.interior and not among.any():
        raise InputError(f"{start}, but that part lies on the boundary. Use ds for it.", "drift")
    if not facets.interior and not among.all():
        message = f"{start}, but that part lies inside the domain."
        raise InputError(f"{message} Name a part of the boundary, or use dS.", "drift")
    return named


def _part(mesh: Triangulation, condition: Condition) -> Ints:
    """The facets of a condition's part. Raises InputError if the part does not suit it."""
    name = condition.part
    if name not in mesh.parts:
        raise InputError(
            f"boundary names {name!r}, which the mesh does not have. {_known_parts(mesh, name)}",
            "boundary",
        )
    facets = mesh.parts[name]
    if condition.kind is Kind.NEUMANN and not mesh.team.anywhere(
        is_among(facets, mesh.boundary_facets).any()
    ):
        raise InputError(
            f'boundary gives {name!r} the condition "neumann", but that part lies inside the '
            "domain, where it would stop no flux. Leave it out, or cut the mesh along it.",
            "boundary",
        )
    return facets


def _known_parts(mesh: Triangulation, unknown: str) -> str:
    """The sentences of an error message that list the mesh's parts and suggest one."""
    if not mesh.parts:
        return "It names no parts: give one condition for the whole boundary."
    tags = sorted(filter(str.isdecimal, mesh.parts), key=int)
    names = [name for name in mesh.parts if not name.isdecimal()]
    listed = f"Its parts are: {', '.join(names + tags)}."
    nearest = suggestion(unknown, [*names, REST])
    return f"{listed} {nearest}" if nearest.endswith("?") else listed


def local_mesh(
    plain: Callable[[], Triangulation], box: Box | None, fields: Sequence[Field], team: Ranks
) -> Triangulation:
    """The mesh on which this rank's unknowns live. This is rank-local.

    Periodic sides are joined, and on a team it is this rank's patch. `plain` builds the whole mesh,
    which is that of `box` if there is one. Raises InputError for sides that cannot be joined.
    """
    axes = _joined_axes(box, fields)

    @cache
    def whole() -> Triangulation:
        mesh = plain()
        if not axes:
            return mesh
        assert isinstance(mesh, BoxTriangulation), "Only a box has sides that can be joined."
        return PeriodicTriangulation.of(mesh, axes)

    if team.size == 1:
        return whole()
    return box_patch(box, axes, team, whole) if box else MeshPatch.of(whole(), team)


def _joined_axes(box: Box | None, fields: Sequence[Field]) -> tuple[int, ...]:
    """The periodic axes, which must be the same for all fields."""
    if not any(each.kind is Kind.PERIODIC for field in fields for each in field.conditions):
        return ()
    if box is None:
        raise _refusal("is periodic, which needs a mesh from fs.box (box and cells in a case file)")
    axes, *others = (_periodic_axes(field, box.dimension) for field in fields)
    if any(each != axes for each in others):
        raise _refusal("is not periodic on the same sides for all fields. Make it so")
    for axis in (axis for axis in axes if box.cells[axis] < FEWEST_CELLS):
        message = f"cells has {box.cells[axis]} along the periodic axis {'xyz'[axis]}."
        raise InputError(f"{message} Give {FEWEST_CELLS} or more.", "cells")
    return axes


def _periodic_axes(field: Field, dimension: int) -> tuple[int, ...]:
    """The axes along which one field is periodic. Both sides of each must say so."""
    kinds = {each.part: each.kind for each in field.conditions}
    periodic = {
        side: kinds.get(side, kinds.get(REST)) is Kind.PERIODIC
        for pair in SIDES[:dimension]
        for side in pair
    }
    for part in (part for part, kind in kinds.items() if kind is Kind.PERIODIC):
        if part not in (*periodic, REST):
            raise _refusal(
                f"names {part!r}, which is no side of this box. Use {', '.join(periodic)}"
            )
    for pair in SIDES[:dimension]:
        if periodic[pair[0]] != periodic[pair[1]]:
            alone, other = sorted(pair, key=periodic.__getitem__, reverse=True)
            raise _refusal(f"makes {alone!r} periodic, but not {other!r}. Make both so, or neither")
    return tuple(axis for axis in range(dimension) if periodic[SIDES[axis][0]])


def _refusal(reason: str) -> InputError:
    return InputError(f"boundary {reason}.", "boundary")
