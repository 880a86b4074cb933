"""Geometric multigrid on a box: each coarser lattice has every other node, along some axes."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np
from petsc4py import PETSc

from fespde.expressions.symbols import gradient_of
from fespde.fem.problem import Drift
from fespde.mesh.box import SIDES, BoxTriangulation, joined_counts
from fespde.mesh.patches import Blocks
from fespde.runtime.arrays import Bools, Floats, Ints

_COARSEST_NODES = 500
# An axis is halved if it couples the nodes at least so strongly, beside the strongest.
_STRONG = 0.4


def couplings(drift: Drift) -> Floats | None:
    """ν/h² along each axis, if the mesh is a box's and that is all there is to the fluxes."""
    mesh, found = drift.problem.mesh.unfolded, np.zeros(drift.problem.mesh.dimension)
    if not isinstance(mesh, BoxTriangulation) or not drift.only_reactions_vary:
        return None
    for term in drift.linear:
        if term.axis is None:
            continue
        factor = term.integrand / gradient_of(drift.problem.symbols[0])[term.axis]
        if not factor.is_number:
            return None
        found[term.axis] -= float(factor)
    return found * (mesh.box.cells / np.ptp(mesh.bounds, axis=1)) ** 2 if found.min() > 0 else None


def interpolations(drift: Drift, strengths: Floats, comm: Any) -> list[Any]:
    """Collective. From each lattice to the next finer one, the coarsest first."""
    mesh, constraints = drift.problem.mesh, drift.problem.constraints[0]
    periodic = mesh.periodic_axes
    plain = cast(BoxTriangulation, mesh.unfolded)
    fine = Blocks.of(joined_counts(plain.box, periodic), mesh.team.size)
    places = [np.arange(count + 1) for count in plain.box.cells]
    fixed = [
        [side in mesh.parts and constraints.covers(mesh.parts[side]) for side in pair]
        for pair in SIDES[: mesh.dimension]
    ]
    matrices: list[Any] = []
    while math.prod(fine.counts) > _COARSEST_NODES:
        cells = np.array([len(each) - 1 for each in places])
        own = strengths * (cells / plain.box.cells) ** 2 * (cells > 2)
        if not own.any():
            break
        steps = zip(cells, 1 + (own >= _STRONG * own.max()), strict=True)
        kept = [np.append(np.arange(0, count, step), count) for count, step in steps]
        cuts = (np.searchsorted(*pair) for pair in zip(kept, fine.cuts, strict=True))
        coarse = Blocks(tuple(cuts))
        matrices.append(_interpolation(fine, coarse, kept, places, fixed, mesh.team.rank, comm))
        fine, places = coarse, [each[own] for each, own in zip(places, kept, strict=True)]
    return matrices[::-1]


def _interpolation(
    fine: Blocks,
    coarse: Blocks,
    kept: Sequence[Ints],
    places: Sequence[Ints],
    fixed: Sequence[Sequence[bool]],
    rank: int,
    comm: Any,
) -> Any:
    """A fine node lies on an edge of Kuhn's simplices: from the corner below it to that above.

    `kept` are the fine indices of the coarse nodes, and `places` those of the fine nodes in the
    box; both end with the far side. `fixed` tells the sides with a Dirichlet condition.
    """
    lines = np.ix_(*fine.lines(rank))
    below = [np.searchsorted(*pair, "right") - 1 for pair in zip(kept, lines, strict=True)]
    above = [np.searchsorted(*pair) for pair in zip(kept, lines, strict=True)]
    between = sum(low != high for low, high in zip(below, above, strict=True))
    share = sum(_shares(lines, below, above, kept, places)) / np.maximum(between, 1)
    inside, columns, weights = _is_free(lines, fine, fixed), [], []
    for end, weight in ((below, 1 - share), (above, share)):
        columns.append(coarse.numbers([i % n for i, n in zip(end, coarse.counts, strict=True)]))
        # A constrained node is tied to its own coarse copy alone, as in the matrix.
        weights.append(weight * ((inside & _is_free(end, coarse, fixed)) | (between == 0)))
    entries = np.stack(weights, axis=-1).reshape(-1, 2)
    starts = np.append(0, np.cumsum((entries != 0).sum(axis=1))).astype(PETSc.IntType)
    numbers = np.stack(columns, axis=-1, dtype=PETSc.IntType).reshape(-1, 2)
    sizes = [(math.prod(map(len, e.lines(rank))), math.prod(e.counts)) for e in (fine, coarse)]
    rows = starts, numbers[entries != 0], entries[entries != 0]
    return PETSc.Mat().createAIJ(sizes, csr=rows, comm=comm)


def _shares(*by_axis: Sequence[Ints]) -> Iterator[Floats]:
    """How far a node is from the coarse one below: a half, unless an odd cell was left over."""
    for line, below, above, kept, places in zip(*by_axis, strict=True):
        low, high = places[kept[below]], places[kept[above]]
        yield (places[line] - low) / np.maximum(high - low, 1)


def _is_free(indices: Sequence[Ints], lattice: Blocks, fixed: Sequence[Sequence[bool]]) -> Bools:
    free = np.ones((), bool)
    for index, count, (low, high) in zip(indices, lattice.counts, fixed, strict=True):
        free = free & ~(low & (index == 0)) & ~(high & (index == count - 1))
    return free
