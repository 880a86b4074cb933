"""What the C kernels that integrate over cells share: their header, rules, lanes and data."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import sympy

from fespde.fem.rules import Rule
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats
from fespde.runtime.library import aligned_zeros

_CELLS_AT_ONCE = 2**14


def cell_header(mesh: Triangulation, vertices: int | None = None) -> str:
    """The text of cells.h, for cells or for patches of cells that have so many `vertices`."""
    vertices = vertices or mesh.dimension + 1
    sizes = f"#define VERTICES {vertices}\n#define AXES {mesh.ambient_dimension}\n"
    return sizes + Path(__file__).with_name("cells.h").read_text("utf-8")


def rule_code(name: str, rule: Rule) -> str:
    """C that defines NAME_POINTS, and a table NAME of each point's weight and basis values."""
    points = zip(rule.weights.tolist(), rule.barycentric.tolist(), strict=True)
    rows = ",\n".join(f"{{{weight!r}, {{{repr(basis)[1:-1]}}}}}" for weight, basis in points)
    return f"#define {name}_POINTS {len(rule.weights)}\nstatic const point {name}[] = {{{rows}}};\n"


def to_lanes(rows: Floats, lanes: int) -> Floats:
    """Rearrange (paths, n) as (blocks, n, lanes). Spare lanes repeat the last path."""
    blocks = -(-len(rows) // lanes)
    if len(rows) % lanes:
        rows = rows[np.minimum(np.arange(blocks * lanes), len(rows) - 1)]
    result = aligned_zeros((blocks, rows.shape[1], lanes))
    result[:] = rows.reshape(blocks, lanes, -1).transpose(0, 2, 1)
    return result


@dataclass(frozen=True, eq=False)
class Sampling:
    """An expression that does not change during a run, at some points of a cell."""

    expression: sympy.Expr
    barycentric: Floats
    """The points, with shape (points, vertices)."""
    cell: int
    """Which of a patch's cells it is; 0 where a kernel takes one cell at a time."""
    degree: int | None
    """If the points are those of a rule, its degree."""


class CellTable:
    """The values that a kernel reads from its array `data`, which has a row for each patch.

    They are computed once, and so the kernel need not know what kind of coefficient they are of.
    """

    def __init__(self, dimension: int) -> None:
        self._corners, self.columns = np.eye(dimension + 1), 0
        self._samplings: dict[tuple[object, ...], tuple[int, Sampling]] = {}

    def in_cell(self, expression: sympy.Expr, cell: int = 0) -> str:
        """C for an expression that is constant in each cell."""
        return self.at_corner(expression, cell, 0)

    def at_corner(self, expression: sympy.Expr, cell: int, corner: int) -> str:
        """C for an expression at one corner of a cell."""
        sampling = Sampling(expression, self._corners[[corner]], cell, None)
        return f"(scalar)data[{self._column((expression, cell, corner), sampling)}]"

    def at_points(self, expression: sympy.Expr, rule: Rule) -> str:
        """C for an expression at the point q of a rule."""
        sampling = Sampling(expression, rule.barycentric, 0, rule.degree)
        return f"(scalar)data[{self._column((expression, rule), sampling)} + q]"

    def filled(self, count: int, values: Callable[[Sampling, slice], Floats]) -> Floats:
        """The array for so many patches. `values` gives a sampling's on a run of them."""
        table = np.empty((count, self.columns))
        for first, sampling in self._samplings.values():
            for rows in _runs(count):
                table[rows, first : first + len(sampling.barycentric)] = values(sampling, rows)
        return table

    def _column(self, key: tuple[object, ...], sampling: Sampling) -> int:
        """The first column of a sampling. One that is asked for again keeps its columns."""
        if key not in self._samplings:
            self._samplings[key] = self.columns, sampling
            self.columns += len(sampling.barycentric)
        return self._samplings[key][0]


def _runs(count: int) -> Iterator[slice]:
    return (slice(first, first + _CELLS_AT_ONCE) for first in range(0, count, _CELLS_AT_ONCE))
