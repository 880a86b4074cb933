"""The table of primitive functions. A row is all that any part of the package knows of one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from importlib import import_module
from types import ModuleType

import numpy as np
import sympy
from sympy import S

from fespde.runtime.foreign import NumberOrArray, SympyClass, SympyExpression, UflExpression

ROUNDING_SHIFT = 1.5 * 2.0**52
"""Adding this and taking it away again rounds to a whole number, which UFL cannot do otherwise."""


@dataclass(frozen=True)
class Primitive:
    """A function that is not a formula in others."""

    name: str
    """Its name in expressions. In C it is `v_name` if simd.h has that, and else that of math.h."""
    numpy: Callable[..., NumberOrArray]
    derivatives: Callable[..., SympyExpression]
    """Its derivative, or a tuple with one for each argument."""
    parity: int = 0
    """1 if it is even and −1 if it is odd."""
    in_ufl: Callable[..., UflExpression] | None = None
    """A function of the module `ufl` and the arguments, unless UFL has one of the same name."""
    in_c: str | None = None
    """A template for the arguments, where `name` will not do."""
    sympy_name: str | None = None
    arguments: int = 1

    @cached_property
    def head(self) -> SympyClass:
        """SymPy's own class, if it has one."""
        return getattr(sympy, self.sympy_name or self.name, self.inert)

    @cached_property
    def inert(self) -> SympyClass:
        """A class that SymPy knows nothing about, and so never rewrites."""
        return sympy.Function(self.name, real=True)


def _of(head: SympyClass, argument: sympy.Expr) -> sympy.Expr:
    return head(argument, evaluate=False)


def _flat(*arguments: sympy.Expr) -> tuple[sympy.Expr, ...]:
    return (S.Zero,) * len(arguments)


def _erf(values: NumberOrArray) -> NumberOrArray:
    from scipy.special import erf

    return erf(values)


def _floor(ufl: ModuleType, a: UflExpression) -> UflExpression:
    if ufl.algorithms.extract_coefficients(a):
        # The sawtooth's closed form, whose derivative is 0. The nudge rounds integers down.
        return a - 0.5 - ufl.atan(ufl.tan(math.pi * (a - 0.5 + 1e-14))) / math.pi
    nearest = (a + ROUNDING_SHIFT) - ROUNDING_SHIFT
    return ufl.conditional(ufl.gt(nearest, a), nearest - 1, nearest)


def _size(ufl: ModuleType, a: UflExpression) -> UflExpression:
    """The absolute value. UFL itself would make abs(abs(a)) its own operand."""
    return a if isinstance(a, ufl.classes.Abs) else abs(a)


def _near_zero(
    ufl: ModuleType, a: UflExpression, third: float, otherwise: UflExpression
) -> UflExpression:
    """a + third·a³ where the logarithm in `otherwise` would cancel."""
    return ufl.conditional(ufl.lt(_size(ufl, a), 3e-4), a + third * a * a * a, otherwise)


def _indicator(name: str, numpy: np.ufunc, sign: str, relation: str) -> Primitive:
    return Primitive(
        name,
        lambda a, b: 1.0 * numpy(a, b),
        _flat,
        in_ufl=lambda ufl, a, b: ufl.conditional(getattr(ufl, relation)(a, b), 1.0, 0.0),
        in_c=f"where({{0}} {sign} {{1}}, V(1.0), V(0.0))",
        arguments=2,
    )


def _bessel(name: str, ufl_name: str) -> Primitive:
    """A Bessel function of a whole order n, by the name that C and SciPy have for it."""

    def numpy(order: NumberOrArray, values: NumberOrArray) -> NumberOrArray:
        return getattr(import_module("scipy.special"), name)(np.rint(order).astype(int), values)

    row: Primitive = Primitive(
        name,
        numpy,
        lambda n, a: (S.Zero, (row.inert(n - 1, a) - row.inert(n + 1, a)) / 2),
        in_ufl=lambda ufl, n, a: getattr(ufl, ufl_name)(int(float(n)), a),
        in_c=f"({{{{ vec n_ = {{0}}, a_ = {{1}}; EACH_LANE a_[lane] = {name}(n_[lane], a_[lane]); "
        "a_; }})",
        arguments=2,
    )
    return row


_odd, _even = partial(Primitive, parity=-1), partial(Primitive, parity=1)

