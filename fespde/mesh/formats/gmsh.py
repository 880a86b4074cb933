"""Gmsh's formats 1, 2 and 4.

meshio is not used, since it keeps only an entity's first physical tag. It also fails on format 4.0,
on parametric nodes, where elements have different numbers of tags, and on sections that the mesh
does not need.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from fespde.mesh.formats.contents import (
    Block,
    Contents,
    dimension_of,
    node_count,
    tag_groups,
    unsupported,
)
from fespde.mesh.formats.numbers import (
    DOUBLE,
    INT,
    BinaryNumbers,
    Labels,
    NumberReader,
    TextNumbers,
    decoded,
    repeated,
)
from fespde.runtime.arrays import Floats, Ints

_START = re.compile(rb"(?m)^(?:\xef\xbb\xbf)?[ \t]*\$(\w*).*\n?")
_LINE = re.compile(rb"\s*+(.*)\n")
_NAME = re.compile(rb"\s*(?:(\d)\s+)?(-?\d+)\s+(\S.*)")
_NODES, _ELEMENTS = ("nod", "nodes", "parametricnodes"), ("elm", "elements")
_ENTITIES = ("entities", "partitionedentities")


def read_gmsh(data: bytes) -> Contents:
    """Read a Gmsh file. Each physical group is listed under its tag and any name that it has."""
    file = _GmshFile(data)
    position = 0
    while start := _START.search(data, position):
        position = file.read_section(start[1], start.end())
    if not file.has_elements:
        raise EOFError("it has no $Elements")
    labels = np.concatenate([np.empty(0, dtype=int), *(labels for labels, _ in file.nodes)])
    numbering = Labels(labels)
    points = np.concatenate([points for _, points in file.nodes])
    if not np.array_equal(points[numbering.places(labels)], points, equal_nan=True):
        raise ValueError("two different nodes have one number")
    return Contents(points, list(file.blocks(numbering)))


class _GmshFile:
    """Collects what the sections of a Gmsh file say, as they are read one by one."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.version, self.size = 1.0, "i8"
        self.byte_order: str | None = None
        self.has_elements = False
        self.names: dict[tuple[int | None, int], str] = {}
        self.physical_tags: dict[_Entity, list[int]] = {}
        self.nodes: list[tuple[Ints, Floats]] = []
        self.tagged_elements: list[_Elements] = []
        self.entity_elements: list[tuple[_Entity, str, Ints]] = []

    def read_section(self, title: bytes, start: int) -> int:
        """Read the section whose body begins at `start`, and return the position after its end."""
        name = title.decode().lower()
        end = re.compile(rb"(?i)\$End" + title + rb"\b").search(self.data, start)
        if not end:
            raise EOFError(f"${title.decode()[:40]} is never closed")
        body = self.data[start : end.start()]
        if name == "meshformat":
            self._read_format(body)
        elif name == "physicalnames":
            self._read_names(body)
        elif name in (*_NODES, *_ELEMENTS, *_ENTITIES):
            self._read_lists(name, body)
        return end.end()

    def _read_format(self, body: bytes) -> None:
        line, _, one = body.lstrip().partition(b"\n")
        self.version, binary, size = map(float, line.split())
        if not (1 <= self.version < 3 or 4 <= self.version < 5):
            advice = "Convert it: gmsh FILE -save -format msh41 -o new.msh"
            raise unsupported(f"is in Gmsh's format {self.version:g}", advice)
        self.size = "i4" if size == 4 else "i8"
        self.byte_order = None if not binary else "<" if one.startswith(b"\1") else ">"

    def _read_names(self, body: bytes) -> None:
        count, *lines = filter(bytes.strip, body.splitlines())
        entries = [entry for line in lines if (entry := _NAME.fullmatch(line.rstrip()))]
        if not int(count) == len(lines) == len(entries):
            raise ValueError("$PhysicalNames does not list as many names as it says")
        for dimension, tag, name in (entry.groups() for entry in entries):
            # Format 2.0 gives no dimension.
            self.names[int(dimension) if dimension else None, int(tag)] = decoded(name).strip('"')

    def _read_lists(self, name: str, body: bytes) -> None:
        """Read a section of nodes, elements or entities, and check that nothing is left over."""
        count = 0
        if self.version < 4:  # the count is text in a binary file too
            line = _LINE.match(body)
            count, body = (int(line[1]), body[line.end() :]) if line else (-1, body)
        order = self.byte_order
        numbers = BinaryNumbers(body, 0, order) if order else TextNumbers(body)
        self._read_numbers(name, numbers, count)
        if isinstance(numbers, TextNumbers):
            numbers.finish()
        elif body[numbers.position :].strip():
            raise ValueError("a list is longer than its count says")

    def _read_numbers(self, name: str, numbers: NumberReader, count: int) -> None:
        """Read the body of a section in the way that its name and the file's version call for."""
        self.has_elements |= name in _ELEMENTS
        if count < 0:
            raise ValueError("a list has no count")
        section = _Version4Section(numbers, self.size, early=self.version == 4)
        if name in _ENTITIES:
            self.physical_tags |= section.physical_tags(partitioned=name != "entities")
        elif self.version >= 4 and name in _NODES:
            self.nodes += section.nodes()
        elif self.version >= 4:
            self.entity_elements += section.elements()
        elif name in _NODES:
            # Format 1 has no other name for a section of parametric nodes.
            longer = isinstance(numbers, TextNumbers) and numbers.left >= 6 * count
            parametric = name == "parametricnodes" or (name == "nod" and longer)
            self.nodes.append(_version2_nodes(numbers, count, parametric))
        else:
            binary = self.byte_order is not None
            self.tagged_elements += _version2_elements(numbers, count, self.version, binary)

    def blocks(self, numbering: Labels) -> Iterator[Block]:
        """Yield the elements as blocks, each in its physical groups."""
        for kind, tags, labels in self.tagged_elements:
            dimension = dimension_of(kind)
            names = {tag: [name] for (d, tag), name in self.names.items() if d in (dimension, None)}
            yield Block.of(kind, numbering.places(labels), tag_groups(tags, names, untagged=0))
        for entity, kind, labels in self.entity_elements:
            groups = [(entity[0], abs(tag)) for tag in self.physical_tags.get(entity, [])]
            keys = [self.names[group] for group in groups if group in self.names]
            keys += [str(tag) for _, tag in groups]
            yield Block.of(kind, numbering.places(labels), dict.fromkeys(keys, slice(None)))


