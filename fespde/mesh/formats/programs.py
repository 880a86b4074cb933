"""The formats of single programs: Medit, MFEM, FreeFEM, Triangle, TetGen and the old DOLFIN.

meshio is not used. It lacks MFEM and FreeFEM, stops at most of Mmg's keywords in Medit's format,
and reads only linear tetrahedra of TetGen's. In DOLFIN's XML it fails on intervals and beside a
file of facet markers, and makes up a vertex that is missing.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from fespde.mesh.formats.contents import (
    FACES,
    Block,
    Contents,
    MeshFault,
    kind_with,
    node_count,
    tag_groups,
    unsupported,
)
from fespde.mesh.formats.numbers import (
    DOUBLE,
    INT,
    Labels,
    TextNumbers,
    decoded,
    filled_lines,
    repeated,
    without_comments,
)
from fespde.mesh.triangulation import without_repeats
from fespde.runtime.arrays import Floats

_MEDIT_CELLS = {
    "edges": "line",
    "edgesp2": "line3",
    "edgesp3": "line4",
    "triangles": "triangle",
    "trianglesp2": "triangle6",
    "trianglesp3": "triangle10",
    "quadrilaterals": "quad",
    "quadrangles": "quad",
    "quadrilateralsq2": "quad9",
    "tetrahedra": "tetra",
    "tetrahedrap2": "tetra10",
    "tetrahedrap3": "tetra20",
    "pyramids": "pyramid",
    "prisms": "wedge",
    "pentahedra": "wedge",
    "hexahedra": "hexahedron",
    "hexaedra": "hexahedron",
    "hexahedraq2": "hexahedron27",
}
_MEDIT_KEYWORD = re.compile(rb"(?i)([a-df-z][a-z]\w+|e[dnqx]\w+)(?<!\snan)(?<!\sinf)")
_MEDIT_WITH_TEXT = re.compile(rb"(?:Identifier|Geometry)(?<!\w.{8}y)\s+[^\n]*|\"[^\"\n]*\"")
_MEDIT_NOT_NEEDED = re.compile(
    "corners|ridges|end|time|iterations|boundingbox|angleof|identifier|"
    "required|normal|tangent|subdomain|solat|parallel|cracked|equivalence|periodic|"
    r"\w*(ongeometric|support)"
)


def read_medit(data: bytes) -> Contents:
    """Read Medit's text format. The references of the facets become the mesh's parts."""
    _, *pieces = _MEDIT_KEYWORD.split(_MEDIT_WITH_TEXT.sub(b"", without_comments(data)))
    version, dimension = 2, 3
    points, blocks, notes = None, [], []
    for title, body in zip(map(bytes.decode, pieces[::2]), pieces[1::2], strict=True):
        keyword = title.lower()
        if keyword not in (*_MEDIT_CELLS, "meshversionformatted", "dimension", "vertices"):
            notes += _passed_over(title, body)
            continue
        numbers = TextNumbers(body)
        (count,) = numbers.ints(1)
        if keyword == "meshversionformatted":
            version = count
        elif keyword == "dimension":
            if (dimension := count) not in (1, 2, 3):
                raise ValueError(f"its Dimension is {dimension}")
        elif keyword == "vertices":
            points = numbers.rows([DOUBLE] * (dimension + 1), count)[:, :-1]
        else:
            last_line = body.rstrip().rpartition(b"\n")[2].split()
            kind = _MEDIT_CELLS[keyword]
            if numbers.left == count * len(last_line):
                kind = kind_with(kind, len(last_line) - 1)
            rows = numbers.rows([INT] * (node_count(kind) + 1), count)
            blocks.append(Block.of(kind, rows[:, :-1] - 1, tag_groups(rows[:, -1])))
        numbers.finish()
    if points is None:
        raise EOFError("it has no Vertices")
    if version < 2:  # which means single precision
        points = points.astype(np.float32).astype(float)
    return Contents(points, blocks, notes=notes)


def _passed_over(title: str, body: bytes) -> list[str]:
    """Return the notes on a section that is not read, or raise if the mesh needs it."""
    keyword = title.lower()
    if _MEDIT_NOT_NEEDED.match(keyword):
        return []
    if not body.strip():
        raise EOFError(f"nothing follows the word {title[:40]!r}")
    if re.fullmatch(r"[a-z]+[pq]\d(ordering)?|poly(gons|hedra)", keyword):
        raise unsupported(f"has {title[:40]}", "Export it with triangles or tetrahedra of order 1.")
    return [
        f"has an unknown section {title[:40]!r}, which is left out. Check that it has no cells."
    ]


_MFEM_GEOMETRIES = dict(
    enumerate(["vertex", "line", "triangle", "quad", "tetra", "hexahedron", "wedge", "pyramid"])
)
_MFEM_SECTION = re.compile(rb"(?m)^[ \t]*([a-z][a-z_]{3,})(?=\s|\Z)")
_MFEM_NODES = re.compile(
    rb"\s*FiniteElementSpace\s+FiniteElementCollection:\s*(\S+)\s+VDim:\s*([123])\s+"
    rb"Ordering:\s*([01])\s"
)
_MFEM_ORDERS = {"Linear": 1, "Quadratic": 2, "QuadraticPos": 2, "Cubic": 3}
_MFEM_CONVERT = "Write it with MFEM's Mesh::PrintVTU, and give that file."


def read_mfem(data: bytes) -> Contents:
    """Read a conforming MFEM mesh.

    Its boundary attributes and their named sets become the parts.
    """
    header, *pieces = _MFEM_SECTION.split(without_comments(data))
    sections = dict(zip(map(bytes.decode, pieces[::2]), pieces[1::2], strict=True))
    _check_mfem_variant(header, sections)
    for needed in ("elements", "boundary", "vertices"):
        if needed not in sections:
            raise EOFError(f"it has no {needed}")
    cells = list(_mfem_blocks(sections["elements"], {}))
    facets = list(
        _mfem_blocks(sections["boundary"], _mfem_names(sections.get("bdr_attribute_sets", b"")))
    )
    numbers = TextNumbers(sections["vertices"])
    (count,) = numbers.ints(1)
    if "nodes" in sections:
        points, order = _curved_points(sections["nodes"], count, cells)
        cells = [replace(block, curved=order > 1) for block in cells]
    else:
        (axes,) = numbers.ints(1)
        if axes not in (1, 2, 3):
            raise ValueError(f"its vertices have {axes} coordinates")
        points = numbers.rows([DOUBLE] * axes, count)
    numbers.finish()
    return Contents(points, cells + facets)


def _check_mfem_variant(header: bytes, sections: dict[str, bytes]) -> None:
    """Raise a MeshFault for the kinds of MFEM mesh that cannot be used."""
    if b"NURBS" in header:
        raise unsupported("is an MFEM mesh of NURBS", _MFEM_CONVERT)
    if b"INLINE" in header:
        raise unsupported("is an MFEM INLINE description of a box", "Use fs.box.")
    if b" NC " in header or sections.get("vertex_parents", b"").split()[:1] not in ([], [b"0"]):
        advice = "Give the conforming mesh that it was refined from."
        raise unsupported("is an MFEM mesh with hanging nodes", advice)
    if "communication_groups" in sections:
        advice = "Write the whole with ParMesh::PrintAsSerial."
        raise unsupported("is one rank's piece of an MFEM mesh", advice)
    if sections.get("dimension", b"").split() == [b"4"]:
        raise unsupported("is an MFEM mesh in four dimensions", "Give one in three at most.")


def _mfem_names(body: bytes) -> dict[int, list[str]]:
    """The names of the attribute sets that each attribute is in."""
    names = defaultdict(list)
    for name, tags in re.findall(rb'"([^"\n]*)"\s+\d+([\d\s]*)', body):
        for tag in tags.split():
            names[int(tag)].append(decoded(name))
    return names


def _mfem_blocks(body: bytes, names: dict[int, list[str]]) -> Iterator[Block]:
    """Yield a block for each run of elements of one geometry, grouped by their attributes."""
    numbers = TextNumbers(body)
    (left,) = numbers.ints(1)
    while left > 0:
        code = numbers.upcoming([INT] * 2)[1]
        if code not in _MFEM_GEOMETRIES:
            raise ValueError(f"MFEM has no geometry of type {code}")
        rows = numbers.alike([INT] * (2 + node_count(_MFEM_GEOMETRIES[code])), [1], left)
        left -= len(rows)
        yield Block.of(_MFEM_GEOMETRIES[code], rows[:, 2:], tag_groups(rows[:, 0], names))
    numbers.finish()


def _curved_points(body: bytes, vertices: int, cells: list[Block]) -> tuple[Floats, int]:
    """The vertices, which are the first nodes of a continuous field, and that field's order."""
    header = _MFEM_NODES.match(body)
    if not header:
        raise EOFError("its nodes have no FiniteElementSpace")
    space, axes = header[1].decode("latin-1"), int(header[2])
    named = re.fullmatch(r"H1(?:Pos|@\w)?_\dD_P(\d\d?)", space)
    order = int(named[1]) if named else _MFEM_ORDERS.get(space)
    if not order:
        what = f"is an MFEM mesh with periodic or discontinuous nodes ({space[:40]})"
        raise unsupported(what, "Give the mesh that it was made from.")
    numbers = TextNumbers(body[header.end() :])
    count = vertices + _inner_nodes(cells, order - 1)
    values = numbers.take(DOUBLE, axes * count)
    numbers.finish()
    by_node = values.reshape(count, axes) if header[3] == b"1" else values.reshape(axes, count).T
    return by_node[:vertices], order


