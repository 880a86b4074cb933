"""Observables: integrals of an expression over the mesh."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import sympy

from fespde.arrays import Floats
from fespde.expressions.c_code import to_c
from fespde.expressions.symbols import COORDINATES, MATERIAL, gradient_of, t
from fespde.mesh.regions import materials_of
from fespde.mesh.triangulation import Triangulation
from fespde.methods.fem.cell_code import cell_header, rule_code, to_lanes
from fespde.methods.fem.rules import integrand_degree, rule
from fespde.methods.observers import Observer
from fespde.native.library import compile_library


def integral(
    integrand: sympy.Expr,
    fields: Sequence[sympy.Symbol],
    mesh: Triangulation,
    degree: int | None = None,
) -> Observer:
    """A map from coefficients and the time to the integrals (paths,)."""
    names = {t: "t"} | {symbol: f"x.at[{axis}]" for axis, symbol in enumerate(COORDINATES)}
    names[MATERIAL] = "material"
    tags = materials_of(mesh) if integrand.has(MATERIAL) else None
    for k, field in enumerate(fields):
        names[field] = f"u[{k}]"
        names |= {
            symbol: f"gradient[{k}][{axis}]" for axis, symbol in enumerate(gradient_of(field))
        }
    library = compile_library(
        cell_header(mesh),
        f"#define FIELDS {len(fields)}",
        rule_code("RULE", rule(mesh.dimension, degree or integrand_degree(integrand, fields, 0))),
        "INLINE vec integrand(const vec *u, vec (*gradient)[AXES], place x, double t,",
        "double material)",
        f"{{ return {to_c(integrand, names)}; }}",
        Path(__file__).with_suffix(".c"),
    )
    differentiated = any(integrand.has(*gradient_of(field)) for field in fields)
    slopes = mesh.gradients if differentiated else None
    cells = np.ascontiguousarray(mesh.cells, np.int32)
    geometry = (len(mesh.points), len(cells), cells, mesh.measures, np.array(mesh.points), slopes)
    lanes = library.lanes

    def integrate(values: Floats, time: float) -> Floats:
        blocks = to_lanes(values, lanes)
        out = np.empty(len(blocks) * lanes)
        library.call("integrate", *geometry, tags, len(blocks), blocks, float(time), out)
        return out[: len(values)]

    return integrate
