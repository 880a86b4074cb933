"""Gmsh's formats 1, 2 and 4.

meshio keeps only an entity's first physical tag. It fails on format 4.0, on parametric nodes,
where elements have different numbers of tags, and on sections that the mesh does not need.
"""

import re
from collections.abc import Iterator

import numpy as np

from fespde.mesh.contents import Block, Contents, dimension_of, tag_groups, unsupported
from fespde.mesh.formats import gmsh2
from fespde.mesh.formats.gmsh4 import Entity, Section
from fespde.mesh.formats.numbers import BinaryNumbers, Labels, Numbers, TextNumbers, decoded
from fespde.runtime.arrays import Floats, Ints

_START = re.compile(rb"(?m)^(?:\xef\xbb\xbf)?[ \t]*\$(\w*).*\n?")
_LINE = re.compile(rb"\s*+(.*)\n")
_NAME = re.compile(rb"\s*(?:(\d)\s+)?(-?\d+)\s+(\S.*)")
_NODES, _ELEMENTS = ("nod", "nodes", "parametricnodes"), ("elm", "elements")
_ENTITIES = ("entities", "partitionedentities")


def read_gmsh(data: bytes) -> Contents:
    """Each physical group is listed under its tag and, if it has one, its name."""
    file = _File(data)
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


class _File:
    """What the sections have said so far."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.version, self.size = 1.0, "i8"
        self.byte_order: str | None = None
        self.has_elements = False
        self.names: dict[tuple[int | None, int], str] = {}
        self.physical_tags: dict[Entity, list[int]] = {}
        self.nodes: list[tuple[Ints, Floats]] = []
        self.tagged_elements: list[gmsh2.Elements] = []
        self.entity_elements: list[tuple[Entity, str, Ints]] = []

    def read_section(self, title: bytes, start: int) -> int:
        """The position after the section."""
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

    def _read_numbers(self, name: str, numbers: Numbers, count: int) -> None:
        self.has_elements |= name in _ELEMENTS
        if count < 0:
            raise ValueError("a list has no count")
        section = Section(numbers, self.size, early=self.version == 4)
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
            self.nodes.append(gmsh2.nodes(numbers, count, parametric))
        else:
            binary = self.byte_order is not None
            self.tagged_elements += gmsh2.elements(numbers, count, self.version, binary)

    def blocks(self, numbering: Labels) -> Iterator[Block]:
        for kind, tags, labels in self.tagged_elements:
            dimension = dimension_of(kind)
            names = {tag: [name] for (d, tag), name in self.names.items() if d in (dimension, None)}
            yield Block.of(kind, numbering.places(labels), tag_groups(tags, names, untagged=0))
        for entity, kind, labels in self.entity_elements:
            groups = [(entity[0], abs(tag)) for tag in self.physical_tags.get(entity, [])]
            keys = [self.names[group] for group in groups if group in self.names]
            keys += [str(tag) for _, tag in groups]
            yield Block.of(kind, numbering.places(labels), dict.fromkeys(keys, slice(None)))