def _inner_nodes(cells: list[Block], n: int) -> int:
    """Count the nodes that are not vertices, with n inside each edge. This reveals a cut list."""
    in_solid = {4: n * (n - 1) * (n - 2) // 6, 5: n**3, 6: n * n * (n - 1) // 2, 8: n**3}
    in_face = {2: n, 3: n * (n - 1) // 2, 4: n * n}
    total, shared = 0, defaultdict(list)
    for block in cells:
        corners = block.corners.shape[1]
        total += len(block.corners) * in_solid[corners] if block.dimension == 3 else 0
        for face in FACES[corners] if block.dimension == 3 else [list(range(corners))]:
            shared[len(face)].append(block.corners[:, face])
            shared[2] += [block.corners[:, [face[k - 1], face[k]]] for k in range(len(face))]
    for corners, rows in shared.items():
        total += len(without_repeats(np.concatenate(rows))) * in_face[corners]
    return total


_SIMPLICES = {1: "vertex", 2: "line", 3: "triangle", 4: "tetra"}


def read_freefem(data: bytes) -> Contents:
    """Read what FreeFEM's `savemesh` writes. The labels of the facets become the mesh's parts."""
    numbers = TextNumbers(data)
    nodes, cells, facets = numbers.ints(3)
    # Only the lengths of the lines tell a plane mesh from a curve, a surface or a solid.
    widths = [len(words) - 1 for words in islice(filled_lines(data), 1, max(nodes, 0) + 2)]
    if len(widths) <= nodes:
        raise EOFError("it ends before its cells")
    axes, corners = widths[0], widths[-1]
    if axes not in (2, 3) or corners not in (2, 3, 4):
        raise ValueError("its lines are neither nodes nor simplices")
    points = numbers.rows([DOUBLE] * axes + [INT], nodes)[:, :-1]
    blocks = []
    for count, width in ((cells, corners), (facets, corners - 1)):
        rows = numbers.rows([INT] * (width + 1), count)
        blocks.append(Block.of(_SIMPLICES[width], rows[:, :-1] - 1, tag_groups(rows[:, -1])))
    numbers.finish()
    return Contents(points, blocks)


_TETGEN_KINDS = {3: "triangle", 6: "triangle6", 4: "tetra", 10: "tetra10"}


def read_tetgen(path: Path) -> Contents:
    """Read the .node and .ele files of Triangle or TetGen, given either of the two."""
    numbers = _tetgen_numbers(path.with_suffix(".node"))
    count, axes, attributes, markers = numbers.ints(4)
    nodes = numbers.rows([INT, *repeated(DOUBLE, axes + attributes + markers)], count)
    numbers.finish()
    labels = nodes[:, 0].astype(np.int64)
    if (np.diff(labels) != 1).any():
        raise ValueError("its nodes are not numbered in order")
    numbers = _tetgen_numbers(path.with_suffix(".ele"))
    count, width, attributes = numbers.ints(3)
    if width not in _TETGEN_KINDS:
        raise ValueError(f"its cells have {width} nodes")
    cells = numbers.rows([INT] * (1 + width) + repeated(DOUBLE, attributes), count)
    numbers.finish()
    places = Labels(labels).places(cells[:, 1 : 1 + width].astype(np.int64))
    return Contents(nodes[:, 1 : 1 + axes], [Block.of(_TETGEN_KINDS[width], places, {})])


def _tetgen_numbers(path: Path) -> TextNumbers:
    if not path.is_file():
        raise MeshFault(f"needs {path.name!r}, which is missing. Copy it alongside.")
    return TextNumbers(without_comments(path.read_bytes()))


_DOLFIN_KINDS = {"interval": "line", "triangle": "triangle", "tetrahedron": "tetra"}


def read_dolfin_xml(data: bytes) -> Contents:
    """Read the vertices and the cells of DOLFIN's XML format. Markers are not read."""
    mesh = next(ElementTree.fromstring(data.lstrip()).iter("mesh"), None)
    if mesh is None:
        raise MeshFault("holds no <mesh>. Give the file of the mesh, not one of markers or values.")
    shape = mesh.attrib["celltype"]
    if shape not in _DOLFIN_KINDS:
        raise unsupported(f"is DOLFIN XML with {shape[:40]} cells", "Write it as XDMF.")
    axes = "xyz"[: int(mesh.attrib["dim"])]
    corners = [f"v{corner}" for corner in range(node_count(_DOLFIN_KINDS[shape]))]
    points = _dolfin_table(mesh, "vertices", list(axes)).astype(float)
    cells = _dolfin_table(mesh, "cells", corners).astype(np.int64)
    return Contents(points, [Block.of(_DOLFIN_KINDS[shape], cells, {})])


def _dolfin_table(mesh: ElementTree.Element, name: str, columns: list[str]) -> np.ndarray:
    """The attributes of a list's entries, in the order of their indices."""
    entries = mesh.find(name)
    if entries is None:
        raise ValueError(f"it has no <{name}>")
    indices = np.array([int(entry.attrib["index"]) for entry in entries])
    order = np.argsort(indices)
    if len(indices) != int(entries.attrib["size"]) or (indices[order] != range(len(order))).any():
        raise ValueError(f"<{name}> does not list as many as its size says")
    rows = [[entry.attrib[column] for column in columns] for entry in entries]
    return np.array(rows).reshape(-1, len(columns))[order]
