"""The nodes and elements of Gmsh's formats 1 and 2, where each element has its own tags."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from fespde.mesh.contents import node_count
from fespde.mesh.formats.gmsh_types import kind_of
from fespde.mesh.formats.numbers import DOUBLE, INT, Numbers, repeated
from fespde.runtime.arrays import Floats, Ints

type Elements = tuple[str, Ints, Ints]
"""A kind of cell, each cell's physical tag (0 for none), and the labels of its nodes."""

_NODE = [INT, DOUBLE, DOUBLE, DOUBLE]


def nodes(numbers: Numbers, count: int, parametric: bool) -> tuple[Ints, Floats]:
    """Labels and points."""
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


def elements(numbers: Numbers, count: int, version: float, binary: bool) -> Iterator[Elements]:
    """One item for each run of cells of one kind."""
    read = _binary_run if binary else _text_run if version >= 2 else _first_version_run
    runs = []
    while count > 0:
        runs.append(read(numbers, count))
        count -= len(runs[-1][1])
    for kind, alike in groupby(runs, key=lambda run: run[0]):
        _, tags, labels = zip(*alike, strict=True)
        yield kind, np.concatenate(tags), np.concatenate(labels)


def _first_version_run(numbers: Numbers, most: int) -> Elements:
    kind = kind_of(numbers.upcoming([INT] * 2)[1])
    rows = numbers.alike([INT] * (5 + node_count(kind)), [1], most)
    if (rows[:, 4] != node_count(kind)).any():
        raise ValueError("an element's number of nodes is not that of its type")
    return kind, rows[:, 2], rows[:, 5:]


def _text_run(numbers: Numbers, most: int) -> Elements:
    _, code, tags = numbers.upcoming([INT] * 3)
    kind = kind_of(code)
    rows = numbers.alike(repeated(INT, tags) + [INT] * (3 + node_count(kind)), [1, 2], most)
    return _split(kind, rows[:, 3:], tags)


def _binary_run(numbers: Numbers, most: int) -> Elements:
    code, count, tags = numbers.upcoming([INT] * 3)
    kind = kind_of(code)
    element = repeated(INT, tags) + [INT] * (1 + node_count(kind))
    if count == 1:  # Gmsh itself repeats the header before every element
        return _split(kind, numbers.alike([INT] * 3 + element, [0, 1, 2], most)[:, 4:], tags)
    numbers.ints(3)
    return _split(kind, numbers.rows(element, count)[:, 1:], tags)


def _split(kind: str, rows: Ints, tags: int) -> Elements:
    return kind, rows[:, 0] if tags else np.zeros(len(rows), dtype=int), rows[:, tags:]
