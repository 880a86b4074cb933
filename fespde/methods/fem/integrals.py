"""Observables: integrals of an expression over the mesh."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import sympy

from fespde.arrays import Floats
from fespde.expressions.symbols import GRADIENT
from fespde.mesh.triangulation import Triangulation
from fespde.methods.fem.cell_code import cell_header, function_code, rule_code, to_lanes
from fespde.methods.fem.rules import integrand_degree, rule
from fespde.native.library import compile_library


def integral(integrand: sympy.Expr, mesh: Triangulation) -> Callable[[Floats, float], Floats]:
    """A map from nodal values (paths, nodes) and the time to the integrals (paths,)."""
    library = compile_library(
        cell_header(mesh),
        rule_code("RULE", rule(mesh.dimension, integrand_degree(integrand, 0))),
        function_code("integrand", integrand, ", const vec *gradient"),
        Path(__file__).with_suffix(".c"),
    )
    slopes = None if integrand.free_symbols.isdisjoint(GRADIENT) else mesh.gradients
    cells = np.ascontiguousarray(mesh.cells, np.int32)
    geometry = (len(mesh.points), len(cells), cells, mesh.measures, np.array(mesh.points), slopes)
    lanes = library.lanes

    def integrate(values: Floats, time: float) -> Floats:
        blocks = to_lanes(values, lanes)
        out = np.empty(len(blocks) * lanes)
        library.call("integrate", *geometry, len(blocks), blocks, float(time), out)
        return out[: len(values)]

    return integrate
