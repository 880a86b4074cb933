"""Medit's text format. meshio stops at any keyword that it does not know, such as most of Mmg's."""

import re

import numpy as np

from fespde.mesh.contents import Block, Contents, kind_with, node_count, tag_groups, unsupported
from fespde.mesh.formats.numbers import DOUBLE, INT, TextNumbers, without_comments

_CELLS = {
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
_KEYWORD = re.compile(rb"(?i)([a-df-z][a-z]\w+|e[dnqx]\w+)(?<!\snan)(?<!\sinf)")
_WITH_TEXT = re.compile(rb"(?:Identifier|Geometry)(?<!\w.{8}y)\s+[^\n]*|\"[^\"\n]*\"")
_NOT_NEEDED = re.compile(
    "corners|ridges|end|time|iterations|boundingbox|angleof|identifier|"
    "required|normal|tangent|subdomain|solat|parallel|cracked|equivalence|periodic|"
    r"\w*(ongeometric|support)"
)


def read_medit(data: bytes) -> Contents:
    """Parts are the references of the facets."""
    _, *pieces = _KEYWORD.split(_WITH_TEXT.sub(b"", without_comments(data)))
    version, dimension = 2, 3
    points, blocks, notes = None, [], []
    for title, body in zip(map(bytes.decode, pieces[::2]), pieces[1::2], strict=True):
        keyword = title.lower()
        if keyword not in (*_CELLS, "meshversionformatted", "dimension", "vertices"):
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
            kind = _CELLS[keyword]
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
    keyword = title.lower()
    if _NOT_NEEDED.match(keyword):
        return []
    if not body.strip():
        raise EOFError(f"nothing follows the word {title[:40]!r}")
    if re.fullmatch(r"[a-z]+[pq]\d(ordering)?|poly(gons|hedra)", keyword):
        raise unsupported(f"has {title[:40]}", "Export it with triangles or tetrahedra of order 1.")
    return [
        f"has an unknown section {title[:40]!r}, which is left out. Check that it has no cells."
    ]
