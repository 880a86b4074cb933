"""The batched engine's C: the algebra that all equations share, and a kernel for each form."""

import ctypes
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from pathlib import Path

import numpy as np

from fespde.equations.forms import FormTerm, JacobianTerm
from fespde.equations.terms import Facets
from fespde.expressions.primitives import PRIMITIVES
from fespde.fem.batched.cell_kernels import DerivativeCode, RegionCode, derivative_code, region_code
from fespde.fem.batched.exact_moments import polynomials_in
from fespde.fem.batched.integrands import CellGroup, KernelSetting, Summand
from fespde.fem.cell_code import cell_header
from fespde.mesh.box import BoxTriangulation
from fespde.runtime.foreign import NumpyType
from fespde.runtime.library import Library, compile_library, has_vector_function
from fespde.stepping.stopping import PROGRESS_HEADER, SQUARES_UNDERFLOW, rule_code

_HERE = Path(__file__).parent
_ALGEBRA = ("products", "step", "linear", "gmres", "jacobian", "callbacks")

type Real = NumpyType
"""The precision of Jacobians and linear solves: np.float32 or np.float64."""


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

    summands: Mapping[Facets | None, list[Summand]]
    """By region: None for the cells, or a part of the boundary."""
    setting: KernelSetting
    symmetric: bool = False
    _compiled: dict[tuple[int | None, Real], Library] = field(default_factory=dict, init=False)

    @staticmethod
    def of(
        terms: Iterable[FormTerm | JacobianTerm], setting: KernelSetting, symmetric: bool = False
    ) -> "FormKernel":
        """From the terms of a linear form, or from those of its Jacobian."""
        summands: dict[Facets | None, list[Summand]] = {}
        for each in terms:
            if (summand := Summand.of(each)).factor != 0:
                term = each.term if isinstance(each, JacobianTerm) else each
                summands.setdefault(term.facets, []).append(summand)
        return FormKernel(summands, setting, symmetric)

    @cached_property
    def group(self) -> CellGroup:
        """A box's cube if all is integrated by moments, and otherwise one cell."""
        mesh, exact = self.setting.values.mesh, {*self.summands} == {None}
        exact = exact and all(polynomials_in(each, self.setting) for each in self.summands[None])
        whole_cubes = exact and isinstance(mesh.unfolded, BoxTriangulation)
        return (CellGroup.of_cube if whole_cubes else CellGroup.of_cell)(mesh.dimension)

    @cached_property
    def written(self) -> dict[Facets | None, RegionCode]:
        code = partial(
            region_code, setting=self.setting, group=self.group, symmetric=self.symmetric
        )
        return {
            facets: code(f"region{number}", summands, facets=facets is not None)
            for number, (facets, summands) in enumerate(self.summands.items())
        }

    @cached_property
    def derivatives(self) -> DerivativeCode:
        return derivative_code(self.summands, self.setting)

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
        yield self.group.header(self.symmetric)
        yield from _header(real)
        if real is np.float32:
            yield from _single_precision()
        yield from (cell_header(self.setting.values.mesh, len(self.group.nodes)), _HERE / "patch.h")
        yield from (*(each.text for each in self.written.values()), self.derivatives.text)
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
