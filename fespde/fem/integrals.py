"""Observables: integrals of an expression over the mesh."""

from collections.abc import Callable, Sequence
from ctypes import c_double, c_int64
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from fespde.equations.coefficients import MeshValues, on_the_mesh
from fespde.expressions.c_code import Numbers, to_c
from fespde.expressions.coefficient import Context, Support, varying_in
from fespde.expressions.symbols import COORDINATES, gradient_of, t
from fespde.fem.cell_code import CellTable, cell_header, rule_code, to_lanes
from fespde.fem.rules import integrand_degree, rule
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.library import Library, address_of, compile_library


class MeshIntegral:
    """A map from dofs and a context to each path's integral; NaN if it blew up.

    Making it is rank-local, and calling it is collective on the team.
    """

    def __init__(
        self,
        integrand: sympy.Expr,
        fields: Sequence[sympy.Symbol],
        values: MeshValues,
        degree: int | None = None,
    ) -> None:
        mesh, whole = values.mesh, values.mesh.unfolded
        table = CellTable(mesh.dimension)
        numbers, self._held = Numbers(), varying_in(integrand)
        self._library = _compiled(integrand, fields, whole, degree, numbers, table)
        self._values = np.array([*numbers.values.values()])
        self._lanes = self._library.lanes
        differentiated = any(integrand.has(*gradient_of(field)) for field in fields)
        own, self._team = whole.cell_share.owned_rows, mesh.team
        slopes = own(whole.gradients) if differentiated else None
        cells, measures = np.ascontiguousarray(own(whole.cells), np.int32), own(whole.measures)
        points = np.array(whole.points)
        owned = own(np.arange(len(whole.cells)))
        data = table.filled(
            len(owned), lambda each, rows: values.at(each.expression, owned[rows], each.barycentric)
        )
        self._geometry = (len(points), len(cells), cells, measures, points, slopes, data)
        self._numbers = np.arange(len(fields) * len(mesh.points), dtype=np.int32)
        self._unfolded = mesh.unfold(self._numbers[None].astype(float))[0].astype(int)
        self._bound: dict[int, tuple[Ints, Callable[..., Any]]] = {}

    def __call__(self, dofs: Floats, context: Context) -> Floats:
        blocks = to_lanes(dofs, self._lanes)
        return self.in_lanes(blocks, self._numbers, context)[: len(dofs)]

    def in_lanes(self, blocks: Floats, position: Ints, context: Context) -> Floats:
        """On a state (blocks, size, lanes) that has each dof at its `position`."""
        if id(position) not in self._bound:
            places = position.ravel()[self._unfolded].astype(np.int32)
            call = self._library.bind(
                "integrate", self._values, *self._geometry, position.size, places
            )
            self._bound[id(position)] = position, call
        if blocks.shape[2] != self._lanes:
            blocks = to_lanes(blocks.transpose(0, 2, 1).reshape(-1, position.size), self._lanes)
        blocks, out = np.ascontiguousarray(blocks), np.empty(len(blocks) * self._lanes)
        arguments = (
            c_int64(len(blocks)),
            address_of(blocks),
            c_double(context.time),
            address_of(out),
        )
        held = to_lanes(context.stacked(self._held).T, self._lanes) if self._held else out
        self._bound[id(position)][1](*arguments, address_of(held))
        return np.asarray(self._team.total(out))


def _compiled(
    integrand: sympy.Expr,
    fields: Sequence[sympy.Symbol],
    mesh: Triangulation,
    degree: int | None,
    numbers: Numbers,
    table: CellTable,
) -> Library:
    written, held = numbers.taken_from(integrand), varying_in(integrand)
    names = {t: "t"} | {symbol: f"x.at[{axis}]" for axis, symbol in enumerate(COORDINATES)}
    names |= numbers.names("number[{}]")
    chosen = rule(mesh.dimension, degree or integrand_degree(integrand, fields, 0))
    for each in on_the_mesh(integrand):
        in_cells = each.support is Support.CELLS
        names[each] = table.in_cell(each) if in_cells else table.at_points(each, chosen)
    names |= {symbol: f"held[{k}]" for k, symbol in enumerate(held)}
    for k, field in enumerate(fields):
        names[field] = f"u[{k}]"
        names |= {
            symbol: f"gradient[{k}][{axis}]" for axis, symbol in enumerate(gradient_of(field))
        }
    return compile_library(
        cell_header(mesh),
        f"#define FIELDS {len(fields)}",
        f"#define HELD {len(held)}",
        f"#define COLUMNS {table.columns}",
        rule_code("RULE", chosen),
        "INLINE vec integrand(const vec *u, vec (*gradient)[AXES], place x, double t,",
        "const double *data, int q, const double *number, const vec *held)",
        f"{{ return {to_c(written, names)}; }}",
        Path(__file__).with_suffix(".c"),
    )
