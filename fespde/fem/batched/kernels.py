"""The batched engine's C: the algebra that all equations share, and a kernel for each form."""

import ctypes
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from fespde.expressions.calculus import derivative
from fespde.expressions.primitives import PRIMITIVES
from fespde.expressions.symbols import gradient_of
from fespde.fem.batched.cell_kernels import region_code
from fespde.fem.batched.exact_moments import polynomial_in
from fespde.fem.batched.nodal_slopes import slopes_code
from fespde.fem.batched.patch import Patch
from fespde.fem.batched.summands import RegionCode, Setting, Summand
from fespde.fem.cell_code import cell_header
from fespde.fem.forms import TEST, TRIAL, Forms
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.library import Library, compile_library, has_vector_function
from fespde.stepping.stopping import PROGRESS_HEADER, SQUARES_UNDERFLOW, rule_code

_HERE = Path(__file__).parent
_ALGEBRA = ("products", "step", "linear", "gmres", "jacobian", "callbacks")

type Real = Any
"""np.float32 or np.float64."""


def _header(real: Real) -> tuple[str, Path]:
    return f"#define REAL {'float' if real is np.float32 else 'double'}", _HERE / "layout.h"


@cache
def algebra(fields: int, lanes: int | None, real: Real = np.float64) -> Library:
    """Products with matrices, and a solve's residual, linear solvers and line search."""
    sources = (_HERE / f"{name}.c" for name in _ALGEBRA)
    rule = (*rule_code(SQUARES_UNDERFLOW), PROGRESS_HEADER)
    return compile_library(f"#define FIELDS {fields}", *_header(real), *rule, *sources, lanes=lanes)


@dataclass(frozen=True, eq=False)
class FormKernel:
    """The integrals of some forms, one for each field or block, on blocks of paths."""

    summands: Mapping[str | None, list[Summand]]
    """By region: None for the cells, or a part of the boundary."""
    setting: Setting
    mesh: Triangulation
    symmetric: bool = False
    _compiled: dict[tuple[int | None, Real], Library] = field(default_factory=dict, init=False)

    @staticmethod
    def of(
        forms: Forms,
        given: Mapping[Any, Any],
        setting: Setting,
        mesh: Triangulation,
        symmetric: bool = False,
    ) -> "FormKernel":
        """From linear forms by field, or bilinear ones by block."""
        summands: dict[str | None, list[Summand]] = {}
        for place, form in given.items():
            row, column = place if isinstance(place, tuple) else (place, None)
            for integrand, part, degree in forms.integrands(form):
                for axis, tested in _factors(integrand, TEST, setting.axes):
                    found = (
                        [(None, tested)]
                        if column is None
                        else _factors(tested, TRIAL, setting.axes)
                    )
                    for other, factor in found:
                        trial = None if column is None else (column, other)
                        summands.setdefault(part, []).append(
                            Summand(factor, degree, (row, axis), trial)
                        )
        return FormKernel(summands, setting, mesh, symmetric)

    @cached_property
    def patch(self) -> Patch:
        """A box's cube if all is integrated by moments, and otherwise one cell."""
        exact = {*self.summands} == {None}
        exact = exact and all(polynomial_in(each, self.setting) for each in self.summands[None])
        whole_cubes = exact and self.mesh.is_box
        return (Patch.of_cube if whole_cubes else Patch.of_cell)(self.mesh.dimension)

    @cached_property
    def written(self) -> dict[str | None, RegionCode]:
        code = partial(
            region_code, setting=self.setting, patch=self.patch, symmetric=self.symmetric
        )
        return {
            part: code(f"region{number}", summands, facets=part is not None)
            for number, (part, summands) in enumerate(self.summands.items())
        }

    @cached_property
    def slopes(self) -> RegionCode:
        return slopes_code(self.summands, self.setting)

    def address(
        self, lanes: int | None, real: Real = np.float64, name: str = "integrate"
    ) -> int | None:
        """Of a C function, which is compiled on first use; None if there is nothing to add."""
        if not self.summands:
            return None
        return ctypes.cast(self.library(lanes, real).handle[name], ctypes.c_void_p).value

    def library(self, lanes: int | None, real: Real) -> Library:
        if (lanes, real) not in self._compiled:
            self._compiled[lanes, real] = compile_library(*self._source(real), lanes=lanes)
        return self._compiled[lanes, real]

    def _source(self, real: Real) -> Iterator[str | Path]:
        yield from ("INTERLEAVE", f"#define FIELDS {len(self.setting.fields)}")
        yield self.patch.header(self.symmetric)
        yield from _header(real)
        if real is np.float32:
            yield from _single_precision()
        yield from (cell_header(self.mesh, len(self.patch.nodes)), _HERE / "patch.h")
        yield from (each.text for each in (*self.written.values(), self.slopes))
        calls = (
            f"region{k}(regions + {k}, u, w, t, weight, out);" for k in range(len(self.summands))
        )
        yield (
            "void integrate(const region *regions, const void *u, const void *w, double t, "
            f"const double *weight, void *out) {{ {' '.join(calls)} }}"
        )


def _single_precision() -> Iterator[str | Path]:
    rows = [each for each in PRIMITIVES if has_vector_function(each.name)]
    rows = [each for each in rows if each.name not in ("sin", "cos", "abs")]
    wrappers = (f"OF_{'ONE' if each.arguments == 1 else 'TWO'}({each.name})" for each in rows)
    yield from (f"#define SINGLE_FUNCTIONS {' '.join(wrappers)}", _HERE / "single.h")
    yield from (f"#define v_{each.name} single_{each.name}" for each in rows)


def _factors(
    integrand: sympy.Expr, basis: sympy.Symbol, axes: int
) -> list[tuple[int | None, sympy.Expr]]:
    """What multiplies a basis function, and each of its derivatives."""
    symbols = dict(zip((None, *range(axes)), (basis, *gradient_of(basis)), strict=False))
    factors = ((axis, derivative(integrand, symbol)) for axis, symbol in symbols.items())
    return [(axis, factor) for axis, factor in factors if factor != 0]
