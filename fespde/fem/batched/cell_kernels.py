"""C for the integrals of a form over one region, from the form's own integrands."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import sympy

from fespde.equations.coefficients import mesh_coefficients_in, moments_in
from fespde.equations.terms import Facets
from fespde.expressions.c_code import Numbers, to_c
from fespde.expressions.calculus import polynomial_degree
from fespde.expressions.primitives import FINITE_OR_ZERO
from fespde.expressions.symbols import COORDINATES, NORMAL, gradient_of, t
from fespde.fem.batched.exact_moments import moments_code, polynomials_in
from fespde.fem.batched.integrands import (
    CellGroup,
    KernelSetting,
    Summand,
    blocks_of,
    is_cellwise,
    with_fixed_parts,
)
from fespde.fem.cell_code import CellTable, rule_code
from fespde.fem.rules import Rule, exact_rule, facet_rule
from fespde.runtime.arrays import Floats

# A function of x alone is kept at the points of a rule while it has no more values than this.
_MOST_KEPT_VALUES = 2**22
_UNROLLED_POINTS = 16  # cells.h has the same number.


class RegionCode(NamedTuple):
    """The C function for one region, and what it reads from its `region` struct."""

    text: str
    numbers: Floats
    table: CellTable


class DerivativeCode(NamedTuple):
    """The C function `derivatives` of nodal_derivatives.h, and what it reads from its `numbers`."""

    text: str
    numbers: Floats
    fixed: Sequence[sympy.Expr]
    """Each is needed at every free node, and those values follow the numbers."""


def region_code(
    name: str,
    summands: Sequence[Summand],
    setting: KernelSetting,
    group: CellGroup,
    *,
    facets: bool,
    symmetric: bool,
) -> RegionCode:
    """A function that adds the weighted integrals to a residual, or to a Jacobian's slots."""
    writer = _Writer(name, setting, facets, blocks_of(summands))
    body = list(writer.integrals(summands, group, symmetric))
    used = sympy.Tuple(*(each.factor for each in summands)).free_symbols
    weights = ", ".join(f"weights[{k}]" for k in range(len(setting.fields)))
    numbers = np.array([*writer.numbers.values.values()])
    text = "\n".join(
        [
            *writer.tables,
            f"static void {name}(const region *given, const vec *u, const vec *const *increments,",
            "double time, const double *weights, vec *out) {",
            "const region r = *given; const scalar t = time;",
            "const place *places = (const place *)r.places;",
            f"double weight[] = {{{weights}}};",
            *(f"const scalar n{k} = r.numbers[{k}];" for k in range(len(numbers))),
            "for (int64_t c = 0; c < r.count; c++) {",
            f"const double *data = r.data + c * {writer.table.columns};",
            *writer.gather(used, sorted({each.test[0] for each in summands})),
            *body,
            *writer.scatter(sorted({each.test[0] for each in summands})),
            "}}",
        ]
    )
    return RegionCode(text, numbers, writer.table)


