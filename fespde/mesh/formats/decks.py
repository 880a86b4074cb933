"""The input decks of Abaqus and of Nastran, which may include other files.

meshio is not used. Of Abaqus it knows few element types, keeps only the last *Node, and gives sets
to the wrong cells. Of Nastran it takes a shell's angle and offset for nodes, and fails on tabs,
small letters and INCLUDE.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path

import numpy as np

from fespde.mesh.formats.contents import (
    Block,
    Contents,
    MeshFault,
    kind_with,
    node_count,
    tag_groups,
    unsupported,
)
from fespde.mesh.formats.numbers import INT, Labels, TextNumbers, decoded
from fespde.runtime.arrays import Floats, Ints

_DEEPEST = 8


def _with_includes(
    data: bytes, folder: Path, statement: re.Pattern[str], notes: list[str], depth: int = 0
) -> str:
    """Decode a deck, and replace each `statement` by the file that the pattern's group names."""

    def included(found: re.Match[str]) -> str:
        name = found[1].strip().strip("\"'").replace("\\", "/")
        file = next((f for f in (folder / name, Path(name)) if f.is_file()), None)
        if file is None:  # often only loads or materials
            notes.append(f"includes {name!r}, which is missing. Check that it has no cells.")
            return ""
        if depth == _DEEPEST:
            raise ValueError(f"{name!r} includes itself")
        return _with_includes(file.read_bytes(), file.parent, statement, notes, depth + 1)

    text = re.sub(r"\r\n?", "\n", decoded(data).removeprefix("\ufeff"))
    return statement.sub(included, text)


_ABAQUS_INCLUDE = re.compile(r"(?im)^[ \t]*\*include\s*,\s*input\s*=(.*)")
_KEYWORD = re.compile(r"\n[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*=))*.*)")
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
_FLATTEN = "Write it from Abaqus/CAE with 'Do not use parts and assemblies in input files'."

type _Options = dict[str, str]


@dataclass
class _AbaqusPart:
    """What is defined in one *Part, or outside all of them. Each numbers its nodes for itself."""

    nodes: list[list[float]] = field(default_factory=list)
    """Each row has a node's label, and then its coordinates."""
    elements: list[tuple[str, Ints]] = field(default_factory=list)
    sets: list[tuple[str, str, _Options, str | Ints]] = field(default_factory=list)
    """Each has NSET or ELSET, the part that defined it, its options, and its lines or labels."""


def read_abaqus(data: bytes, folder: Path) -> Contents:
    """Read an Abaqus deck. Its element sets of facets and its node sets become the mesh's parts."""
    notes: list[str] = []
    text = _with_includes(data, folder, _ABAQUS_INCLUDE, notes)
    parts: dict[str, _AbaqusPart] = defaultdict(_AbaqusPart)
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
    """Yield each keyword with its options and the lines that follow it."""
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


def _add_elements(part: _AbaqusPart, scope: str, options: _Options, body: str) -> None:
    """Add the elements under one *Element keyword to the part, unless they have no shape."""
    name = options["TYPE"].upper()
    if not (kind := _kind_of(name)) or not body.strip():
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


def _contents(part: _AbaqusPart, notes: list[str]) -> Contents:
    """Turn the labels in a part's elements and sets into positions in its lists."""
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
        nodes, elements = numbering.places(rows[:, 1:]), Labels(rows[:, 0])
        places = {name: elements.places(members) for name, members in element_sets.items()}
        groups = {name: found[found >= 0] for name, found in places.items()}
        nodes = _ends_first(nodes, points) if kind == "line3" else nodes
        blocks.append(Block.of(kind, nodes, {name: at for name, at in groups.items() if len(at)}))
    node_sets = {name: numbering.places(at) for name, at in _sets(part, "NSET", labels).items()}
    return Contents(points, blocks, node_sets, notes)


def _sets(part: _AbaqusPart, keyword: str, known: Ints) -> dict[str, Ints]:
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


# The name of a family of elements, and their shapes by the number that follows it.
_FAMILIES = {
    r"(?:[ADEQ]|DC|EM)?C3D|F3D(?=[68])|COH3D(?=[68])|SC|CSS": {
        4: "tetra",
        5: "pyramid",
        6: "wedge",
        8: "hexahedron",
        10: "tetra10",
        15: "wedge15",
        20: "hexahedron20",
        27: "hexahedron27",
    },
    r"CPS|CPEG?|CG?AX|(?:A|D|DC|EM)C(?:2D|AX)|COH(?:2D|AX)(?=4)|(?:M|R|F|SFM)3D|D?S|STRI": {
        3: "triangle",
        4: "quad",
        6: "triangle6",
        65: "triangle6",
        8: "quad8",
        9: "quad9",
    },
    r"T[23]D|(?:A|D|DC)C1D|R2D|RB[23]D|RAX|F2D": {2: "line", 3: "line3"},
    r"(?:B|PIPE)[23]|D?SAX|MAX": {1: "line", 2: "line3", 3: "line"},
}
_NO_SHAPE = re.compile("MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|D?GAP|DCOUP|JOINT|ITS")


def _kind_of(name: str) -> str | None:
    """Return meshio's name for an Abaqus type, or None for a point mass, a spring and the like."""
    if _NO_SHAPE.match(name):
        return None
    for family, kinds in _FAMILIES.items():
        found = re.match(rf"(?:{family})(\d{{1,2}})(?!\d)", name)
        if found and int(found[1]) in kinds:
            return kinds[int(found[1])]
    advice = "Change the type to a plain one of the same shape, such as CPS3 or C3D4."
    raise unsupported(f"has Abaqus elements of type {name[:40]!r}", advice)


def _ends_first(nodes: Ints, points: Floats) -> Ints:
    """Put the middle node of three-node lines last. Abaqus writes it second, and meshio third."""
    first, second, third = points[nodes.T]
    middle_second = np.linalg.norm(third - first, axis=1) > np.linalg.norm(second - first, axis=1)
    return np.where(middle_second[:, None], nodes[:, [0, 2, 1]], nodes)


_NASTRAN_INCLUDE = re.compile(r"(?im)^include[ \t]+(.*)")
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
    """Read Nastran's bulk data, in small, large or free fields.

    The property numbers of the facets become the mesh's parts.
    """
    notes: list[str] = []
    text = _with_includes(data, folder, _NASTRAN_INCLUDE, notes).upper()
    bulk, end, _ = re.split(r"(?m)^ *BEGIN BULK.*", text, maxsplit=1)[-1].partition("\nENDDATA")
    if not end:
        raise MeshFault("is cut short: it has no ENDDATA. If it is whole, add that line.")
    labels, points, cells = [], [], []
    used_systems, local_systems = set(), set()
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
                local_systems.add(int(fields[0]))
    if used_systems & local_systems:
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
    """Return a card's shape, and a list of its property number and its nodes."""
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
    """Read a real number, in which Nastran may leave out the E, as in 1.5-3."""
    return float(re.sub(r"(?<=[\d.])(?=[-+])", "E", field.replace("D", "E")) or 0)