PRIMITIVES = (
    _odd("sin", np.sin, lambda a: _of(sympy.cos, a)),
    _even("cos", np.cos, lambda a: -_of(sympy.sin, a)),
    _odd("tan", np.tan, lambda a: 1 + _of(sympy.tan, a) ** 2),
    _odd("asin", np.arcsin, lambda a: (1 - a**2) ** -S.Half),
    Primitive("acos", np.arccos, lambda a: -((1 - a**2) ** -S.Half)),
    _odd("atan", np.arctan, lambda a: 1 / (1 + a**2)),
    _odd("sinh", np.sinh, lambda a: _of(sympy.cosh, a)),
    _even("cosh", np.cosh, lambda a: _of(sympy.sinh, a)),
    _odd("tanh", np.tanh, lambda a: _of(sympy.cosh, a) ** -2),
    _odd(
        "asinh",
        np.arcsinh,
        lambda a: (a**2 + 1) ** -S.Half,
        in_ufl=lambda ufl, a: _near_zero(
            ufl, a, -1 / 6, ufl.sign(a) * ufl.ln(_size(ufl, a) + ufl.sqrt(a * a + 1))
        ),
    ),
    Primitive(
        "acosh",
        np.arccosh,
        lambda a: (a**2 - 1) ** -S.Half,
        in_ufl=lambda ufl, a: ufl.ln(a + ufl.sqrt(a * a - 1)),
    ),
    _odd(
        "atanh",
        np.arctanh,
        lambda a: 1 / (1 - a**2),
        in_ufl=lambda ufl, a: _near_zero(ufl, a, 1 / 3, ufl.ln((1 + a) / (1 - a)) / 2),
    ),
    Primitive("exp", np.exp, lambda a: _of(sympy.exp, a)),
    Primitive("log", np.log, lambda a: 1 / a, in_ufl=lambda ufl, a: ufl.ln(a)),
    _odd("erf", _erf, lambda a: sympy.Float(1.1283791670955126) * _of(sympy.exp, -(a**2))),
    _even("abs", np.abs, lambda a: _of(sympy.sign, a), in_ufl=_size, sympy_name="Abs"),
    _odd("sign", np.sign, _flat),
    Primitive("floor", np.floor, _flat, in_ufl=_floor),
    Primitive("ceil", np.ceil, _flat, in_ufl=lambda ufl, a: -_floor(ufl, -a), sympy_name="ceiling"),
    Primitive(
        "atan2", np.arctan2, lambda a, b: (b / (a**2 + b**2), -a / (a**2 + b**2)), arguments=2
    ),
)
"""The functions that users can write in a formula."""

LESS = _indicator("is_less", np.less, "<", "lt")
AT_MOST = _indicator("is_at_most", np.less_equal, "<=", "le")
EQUAL = _indicator("is_equal", np.equal, "==", "eq")
SELECT = Primitive(
    "select",
    lambda holds, a, b: np.where(holds != 0, a, b),
    lambda holds, a, b: (S.Zero, holds, 1 - holds),
    in_ufl=lambda ufl, holds, a, b: ufl.conditional(ufl.ne(holds, 0), a, b),
    in_c="where({0} != 0, {1}, {2})",
    arguments=3,
)
LARGER = Primitive(
    "larger",
    np.maximum,
    lambda a, b: (AT_MOST.inert(b, a), LESS.inert(a, b)),
    in_ufl=lambda ufl, a, b: ufl.max_value(a, b),
    in_c="v_max({0}, {1})",
    arguments=2,
)
NEAREST = Primitive(
    "rint", np.rint, _flat, in_ufl=lambda _, a: (a + ROUNDING_SHIFT) - ROUNDING_SHIFT
)
OTHER_SIDE = Primitive("other_side", lambda a: a, lambda a: S.One, in_ufl=lambda _, a: a("-"))
"""The value in the "-" cell of an interior facet. A plain symbol has that in the "+" cell."""
BESSEL_J, BESSEL_Y = _bessel("jn", "bessel_J"), _bessel("yn", "bessel_Y")
FINITE_OR_ZERO = Primitive(
    "finite_or_zero",
    lambda a: np.where(np.isfinite(a), a, 0.0),
    lambda a: S.One,
    in_ufl=lambda ufl, a: ufl.conditional(ufl.lt(_size(ufl, a), 1e300), a, 0),
)

_ONLY_IN_FORMS = (
    *(LESS, AT_MOST, EQUAL, SELECT, LARGER, NEAREST),
    *(OTHER_SIDE, BESSEL_J, BESSEL_Y, FINITE_OR_ZERO),
)

BY_HEAD = {each.head: each for each in PRIMITIVES} | {
    each.inert: each for each in (*PRIMITIVES, *_ONLY_IN_FORMS)
}
"""Each row by its SymPy class. A UFL form is read into the inert classes."""
