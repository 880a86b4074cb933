"""C for the integrals of a polynomial in one field, which need no quadrature.

Over a simplex, uⁿ times some basis functions integrates to a constant times the sum of all products
of n of these values: u's at the corners, and once more at each basis function's corner. Horner's
scheme adds one value to all such sums at once. It is linear, so a patch's cells are added up first.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from fespde.equations.terms import VERTEX_RULE
from fespde.expressions.calculus import derivative
from fespde.fem.batched.patch import Patch
from fespde.fem.batched.polynomials import safe_coefficients
from fespde.fem.batched.summands import Setting, Summand


class Polynomial(NamedTuple):
    field: int
    noise: int | None
    """The ΔW that it is multiplied by."""
    constants: list[float]
    """Of the sums of products of 0, 1, 2, … values."""


def polynomial_in(summand: Summand, setting: Setting) -> Polynomial | None:
    """If the summand is a polynomial in one field, times no derivative and perhaps a ΔW."""
    factor, noise = summand.factor, None
    if summand.derivatives or summand.degree == VERTEX_RULE:
        return None
    field = next((k for k, each in enumerate(setting.fields) if factor.has(each)), 0)
    if factor.has(*setting.increments):
        noise = next(k for k, each in enumerate(setting.increments) if factor.has(each))
        allowed = {setting.fields[field], setting.increments[noise]}
        if setting.at_points[noise] or not factor.free_symbols <= allowed:
            return None
        factor = derivative(factor, setting.increments[noise])
    slope, d = summand.trial is not None, setting.dimension
    found = safe_coefficients(factor, setting.fields[field], setting.weight, slope=slope)
    bases = 2 if slope or noise is not None else 1
    if not found or len(found) - 1 + bases > summand.degree:
        return None
    constants = [
        c * math.factorial(d) * math.factorial(n) / math.factorial(n + d + bases)
        for n, c in enumerate(found)
    ]
    return Polynomial(field, noise, constants)


def moments_code(
    summand: Summand,
    polynomial: Polynomial,
    constants: Sequence[str],
    patch: Patch,
    symmetric: bool,
) -> str:
    """A block that adds to the patch's residual or Jacobian. `constants` are C for its own."""
    sums, row = _Sums(patch, constants, f"u{polynomial.field}"), summand.test[0]
    if summand.trial:
        for a, b in patch.pairs(symmetric):
            entry = f"m{row}_{summand.trial[0]}[{a}][{b}]"
            sums.lines.append(f"{entry} += (scalar){1 + (a == b)} * {sums.at(a, b)};")
    elif polynomial.noise is None:
        for a in patch.nodes:
            sums.lines.append(f"r{row}[{a}] += {sums.at(a)};")
    else:
        for a, b in patch.pairs(symmetric=True):
            for test, other in ((a, b), (b, a)):
                product = f"{sums.at(a, b)} * w{polynomial.noise}[{other}]"
                sums.lines.append(f"r{row}[{test}] += {product};")
    return "\n".join(["{", *sums.lines, "}"])


class _Sums:
    """Writes each value once, so that cells share the work for the corners that they share."""

    def __init__(self, patch: Patch, constants: Sequence[str], values: str) -> None:
        self.lines: list[str] = []
        self._names: dict[str, str] = {}
        self._values, start = values, [f"V({each})" for each in constants]
        self._of_cells = {cell: self._with(start, sorted(cell)) for cell in patch.cells}

    def at(self, *nodes: int) -> str:
        """The integral with these nodes' basis functions; half of it for one node twice."""
        around = [sums for cell, sums in self._of_cells.items() if {*nodes} <= {*cell}]
        total = [self._named(" + ".join(terms)) for terms in zip(*around, strict=True)]
        return self._with(total, sorted(nodes))[0]

    def _with(self, sums: Sequence[str], nodes: Sequence[int]) -> list[str]:
        sums = list(sums)
        for node in nodes:
            for n in reversed(range(len(sums) - 1)):
                sums[n] = self._named(f"{sums[n]} + {self._values}[{node}] * {sums[n + 1]}")
        return sums

    def _named(self, value: str) -> str:
        if value not in self._names:
            self._names[value] = f"s{len(self._names)}"
            self.lines.append(f"vec {self._names[value]} = {value};")
        return self._names[value]
