"""FreeFEM's own format, as `savemesh` writes it: three counts, nodes, cells and facets."""

from itertools import islice

from fespde.mesh.contents import Block, Contents, tag_groups
from fespde.mesh.formats.numbers import DOUBLE, INT, TextNumbers, filled_lines

_SIMPLICES = {1: "vertex", 2: "line", 3: "triangle", 4: "tetra"}


def read_freefem(data: bytes) -> Contents:
    """Parts are the labels of the facets."""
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
