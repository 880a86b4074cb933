"""From the contents of a file to a sound mesh of simplices."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from fespde.mesh.contents import Block, Contents, MeshFault
from fespde.mesh.regions import cell_groups
from fespde.mesh.simplices import split_cells, split_facets
from fespde.mesh.soundness import check_soundness, hanging_nodes, place
from fespde.mesh.topology import faces, is_among, without_repeats
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats, Ints

_PLURALS = {
    (2, 4): "quadrilaterals",
    (3, 5): "pyramids",
    (3, 6): "wedges",
    (3, 8): "hexahedra",
}
_LARGEST = 1e50  # beyond which the square of a volume overflows


def triangulate(contents: Contents) -> tuple[Triangulation, list[str]]:
    """The mesh of the cells of highest dimension, and notes on what the user should know."""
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
    regions = {} if repeats else cell_groups(solids, contents.points, distinct)
    return Triangulation(bare.points, bare.cells, kept, regions=regions), notes


def _check_coordinates(points: Floats, solids: list[Block]) -> None:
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
    """Checked, and rid of a constant z, as if all were used."""
    _check_coordinates(points, [Block(dimension, np.arange(len(points)), False, {})])
    return _coordinates(points, dimension)


def _coordinates(points: Floats, dimension: int) -> Floats:
    """The points without z, and then without y, where that is constant."""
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


def _changes(solids: list[Block]) -> Iterator[str]:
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
    """What is allowed, but more often a mistake."""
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
