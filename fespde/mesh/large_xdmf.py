"""Reading a large XDMF file on several ranks, none of which takes all of it into memory.

Its arrays become mapped ones, and each rank checks a patch. That can only show that a file needs no
cleaning. Any other file goes to the usual reader, which mends it or says what is wrong.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from fespde.mesh.cleaning import check_soundness, plain_coordinates, suspect_features
from fespde.mesh.files import read_mesh
from fespde.mesh.formats.contents import Block, MeshFault, cell_array_groups, first_tags
from fespde.mesh.formats.xdmf import grid_blocks, grids_of, tag_names
from fespde.mesh.patches import MeshPatch
from fespde.mesh.triangulation import Triangulation, faces, is_among, occurs_once, without_repeats
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.mapped import Slab, from_first, release, runs
from fespde.runtime.messages import warn
from fespde.runtime.ranks import Ranks, launched_size

FEWEST_NODES = 100_000
_LARGEST_TEXT = 2**24
_CORNERS = {"Triangle": 3, "Tetrahedron": 4}


class LargeXdmf:
    """A mesh file that waits until the ranks of a call can read it together."""

    def __init__(self, path: Path) -> None:
        self._path, self._mesh = path, list[Triangulation]()

    @staticmethod
    def of(given: Any) -> "LargeXdmf | None":
        """Rank-local. None if the file is small or another kind, or this process works alone."""
        path = Path(given).expanduser().absolute()
        if launched_size() > 1 and path.suffix.lower() in (".xdmf", ".xmf"):
            with suppress(Exception), ExitStack() as stack:  # the usual reader words any fault
                if path.stat().st_size < _LARGEST_TEXT:
                    return LargeXdmf(path) if _File.of(path, stack).is_large else None
        return None

    @property
    def mesh(self) -> Triangulation:
        """Rank-local. Before `read`, this rank reads the whole file."""
        self._mesh[:] = self._mesh or [read_mesh(self._path)]
        return self._mesh[0]

    def read(self, ranks: Ranks) -> None:
        """Collective."""
        if ranks.size > 1 and ranks.anywhere(not self._mesh):
            with suppress(MeshFault):
                self._mesh[:] = [mesh := _read_together(self._path, ranks)]
                for note in suspect_features(mesh):
                    warn(f"The mesh file {str(self._path)!r} {note}")
                release(mesh.points)
            with ranks.together():
                _ = self.mesh


@dataclass(frozen=True)
class _File:
    """HDF5's datasets, which are read when they are sliced."""

    points: Any
    cells: Any
    grids: list[Element]

    @staticmethod
    def of(path: Path, stack: ExitStack) -> "_File":
        grids, geometry = grids_of(path)
        return _File(_dataset(geometry, stack), _dataset(grids[0].find("Topology"), stack), grids)

    @property
    def is_large(self) -> bool:
        corners = _CORNERS.get(_kind(self.grids[0]))
        plain = self.cells.shape[1:] == (corners,) and self.cells.dtype.kind in "iu"
        return plain and self.points.ndim == 2 and len(self.points) >= FEWEST_NODES

    def survey(self, stack: ExitStack) -> tuple[Floats, list[Block], Any, dict[str, Ints]]:
        """The bounds, the facets, the cells' tags, and the tags in each named region."""
        ends = np.array([(run.min(axis=0), run.max(axis=0)) for _, run in runs(self.points)])
        ends = np.array([self.points[0], ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)], float)
        bounds = plain_coordinates(ends, dimension := self.cells.shape[1] - 1)[1:].T
        listed = all(run.min() >= 0 and run.max() < len(self.points) for _, run in runs(self.cells))
        _require(self.is_large and listed and len(bounds) == dimension)
        facets, tags, regions = list[Block](), None, {}
        for number, grid in enumerate(self.grids):
            if _kind(grid) != _kind(self.grids[0]):
                facets += grid_blocks(grid)
                continue
            if number:
                own = _dataset(grid.find("Topology"), stack)
                pairs = zip(runs(own), runs(self.cells), strict=True)
                _require(all(np.array_equal(np.sort(a), np.sort(b)) for (_, a), (_, b) in pairs))
            attributes = grid.findall("Attribute[@Center='Cell']")
            found = {each.attrib["Name"]: _dataset(each, stack) for each in attributes}
            kinds = {k: np.zeros(int(e.size == len(self.cells)), e.dtype) for k, e in found.items()}
            if key := first_tags(kinds, 1)[0]:
                _require(tags is None)
                tags, regions = found[key], _regions(grid, key, found[key], dimension)
        _require(all(e.dimension == dimension - 1 == e.corners.shape[1] - 1 for e in facets))
        return bounds, facets, tags, regions


def _read_together(path: Path, ranks: Ranks) -> Triangulation:
    """Raises a MeshFault on every rank, if the file needs the usual reader."""
    with ExitStack() as stack:
        file: Any = None
        tags: Any = None
        outline: Any = None
        try:
            with ranks.together():
                if ranks.rank == 0:
                    bounds, facets, tags, names = (file := _File.of(path, stack)).survey(stack)
                    counts = {k: sum(map(len, _rows(tags, e))) for k, e in names.items()}
                    outline = bounds, facets, names, counts, len(file.points), file.cells.shape
            bounds, facets, names, counts, nodes, shape = ranks.broadcast(outline)
            points = from_first(ranks, (nodes, len(bounds)), np.float64, file and file.points)
            cells = from_first(ranks, shape, np.int64, file and file.cells)
            regions = {
                name: from_first(ranks, (counts[name],), np.int64, _Stream(_rows(tags, own)))
                for name, own in names.items()
            }
        except Exception:
            raise MeshFault from None
    return checked_together(Triangulation(points, cells, regions=regions), bounds, facets, ranks)


def _regions(grid: Element, key: str, tags: Any, dimension: int) -> dict[str, Ints]:
    """As the usual reader names them in a grid of one cell for each tag."""
    values = np.unique(np.concatenate([np.unique(run) for _, run in runs(tags)]))
    groups = cell_array_groups({key: values}, len(values), tag_names(grid, dimension))
    return {name: values[rows] for name, rows in groups.items()}


def _rows(tags: Any, values: Ints) -> Iterator[Ints]:
    for first, run in runs(tags):
        yield first + np.flatnonzero(np.isin(run, values))


class _Stream:
    """Runs of numbers as an array that is sliced once, from its start to its end."""

    def __init__(self, pieces: Iterator[Ints]) -> None:
        self._pieces, self._left = pieces, np.zeros(0, np.int64)

    def __getitem__(self, slab: Slab) -> Ints:
        count = slab[0].stop - slab[0].start
        while len(self._left) < count:
            self._left = np.append(self._left, next(self._pieces))
        found, self._left = np.split(self._left, [count])
        return found


def _dataset(holder: Any, stack: ExitStack) -> Any:
    import h5py

    (item,) = holder.findall("DataItem")
    _require(item.get("Format") == "HDF")
    name, _, inside = item.text.rpartition(":")
    return stack.enter_context(h5py.File(name, "r", locking=False))[inside]


def _kind(grid: Element) -> str:
    return grid.findall("Topology")[0].attrib["TopologyType"]


def _require(holds: Any) -> None:
    if not holds:
        raise MeshFault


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
    own = listed[np.isin(listed[:, 0], nodes.owned_rows(nodes.numbers))]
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
