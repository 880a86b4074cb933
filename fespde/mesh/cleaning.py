"""From the contents of a file to a sound mesh of simplices.

What would make finite elements give wrong numbers is refused. What is allowed but suspect gets a
note, which becomes a warning.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from fespde.mesh.formats.contents import Block, Contents, MeshFault, split_cells, split_facets
from fespde.mesh.triangulation import Triangulation, faces, is_among, set_keys, without_repeats
from fespde.runtime.arrays import Floats, Ints

_PLURALS = {
    (2, 4): "quadrilaterals",
    (3, 5): "pyramids",
    (3, 6): "wedges",
    (3, 8): "hexahedra",
}
_LARGEST = 1e50  # beyond which the square of a volume overflows


def triangulate(contents: Contents) -> tuple[Triangulation, list[str]]:
    """Build the mesh of the cells of highest dimension, with notes on what the user should know."""
    blocks = [block for block in contents.blocks if len(block.corners)]
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension == 0:
        raise MeshFault("has no cells. Mesh the geometry before saving it.")
    solids = [block for block in blocks if block.dimension == dimension]
    facet_blocks = [block for block in blocks if block.dimension == dimension - 1]
    for block in solids + facet_blocks:
        if block.corners.min() < 0 or block.corners.max() >= len(contents.points):
            raise MeshFault("has cells with nodes that it does not list. Export it again.")
    _check_coordinates(contents.points, solids)
    cells = np.concatenate([split_cells(b.corners, dimension, contents.points) for b in solids])
    if not len(cells):
        raise MeshFault("has only degenerate cells, with repeated nodes. Mesh it again.")
    used = np.unique(cells)
    # Unused nodes get a number that no cell has.
    numbers = np.full(len(contents.points), len(used))
    numbers[used] = np.arange(len(used))
    points = _coordinates(contents.points[used], dimension)
    distinct = without_repeats(cells)  # Gmsh 2.2 lists a cell once for each of its physical groups
    has_sheets = contents.repeats_are_sheets and points.shape[1] > dimension
    bare = Triangulation(points, numbers[cells if has_sheets else distinct])
    check_soundness(bare)
    parts, strays = _facet_groups(facet_blocks, numbers, bare)
    notes = [*_changes(solids), *suspect_features(bare)]
    if repeats := len(bare.cells) - len(distinct):
        notes.append(
            f"repeats {repeats} of its faces; each is kept as a further sheet, and adds to the "
            "area. If none was meant, remove the duplicate faces."
        )
    if strays and dimension > 1:
        notes.append(
            f"has {strays} {dimension - 1}D cells that border none of its {dimension}D cells; "
            "they are left out. Check that no part of the domain is missing."
        )
    for name, nodes in contents.node_sets.items():
        listed = nodes[(nodes >= 0) & (nodes < len(numbers))]
        on_it = np.isin(bare.boundary_facets, numbers[listed]).all(axis=1)
        parts.setdefault(name, bare.boundary_facets[on_it])
    kept = {name: facets for name, facets in parts.items() if len(facets)}
    regions = {} if repeats else _cell_groups(solids, contents.points, distinct)
    return Triangulation(bare.points, bare.cells, kept, regions=regions), notes


def _check_coordinates(points: Floats, solids: list[Block]) -> None:
    """Raise a MeshFault unless the cells' nodes have enough coordinates, all of a usable size."""
    dimension = solids[0].dimension
    if not dimension <= points.shape[1] <= 3:
        raise MeshFault(
            f"has {dimension}D cells but {points.shape[1]} coordinates a node. Export it again."
        )
    sizes = np.abs(points).max(axis=1)
    largest = np.max([sizes[block.corners].max() for block in solids])
    if not np.isfinite(largest):
        raise MeshFault("has a node whose coordinates are NaN or infinite. Mesh it again.")
    if largest > _LARGEST:
        raise MeshFault(f"has a coordinate of size {largest:.3g}. Check it, or use a larger unit.")


def plain_coordinates(points: Floats, dimension: int) -> Floats:
    """Check the points as if cells used them all, and drop a coordinate that is constant."""
    _check_coordinates(points, [Block(dimension, np.arange(len(points)), False, {})])
    return _coordinates(points, dimension)


def _coordinates(points: Floats, dimension: int) -> Floats:
    """Drop z, and then y, if it is constant and the cells do not need it."""
    spreads = np.ptp(points, axis=0)
    constant = spreads <= 1e-12 * np.maximum(spreads.max(), np.abs(points[0]))
    axes = points.shape[1]
    while axes > dimension and constant[axes - 1]:
        axes -= 1
    return np.ascontiguousarray(points[:, :axes])


def _facet_groups(
    blocks: list[Block], numbers: Ints, mesh: Triangulation
) -> tuple[dict[str, Ints], int]:
    """Each group's facets that some cell has, and the number of facets that none has."""
    if not blocks:
        return {}, 0
    listed = numbers[np.concatenate([split_facets(block.corners) for block in blocks])]
    marked = np.zeros(len(mesh.points) + 1, dtype=bool)
    marked[listed] = True
    near = mesh.cells[marked[mesh.cells].sum(axis=1) >= mesh.dimension]
    strays = listed[~is_among(listed, faces(near, mesh.dimension))]
    pieces = defaultdict(list)
    for block in blocks:
        for name, rows in block.groups.items():
            pieces[name].append(numbers[split_facets(block.corners[rows])])
    groups = {name: without_repeats(np.concatenate(rows)) for name, rows in pieces.items()}
    return {name: rows[~is_among(rows, strays)] for name, rows in groups.items()}, len(strays)