class _Writer:
    def __init__(
        self, name: str, setting: KernelSetting, facets: bool, blocks: Sequence[tuple[int, int]]
    ) -> None:
        self._name, self._setting, self._facets, self._blocks = name, setting, facets, blocks
        self.tables: list[str] = []
        self.numbers, self.table = Numbers(), CellTable(setting.dimension)
        self._functions = {symbol: f"u{k}" for k, symbol in enumerate(setting.fields)}
        self._functions |= {symbol: f"w{k}" for k, symbol in enumerate(setting.increments)}
        self._names = {t: "t"}
        for axis in range(setting.axes):
            self._names[COORDINATES[axis]] = f"(scalar)x.at[{axis}]"
            self._names[NORMAL[axis]] = f"(scalar)r.normals[c * AXES + {axis}]"
            self._names |= {gradient_of(s)[axis]: f"{n}_{axis}" for s, n in self._functions.items()}
        first = len(setting.increments)
        self._names |= {
            each: f"increments[{k}][0]" for k, each in enumerate(setting.varying, first)
        }
        self._sampled = {
            s for s, own in zip(setting.increments, setting.at_points, strict=True) if own
        }
        self._names |= {symbol: f"{name}_q" for symbol, name in self._functions.items()}

    def gather(self, used: set[sympy.Symbol], rows: Sequence[int]) -> Iterator[str]:
        setting, count = self._setting, len(self._setting.fields)
        yield "const int32_t *cell = r.nodes + c * VERTICES;"
        yield "const double (*basis_gradient)[AXES] ="
        yield "  (const void *)(r.gradients + c * VERTICES * AXES);"
        for k in range(count):
            yield f"int32_t dof{k}[VERTICES]; vec u{k}[VERTICES];"
            yield f"EACH_VERTEX(a) dof{k}[a] = r.dofs[(c * {count} + {k}) * VERTICES + a];"
            yield f"EACH_VERTEX(a) u{k}[a] = u[dof{k}[a]];"
        for k in (k for k, sampled in enumerate(setting.at_points) if not sampled):
            yield f"vec w{k}[VERTICES]; EACH_VERTEX(a) w{k}[a] = increments[{k}][cell[a]];"
        for symbol, name in self._functions.items():
            for axis in (axis for axis in range(setting.axes) if gradient_of(symbol)[axis] in used):
                yield f"vec {name}_{axis} = gradient_at(basis_gradient, {axis}, {name});"
        for f, g in self._blocks:
            yield f"vec m{f}_{g}[VERTICES][VERTICES];"
            yield f"EACH_ENTRY(a, b) m{f}_{g}[a][b] = V((scalar)-0.0);"
        for f in () if self._blocks else rows:
            yield f"vec r{f}[VERTICES + 1]; r{f}[VERTICES] = V((scalar)-0.0);"
            yield f"EACH_VERTEX(a) r{f}[a] = r{f}[VERTICES];"

    def scatter(self, rows: Sequence[int]) -> Iterator[str]:
        yield from (f"scalar factor{f} = weight[{f}] * r.measures[c];" for f in rows)
        if not self._blocks:
            for f in rows:
                yield f"EACH_VERTEX(a) out[dof{f}[a]] += factor{f} * (r{f}[a] + r{f}[VERTICES]);"
            return
        yield f"const int32_t *slot = r.slots + c * {len(self._blocks)} * ENTRIES;"
        for f, g in self._blocks:
            yield f"EACH_ENTRY(a, b) out[*slot++] += factor{f} * m{f}_{g}[a][b];"

    def integrals(
        self, summands: Sequence[Summand], group: CellGroup, symmetric: bool
    ) -> Iterator[str]:
        by_degree: dict[int, list[Summand]] = {}
        for each in summands:
            polynomials = [] if self._facets else polynomials_in(each, self._setting)
            for polynomial in polynomials:
                symbols = [self.numbers.add(constant) for constant in polynomial.constants]
                constants = [self.numbers.names("n{}")[symbol] for symbol in symbols]
                yield moments_code(each, polynomial, constants, group, self.table, symmetric)
            if not polynomials:
                by_degree.setdefault(each.degree, []).append(each)
        for degree, alike in by_degree.items():
            chosen = (facet_rule if self._facets else exact_rule)(self._setting.dimension, degree)
            yield from ("{", *self._by_quadrature(alike, chosen), "}")

    def _is_worth_keeping(self, chosen: Rule, fixed: sympy.Expr) -> bool:
        """Whether to read a fixed expression from the table, and not to compute it in each call."""
        small = len(self._setting.values.mesh.cells) * len(chosen.weights) <= _MOST_KEPT_VALUES
        return bool(mesh_coefficients_in(fixed)) or (
            small and polynomial_degree(fixed, COORDINATES) is None
        )

    def _at_a_point(self, summand: Summand, chosen: Rule) -> str:
        """C for a summand's factor at the point q of a rule."""
        factor, fixed = with_fixed_parts(summand.factor, partial(self._is_worth_keeping, chosen))
        polynomial = polynomial_degree(factor, factor.free_symbols) is not None
        names = self._names | {
            each: self.table.at_points(each, chosen) for each in moments_in(factor)
        }
        for symbol, part in fixed.items():
            in_cell = is_cellwise(part)
            names[symbol] = (
                self.table.in_cell(part) if in_cell else self.table.at_points(part, chosen)
            )
        factor = self.numbers.taken_from(factor)
        if summand.trial and not polynomial:
            factor = FINITE_OR_ZERO.inert(factor)  # For ∛u at 0, Newton does better with 0.
        return to_c(factor, names | self.numbers.names("n{}"), "(scalar)")

    def _by_quadrature(self, group: Sequence[Summand], chosen: Rule) -> Iterator[str]:
        table = f"{self._name.upper()}_{len(self.tables)}"
        self.tables.append(rule_code(table, chosen))
        common = "0"
        if len(chosen.weights) <= _UNROLLED_POINTS:
            common = f"(const double[]){{{repr(_common_shares(chosen))[1:-1]}}}[q]"
        # A derivative of a basis function is constant, and joins its sum after the loop.
        sums = [(k, each) for k, each in enumerate(group) if each.derivatives]
        yield from (f"vec sum{k}[VERTICES] = {{{{0}}}};" for k, _ in sums)
        yield f"EACH_POINT(q, {table}) {{ const point *p = &{table}[q];"
        yield f"const double common = {common};"
        yield "place x = place_at(p, places, r.corners + c * VERTICES);"
        for symbol, name in self._functions.items():
            sampled = symbol in self._sampled
            if not any(each.factor.has(symbol) for each in group):
                continue
            at_point = f"increments[{name[1:]}][c * {table}_POINTS + q]"
            yield f"vec {name}_q = {at_point if sampled else f'value_in_rule(p, common, {name})'};"
        for k, each in enumerate(group):
            yield f"{{ vec f = {self._at_a_point(each, chosen)}; {_accumulated(k, each)} }}"
        yield "}"
        for k, each in sums:
            yield _distributed(k, each)


