"""Nastran's bulk data, in small, large or free fields.

meshio takes a shell's angle and offset for nodes, and fails on tabs, small letters and INCLUDE.
"""

import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import numpy as np

from fespde.mesh.contents import Block, Contents, MeshFault, node_count, tag_groups, unsupported
from fespde.mesh.formats.includes import with_includes
from fespde.mesh.formats.numbers import Labels

_INCLUDE = re.compile(r"(?im)^include[ \t]+(.*)")
# A shape, and the most nodes that the card has.
_CARDS = {
    **dict.fromkeys(["CBAR", "CBEAM", "CROD", "CBUSH", "CBUSH1D", "CGAP"], ("line", 2)),
    **dict.fromkeys(["CTRIA3", "CTRIAR"], ("triangle", 3)),
    **dict.fromkeys(["CTRIA6", "CTRAX6", "CTRIAX6"], ("triangle", 6)),
    **dict.fromkeys(["CQUAD4", "CQUADR", "CSHEAR"], ("quad", 4)),
    "CQUAD8": ("quad", 8),
    **dict.fromkeys(["CQUAD", "CQUAD9"], ("quad", 9)),
    "CTETRA": ("tetra", 10),
    **dict.fromkeys(["CPYRAM", "CPYRA"], ("pyramid", 13)),
    "CPENTA": ("wedge", 15),
    "CHEXA": ("hexahedron", 20),
}
_BASIC_AXES = [0, 0, 0, 0, 0, 0, 1, 1, 0, 0]


def read_nastran(data: bytes, folder: Path) -> Contents:
    """Parts are the property numbers of the facets."""
    notes: list[str] = []
    text = with_includes(data, folder, _INCLUDE, notes).upper()
    bulk, end, _ = re.split(r"(?m)^ *BEGIN BULK.*", text, maxsplit=1)[-1].partition("\nENDDATA")
    if not end:
        raise MeshFault("is cut short: it has no ENDDATA. If it is whole, add that line.")
    labels, points, cells = [], [], []
    used_systems, own_systems = set(), set()
    for name, *fields in _cards(bulk):
        if name in ("GRID", "GRDSET"):
            used_systems.add(int(fields[1] or 0))
        if name == "GRID":
            labels.append(int(fields[0]))
            points.append([_real(value) for value in fields[2:5]])
        elif name in _CARDS:
            cells.append(_cell(name, fields))
        elif re.fullmatch("CORD[12][RCS]", name):
            if name != "CORD2R" or [_real(value) for value in fields[1:11]] != _BASIC_AXES:
                own_systems.add(int(fields[0]))
    if used_systems & own_systems:
        advice = "Export it with all nodes in the basic system."
        raise unsupported("has nodes in a coordinate system of their own", advice)
    numbering = Labels(np.array(labels))
    blocks = []
    for (shape, _), run in groupby(cells, key=lambda cell: (cell[0], len(cell[1]))):
        rows = np.array([row for _, row in run])
        groups = tag_groups(rows[:, 0], untagged=-1)
        blocks.append(Block.of(shape, numbering.places(rows[:, 1:]), groups))
    return Contents(np.array(points), blocks, notes=notes)


def _cell(name: str, fields: list[str]) -> tuple[str, list[int]]:
    """A shape, and the property number followed by the nodes."""
    shape, most = _CARDS[name]
    nodes = fields[2 : 2 + most]
    if name in ("CTRAX6", "CTRIAX6"):  # which list their nodes in turn
        nodes = nodes[::2] + nodes[1::2]
    corners = node_count(shape)
    nodes = nodes[:corners] + [node for node in nodes[corners:] if node.strip("0")]
    return shape, [int(fields[1] or -1), *map(int, nodes)]


def _cards(bulk: str) -> Iterator[list[str]]:
    """Each card's name and its fields, with those of its continuation lines."""
    card: list[str] = []
    for written in bulk.split("\n"):
        line = written.partition("$")[0].expandtabs(8)
        if not line.strip() or line.startswith(("//", "#")):
            continue
        head = (line.partition(",")[0] if "," in line else line[:8]).strip()
        count = 4 if "*" in head else 8
        if "," in line:
            fields = line.split(",")[1:]
            # Some tools go on beyond the place of the continuation's mark.
            fields = fields[:count] if re.search(r",\s*([+*][^,]*)?$", line) else fields
        else:
            fields = [line[start : start + 64 // count] for start in range(8, 72, 64 // count)]
        if head[:1] not in ("", "+", "*"):
            if card:
                yield card
            card = [head.rstrip("* ")]
        card += [value.strip() for value in fields] + [""] * (count - len(fields))
    if card:
        yield card


def _real(field: str) -> float:
    """Nastran may leave out the E: 1.5-3."""
    return float(re.sub(r"(?<=[\d.])(?=[-+])", "E", field.replace("D", "E")) or 0)
