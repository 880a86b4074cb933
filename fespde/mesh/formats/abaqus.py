"""Abaqus's input files.

meshio knows few element types, keeps only the last *Node, and gives sets to the wrong cells.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fespde.mesh.contents import Block, Contents, MeshFault, kind_with, node_count, unsupported
from fespde.mesh.formats.abaqus_types import ends_first, kind_of
from fespde.mesh.formats.includes import with_includes
from fespde.mesh.formats.numbers import INT, Labels, TextNumbers
from fespde.runtime.arrays import Ints

_INCLUDE = re.compile(r"(?im)^[ \t]*\*include\s*,\s*input\s*=(.*)")
_KEYWORD = re.compile(r"\n[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*=))*.*)")
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
_FLATTEN = "Write it from Abaqus/CAE with 'Do not use parts and assemblies in input files'."

type _Options = dict[str, str]


@dataclass
class _Part:
    """What is defined in one part, or outside all. Each numbers its nodes for itself."""

    nodes: list[list[float]] = field(default_factory=list)
    """A label and the coordinates."""
    elements: list[tuple[str, Ints]] = field(default_factory=list)
    sets: list[tuple[str, str, _Options, str | Ints]] = field(default_factory=list)
    """NSET or ELSET, where it was defined, its options, and its lines or labels."""


def read_abaqus(data: bytes, folder: Path) -> Contents:
    """Parts are the element sets of facets, and the node sets."""
    notes: list[str] = []
    text = with_includes(data, folder, _INCLUDE, notes)
    parts: dict[str, _Part] = defaultdict(_Part)
    instances: dict[str, tuple[str, bool]] = {}
    scope = ""
    for keyword, options, body in _keywords(text):
        if keyword == "PART":
            scope = "part " + options["NAME"].upper()
        elif keyword == "INSTANCE":
            scope = "part " + options["PART"].upper()
            instances[options["NAME"].upper()] = scope, bool(re.search("[1-9]", body))
        elif keyword in ("ENDPART", "ENDINSTANCE"):
            scope = ""
        elif keyword in _GENERATORS or (keyword in ("NODE", "ELEMENT") and "INPUT" in options):
            advice = "Import it into Abaqus/CAE and write it again, with every node listed."
            raise unsupported(f"has a *{keyword} that does not list what it makes", advice)
        elif keyword == "NODE":
            parts[scope].nodes += _nodes(body, options)
        elif keyword == "ELEMENT":
            _add_elements(parts[scope], scope, options, body)
        elif keyword in ("NSET", "ELSET"):
            owner = instances.get(options.get("INSTANCE", "").upper(), (scope,))[0]
            parts[owner].sets.append((keyword, scope, options, body))
        elif keyword == "SYSTEM" and re.search("[1-9]", body):
            notes.append("has a *System, which is not applied. Check the coordinates.")
    if scope:
        raise EOFError("a *Part or an *Instance is never closed")
    meshed = [name for name, part in parts.items() if part.elements]
    if len(meshed) > 1:
        raise MeshFault(f"holds several pieces, each with its own nodes. {_FLATTEN}")
    if not meshed:
        advice = f"It {notes[0]}" if notes else "Check that it is the mesh, and is not cut short."
        raise MeshFault(f"has no *Element with a shape. {advice}")
    moved = [is_moved for part, is_moved in instances.values() if part == meshed[0]]
    if len(moved) > 1 or any(moved):
        notes.append(f"moves or repeats its part, which is read once and unmoved. {_FLATTEN}")
    return _contents(parts[meshed[0]], notes)


def _keywords(text: str) -> Iterator[tuple[str, _Options, str]]:
    _, *pieces = _KEYWORD.split(re.sub(r"\n[ \t]*\*\*.*", "", "\n" + text))
    for line, body in zip(pieces[::2], pieces[1::2], strict=True):
        keyword, *settings = line.split(",")
        pairs = (setting.partition("=") for setting in settings)
        options = {key.strip().upper(): value.strip() for key, _, value in pairs}
        yield "".join(keyword.split()).upper(), options, body


def _nodes(body: str, options: _Options) -> list[list[float]]:
    if options.get("SYSTEM", "R").upper() != "R":
        raise unsupported("has nodes in polar coordinates", "Write it again from Abaqus/CAE.")
    lines = (line.strip().rstrip(",") for line in body.lower().replace("d", "e").split("\n"))
    # A normal may follow the coordinates, and a blank is zero.
    return [[float(x.strip() or 0) for x in line.split(",")[:4]] for line in lines if line]


def _add_elements(part: _Part, scope: str, options: _Options, body: str) -> None:
    name = options["TYPE"].upper()
    if not (kind := kind_of(name)) or not body.strip():
        return
    first = re.split(r"(?<=\d)[ \t]*\n", body.strip(), maxsplit=1)[0]  # a comma continues a line
    if len(re.findall(r"\d+", first.partition("\n")[0])) != 1 + node_count(kind):
        kind = kind_with(kind, len(re.findall(r"\d+", first)) - 1)
    numbers = TextNumbers(body.replace(",", " ").encode())
    width = 1 + node_count(kind)
    rows = numbers.rows([INT] * width, -(-numbers.left // width))
    part.elements.append((kind, rows))
    if "ELSET" in options:
        part.sets.append(("ELSET", scope, {"ELSET": options["ELSET"]}, rows[:, 0]))


def _contents(part: _Part, notes: list[str]) -> Contents:
    width = max(map(len, part.nodes), default=1)
    table = np.array([row + [0] * (width - len(row)) for row in part.nodes]).reshape(-1, width)
    labels, points = table[:, 0].astype(np.int64), table[:, 1:]
    numbering = Labels(labels)
    if not np.array_equal(points[numbering.places(labels)], points, equal_nan=True):
        raise MeshFault(f"holds several pieces, each with its own nodes. {_FLATTEN}")
    element_labels = np.concatenate([rows[:, 0] for _, rows in part.elements])
    element_sets = _sets(part, "ELSET", element_labels)
    blocks = []
    for kind, rows in part.elements:
        nodes, own = numbering.places(rows[:, 1:]), Labels(rows[:, 0])
        places = {name: own.places(members) for name, members in element_sets.items()}
        groups = {name: found[found >= 0] for name, found in places.items()}
        nodes = ends_first(nodes, points) if kind == "line3" else nodes
        blocks.append(Block.of(kind, nodes, {name: at for name, at in groups.items() if len(at)}))
    node_sets = {name: numbering.places(at) for name, at in _sets(part, "NSET", labels).items()}
    return Contents(points, blocks, node_sets, notes)


def _sets(part: _Part, keyword: str, known: Ints) -> dict[str, Ints]:
    """The labels in each set. Naming a set again adds to it, but an assembly's hides a part's."""
    sets: dict[str, tuple[str, str, Ints]] = {}
    for kind, scope, options, source in part.sets:
        if kind != keyword:
            continue
        name, pieces = options[keyword], [known[:0]]
        if not isinstance(source, str):
            pieces.append(source)
        elif "GENERATE" in options:
            for line in filter(str.strip, source.split("\n")):
                first, last, step, *_ = *map(int, line.replace(",", " ").split()), 1
                inside = known[(first <= known) & (known <= last)]
                pieces.append(np.sort(inside[(inside - first) % step == 0]))
        else:
            words = [word.strip() for word in re.split("[,\n]", source)]
            pieces.append(np.array([int(word) for word in words if word.isdecimal()], dtype=int))
            pieces += [sets[word.upper()][2] for word in words if word.upper() in sets]
        if name.upper() in sets and sets[name.upper()][1] == scope:
            name, _, earlier = sets[name.upper()]
            pieces.insert(0, earlier)
        members = np.concatenate(pieces)
        members = members[np.sort(np.unique(members, return_index=True)[1])]
        sets[name.upper()] = name, scope, members
    return {name: members for name, _, members in sets.values()}
