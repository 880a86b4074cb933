"""The generated part of the C kernels that integrate over cells, and their data layout."""

from pathlib import Path

import numpy as np

from fespde.fem.rules import Rule
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats
from fespde.runtime.library import aligned_zeros


def cell_header(mesh: Triangulation, vertices: int | None = None) -> str:
    vertices = vertices or mesh.dimension + 1
    sizes = f"#define VERTICES {vertices}\n#define AXES {mesh.ambient_dimension}\n"
    return sizes + Path(__file__).with_name("cells.h").read_text("utf-8")


def rule_code(name: str, rule: Rule) -> str:
    """NAME_POINTS, and the table NAME whose rows are a point's weight and basis values."""
    points = zip(rule.weights.tolist(), rule.barycentric.tolist(), strict=True)
    rows = ",\n".join(f"{{{weight!r}, {{{repr(basis)[1:-1]}}}}}" for weight, basis in points)
    return f"#define {name}_POINTS {len(rule.weights)}\nstatic const point {name}[] = {{{rows}}};\n"


def to_lanes(rows: Floats, lanes: int) -> Floats:
    """From (paths, n) to (blocks, n, lanes). Spare lanes repeat the last path."""
    blocks = -(-len(rows) // lanes)
    if len(rows) % lanes:
        rows = rows[np.minimum(np.arange(blocks * lanes), len(rows) - 1)]
    result = aligned_zeros((blocks, rows.shape[1], lanes))
    result[:] = rows.reshape(blocks, lanes, -1).transpose(0, 2, 1)
    return result
