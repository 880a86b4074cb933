"""C for the integrals of a form over one region, from the form's own integrands."""

from collections.abc import Iterator, Sequence

import numpy as np
import sympy

from fespde.expressions import symbols
from fespde.expressions.c_code import Numbers, to_c
from fespde.expressions.calculus import polynomial_degree
from fespde.expressions.primitives import FINITE_OR_ZERO
from fespde.expressions.symbols import COORDINATES, gradient_of
from fespde.fem.batched.exact_moments import moments_code, polynomial_in
from fespde.fem.batched.patch import Patch
from fespde.fem.batched.summands import RegionCode, Setting, Summand, blocks_of, moments_of
from fespde.fem.cell_code import rule_code
from fespde.fem.rules import Rule, facet_rule, rule

_UNROLLED_POINTS = 16  # as in cells.h


def region_code(
    name: str,
    summands: Sequence[Summand],
    setting: Setting,
    patch: Patch,
    *,
    facets: bool,
    symmetric: bool,
) -> RegionCode:
    """A function that adds the weighted integrals to a residual, or to a Jacobian's slots."""
    writer = _Writer(name, setting, facets, blocks_of(summands))
    body = list(writer.integrals(summands, patch, symmetric))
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
            *writer.gather(used, sorted({each.test[0] for each in summands})),
            *body,
            *writer.scatter(sorted({each.test[0] for each in summands})),
            "}}",
        ]
    )
    return RegionCode(text, numbers)


class _Writer:
    def __init__(
        self, name: str, setting: Setting, facets: bool, blocks: Sequence[tuple[int, int]]
    ) -> None:
        self._name, self._setting, self._facets, self._blocks = name, setting, facets, blocks
        self.tables: list[str] = []
        self.numbers = Numbers()
        self._functions = {symbol: f"u{k}" for k, symbol in enumerate(setting.fields)}
        self._functions |= {symbol: f"w{k}" for k, symbol in enumerate(setting.increments)}
        self._names = {
            symbols.t: "t",
            symbols.CELL_DIAMETER: "(scalar)size[0]",
            symbols.CELL_VOLUME: "(scalar)size[1]",
            symbols.MATERIAL: "(scalar)size[2 + AXES]",
        }
        for axis in range(setting.axes):
            self._names[COORDINATES[axis]] = f"(scalar)x.at[{axis}]"
            self._names[symbols.NORMAL[axis]] = f"(scalar)size[{2 + axis}]"
            self._names |= {gradient_of(s)[axis]: f"{n}_{axis}" for s, n in self._functions.items()}
        first = len(setting.increments)
        self._names |= {each: f"increments[{k}][0]" for k, each in enumerate(setting.held, first)}
        self._sampled = {
            s for s, own in zip(setting.increments, setting.at_points, strict=True) if own
        }
        self._names |= {symbol: f"{name}_q" for symbol, name in self._functions.items()}

    def gather(self, used: set[sympy.Symbol], rows: Sequence[int]) -> Iterator[str]:
        setting, count = self._setting, len(self._setting.fields)
        yield "const int32_t *cell = r.nodes + c * VERTICES;"
        yield "const double *size = r.sizes + c * (3 + AXES);"
        yield "const double (*slope)[AXES] = (const void *)(r.slopes + c * VERTICES * AXES);"
        for k in range(count):
            yield f"int32_t dof{k}[VERTICES]; vec u{k}[VERTICES];"
            yield f"EACH_VERTEX(a) dof{k}[a] = r.dofs[(c * {count} + {k}) * VERTICES + a];"
            yield f"EACH_VERTEX(a) u{k}[a] = u[dof{k}[a]];"
        for k in (k for k, sampled in enumerate(setting.at_points) if not sampled):
            yield f"vec w{k}[VERTICES]; EACH_VERTEX(a) w{k}[a] = increments[{k}][cell[a]];"
        for symbol, name in self._functions.items():
            for axis in (axis for axis in range(setting.axes) if gradient_of(symbol)[axis] in used):
                yield f"vec {name}_{axis} = slope_at(slope, {axis}, {name});"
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
        self, summands: Sequence[Summand], patch: Patch, symmetric: bool
    ) -> Iterator[str]:
        by_degree: dict[int, list[Summand]] = {}
        names, start = {each.degree: dict(self._names) for each in summands}, 0
        for moment, degree in moments_of(summands):
            points = len(rule(self._setting.dimension, degree).weights)
            names[degree][moment.symbol] = (
                f"(scalar)r.moments[{start} * r.count + c * {points} + q]"
            )
            start += points
        for each in summands:
            if not self._facets and (polynomial := polynomial_in(each, self._setting)):
                own = [self.numbers.add(constant) for constant in polynomial.constants]
                constants = [self.numbers.names("n{}")[symbol] for symbol in own]
                yield moments_code(each, polynomial, constants, patch, symmetric)
            else:
                by_degree.setdefault(each.degree, []).append(each)
        for degree, group in by_degree.items():
            dimension = self._setting.dimension
            chosen = facet_rule(dimension, degree) if self._facets else rule(dimension, degree)
            yield from ("{", *self._by_quadrature(group, chosen, names[degree]), "}")

    def _by_quadrature(
        self, group: Sequence[Summand], chosen: Rule, names: dict[sympy.Symbol, str]
    ) -> Iterator[str]:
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
            factor = self.numbers.taken_from(each.factor)
            names |= self.numbers.names("n{}")
            if each.trial and polynomial_degree(each.factor, each.factor.free_symbols) is None:
                factor = FINITE_OR_ZERO.inert(factor)  # for ∛u at 0, Newton does better with 0
            yield f"{{ vec f = {to_c(factor, names, '(scalar)')}; {_accumulated(k, each)} }}"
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
        return f"EACH_VERTEX(a) r{f}[a] += slope[a][{test}] * sum{number}[0];"
    slopes = [
        f"slope[{k}][{axis}]" for k, axis in (("a", test), ("b", trial[1])) if axis is not None
    ]
    place = "0" if len(slopes) == 2 else "a" if test is None else "b"
    product = f"(scalar)({' * '.join(slopes)}) * sum{number}[{place}]"
    return f"EACH_ENTRY(a, b) m{f}_{trial[0]}[a][b] += {product};"
