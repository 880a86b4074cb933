"""The mesh on which the unknowns live, given which sides are periodic and which ranks share it."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import cast

from fespde.equations.boundary import REST
from fespde.equations.fields import Field
from fespde.errors import InputError
from fespde.mesh.box import FEWEST_CELLS, SIDES, Box, BoxTriangulation, Kind, PeriodicTriangulation
from fespde.mesh.patches import MeshPatch, box_patch
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.ranks import Ranks


def own_mesh(
    plain: Callable[[], Triangulation], box: Box | None, fields: Sequence[Field], team: Ranks
) -> Triangulation:
    """Rank-local. `plain` builds the whole mesh, which is that of `box` if there is one.

    Raises InputError for sides that cannot be joined.
    """
    axes = _joined_axes(box, fields)

    @cache
    def whole() -> Triangulation:
        mesh = plain()
        return PeriodicTriangulation.of(cast(BoxTriangulation, mesh), axes) if axes else mesh

    if team.size == 1:
        return whole()
    return box_patch(box, axes, team, whole) if box else MeshPatch.of(whole(), team)


def _joined_axes(box: Box | None, fields: Sequence[Field]) -> tuple[int, ...]:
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
