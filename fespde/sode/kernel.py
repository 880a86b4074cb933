"""Writes an SODE's formulas as C, and compiles them with terms.c or solve.c."""

import heapq
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import sympy

from fespde.equations.coefficients import with_moments
from fespde.equations.terms import UNTRACED, Terms
from fespde.expressions.c_code import Numbers, to_c
from fespde.expressions.coefficient import Coefficient, Context, varying_in
from fespde.expressions.symbols import Increment, t
from fespde.runtime.arrays import Floats
from fespde.runtime.foreign import CValue
from fespde.runtime.library import Argument, Library, compile_library
from fespde.runtime.library import to_c as argument
from fespde.sode.system import SodeSystem
from fespde.stepping.stopping import UNDERFLOW, rule_code

type Functions = dict[str, tuple[int, list[tuple[int, sympy.Expr]]]]
"""For each C function by name, the length of its output and the terms that it adds to it.

Each term comes with the index of its entry.
"""

_HERE = Path(__file__).parent
_FEWEST_IN_LOOP = 12
_MOST_UNROLLED = 4


@dataclass(frozen=True)
class SodeKernel:
    """Compiled functions, each of which takes `numbers` first and `parameter_values` last."""

    library: Library
    numbers: Floats
    parameters: tuple[Coefficient, ...]
    """The coefficients whose values differ from path to path."""
    matrix_entries: int = 0
    """The number of entries in the LU factors, for a kernel that solves."""

    def bind(self, name: str, *arguments: Argument) -> Callable[..., int]:
        """The C function of this name, with the numbers and these further arguments bound."""
        return self.library.bind(name, self.numbers, *arguments)

    def parameter_values(self, context: Context) -> CValue:
        """The values of `parameters` in this context, as an argument for C."""
        return argument(context.stacked(self.parameters)) if self.parameters else None


def compile_terms(system: SodeSystem, terms: Terms, duration: float = 1.0) -> SodeKernel | None:
    """The kernel for the drift and the noise term, or None if they lack formulas.

    The noise's moments are taken over `duration`.
    """
    if any(each.integrand == UNTRACED for each in (*terms.drift, *terms.noise)):
        return None
    motions = [Increment(number) for number in range(system.equation.modes)]
    functions = {
        name: (
            system.size,
            [(each.field, with_moments(each.integrand, duration)) for each in summands],
        )
        for name, summands in (("drift", terms.drift), ("noise", terms.noise))
    }
    code, numbers, parameters = _generated(
        system, {"M": len(motions), "UNDERFLOW": UNDERFLOW}, functions, motions
    )
    return SodeKernel(
        compile_library(code, _HERE / "lanes.h", _HERE / "terms.c"), numbers, parameters
    )


def compile_solve(system: SodeSystem) -> SodeKernel | None:
    """The kernel for Newton's method, or None for an equation that lacks formulas."""
    size, drift = system.size, system.equation.b
    if drift is None or system.equation.diffusion_map.expressions is None:
        return None
    pattern, poles = factor_pattern(size, system.derivatives), system.denominators.parts
    entries = [(pattern.slots[place], entry) for place, entry in system.derivatives.items()]
    state = set(system.equation.symbols)
    linear = not any(entry.free_symbols & state for entry in system.derivatives.values())
    functions: Functions = {
        "drift": (size, list(enumerate(drift))),
        "scales": (size, list(enumerate(system.scales.parts))),
        "denominators": (len(poles), list(enumerate(poles))),
        "jacobian": (len(pattern.slots), entries),
    }
    code, numbers, parameters = _generated(
        system, {"POLES": len(poles), "UNTESTED": 1 if linear else 2}, functions, []
    )
    tables = {"ORDER": pattern.order, "STARTS": pattern.starts}
    tables |= {"DIAGONALS": pattern.diagonals, "COLUMNS": pattern.columns}
    lines = (f"static const int {name}[] = {_braces(row)};" for name, row in tables.items())
    parts: tuple[str | Path, ...] = (
        code,
        *lines,
        *rule_code(UNDERFLOW),
        _HERE / "lanes.h",
        _HERE / "solve.c",
    )
    return SodeKernel(compile_library(*parts), numbers, parameters, len(pattern.slots))