type _Elements = tuple[str, Ints, Ints]
"""A run of elements: their type, their physical tags (0 for none), and their nodes' labels."""

_NODE = [INT, DOUBLE, DOUBLE, DOUBLE]


def _version2_nodes(numbers: NumberReader, count: int, parametric: bool) -> tuple[Ints, Floats]:
    """Read the labels and the coordinates of the nodes in formats 1 and 2."""
    runs = [numbers.rows(_NODE, 0 if parametric else count)]
    left = count - len(runs[0])
    while left:
        # The entity's dimension and tag follow, and the node's place on a curve or a surface.
        kinds = [*_NODE, INT, INT]
        dimension = numbers.upcoming(kinds)[4]
        kinds += [DOUBLE] * (dimension if dimension in (1, 2) else 0)
        runs.append(numbers.alike(kinds, [4], left)[:, :4])
        left -= len(runs[-1])
    rows = np.concatenate(runs)
    return rows[:, 0].astype(np.int64), rows[:, 1:]


def _version2_elements(
    numbers: NumberReader, count: int, version: float, binary: bool
) -> Iterator[_Elements]:
    """Read the elements in formats 1 and 2, and yield each run of one type."""
    read = _binary_run if binary else _text_run if version >= 2 else _first_version_run
    runs = []
    while count > 0:
        runs.append(read(numbers, count))
        count -= len(runs[-1][1])
    for kind, alike in groupby(runs, key=lambda run: run[0]):
        _, tags, labels = zip(*alike, strict=True)
        yield kind, np.concatenate(tags), np.concatenate(labels)


def _first_version_run(numbers: NumberReader, most: int) -> _Elements:
    kind = _kind_of(numbers.upcoming([INT] * 2)[1])
    rows = numbers.alike([INT] * (5 + node_count(kind)), [1], most)
    if (rows[:, 4] != node_count(kind)).any():
        raise ValueError("an element's number of nodes is not that of its type")
    return kind, rows[:, 2], rows[:, 5:]


def _text_run(numbers: NumberReader, most: int) -> _Elements:
    _, code, tags = numbers.upcoming([INT] * 3)
    kind = _kind_of(code)
    rows = numbers.alike(repeated(INT, tags) + [INT] * (3 + node_count(kind)), [1, 2], most)
    return _split(kind, rows[:, 3:], tags)


