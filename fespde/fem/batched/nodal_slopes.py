"""C for a reaction's slope at the nodes, from which a solve's first Jacobian is made."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import sympy

from fespde.expressions.c_code import Numbers, to_c
from fespde.expressions.symbols import t
from fespde.fem.batched.summands import RegionCode, Setting, Summand


def slopes_code(summands: Mapping[str | None, Sequence[Summand]], setting: Setting) -> RegionCode:
    """No text unless these are a Jacobian's, of one field, and the nodes can stand for the cells.

    They cannot where a coefficient depends on the place, since it may be narrower than a cell.
    """
    names = {setting.fields[0]: "u", t: "t"}
    names |= {each: f"held[{k}][0]" for k, each in enumerate(setting.held)}
    inside = summands.get(None, ())
    slope = sympy.Add(*(each.factor for each in inside))
    if (
        len(setting.fields) > 1
        or {*summands} != {None}
        or any((each.test, each.trial) != ((0, None), (0, None)) for each in inside)
        or not slope.free_symbols <= {*names}
    ):
        return RegionCode("", np.zeros(0))
    numbers = Numbers()
    slope = numbers.taken_from(slope)
    code = to_c(slope, names | numbers.names("number[{}]"), "(scalar)")
    lines = (
        f"#define SLOPE_NUMBERS {len(numbers.values)}",
        "INLINE vec slope_of(vec u, const scalar *number, const vec *const *held, scalar t) {",
        f"return {code}; }}",
        Path(__file__).with_suffix(".h").read_text("utf-8"),
    )
    return RegionCode("\n".join(lines), np.array([*numbers.values.values()]))
