"""The names that a formula may use: functions, constants, variables and parameters.

A user's own SymPy expression is brought into the language here too.
"""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import sympy
from sympy import S

from fespde.errors import suggestion
from fespde.expressions import algebra
from fespde.expressions.algebra import (
    Refusal,
    call,
    divide,
    multiply,
    power,
    subtract,
)
from fespde.expressions.coefficient import Coefficient
from fespde.expressions.evaluation import OPERATIONS
from fespde.expressions.primitives import PRIMITIVES
from fespde.expressions.symbols import (
    COORDINATES,
    DISTRIBUTIONS,
    RandomNumber,
    div,
    dot,
    grad,
    gradient_of,
    integral,
    laplace,
    vector,
)
from fespde.runtime.foreign import SympyClass

MAX_DRAW = 9999
CONSTANTS = {"pi": sympy.pi, "π": sympy.pi, "Pi": sympy.pi, "PI": sympy.pi}
CONSTANTS |= {"e": sympy.E, "E": sympy.E}


@dataclass(frozen=True)
class LanguageFunction:
    """A function that formulas may call. `build` makes the expression for a call."""

    build: Callable[..., sympy.Basic]
    arguments: int | None = 1
    """How many arguments it needs. None stands for two or more."""
    optional: int = 0
    """How many more arguments it may take."""


def _plain(head: SympyClass, arguments: int | None = 1) -> LanguageFunction:
    return LanguageFunction(partial(call, head), arguments)


def _reciprocal(head: SympyClass) -> LanguageFunction:
    return LanguageFunction(lambda a: divide(S.One, call(head, a)))


def _logarithm(base: int) -> LanguageFunction:
    return LanguageFunction(lambda a: divide(call(sympy.log, a), call(sympy.log, S(base))))


