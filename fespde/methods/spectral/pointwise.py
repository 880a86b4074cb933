"""The drift on a grid in one compiled pass, where NumPy would take one for each operation."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import sympy

from fespde.arrays import Floats
from fespde.expressions.c_code import to_c
from fespde.expressions.symbols import t, u
from fespde.native import library


def compiled(b: sympy.Expr, factor: float) -> Callable[[Floats, float], Floats]:
    """From the values of u, which it may overwrite, and the time to factor·b(u, t)."""
    function = f"INLINE vec b(vec u, double t) {{ return {to_c(b, {u: 'u', t: 't'})}; }}"
    apply = library.compile_library(function, Path(__file__).with_suffix(".c")).bind(
        "apply", factor
    )

    def evaluate(values: Floats, time: float) -> Floats:
        values = np.ascontiguousarray(values)
        apply(library.to_c(float(time)), library.to_c(values), library.to_c(values.size))
        return values

    return evaluate
