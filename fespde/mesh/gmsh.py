"""Gmsh's format 4.1.

meshio reads the older versions. Of this one it keeps only an entity's first physical tag, and it
fails where just some entities have one or where nodes carry parametric coordinates.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fespde.arrays import Floats, Ints
from fespde.mesh.contents import Block, Contents, MeshFault, node_count

type Entity = tuple[int, int]
"""A dimension and a tag."""


@dataclass(frozen=True)
class _Numbers:
    """The numbers that follow in a file, as text or in binary."""

    file: BinaryIO
    binary: bool
    size_bytes: int

    def take(self, kind: str, count: int) -> np.ndarray:
        if self.binary:
            values = np.fromfile(self.file, kind, count)
        else:
            values = np.fromfile(self.file, "f8" if kind == "f8" else "i8", count, sep=" ")
        if len(values) != count:
            raise EOFError("it ends before its last number")
        return values

    def ints(self, count: int) -> list[int]:
        return self.take("i4", count).tolist()

    def sizes(self, count: int) -> Ints:
        return self.take(f"i{self.size_bytes}", count).astype(np.int64, copy=False)

    def counted_ints(self) -> list[int]:
        return self.ints(self.sizes(1)[0])


def is_gmsh_41(path: Path) -> bool:
    with path.open("rb") as file:
        return re.search(rb"\$MeshFormat\s+4\.1\s", file.read(4096)) is not None


def read_gmsh_41(path: Path) -> Contents:
    """Each physical group is listed under its tag and, if it has one, its name."""
    names: dict[Entity, str] = {}
    physical_tags: dict[Entity, list[int]] = {}
    points: Floats = np.empty((0, 3))
    node_tags: Ints = np.empty(0, dtype=np.int64)
    elements: list[tuple[Entity, str, Ints]] = []
    with path.open("rb") as file:
        while line := file.readline():
            section = line.strip().removeprefix(b"\xef\xbb\xbf")
            if section == b"$MeshFormat":
                _, binary, size_bytes = map(float, file.readline().split())
                numbers = _Numbers(file, bool(binary), int(size_bytes))
                if binary and numbers.ints(1) != [1]:
                    raise MeshFault("has another byte order than this machine. Save it as text.")
            elif section == b"$PhysicalNames":
                names = _names(file)
            elif section in (b"$Entities", b"$PartitionedEntities"):
                physical_tags |= _entities(numbers, partitioned=section != b"$Entities")
            elif section == b"$Nodes":
                points, node_tags = _nodes(numbers)
            elif section == b"$Elements":
                elements += _elements(numbers)
            if section and not any(rest.strip() == b"$End" + section[1:] for rest in file):
                raise EOFError(f"{section.decode(errors='replace')[:40]} is never closed")
    order = np.argsort(node_tags)
    rising_tags = node_tags[order]
    blocks = []
    for entity, kind, tags in elements:
        places = np.searchsorted(rising_tags, tags).clip(max=len(order) - 1)
        nodes = np.where(rising_tags[places] == tags, order[places], -1)
        groups = [(entity[0], abs(tag)) for tag in physical_tags.get(entity, [])]
        labels = [names[group] for group in groups if group in names]
        labels += [str(tag) for _, tag in groups]
        blocks.append(Block.of(kind, nodes, dict.fromkeys(labels, slice(None))))
    return Contents(points, blocks)


def _names(file: BinaryIO) -> dict[Entity, str]:
    names = {}
    for _ in range(int(file.readline())):
        dimension, tag, name = file.readline().split(maxsplit=2)
        try:
            text = name.decode()
        except UnicodeDecodeError:
            text = name.decode("latin-1")
        names[int(dimension), int(tag)] = text.strip().strip('"')
    return names


def _entities(numbers: _Numbers, partitioned: bool) -> dict[Entity, list[int]]:
    if partitioned:
        _, ghosts = numbers.sizes(2)
        numbers.ints(2 * ghosts)
    physical_tags = {}
    for dimension, count in enumerate(numbers.sizes(4)):
        for _ in range(count):
            (tag,) = numbers.ints(1)
            parent_dimension = dimension
            if partitioned:
                parent_dimension, _ = numbers.ints(2)
                numbers.counted_ints()
            numbers.take("f8", 6 if dimension else 3)
            tags = numbers.counted_ints()
            # The seam between two partitions carries the tags of the region that it cuts.
            physical_tags[dimension, tag] = tags if parent_dimension == dimension else []
            if dimension:
                numbers.counted_ints()
    return physical_tags


def _nodes(numbers: _Numbers) -> tuple[Floats, Ints]:
    points, tags = [], []
    for _ in range(numbers.sizes(4)[0]):
        dimension, _, parametric = numbers.ints(3)
        (count,) = numbers.sizes(1)
        tags.append(numbers.sizes(count))
        width = 3 + dimension * parametric
        points.append(numbers.take("f8", count * width).reshape(count, width)[:, :3])
    return np.concatenate(points), np.concatenate(tags)


def _elements(numbers: _Numbers) -> list[tuple[Entity, str, Ints]]:
    from meshio.gmsh import gmsh_to_meshio_type

    elements = []
    for _ in range(numbers.sizes(4)[0]):
        dimension, tag, code = numbers.ints(3)
        (count,) = numbers.sizes(1)
        if code not in gmsh_to_meshio_type:
            raise MeshFault(f"has elements of Gmsh's type {code}. Mesh it with -order 1.")
        kind = gmsh_to_meshio_type[code]
        width = 1 + node_count(kind)
        rows = numbers.sizes(count * width).reshape(count, width)
        elements.append(((dimension, tag), kind, rows[:, 1:]))
    return elements