def _common_shares(chosen: Rule) -> list[float]:
    """For each point, the value that most basis functions have, as patch.h uses it."""
    shares = chosen.barycentric[:, ::-1]
    counts = (abs(shares[:, :, None] - shares[:, None]) < 1e-14).sum(axis=2)
    common = shares[np.arange(len(shares)), counts.argmax(axis=1)]
    return [*np.where((counts.max(axis=1) > 1) & (shares.min(axis=1) > 0), common, 0.0).tolist()]


def _accumulated(number: int, summand: Summand) -> str:
    f, values = summand.test[0], 1 + (summand.trial is not None) - summand.derivatives
    if values == 0:
        return f"sum{number}[0] += (scalar)p->weight * f;"
    if summand.trial is None:
        return f"add_in_rule(p, common, f, r{f});"
    if values == 1:
        return f"add_in_rule(p, 0, f, sum{number});"
    weight = "(scalar)(p->weight * p->basis[LOW(a, b)] * p->basis[HIGH(a, b)])"
    return f"EACH_ENTRY(a, b) m{f}_{summand.trial[0]}[a][b] += {weight} * f;"


def _distributed(number: int, summand: Summand) -> str:
    (f, test), trial = summand.test, summand.trial
    if trial is None:
        return f"EACH_VERTEX(a) r{f}[a] += basis_gradient[a][{test}] * sum{number}[0];"
    gradients = [
        f"basis_gradient[{k}][{axis}]"
        for k, axis in (("a", test), ("b", trial[1]))
        if axis is not None
    ]
    place = "0" if len(gradients) == 2 else "a" if test is None else "b"
    product = f"(scalar)({' * '.join(gradients)}) * sum{number}[{place}]"
    return f"EACH_ENTRY(a, b) m{f}_{trial[0]}[a][b] += {product};"


def derivative_code(
    summands: Mapping[Facets | None, Sequence[Summand]], setting: KernelSetting
) -> DerivativeCode:
    """C for a reaction's derivative at the nodes, from which a solve's first Jacobian is made.

    It has no text unless the summands are a Jacobian's, of one field, and the nodes can stand for
    the cells. They cannot for a function of x, since that may be narrower than a cell.
    """
    inside = summands.get(None, ())
    reaction = sympy.Add(*(each.factor for each in inside))
    reaction, fixed = with_fixed_parts(reaction, lambda part: not part.has(*COORDINATES))
    names = {setting.fields[0]: "u", t: "t"}
    names |= {each: f"varying[{k}][0]" for k, each in enumerate(setting.varying)}
    names |= {each: f"(scalar)fixed[{k} * count]" for k, each in enumerate(fixed)}
    if (
        len(setting.fields) > 1
        or {*summands} != {None}
        or any((each.test, each.trial) != ((0, None), (0, None)) for each in inside)
        or not reaction.free_symbols <= {*names}
    ):
        return DerivativeCode("", np.zeros(0), ())
    numbers = Numbers()
    code = to_c(numbers.taken_from(reaction), names | numbers.names("number[{}]"), "(scalar)")
    lines = (
        f"#define DERIVATIVE_NUMBERS {len(numbers.values)}",
        "INLINE vec derivative_of(vec u, const scalar *number, const double *fixed, int64_t count,",
        f"const vec *const *varying, scalar t) {{ return {code}; }}",
        Path(__file__).with_name("nodal_derivatives.h").read_text("utf-8"),
    )
    return DerivativeCode("\n".join(lines), np.array([*numbers.values.values()]), [*fixed.values()])
