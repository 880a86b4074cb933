"""Groups of cells, and the material that they give each cell."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from fespde.errors import InputError
from fespde.mesh.contents import Block
from fespde.mesh.simplices import split_cells
from fespde.mesh.topology import set_keys
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.mapped import runs

_LARGEST_TAG = 2**24  # up to which single precision tells whole numbers apart


def cell_groups(blocks: Sequence[Block], points: Floats, cells: Ints) -> dict[str, Ints]:
    """Each group's rows of `cells`, which are the simplices that the blocks were cut into."""
    pieces = [
        (name, split_cells(corners, block.dimension, points))
        for block in blocks
        for name, rows in block.groups.items()
        if len(corners := block.corners[rows])
    ]
    if not pieces:
        return {}
    arrays = [cells, *(simplices for _, simplices in pieces)]
    own, *keys = np.split(set_keys(np.concatenate(arrays)), np.cumsum([*map(len, arrays)])[:-1])
    order, found = np.argsort(own), defaultdict(list)
    for (name, _), each in zip(pieces, keys, strict=True):
        found[name].append(order[np.searchsorted(own, each, sorter=order)])
    return {name: np.unique(np.concatenate(rows)) for name, rows in found.items()}


def materials_of(mesh: Triangulation) -> Floats:
    """Each cell's tag, or 0 if it has none. Raises InputError if that is ambiguous."""
    tags, tagged = np.zeros(len(mesh.cells)), np.zeros(len(mesh.cells), bool)
    numbered = {int(n): cells for n, cells in mesh.regions.items() if re.fullmatch(r"-?\d+", n)}
    if not numbered:
        raise InputError(
            "materials are used, but the mesh has no cell tags. Give a Gmsh file with physical "
            "groups of cells, or a DOLFINx mesh with cell_tags; or write where(x < ..., a, b).",
            "mesh",
        )
    for tag, cells in numbered.items():
        if abs(tag) > _LARGEST_TAG:
            message = f"the mesh has the cell tag {tag}. Number materials up to {_LARGEST_TAG}."
            raise InputError(message, "mesh")
        if tagged[cells].any():
            other = tags[cells][tagged[cells]][0]
            raise InputError(
                f"materials are used, but some cells of the mesh have both the tags {other:.0f} "
                f"and {tag}. Put each cell into one physical group.",
                "mesh",
            )
        tags[cells], tagged[cells] = tag, True
    return tags


def regions_fingerprint(mesh: Triangulation) -> str:
    digest = hashlib.sha256()
    for name, cells in sorted(mesh.regions.items()):
        digest.update(repr((name, len(cells))).encode())
        for _, run in runs(cells):
            digest.update(run.astype("<i8").tobytes())
    return digest.hexdigest()[:32]
