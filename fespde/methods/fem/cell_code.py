"""The generated part of the C kernels that integrate over cells, and their data layout."""

from pathlib import Path

import numpy as np
import sympy

from fespde.arrays import Floats
from fespde.expressions.c_code import to_c
from fespde.expressions.symbols import COORDINATES, GRADIENT, t, u
from fespde.mesh.triangulation import Triangulation
from fespde.methods.fem.rules import Rule
from fespde.native.library import aligned_zeros

_NAMES = {
    u: "u",
    t: "t",
    **{symbol: f"x.at[{axis}]" for axis, symbol in enumerate(COORDINATES)},
    **{symbol: f"gradient[{axis}]" for axis, symbol in enumerate(GRADIENT)},
}


def cell_header(mesh: Triangulation) -> str:
    sizes = f"#define VERTICES {mesh.dimension + 1}\n#define AXES {mesh.ambient_dimension}\n"
    return sizes + Path(__file__).with_name("cells.h").read_text("utf-8")


def rule_code(name: str, rule: Rule) -> str:
    """NAME_POINTS, and the table NAME whose rows are a point's weight and basis values."""
    points = zip(rule.weights.tolist(), rule.barycentric.tolist(), strict=True)
    rows = ",\n".join(f"{{{weight!r}, {{{repr(basis)[1:-1]}}}}}" for weight, basis in points)
    return f"#define {name}_POINTS {len(rule.weights)}\nstatic const point {name}[] = {{{rows}}};\n"


def function_code(name: str, expression: sympy.Expr, extra_arguments: str = "") -> str:
    signature = f"INLINE vec {name}(vec u, place x, double t{extra_arguments})"
    return f"{signature} {{ return {to_c(expression, _NAMES)}; }}\n"


def to_lanes(rows: Floats, lanes: int) -> Floats:
    """From (paths, n) to (blocks, n, lanes). Spare lanes repeat the last path."""
    blocks = -(-len(rows) // lanes)
    if len(rows) % lanes:
        rows = rows[np.minimum(np.arange(blocks * lanes), len(rows) - 1)]
    result = aligned_zeros((blocks, rows.shape[1], lanes))
    result[:] = rows.reshape(blocks, lanes, -1).transpose(0, 2, 1)
    return result