def _binary_run(numbers: NumberReader, most: int) -> _Elements:
    code, count, tags = numbers.upcoming([INT] * 3)
    kind = _kind_of(code)
    element = repeated(INT, tags) + [INT] * (1 + node_count(kind))
    if count == 1:  # Gmsh itself repeats the header before every element
        return _split(kind, numbers.alike([INT] * 3 + element, [0, 1, 2], most)[:, 4:], tags)
    numbers.ints(3)
    return _split(kind, numbers.rows(element, count)[:, 1:], tags)


def _split(kind: str, rows: Ints, tags: int) -> _Elements:
    return kind, rows[:, 0] if tags else np.zeros(len(rows), dtype=int), rows[:, tags:]


type _Entity = tuple[int, int]
"""A piece of the geometry, given by its dimension and its tag."""


@dataclass(frozen=True)
class _Version4Section:
    """Reads the numbers of one section in format 4.0 or 4.1."""

    numbers: NumberReader
    size: str
    """The kind of number that counts are."""
    early: bool
    """Whether the format is 4.0, which has a tag before its dimension and shorter headers."""

    def physical_tags(self, partitioned: bool) -> dict[_Entity, list[int]]:
        """Read each entity's physical tags from $Entities or $PartitionedEntities."""
        if partitioned:
            _, ghosts = self._sizes(2)
            self.numbers.ints(2 * ghosts)
        physical_tags = {}
        for dimension, count in enumerate(self._sizes(4)):
            for _ in range(count):
                (tag,) = self.numbers.ints(1)
                parent_dimension = dimension
                if partitioned:
                    parent_dimension, _ = self.numbers.ints(2)
                    self._counted_ints()
                self.numbers.take(DOUBLE, 6 if dimension or self.early else 3)
                tags = self._counted_ints()
                # The seam between two partitions carries the tags of the region that it cuts.
                physical_tags[dimension, tag] = tags if parent_dimension == dimension else []
                if dimension:
                    self._counted_ints()
        return physical_tags

    def nodes(self) -> Iterator[tuple[Ints, Floats]]:
        """Yield the labels and the coordinates of each entity's nodes."""
        for (dimension, _), parametric, count in self._blocks():
            coordinates = [DOUBLE] * 3 + repeated(DOUBLE, dimension * parametric)
            if self.early:
                rows = self.numbers.rows([INT, *coordinates], count)
                yield rows[:, 0].astype(np.int64), rows[:, 1:4]
            else:
                labels = self.numbers.take(self.size, count)
                yield labels, self.numbers.rows(coordinates, count)[:, :3]

    def elements(self) -> Iterator[tuple[_Entity, str, Ints]]:
        """Yield each entity with the type of its elements and the labels of their nodes."""
        for entity, code, count in self._blocks():
            kind = _kind_of(code)
            row = [INT if self.early else self.size] * (1 + node_count(kind))
            yield entity, kind, self.numbers.rows(row, count)[:, 1:]

    def _blocks(self) -> Iterator[tuple[_Entity, int, int]]:
        for _ in range(self._sizes(2 if self.early else 4)[0]):
            first, second, code = self.numbers.ints(3)
            yield (second, first) if self.early else (first, second), code, self._sizes(1)[0]

    def _sizes(self, count: int) -> list[int]:
        return self.numbers.take(self.size, count).tolist()

    def _counted_ints(self) -> list[int]:
        return self.numbers.ints(self._sizes(1)[0])


# Elements with nodes on their edges alone, and pyramids, which meshio's table lacks.
_FURTHER = {
    "triangle": {20: 9, 22: 12, 24: 15},
    "quad": {39: 12, 40: 16, 41: 20},
    "tetra": {137: 16, 32: 22, 33: 28},
    "hexahedron": {99: 32, 100: 44, 101: 56},
    "wedge": {111: 24, 112: 33, 113: 42},
    "pyramid": {118: 30, 119: 55, 120: 91, 125: 21, 126: 29, 127: 37},
}
_KINDS = {
    code: f"{shape}{nodes}" for shape, codes in _FURTHER.items() for code, nodes in codes.items()
}


def _kind_of(code: int) -> str:
    """Return meshio's name for the type of element that has this number in Gmsh."""
    from meshio.gmsh import gmsh_to_meshio_type

    if kind := gmsh_to_meshio_type.get(code) or _KINDS.get(code):
        return kind
    if 0 < code <= 140:
        raise unsupported(f"has elements of Gmsh's type {code}", "Mesh it with -order 1.")
    raise ValueError(f"Gmsh has no elements of type {code}")