def _generated(
    system: SodeSystem,
    constants: Mapping[str, float],
    functions: Functions,
    motions: list[sympy.Symbol],
) -> tuple[str, Floats, tuple[Coefficient, ...]]:
    """The C for some functions, with the numbers and the coefficients that it takes."""
    numbers = Numbers()
    parameters = varying_in(*(e for _, summands in functions.values() for _, e in summands))
    written = {
        name: [
            (k, term)
            for k, each in summands
            if each != 0
            for term in numbers.taken_from_terms(each)
        ]
        for name, (_, summands) in functions.items()
    }
    arrays = {"x": system.equation.symbols, "w": motions, "s->number": numbers.values}
    places = {
        symbol: (array, index)
        for array, symbols in (arrays | {"s->parameters": parameters}).items()
        for index, symbol in enumerate(symbols)
    }
    small = system.size <= _MOST_UNROLLED
    linkage = "INLINE" if small else "static __attribute__((noinline))"
    constants = {"N": system.size, "SMALL": int(small), "PARAMETERS": len(parameters), **constants}
    lines = [f"#define {name} {value!r}" for name, value in constants.items()]
    members = "double t; const double *number; vec parameters[PARAMETERS + 1];"
    lines.append(f"typedef struct {{ {members} }} setting;")
    for name, (length, _) in functions.items():
        lines += [
            f"{linkage} void {name}(const setting *s, const vec *x, const vec *w,",
            "vec *restrict out) {",
            f"for (int i = 0; i < {length}; i++) out[i] = V(-0.0);",
            *_additions(written[name], places),
            "}",
        ]
    return "\n".join(lines), np.array([*numbers.values.values()]), parameters


def _additions(
    summands: Iterable[tuple[int, sympy.Expr]], places: Mapping[sympy.Symbol, tuple[str, int]]
) -> list[str]:
    """C that adds each term to its entry of `out`. `places` has each symbol's array and index.

    Terms that differ only in their indices share a loop over a table of those. So the time to
    compile grows with the number of kinds of term, and not with the size of the system.
    """

    def statement(term: sympy.Expr, symbols: list[sympy.Symbol], indices: Sequence[object]) -> str:
        names = {s: f"{places[s][0]}[{i}]" for s, i in zip(symbols, indices[1:], strict=True)}
        return f"out[{indices[0]}] += {to_c(term, names | {t: 's->t'})};"

    # The terms are grouped by the body that a loop over them would have.
    kinds: dict[str, list[tuple[sympy.Expr, list[sympy.Symbol], list[int]]]] = {}
    for entry, term in summands:
        atoms = (node for node in sympy.preorder_traversal(term) if node.is_Symbol and node != t)
        symbols = list(dict.fromkeys(atoms))
        indices = [entry, *(places[symbol][1] for symbol in symbols)]
        body = statement(term, symbols, [f"at[k][{j}]" for j in range(len(indices))])
        kinds.setdefault(body, []).append((term, symbols, indices))
    lines = []
    for body, terms in kinds.items():
        if len(terms) < _FEWEST_IN_LOOP:
            lines += [statement(*each) for each in terms]
            continue
        table = [indices for _, _, indices in terms]
        lines += [
            f"{{ static const int at[][{len(table[0])}] = {_braces(map(_braces, table))};",
            f"for (int k = 0; k < {len(table)}; k++) {body} }}",
        ]
    return lines


def _braces(items: Iterable[object]) -> str:
    return "{" + ", ".join(map(str, items)) + "}"


@dataclass(frozen=True)
class FactorPattern:
    """Where the LU factors of a sparse matrix have entries.

    Both factors are stored together, row by row. Rows and columns are numbered in the order of
    elimination.
    """

    order: list[int]
    """The unknowns, in the order in which they are eliminated."""
    starts: list[int]
    """The slot of each row's first entry, followed by the number of entries."""
    diagonals: list[int]
    """The slot of each row's diagonal entry."""
    columns: list[int]
    """The column of the entry in each slot."""
    slots: dict[tuple[int, int], int]
    """The slot of each entry, by its row and column in the original matrix."""


def factor_pattern(size: int, entries: Iterable[tuple[int, int]]) -> FactorPattern:
    """The pattern of the factors of a matrix that has these entries.

    Unknowns are eliminated by minimum degree, so that chains, rings and stars cost O(n) and not
    O(n³).
    """
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for row, column in entries:
        if row != column:
            neighbours[row].add(column)
            neighbours[column].add(row)
    filled = [{unknown} for unknown in range(size)]
    queue = sorted((len(others), unknown) for unknown, others in enumerate(neighbours))
    rank: dict[int, int] = {}
    while queue:
        degree, pivot = heapq.heappop(queue)
        if pivot in rank or degree != len(neighbours[pivot]):
            continue
        rank[pivot] = len(rank)
        filled[pivot] |= neighbours[pivot]
        for other in neighbours[pivot]:
            filled[other].add(pivot)
            neighbours[other] |= neighbours[pivot]
            neighbours[other] -= {other, pivot}
            heapq.heappush(queue, (len(neighbours[other]), other))
    slots: dict[tuple[int, int], int] = {}
    starts = [0]
    for row in rank:
        for column in sorted(filled[row], key=rank.__getitem__):
            slots[row, column] = len(slots)
        starts.append(len(slots))
    diagonals = [slots[row, row] for row in rank]
    return FactorPattern(
        list(rank), starts, diagonals, [rank[column] for _, column in slots], slots
    )
