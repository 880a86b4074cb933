"""Reading a large XDMF file on several ranks, none of which takes all of it into memory.

Its arrays become mapped ones, and each rank checks a patch. That can only show that a file needs no
cleaning. Any other file goes to the usual reader, which mends it or says what is wrong.
"""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fespde.mesh.cleaning import check_soundness, plain_coordinates, suspect_features
from fespde.mesh.files import read_mesh
from fespde.mesh.formats.contents import Block, MeshFault, cell_array_groups, first_tags
from fespde.mesh.formats.xdmf import grid_blocks, grids_of, tag_names
from fespde.mesh.patches import MeshPatch
from fespde.mesh.triangulation import Triangulation, faces, is_among, occurs_once, without_repeats
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.foreign import Hdf5Dataset
from fespde.runtime.mapped import Slab, from_first, release, runs
from fespde.runtime.messages import warn
from fespde.runtime.ranks import Ranks, launched_size

_LARGEST_TEXT = 2**24
_CORNERS = {"Triangle": 3, "Tetrahedron": 4}


class LargeXdmf:
    """A mesh file whose reading is put off until the ranks of a call can read it together."""

    def __init__(self, path: Path) -> None:
        self._path, self._mesh = path, list[Triangulation]()

    @staticmethod
    def of(given: str | os.PathLike[str], fewest_nodes: int) -> "LargeXdmf | None":
        """Return None if the file is small or of another kind, or if this process works alone.

        This is rank-local.
        """
        path = Path(given).expanduser().absolute()
        if launched_size() > 1 and path.suffix.lower() in (".xdmf", ".xmf"):
            with suppress(Exception), ExitStack() as stack:  # the usual reader words any fault
                if path.stat().st_size < _LARGEST_TEXT:
                    return (
                        LargeXdmf(path)
                        if _XdmfFile.of(path, stack).is_large(fewest_nodes)
                        else None
                    )
        return None

    @property
    def mesh(self) -> Triangulation:
        """The mesh. If `read` has not been called, this rank reads the whole file by itself."""
        self._mesh[:] = self._mesh or [read_mesh(self._path)]
        return self._mesh[0]

    def read(self, ranks: Ranks) -> None:
        """Read the mesh, unless every rank has it already. This is collective."""
        if ranks.size > 1 and ranks.anywhere(not self._mesh):
            with suppress(MeshFault):
                self._mesh[:] = [mesh := _read_together(self._path, ranks)]
                for note in suspect_features(mesh):
                    warn(f"The mesh file {str(self._path)!r} {note}")
                release(mesh.points)
            with ranks.together():
                _ = self.mesh


@dataclass(frozen=True)
class _XdmfFile:
    """An open XDMF file. Its points and cells are HDF5 datasets, which are read when sliced."""

    points: Hdf5Dataset
    cells: Hdf5Dataset
    grids: list[Element]

    @staticmethod
    def of(path: Path, stack: ExitStack) -> "_XdmfFile":
        grids, geometry = grids_of(path)
        return _XdmfFile(
            _dataset(geometry, stack), _dataset(grids[0].findall("Topology")[0], stack), grids
        )

    def is_large(self, fewest_nodes: int) -> bool:
        """Whether it has enough nodes to be read together, and only triangles or tetrahedra."""
        corners = _CORNERS.get(_kind(self.grids[0]))
        plain = self.cells.shape[1:] == (corners,) and self.cells.dtype.kind in "iu"
        return plain and self.points.ndim == 2 and len(self.points) >= fewest_nodes

    def survey(
        self, stack: ExitStack
    ) -> tuple[Floats, list[Block], Hdf5Dataset | None, dict[str, Ints]]:
        """Find the bounds, the facets, the cells' tags, and the tags in each named region.

        This reads the arrays a run at a time. It raises a MeshFault if the file needs the usual
        reader.
        """
        ends = np.array([(run.min(axis=0), run.max(axis=0)) for _, run in runs(self.points)])
        ends = np.array([self.points[0], ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)], float)
        bounds = plain_coordinates(ends, dimension := self.cells.shape[1] - 1)[1:].T
        listed = all(run.min() >= 0 and run.max() < len(self.points) for _, run in runs(self.cells))
        _require(self.is_large(0) and listed and len(bounds) == dimension)
        facets, tags, regions = list[Block](), None, {}
        for number, grid in enumerate(self.grids):
            if _kind(grid) != _kind(self.grids[0]):
                facets += grid_blocks(grid)
                continue
            if number:
                repeated = _dataset(grid.findall("Topology")[0], stack)
                pairs = zip(runs(repeated), runs(self.cells), strict=True)
                _require(all(np.array_equal(np.sort(a), np.sort(b)) for (_, a), (_, b) in pairs))
            attributes = grid.findall("Attribute[@Center='Cell']")
            found = {
                attribute.attrib["Name"]: _dataset(attribute, stack) for attribute in attributes
            }
            kinds = {
                name: np.zeros(int(entry.size == len(self.cells)), entry.dtype)
                for name, entry in found.items()
            }
            if key := first_tags(kinds, 1)[0]:
                _require(tags is None)
                tags, regions = found[key], _regions(grid, key, found[key], dimension)
        _require(
            all(entry.dimension == dimension - 1 == entry.corners.shape[1] - 1 for entry in facets)
        )
        return bounds, facets, tags, regions


