"""What `cleaning` finds out about a whole mesh, found patch by patch."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fespde.mesh.contents import Block, MeshFault
from fespde.mesh.patches import MeshPatch
from fespde.mesh.soundness import check_soundness
from fespde.mesh.topology import faces, is_among, occurs_once, without_repeats
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.ranks import Ranks


def checked_together(
    bare: Triangulation, bounds: Floats, facets: Sequence[Block], ranks: Ranks
) -> Triangulation:
    """Collective. The mesh with its parts, and with what would take all its cells to work out.

    Raises a MeshFault on every rank unless it is sound, uses all its points, and has the `facets`.
    """
    none = np.zeros((0, bare.dimension), np.int64)
    listed = np.concatenate([none, *(block.corners for block in facets)])
    with ranks.together():
        patch = MeshPatch.of(_knowing(replace(bare, regions={}), boundary_facets=none), ranks)
        check_soundness(patch)
    assert patch.patch is not None
    nodes, cells = patch.patch.nodes, patch.patch.cells
    sides = faces(patch.cells, bare.dimension)
    # The owner of any one of a facet's nodes has all cells at it.
    outer = np.flatnonzero(occurs_once(sides) & nodes.owned[sides[:, 0]])
    cell, side = np.divmod(outer, corners := bare.dimension + 1)
    boundary = corners * cells.numbers[cell] + side, nodes.numbers[sides[outer]]
    own = listed[np.isin(listed[:, 0], nodes.own(nodes.numbers))]
    near = sides[np.isin(nodes.numbers, own)[sides].all(axis=1)]
    found = (own >= 0).all() and is_among(own, nodes.numbers[near]).all()
    counts = ranks.total([nodes.owned.sum(), len(own) if found else 0])
    if [*counts] != [len(bare.points), len(listed)]:
        raise MeshFault
    numbers, boundary_facets = map(np.concatenate, zip(*ranks.collect(boundary), strict=True))
    pieces = defaultdict[str, list[Ints]](list)
    for block in facets:
        for name, rows in block.groups.items():
            pieces[name].append(block.corners[rows])
    parts = {name: without_repeats(np.concatenate(rows)) for name, rows in pieces.items()}
    mesh = replace(bare, parts={name: rows for name, rows in parts.items() if len(rows)})
    return _knowing(
        mesh,
        boundary_facets=boundary_facets[np.argsort(numbers)],
        bounds=bounds,
        cell_size=float(ranks.largest(patch.diameters.max())),
        volume=float(ranks.total(patch.volume)),
        fingerprint=ranks.on_first(lambda: mesh.fingerprint),
    )


def _knowing(mesh: Triangulation, **cached: object) -> Triangulation:
    vars(mesh).update(cached)
    return mesh
