"""The entities, nodes and elements of Gmsh's formats 4.0 and 4.1."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fespde.mesh.contents import node_count
from fespde.mesh.formats.gmsh_types import kind_of
from fespde.mesh.formats.numbers import DOUBLE, INT, Numbers, repeated
from fespde.runtime.arrays import Floats, Ints

type Entity = tuple[int, int]
"""A dimension and a tag."""


@dataclass(frozen=True)
class Section:
    """The numbers of one section."""

    numbers: Numbers
    size: str
    """The kind of number that counts are."""
    early: bool
    """Whether the format is 4.0, which has a tag before its dimension and shorter headers."""

    def physical_tags(self, partitioned: bool) -> dict[Entity, list[int]]:
        """From $Entities or $PartitionedEntities."""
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
        """Labels and points, entity by entity."""
        for (dimension, _), parametric, count in self._blocks():
            coordinates = [DOUBLE] * 3 + repeated(DOUBLE, dimension * parametric)
            if self.early:
                rows = self.numbers.rows([INT, *coordinates], count)
                yield rows[:, 0].astype(np.int64), rows[:, 1:4]
            else:
                labels = self.numbers.take(self.size, count)
                yield labels, self.numbers.rows(coordinates, count)[:, :3]

    def elements(self) -> Iterator[tuple[Entity, str, Ints]]:
        """Each entity's cells of one kind, by the labels of their nodes."""
        for entity, code, count in self._blocks():
            kind = kind_of(code)
            row = [INT if self.early else self.size] * (1 + node_count(kind))
            yield entity, kind, self.numbers.rows(row, count)[:, 1:]

    def _blocks(self) -> Iterator[tuple[Entity, int, int]]:
        for _ in range(self._sizes(2 if self.early else 4)[0]):
            first, second, code = self.numbers.ints(3)
            yield (second, first) if self.early else (first, second), code, self._sizes(1)[0]

    def _sizes(self, count: int) -> list[int]:
        return self.numbers.take(self.size, count).tolist()

    def _counted_ints(self) -> list[int]:
        return self.numbers.ints(self._sizes(1)[0])