def _cell_groups(blocks: Sequence[Block], points: Floats, cells: Ints) -> dict[str, Ints]:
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
    cell_keys, *keys = np.split(
        set_keys(np.concatenate(arrays)), np.cumsum([*map(len, arrays)])[:-1]
    )
    order, found = np.argsort(cell_keys), defaultdict(list)
    for (name, _), piece_keys in zip(pieces, keys, strict=True):
        found[name].append(order[np.searchsorted(cell_keys, piece_keys, sorter=order)])
    return {name: np.unique(np.concatenate(rows)) for name, rows in found.items()}


def _changes(solids: list[Block]) -> Iterator[str]:
    """Yield a note on each way in which the file's cells are changed to make them simplices."""
    shapes = {
        _PLURALS.get((block.dimension, block.corners.shape[1]), "polygons")
        for block in solids
        if block.corners.shape[1] > block.dimension + 1
    }
    if shapes:
        simplices = "triangles" if solids[0].dimension == 2 else "tetrahedra"
        yield f"has {' and '.join(sorted(shapes))}; they are split into {simplices}."
    if any(block.curved for block in solids):
        yield "has second-order or higher cells; they are straightened, keeping their corners."


def suspect_features(mesh: Triangulation) -> Iterator[str]:
    """Yield a note on each feature that is allowed, but is more often a mistake."""
    if mesh.dimension == 1 and mesh.ambient_dimension > 1:
        yield (
            "has only lines, so the domain is a curve. If the area inside was meant, export its "
            "cells too (in Gmsh, add a Physical Surface)."
        )
    points, counts = np.unique(mesh.points[mesh.boundary_nodes], axis=0, return_counts=True)
    doubled = points[counts > 1]
    if len(doubled):
        yield (
            f"has cells that touch without sharing their nodes, as at {place(doubled[:1])}; "
            "that is a slit, with boundary on both sides. If none was meant, merge the nodes "
            "(in Gmsh, add Coherence)."
        )
    if len(hanging := hanging_nodes(mesh)):
        yield (
            f"has hanging nodes, as at {place(hanging[:1])}; the cells there are not joined, and "
            "have boundary between them. Give a conforming mesh."
        )


# A height below this share of the coordinates is round-off.
_FLAT = 1e-13


def check_soundness(mesh: Triangulation) -> None:
    """Raise a MeshFault if a cell is flat or overlaps its neighbour."""
    with np.errstate(all="ignore"):
        heights = 1 / np.linalg.norm(mesh.gradients, axis=2).max(axis=1)
    flat = ~(heights > _FLAT * np.abs(mesh.points).max(axis=1)[mesh.cells].max(axis=1))
    if flat.any():
        measure = ("length", "area", "volume")[mesh.dimension - 1]
        raise MeshFault(
            f"has degenerate cells, with no {measure}: {flat.sum()} of {len(flat)}, the first "
            f"at {place(mesh.points[mesh.cells[flat][0]])}. Remove them or mesh it again."
        )
    if mesh.dimension == mesh.ambient_dimension:
        _check_overlaps(mesh)


def hanging_nodes(mesh: Triangulation) -> Floats:
    """The points in the middle of a neighbour's edge, as local refinement leaves them."""
    if mesh.dimension == 1 or not len(mesh.boundary_facets):
        return mesh.points[:0]
    ends = mesh.points[without_repeats(faces(mesh.boundary_facets, 2))]
    nodes = mesh.points[mesh.boundary_nodes]
    # Points are compared on a fine lattice, whose spacing is no round share of any length.
    spacing = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).min() / (1000 * np.pi)
    lattice = np.rint(np.concatenate([nodes, ends.mean(axis=1)]) / spacing) + 0.0
    sites = np.unique(lattice, axis=0, return_inverse=True)[1].ravel()
    return nodes[np.isin(sites[: len(nodes)], sites[len(nodes) :])]


def place(points: Floats) -> str:
    """The centre of some points, for a message."""
    return f"({', '.join(f'{coordinate:.6g}' for coordinate in points.mean(axis=0))})"


def _check_overlaps(mesh: Triangulation) -> None:
    """Raise a MeshFault if some facet has two cells on the same side."""
    cells = np.sort(mesh.cells, axis=1)
    positive = np.linalg.det(mesh.points[cells[:, 1:]] - mesh.points[cells[:, :1]]) > 0
    # Successive facets leave out successive vertices, and so alternate in orientation.
    sides = (positive[:, None] ^ (np.arange(cells.shape[1]) % 2 == 1)).ravel()
    facets = faces(cells, mesh.dimension)
    keys = set_keys(facets)
    for side in (sides, ~sides):
        _, first, counts = np.unique(keys[side], return_index=True, return_counts=True)
        if (counts > 1).any():
            facet = mesh.points[facets[side][first[counts > 1][0]]]
            raise MeshFault(f"has cells that overlap, at {place(facet)}. Mesh it again.")