def _read_together(path: Path, ranks: Ranks) -> Triangulation:
    """Read the mesh into mapped arrays.

    This is collective. It raises a MeshFault on every rank if the file needs the usual reader.
    """
    with ExitStack() as stack:
        # The file and its datasets are open on the first rank alone.
        stored_points = stored_cells = tags = None
        outline = []
        try:
            with ranks.together():
                if ranks.rank == 0:
                    file = _XdmfFile.of(path, stack)
                    stored_points, stored_cells = file.points, file.cells
                    bounds, facets, tags, names = file.survey(stack)
                    counts = {name: sum(map(len, _rows(tags, names[name]))) for name in names}
                    sizes = len(file.points), file.cells.shape
                    outline.append((bounds, facets, names, counts, sizes))
            bounds, facets, names, counts, (nodes, shape) = ranks.broadcast(outline)[0]
            points = from_first(ranks, (nodes, len(bounds)), np.float64, stored_points)
            cells = from_first(ranks, shape, np.int64, stored_cells)
            regions = {
                name: from_first(ranks, (counts[name],), np.int64, _RunsAsArray(_rows(tags, among)))
                for name, among in names.items()
            }
        except Exception:
            raise MeshFault from None
    return _checked_together(Triangulation(points, cells, regions=regions), bounds, facets, ranks)


def _regions(grid: Element, key: str, tags: Hdf5Dataset, dimension: int) -> dict[str, Ints]:
    """The tags in each region, under the names that the usual reader gives."""
    values = np.unique(np.concatenate([np.unique(run) for _, run in runs(tags)]))
    groups = cell_array_groups({key: values}, len(values), tag_names(grid, dimension))
    return {name: values[rows] for name, rows in groups.items()}


def _rows(tags: Hdf5Dataset, values: Ints) -> Iterator[Ints]:
    """Yield the numbers of the cells whose tag is among `values`, a run at a time."""
    for first, run in runs(tags):
        yield first + np.flatnonzero(np.isin(run, values))


class _RunsAsArray:
    """Offers runs of numbers as an array that is sliced once, from its start to its end."""

    def __init__(self, pieces: Iterator[Ints]) -> None:
        self._pieces, self._left = pieces, np.zeros(0, np.int64)

    def __getitem__(self, slab: Slab) -> Ints:
        count = slab[0].stop - slab[0].start
        while len(self._left) < count:
            self._left = np.append(self._left, next(self._pieces))
        found, self._left = np.split(self._left, [count])
        return found


def _dataset(holder: Element, stack: ExitStack) -> Hdf5Dataset:
    """Open the HDF5 dataset that an XDMF element refers to, until the stack closes."""
    import h5py

    (item,) = holder.findall("DataItem")
    _require(item.get("Format") == "HDF")
    name, _, inside = (item.text or "").rpartition(":")
    return stack.enter_context(h5py.File(name, "r", locking=False))[inside]


def _kind(grid: Element) -> str:
    return grid.findall("Topology")[0].attrib["TopologyType"]


def _require(condition: object) -> None:
    if not condition:
        raise MeshFault


def _checked_together(
    bare: Triangulation, bounds: Floats, facets: Sequence[Block], ranks: Ranks
) -> Triangulation:
    """Check the mesh patch by patch, and return it with its parts. This is collective.

    What would take all its cells to work out, such as its boundary, is filled in too. A MeshFault
    is raised on every rank unless the mesh is sound, uses all its points, and has the `facets`.
    """
    none = np.zeros((0, bare.dimension), np.int64)
    listed = np.concatenate([none, *(block.corners for block in facets)])
    with ranks.together():
        patch = MeshPatch.of(_with_cached(replace(bare, regions={}), boundary_facets=none), ranks)
        check_soundness(patch)
    assert patch.patch is not None
    nodes, cells = patch.patch.nodes, patch.patch.cells
    sides = faces(patch.cells, bare.dimension)
    # The owner of any one of a facet's nodes has all cells at it.
    outer = np.flatnonzero(occurs_once(sides) & nodes.owned[sides[:, 0]])
    cell, side = np.divmod(outer, corners := bare.dimension + 1)
    boundary = corners * cells.numbers[cell] + side, nodes.numbers[sides[outer]]
    owned = listed[np.isin(listed[:, 0], nodes.owned_rows(nodes.numbers))]
    near = sides[np.isin(nodes.numbers, owned)[sides].all(axis=1)]
    found = (owned >= 0).all() and is_among(owned, nodes.numbers[near]).all()
    counts = ranks.total([nodes.owned.sum(), len(owned) if found else 0])
    if [*counts] != [len(bare.points), len(listed)]:
        raise MeshFault
    numbers, boundary_facets = map(np.concatenate, zip(*ranks.collect(boundary), strict=True))
    pieces = defaultdict[str, list[Ints]](list)
    for block in facets:
        for name, rows in block.groups.items():
            pieces[name].append(block.corners[rows])
    parts = {name: without_repeats(np.concatenate(rows)) for name, rows in pieces.items()}
    mesh = replace(bare, parts={name: rows for name, rows in parts.items() if len(rows)})
    return _with_cached(
        mesh,
        boundary_facets=boundary_facets[np.argsort(numbers)],
        bounds=bounds,
        cell_size=float(ranks.largest(patch.diameters.max())),
        volume=float(ranks.total(patch.volume)),
        fingerprint=ranks.on_first(lambda: mesh.fingerprint),
    )


def _with_cached(mesh: Triangulation, **cached: object) -> Triangulation:
    """Give the mesh the values of some cached properties, so that it never computes them."""
    vars(mesh).update(cached)
    return mesh