def floor_divide(a: sympy.Basic, b: sympy.Basic) -> sympy.Expr:
    """Python's a // b."""
    if a.is_number and b.is_number and b is not S.Zero:
        return algebra.number(algebra.constant_value(a) // algebra.constant_value(b))
    return call(sympy.floor, divide(a, b))


def modulo(a: sympy.Basic, b: sympy.Basic) -> sympy.Expr:
    """Python's a % b."""
    return subtract(a, multiply(b, floor_divide(a, b)))


def _heaviside(a: sympy.Basic, at_zero: sympy.Basic = S.Half) -> sympy.Expr:
    if at_zero is S.Half:
        return divide(algebra.add(S.One, call(sympy.sign, a)), S(2))
    step = algebra.compare(sympy.Gt, a, S.Zero)
    return algebra.where(algebra.compare(sympy.Eq, a, S.Zero), at_zero, step)


FUNCTIONS = {row.name: _plain(row.head, row.arguments) for row in PRIMITIVES} | {
    "min": _plain(sympy.Min, None),
    "max": _plain(sympy.Max, None),
    "where": LanguageFunction(algebra.where, 3),
    "pow": LanguageFunction(power, 2),
    "mod": LanguageFunction(modulo, 2),
    "sqrt": LanguageFunction(lambda a: power(a, S.Half)),
    "hypot": LanguageFunction(
        lambda a, b: power(algebra.add(power(a, S(2)), power(b, S(2))), S.Half), 2
    ),
    "clip": LanguageFunction(
        lambda a, low, high: call(sympy.Min, call(sympy.Max, a, low), high), 3
    ),
    "heaviside": LanguageFunction(_heaviside, optional=1),
    "erfc": LanguageFunction(lambda a: subtract(S.One, call(sympy.erf, a))),
    "expm1": LanguageFunction(lambda a: subtract(call(sympy.exp, a), S.One)),
    "log1p": LanguageFunction(lambda a: call(sympy.log, algebra.add(S.One, a))),
    "log2": _logarithm(2),
    "log10": _logarithm(10),
    "cot": _reciprocal(sympy.tan),
    "sec": _reciprocal(sympy.cos),
    "csc": _reciprocal(sympy.sin),
    "coth": _reciprocal(sympy.tanh),
    "sech": _reciprocal(sympy.cosh),
    "csch": _reciprocal(sympy.sinh),
}
"""A function that is a formula in others is a row here; any other is one of PRIMITIVES."""
VECTOR_CALCULUS = {
    "grad": _plain(grad),
    "div": _plain(div),
    "laplace": _plain(laplace),
    "integral": _plain(integral),
    "dot": _plain(dot, 2),
    "vector": _plain(vector, None),
}
"""The operators, which only a formula with a field in space may use."""
_OTHER_SPELLINGS = {
    "laplacian": "laplace",
    "ln": "log",
    "fabs": "abs",
    "absolute": "abs",
    "ceiling": "ceil",
    "minimum": "min",
    "maximum": "max",
    "power": "pow",
    "remainder": "mod",
} | {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")}


def find_function(name: str, spatial: bool = False) -> LanguageFunction | None:
    """The function of that name, in any letter case and in NumPy's or SymPy's spelling."""
    name = _OTHER_SPELLINGS.get(name.lower(), name.lower())
    return FUNCTIONS.get(name, VECTOR_CALCULUS.get(name) if spatial else None)


@dataclass(frozen=True)
class Scope:
    """The variables and parameters of one expression, and whether it may draw random numbers."""

    names: Mapping[str, sympy.Expr]
    random: bool = False

    @property
    def spatial(self) -> bool:
        """Whether the scope has a field whose derivatives may be used."""
        symbols = {value for value in self.names.values() if value.is_Symbol}
        return COORDINATES[0] in symbols and any(gradient_of(s)[0] in symbols for s in symbols)

    def look_up(self, name: str) -> sympy.Expr:
        """The value of a name. A parameter hides a constant of the same name."""
        known = {**CONSTANTS, **self.names}
        if name in known:
            return known[name]
        if name.lower() in ("nan", "inf", "infinity"):
            raise Refusal(f"has {name}, which is not a finite number. Use finite numbers.")
        if find_function(name, self.spatial) or name in DISTRIBUTIONS:
            raise Refusal(f"has the function {name} without brackets. Write {name}(...).")
        if (second := re.fullmatch(r"(.+)_[xyz]{2,}", name)) and f"{second[1]}_x" in self.names:
            raise Refusal(
                f"has {name}, a derivative that P1 elements cannot hold. Write "
                f"laplace({second[1]}), or div of a vector, which are integrated by parts."
            )
        variables = ", ".join(key for key, value in self.names.items() if value.is_Symbol)
        if name in ("u", "x", "y", "z", "t", "u_x", "u_y", "u_z"):
            raise Refusal(f"may not depend on {name}. Use only {variables or 'numbers'}.")
        products = (f"{name[:cut]}*{name[cut:]}" for cut in range(1, min(len(name), 40)))
        product = next((text for text in products if set(text.split("*")) <= set(known)), None)
        advice = suggestion(name, [*self.names, "pi"])
        if name == "material":
            advice = "A cell's tag is known only in a drift, diffusion, diffusivity or observable."
            advice += " Use x, y and z here, or give it a value in parameters."
        elif product:
            advice = f"Did you mean {product}?"
        elif not advice.endswith("?"):
            advice = f"Give it a value in parameters, or use {variables or 'a number'}."
        raise Refusal(f"has the unknown name {name[:40]!r}. {advice}")

    def draw(self, distribution: str, index: sympy.Basic = S.Zero) -> sympy.Symbol:
        """The symbol of `normal(index)` or `uniform(index)`."""
        if not self.random:
            raise Refusal(
                f"calls {distribution}(), but only initial data and parameters may be random. "
                f'Name it in parameters, as in a = "{distribution}(0)".'
            )
        if not (index.is_Integer and 0 <= index <= MAX_DRAW):
            raise Refusal(
                f"has {distribution}({index}). Number a path's draws with whole numbers from 0 to "
                f"{MAX_DRAW}, and scale them outside, as in 0.1*{distribution}(0)."
            )
        return RandomNumber(distribution, int(index))


def from_sympy(tree: sympy.Basic, scope: Scope) -> sympy.Basic:
    """Rebuild a user's SymPy expression inside the language. Its symbols are matched by name."""
    done: dict[sympy.Basic, sympy.Basic] = {}

    def convert(node: sympy.Basic) -> sympy.Basic:
        if node not in done:
            done[node] = _from_node(node, [convert(part) for part in node.args], scope)
        return done[node]

    try:
        return convert(tree)
    except RecursionError:
        raise Refusal(algebra.TOO_DEEP) from None


def _from_node(node: sympy.Basic, operands: list[sympy.Basic], scope: Scope) -> sympy.Basic:
    """Rebuild one node of a user's SymPy expression, whose operands are rebuilt already."""
    if node.is_Symbol:
        # A user's symbol has nothing but its name, which may be that of a random number.
        if spelled := re.fullmatch(rf"({'|'.join(DISTRIBUTIONS)})\((\d+)\)", node.name):
            return scope.draw(spelled[1], S(int(spelled[2])))
        return scope.look_up(node.name)
    if node.is_Rational or node in (sympy.true, sympy.false):
        return algebra.checked(node)
    if node.is_Number or node.is_NumberSymbol:
        return algebra.number(float(node))
    if node.is_Atom:
        raise Refusal(f"has {node}, which is not a finite real number. Use real numbers.")
    if node.func in OPERATIONS or isinstance(node, sympy.Tuple):
        return algebra.build(node.func, *operands)
    if node.func is sympy.ITE:
        return algebra.compare(sympy.Gt, algebra.where(*operands), S.Zero)
    function = find_function(node.func.__name__)
    if function is None or isinstance(node, sympy.core.function.AppliedUndef):
        raise Refusal(f"uses {node.func.__name__}, which is not available. Rewrite it without.")
    return function.build(*operands)


def normal_name(name: str) -> str:
    """One spelling for letters that look alike, such as the micro sign and the Greek mu."""
    return unicodedata.normalize("NFKC", name)


class ParameterData(ABC):
    """A kind of value that `parameters` may hold besides numbers, formulas and functions of `rng`.

    Its subclasses can live in any layer, and so can know of meshes.
    """

    @abstractmethod
    def coefficient(self, name: str) -> Coefficient:
        """The coefficient that stands for it in formulas, where it is called `name`."""

    @abstractmethod
    def describe(self) -> str:
        """What a stored result records of it, to tell it from any other data."""


@dataclass(frozen=True, repr=False)
class DataParameter:
    """A parameter that is not one fixed number, so that a coefficient stands for it in formulas."""

    name: str
    text: str
    """What a stored result records of the parameter, to tell it from any other."""
    source: object = field(compare=False)
    """The value that the user gave."""
    symbol: Coefficient = field(init=False, compare=False)

    @staticmethod
    def of(name: str, data: ParameterData) -> "DataParameter":
        made = DataParameter(name, data.describe(), data)
        object.__setattr__(made, "symbol", data.coefficient(name))
        return made

    def __repr__(self) -> str:
        return repr(self.source)


type ParameterValues = Mapping[str, float | DataParameter]


def numbers_and_coefficients(
    parameters: ParameterValues,
) -> tuple[dict[str, float], dict[str, Coefficient]]:
    """The values of the parameters that are fixed numbers, and the symbols of all the others."""
    pairs = parameters.items()
    return (
        {name: value for name, value in pairs if not isinstance(value, DataParameter)},
        {name: value.symbol for name, value in pairs if isinstance(value, DataParameter)},
    )
