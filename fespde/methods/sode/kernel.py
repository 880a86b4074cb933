"""Write an SODE's formulas as C, and compile them with terms.c or solve.c."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import sympy

from fespde.equations.moments import with_moments
from fespde.equations.terms import UNTRACED, Terms
from fespde.expressions.c_code import to_c
from fespde.expressions.symbols import increment, t
from fespde.methods.sode.coefficients import Coefficients
from fespde.methods.sode.sparsity import factor_pattern
from fespde.native.library import Library, compile_library
from fespde.solvers.stopping import UNDERFLOW, rule_code

type Functions = dict[str, tuple[int, list[tuple[int, sympy.Expr]]]]
"""By name: how many entries a function has, and the terms that it adds to each."""

_HERE = Path(__file__).parent
_SUBSCRIPT = re.compile(r"\[(\d+)\]")
_FEWEST_IN_LOOP = 12
_MOST_UNROLLED = 4


@dataclass(frozen=True)
class Kernel:
    """Newton's method for one equation."""

    library: Library
    matrix_entries: int


def compile_terms(system: Coefficients, terms: Terms, duration: float = 1.0) -> Library | None:
    """The drift and the noise term, with moments over `duration`; None if they lack formulas."""
    if any(each.integrand == UNTRACED for each in (*terms.drift, *terms.noise)):
        return None
    motions = [increment(number) for number in range(system.equation.modes)]
    functions = {
        name: (system.size, [(each.field, with_moments(each.integrand, duration)) for each in own])
        for name, own in (("drift", terms.drift), ("noise", terms.noise))
    }
    code = _generated(system, {"M": len(motions), "UNDERFLOW": UNDERFLOW}, functions, motions)
    return compile_library(code, _HERE / "lanes.h", _HERE / "terms.c")


def compile_solve(system: Coefficients) -> Kernel | None:
    """None for an equation that lacks formulas."""
    size, drift = system.size, system.equation.b
    if drift is None or system.equation.diffusion_map.expressions is None:
        return None
    pattern, poles = factor_pattern(size, system.derivatives), system.denominators.parts
    slopes = [(pattern.slots[place], entry) for place, entry in system.derivatives.items()]
    linear = not any(entry.free_symbols - {t} for entry in system.derivatives.values())
    functions: Functions = {
        "drift": (size, list(enumerate(drift))),
        "scales": (size, list(enumerate(system.scales.parts))),
        "denominators": (len(poles), list(enumerate(poles))),
        "jacobian": (len(pattern.slots), slopes),
    }
    code = _generated(system, {"POLES": len(poles), "UNTESTED": 1 if linear else 2}, functions, [])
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
    return Kernel(compile_library(*parts), len(pattern.slots))


def _generated(
    system: Coefficients,
    constants: Mapping[str, float],
    functions: Functions,
    motions: list[sympy.Symbol],
) -> str:
    names = {t: "t"} | {symbol: f"x[{i}]" for i, symbol in enumerate(system.equation.symbols)}
    names |= {symbol: f"w[{j}]" for j, symbol in enumerate(motions)}
    small = system.size <= _MOST_UNROLLED
    linkage = "INLINE" if small else "static __attribute__((noinline))"
    constants = {"N": system.size, "SMALL": int(small), **constants}
    lines = [f"#define {name} {value!r}" for name, value in constants.items()]
    for name, (length, summands) in functions.items():
        lines += [
            f"{linkage} void {name}(double t, const vec *x, const vec *w, vec *restrict out) {{",
            f"for (int i = 0; i < {length}; i++) out[i] = V(-0.0);",
            *_additions(summands, names),
            "}",
        ]
    return "\n".join(lines)


def _additions(
    summands: Iterable[tuple[int, sympy.Expr]], names: Mapping[sympy.Symbol, str]
) -> list[str]:
    """C that adds each expression to its entry of `out`.

    Terms that differ only in their factor and subscripts share a loop over a table. So the time
    to compile goes with the kinds of term, and not with the size of the system.
    """
    kinds: dict[str, list[tuple[float, list[int]]]] = {}
    for entry, expression in summands:
        for term in sympy.Add.make_args(expression) if expression != 0 else ():
            factor, rest = term.as_coeff_Mul()
            code = f"out[{entry}] += @ * {to_c(rest, names)};"
            subscripts = [int(number) for number in _SUBSCRIPT.findall(code)]
            kinds.setdefault(_SUBSCRIPT.sub("[{}]", code), []).append((float(factor), subscripts))
    lines = []
    for code, terms in kinds.items():
        if len(terms) < _FEWEST_IN_LOOP:
            lines += [code.format(*at).replace("@", repr(factor)) for factor, at in terms]
            continue
        width = len(terms[0][1])
        lines += [
            f"{{ static const double factor[] = {_braces(factor for factor, _ in terms)};",
            f"static const int at[][{width}] = {_braces(_braces(at) for _, at in terms)};",
            f"for (int k = 0; k < {len(terms)}; k++)",
            code.format(*(f"at[k][{j}]" for j in range(width))).replace("@", "factor[k]") + " }",
        ]
    return lines


def _braces(items: Iterable[object]) -> str:
    return "{" + ", ".join(map(str, items)) + "}"
