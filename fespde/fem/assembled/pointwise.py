"""Terms without derivatives on a large mesh, integrated for several cells at once.

DOLFINx first copies each cell's values, which in 3D takes more memory than a matrix, and then
calls FFCx's kernel cell by cell, which leaves the vector lanes empty.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from fespde.equations.terms import Term
from fespde.expressions.c_code import Numbers, to_c
from fespde.expressions.symbols import COORDINATES, t
from fespde.fem.cell_code import cell_header, rule_code
from fespde.fem.rules import exact_rule
from fespde.fem.split_space import SplitSpace
from fespde.runtime.arrays import Floats
from fespde.runtime.library import compile_library

FEWEST_NODES = 100_000


def is_pointwise(term: Term, functions: Mapping[sympy.Symbol, Any], split: SplitSpace) -> bool:
    """Whether `pointwise_loads` is to take it. `functions` are those in P1."""
    plain = term.integrand.free_symbols <= {*functions, *COORDINATES, t}
    large = split.mesh.node_share.total >= FEWEST_NODES
    return large and plain and term.is_reaction


def pointwise_loads(
    terms: Sequence[Term], functions: Mapping[sympy.Symbol, Any], split: SplitSpace
) -> Callable[[float, Floats], None]:
    """Rank-local. For terms of one degree: what adds their loads at a time to an array."""
    mesh, space, numbers = split.mesh, split.local.space, Numbers()
    integrand = numbers.taken_from(sympy.Add(*(each.integrand for each in terms)))
    used = [symbol for symbol in functions if integrand.has(symbol)]
    names = {t: "t", **numbers.names("number[{}]")}
    names |= {symbol: f"x[{axis}]" for axis, symbol in enumerate(COORDINATES)}
    names |= {symbol: f"u[{k}]" for k, symbol in enumerate(used)}
    library = compile_library(
        cell_header(mesh),
        f"#define FUNCTIONS {len(used)}",
        rule_code("RULE", exact_rule(mesh.dimension, terms[0].chosen_degree)),
        "INLINE vec integrand(const vec *u, const vec *x, double t, const double *number)",
        f"{{ return {to_c(integrand, names)}; }}",
        Path(__file__).with_suffix(".c"),
    )
    geometry, measures = space.mesh.geometry, mesh.measures[split.local.cells]
    # DOLFINx copies the geometry's cells, and they differ only across a periodic side.
    corners = space.dofmap.list if mesh.unfolded is mesh else geometry.dofmaps[0]
    cells = len(measures), space.dofmap.list, corners, geometry.x, measures
    values = np.array([*numbers.values.values()])

    def add(time: float, loads: Floats) -> None:
        addresses = np.array([functions[each].x.array.ctypes.data for each in used], np.uintp)
        library.call("add_loads", *cells, addresses, values, float(time), loads)

    return add
