"""MFEM's own format, for conforming meshes, straight or curved."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fespde.mesh.contents import Block, Contents, node_count, tag_groups, unsupported
from fespde.mesh.formats.numbers import DOUBLE, INT, TextNumbers, decoded, without_comments
from fespde.mesh.simplices import FACES
from fespde.mesh.topology import without_repeats
from fespde.runtime.arrays import Floats

_GEOMETRIES = dict(
    enumerate(["vertex", "line", "triangle", "quad", "tetra", "hexahedron", "wedge", "pyramid"])
)
_SECTION = re.compile(rb"(?m)^[ \t]*([a-z][a-z_]{3,})(?=\s|\Z)")
_NODES = re.compile(
    rb"\s*FiniteElementSpace\s+FiniteElementCollection:\s*(\S+)\s+VDim:\s*([123])\s+"
    rb"Ordering:\s*([01])\s"
)
_ORDERS = {"Linear": 1, "Quadratic": 2, "QuadraticPos": 2, "Cubic": 3}
_CONVERT = "Write it with MFEM's Mesh::PrintVTU, and give that file."


def read_mfem(data: bytes) -> Contents:
    """Parts are the boundary attributes, and the named sets of them."""
    header, *pieces = _SECTION.split(without_comments(data))
    sections = dict(zip(map(bytes.decode, pieces[::2]), pieces[1::2], strict=True))
    _check_variant(header, sections)
    for needed in ("elements", "boundary", "vertices"):
        if needed not in sections:
            raise EOFError(f"it has no {needed}")
    cells = list(_blocks(sections["elements"], {}))
    facets = list(_blocks(sections["boundary"], _names(sections.get("bdr_attribute_sets", b""))))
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


def _check_variant(header: bytes, sections: dict[str, bytes]) -> None:
    if b"NURBS" in header:
        raise unsupported("is an MFEM mesh of NURBS", _CONVERT)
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


def _names(body: bytes) -> dict[int, list[str]]:
    names = defaultdict(list)
    for name, tags in re.findall(rb'"([^"\n]*)"\s+\d+([\d\s]*)', body):
        for tag in tags.split():
            names[int(tag)].append(decoded(name))
    return names


def _blocks(body: bytes, names: dict[int, list[str]]) -> Iterator[Block]:
    numbers = TextNumbers(body)
    (left,) = numbers.ints(1)
    while left > 0:
        code = numbers.upcoming([INT] * 2)[1]
        if code not in _GEOMETRIES:
            raise ValueError(f"MFEM has no geometry of type {code}")
        rows = numbers.alike([INT] * (2 + node_count(_GEOMETRIES[code])), [1], left)
        left -= len(rows)
        yield Block.of(_GEOMETRIES[code], rows[:, 2:], tag_groups(rows[:, 0], names))
    numbers.finish()


def _curved_points(body: bytes, vertices: int, cells: list[Block]) -> tuple[Floats, int]:
    """The vertices, which are the first nodes of a continuous field, and that field's order."""
    header = _NODES.match(body)
    if not header:
        raise EOFError("its nodes have no FiniteElementSpace")
    space, axes = header[1].decode("latin-1"), int(header[2])
    named = re.fullmatch(r"H1(?:Pos|@\w)?_\dD_P(\d\d?)", space)
    order = int(named[1]) if named else _ORDERS.get(space)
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
    """How many nodes are not vertices, with n inside each edge. It shows a list that is cut."""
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
