"""Write an SODE's formulas as C, and compile them with kernel.c."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import sympy

from fespde.expressions.c_code import to_c
from fespde.expressions.symbols import t
from fespde.methods.sode.newton import UNDERFLOW
from fespde.methods.sode.sparsity import factor_pattern
from fespde.methods.sode.system import System
from fespde.native.library import Library, compile_library
from fespde.solvers.newton_rule import ROUND_OFF
from fespde.solvers.stepping import Scheme

_SUBSCRIPT = re.compile(r"\[(\d+)\]")
_FEWEST_IN_LOOP = 12
_MOST_UNROLLED = 4


@dataclass(frozen=True)
class Kernel:
    """One scheme's step for one equation."""

    library: Library
    matrix_entries: int


def compile_kernel(system: System, scheme: Scheme) -> Kernel | None:
    """None for an equation that lacks formulas."""
    equation, size = system.equation, system.size
    drift, sigma = equation.b, equation.diffusion_map.expressions
    if drift is None or sigma is None:
        return None
    motions = [sympy.Dummy(real=True) for _ in range(equation.modes)]
    names = {t: "t"} | {symbol: f"x[{i}]" for i, symbol in enumerate(equation.symbols)}
    names |= {symbol: f"w[{j}]" for j, symbol in enumerate(motions)}
    if sigma.ndim == 1:
        kicks = [(i, entry * motions[i]) for i, entry in enumerate(sigma)]
    else:
        kicks = [(i, entry * motions[j]) for i in range(size) for j, entry in enumerate(sigma[i])]
    constants = {"N": size, "M": len(motions), "TAMED": int(scheme.tamed), "UNDERFLOW": UNDERFLOW}
    constants["SMALL"] = int(size <= _MOST_UNROLLED)
    functions = {"drift": (size, list(enumerate(drift))), "noise": (size, kicks)}
    tables: dict[str, list[int]] = {}
    entries = 0
    if scheme.implicit:
        pattern, poles = factor_pattern(size, system.derivatives), system.denominators.parts
        entries = len(pattern.slots)
        slopes = [(pattern.slots[place], entry) for place, entry in system.derivatives.items()]
        constants |= {"IMPLICIT": 1, "POLES": len(poles), "ROUND_OFF": float(ROUND_OFF)}
        linear = not any(entry.free_symbols - {t} for entry in system.derivatives.values())
        constants["UNTESTED"] = 1 if linear else 2
        functions["scales"] = (size, list(enumerate(system.scales.parts)))
        functions["denominators"] = (len(poles), list(enumerate(poles)))
        functions["jacobian"] = (entries, slopes)
        tables = {"ORDER": pattern.order, "STARTS": pattern.starts}
        tables |= {"DIAGONALS": pattern.diagonals, "COLUMNS": pattern.columns}
    linkage = "INLINE" if constants["SMALL"] else "static __attribute__((noinline))"
    lines = [f"#define {name} {value!r}" for name, value in constants.items()]
    lines += [f"static const int {name}[] = {_braces(row)};" for name, row in tables.items()]
    for name, (length, summands) in functions.items():
        lines += [
            f"{linkage} void {name}(double t, const vec *x, const vec *w, vec *restrict out) {{",
            f"for (int i = 0; i < {length}; i++) out[i] = V(-0.0);",
            *_additions(summands, names),
            "}",
        ]
    return Kernel(compile_library("\n".join(lines), Path(__file__).with_suffix(".c")), entries)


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
