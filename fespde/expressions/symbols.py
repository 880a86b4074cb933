"""The variables of an SPDE's expressions, and the random numbers of its initial data."""

from collections.abc import Iterable
from typing import Any, ClassVar, Self

import sympy

u, x, y, z, t, u_x, u_y, u_z = sympy.symbols("u x y z t u_x u_y u_z", real=True)

COORDINATES = (x, y, z)
GRADIENT = (u_x, u_y, u_z)
DISTRIBUTIONS = ("normal", "uniform")

# What only a weak form can use. No variable can share these names, which have brackets.
NORMAL = tuple(sympy.Symbol(f"n[{axis}]", real=True) for axis in range(3))
CELL_DIAMETER = sympy.Symbol("CellDiameter()", real=True)
CELL_VOLUME = sympy.Symbol("CellVolume()", real=True)

MATERIAL = sympy.Symbol("material()", real=True)
"""The tag of a cell."""


class TypedSymbol(sympy.Symbol):
    """A symbol that knows what it stands for, so that nothing has to be read from its name.

    Two are equal if they have the same class, name and `identity`.
    """

    identity: tuple[Any, ...]
    """Numbers or strings that tell it from another symbol of the same name, if there can be any."""
    ranks_as_symbol: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # SymPy sorts the terms of a sum by the names of their classes. A stored result is
        # recognised by its formulas, printed in the order that they have with plain symbols.
        if cls.ranks_as_symbol:
            cls.__name__ = sympy.Symbol.__name__

    @classmethod
    def _named(cls, name: str, identity: tuple[Any, ...] = (), **members: object) -> Self:
        """For `__new__`. It passes by SymPy's cache, which knows a symbol by its name alone."""
        made: Self = sympy.Symbol.__xnew__(cls, name, real=True)
        made.__dict__ |= {**members, "identity": identity}
        return made

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return _restored, (type(self), self.name, vars(self))

    def _hashable_content(self) -> tuple[Any, ...]:
        return (*super()._hashable_content(), *self.identity)


def _restored(kind: type[TypedSymbol], name: str, members: dict[str, Any]) -> TypedSymbol:
    return kind._named(name, **members)


OPERATORS = tuple(map(sympy.Function, ("grad", "div", "laplace", "dot", "vector", "integral")))
"""They stay as they are written until the number of dimensions is known."""
grad, div, laplace, dot, vector, integral = OPERATORS


def gradient_of(field: sympy.Symbol) -> tuple[sympy.Symbol, ...]:
    """u_x, u_y and u_z for u."""
    return tuple(sympy.Symbol(f"{field.name}_{axis}", real=True) for axis in "xyz")


def with_gradients(fields: Iterable[sympy.Symbol], dimension: int = 3) -> list[sympy.Symbol]:
    """Each field, followed by its derivatives."""
    return [each for field in fields for each in (field, *gradient_of(field)[:dimension])]


def increment(number: int) -> sympy.Symbol:
    """ΔW of one of an equation's independent noises."""
    return sympy.Symbol(f"dW[{number}]", real=True)


def by_name(*symbols: sympy.Symbol) -> dict[str, sympy.Symbol]:
    """The table of variables that `to_expression` takes."""
    return {symbol.name: symbol for symbol in symbols}


class RandomNumber(TypedSymbol):
    """The symbol for `normal(index)` or `uniform(index)`, which has one value on each path."""

    distribution: str
    index: int

    def __new__(cls, distribution: str, index: int) -> Self:
        return cls._named(f"{distribution}({index})", distribution=distribution, index=index)
