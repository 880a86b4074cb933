"""The mesh on which the unknowns live, given which sides are periodic."""

from collections.abc import Sequence

from fespde.equations.boundary import REST
from fespde.equations.fields import Field
from fespde.errors import InputError
from fespde.mesh.box import SIDES, BoxTriangulation
from fespde.mesh.periodic import FEWEST_CELLS, PeriodicTriangulation
from fespde.mesh.sides import Kind
from fespde.mesh.triangulation import Triangulation


def joined(mesh: Triangulation, fields: Sequence[Field]) -> Triangulation:
    """Raises InputError for sides that cannot be joined."""
    if not any(each.kind is Kind.PERIODIC for field in fields for each in field.conditions):
        return mesh
    if not isinstance(mesh, BoxTriangulation):
        raise _refusal("is periodic, which needs a mesh from fs.box (box and cells in a case file)")
    axes, *others = (_periodic_axes(field, mesh.dimension) for field in fields)
    if any(each != axes for each in others):
        raise _refusal("is not periodic on the same sides for all fields. Make it so")
    for axis in (axis for axis in axes if mesh.box.cells[axis] < FEWEST_CELLS):
        message = f"cells has {mesh.box.cells[axis]} along the periodic axis {'xyz'[axis]}."
        raise InputError(f"{message} Give {FEWEST_CELLS} or more.", "cells")
    return PeriodicTriangulation.of(mesh, axes) if axes else mesh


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
