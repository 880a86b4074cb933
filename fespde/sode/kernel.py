"""Write an SODE's formulas as C, and compile them with terms.c or solve.c."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from fespde.equations.coefficients import with_moments
from fespde.equations.terms import UNTRACED, Terms
from fespde.expressions.c_code import Numbers, to_c
from fespde.expressions.coefficient import Coefficient, Context, varying_in
from fespde.expressions.symbols import Increment, t
from fespde.runtime.arrays import Floats
from fespde.runtime.library import Library, compile_library
from fespde.runtime.library import to_c as argument
from fespde.sode.sparsity import factor_pattern
from fespde.sode.system import SodeSystem
from fespde.stepping.stopping import UNDERFLOW, rule_code

type Functions = dict[str, tuple[int, list[tuple[int, sympy.Expr]]]]
"""By name: how many entries a function has, and the terms that it adds to each."""

_HERE = Path(__file__).parent
_SUBSCRIPT = re.compile(r"\[(\d+)\]")
_FEWEST_IN_LOOP = 12
_MOST_UNROLLED = 4


@dataclass(frozen=True)
class Kernel:
    """Compiled functions. Each takes `numbers` first, and `held_at` the context last."""

    library: Library
    numbers: Floats
    held: tuple[Coefficient, ...]
    """The random parameters."""
    matrix_entries: int = 0

    def bind(self, name: str, *arguments: Any) -> Callable[..., int]:
        return self.library.bind(name, self.numbers, *arguments)

    def held_at(self, context: Context) -> Any:
        return argument(context.stacked(self.held)) if self.held else None


def compile_terms(system: SodeSystem, terms: Terms, duration: float = 1.0) -> Kernel | None:
    """The drift and the noise term, with moments over `duration`; None if they lack formulas."""
    if any(each.integrand == UNTRACED for each in (*terms.drift, *terms.noise)):
        return None
    motions = [Increment(number) for number in range(system.equation.modes)]
    functions = {
        name: (system.size, [(each.field, with_moments(each.integrand, duration)) for each in own])
        for name, own in (("drift", terms.drift), ("noise", terms.noise))
    }
    code, numbers, held = _generated(
        system, {"M": len(motions), "UNDERFLOW": UNDERFLOW}, functions, motions
    )
    return Kernel(compile_library(code, _HERE / "lanes.h", _HERE / "terms.c"), numbers, held)


def compile_solve(system: SodeSystem) -> Kernel | None:
    """None for an equation that lacks formulas."""
    size, drift = system.size, system.equation.b
    if drift is None or system.equation.diffusion_map.expressions is None:
        return None
    pattern, poles = factor_pattern(size, system.derivatives), system.denominators.parts
    slopes = [(pattern.slots[place], entry) for place, entry in system.derivatives.items()]
    state = set(system.equation.symbols)
    linear = not any(entry.free_symbols & state for entry in system.derivatives.values())
    functions: Functions = {
        "drift": (size, list(enumerate(drift))),
        "scales": (size, list(enumerate(system.scales.parts))),
        "denominators": (len(poles), list(enumerate(poles))),
        "jacobian": (len(pattern.slots), slopes),
    }
    code, numbers, held = _generated(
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
    return Kernel(compile_library(*parts), numbers, held, len(pattern.slots))


def _generated(
    system: SodeSystem,
    constants: Mapping[str, float],
    functions: Functions,
    motions: list[sympy.Symbol],
) -> tuple[str, Floats, tuple[Coefficient, ...]]:
    """The C, its numbers and its random parameters."""
    numbers, held = Numbers(), varying_in(*(e for _, own in functions.values() for _, e in own))
    written = {
        name: [(k, term) for k, each in own if each != 0 for term in numbers.taken_from_terms(each)]
        for name, (_, own) in functions.items()
    }
    names = {t: "s->t"} | {symbol: f"x[{i}]" for i, symbol in enumerate(system.equation.symbols)}
    names |= {symbol: f"w[{j}]" for j, symbol in enumerate(motions)}
    names |= numbers.names("s->number[{}]") | {e: f"s->held[{k}]" for k, e in enumerate(held)}
    small = system.size <= _MOST_UNROLLED
    linkage = "INLINE" if small else "static __attribute__((noinline))"
    constants = {"N": system.size, "SMALL": int(small), "HELD": len(held), **constants}
    lines = [f"#define {name} {value!r}" for name, value in constants.items()]
    lines.append("typedef struct { double t; const double *number; vec held[HELD + 1]; } setting;")
    for name, (length, _) in functions.items():
        lines += [
            f"{linkage} void {name}(const setting *s, const vec *x, const vec *w,",
            "vec *restrict out) {",
            f"for (int i = 0; i < {length}; i++) out[i] = V(-0.0);",
            *_additions(written[name], names),
            "}",
        ]
    return "\n".join(lines), np.array([*numbers.values.values()]), held


def _additions(
    summands: Iterable[tuple[int, sympy.Expr]], names: Mapping[sympy.Symbol, str]
) -> list[str]:
    """C that adds each term to its entry of `out`.

    Terms that differ only in their subscripts share a loop over a table. So the time
    to compile goes with the kinds of term, and not with the size of the system.
    """
    kinds: dict[tuple[str, ...], list[list[str]]] = {}
    for entry, term in summands:
        pieces = _SUBSCRIPT.split(f"out[{entry}] += {to_c(term, names)};")
        kinds.setdefault(tuple(pieces[::2]), []).append(pieces[1::2])
    lines = []
    for code, terms in kinds.items():
        if len(terms) < _FEWEST_IN_LOOP:
            lines += [_subscripted(code, at) for at in terms]
            continue
        width = len(terms[0])
        lines += [
            f"{{ static const int at[][{width}] = {_braces(map(_braces, terms))};",
            f"for (int k = 0; k < {len(terms)}; k++)",
            _subscripted(code, [f"at[k][{j}]" for j in range(width)]) + " }",
        ]
    return lines


def _subscripted(pieces: tuple[str, ...], subscripts: list[str]) -> str:
    return "".join(map("{}[{}]".format, pieces, subscripts)) + pieces[-1]


def _braces(items: Iterable[object]) -> str:
    return "{" + ", ".join(map(str, items)) + "}"
