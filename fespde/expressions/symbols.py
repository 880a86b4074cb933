"""The variables of an SPDE's expressions, and the random numbers of its initial data."""

from collections.abc import Iterable
from typing import ClassVar, Self

import sympy

from fespde.runtime.foreign import SympyExpression

u, x, y, z, t, u_x, u_y, u_z = sympy.symbols("u x y z t u_x u_y u_z", real=True)

COORDINATES = (x, y, z)
GRADIENT = (u_x, u_y, u_z)
DISTRIBUTIONS = ("normal", "uniform")

NORMAL = tuple(sympy.Symbol(f"n[{axis}]", real=True) for axis in range(3))
"""A facet's outward normal. No variable can share a name that has brackets."""


class TypedSymbol(sympy.Symbol):
    """A symbol that knows what it stands for, so that nothing has to be read from its name.

    Two are equal if they have the same class, name and `identity`.
    """

    identity: tuple[SympyExpression, ...]
    """Numbers or strings that tell it from another symbol of the same name, if there can be any."""
    sorts_as_plain_symbol: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # SymPy sorts the terms of a sum by the names of their classes. A stored result is
        # recognised by its formulas, printed in the order that they have with plain symbols.
        if cls.sorts_as_plain_symbol:
            cls.__name__ = sympy.Symbol.__name__

    @classmethod
    def _named(cls, name: str, identity: tuple[object, ...] = (), **members: object) -> Self:
        """Make a symbol, for the `__new__` of a subclass.

        `members` become its attributes, and play no part in comparing it. So whatever tells two
        symbols of one name apart must be in `identity` too. SymPy's cache is passed by, since that
        knows a symbol by its name alone.
        """
        made: Self = sympy.Symbol.__xnew__(cls, name, real=True)
        made.__dict__ |= {**members, "identity": identity}
        return made

    def derivative(self, axis: int) -> sympy.Expr:
        """Its derivative in space along an axis, inside a cell."""
        return sympy.S.Zero

    def __reduce_ex__(self, protocol: object) -> tuple[object, ...]:
        return _restored, (type(self), self.name, vars(self))

    def _hashable_content(self) -> tuple[object, ...]:
        return (*super()._hashable_content(), *self.identity)


def _restored(
    kind: type[TypedSymbol], name: str, members: dict[str, SympyExpression]
) -> TypedSymbol:
    return kind._named(name, **members)


OPERATORS = tuple(map(sympy.Function, ("grad", "div", "laplace", "dot", "vector", "integral")))
"""They stay as they are written until the number of dimensions is known."""
grad, div, laplace, dot, vector, integral = OPERATORS


def gradient_of(field: sympy.Symbol) -> tuple[sympy.Symbol, ...]:
    """The symbols u_x, u_y and u_z for a field u, and likewise for an increment."""
    if isinstance(field, TypedSymbol):
        return tuple(map(field.derivative, range(3)))
    return tuple(sympy.Symbol(f"{field.name}_{axis}", real=True) for axis in "xyz")


def with_gradients(fields: Iterable[sympy.Symbol], dimension: int = 3) -> list[sympy.Symbol]:
    """Each field, followed by its derivatives."""
    return [each for field in fields for each in (field, *gradient_of(field)[:dimension])]


class Increment(TypedSymbol):
    """ΔW of one of an equation's independent noises, or its derivative along an axis."""

    noise: int
    axis: int | None

    def __new__(cls, noise: int, axis: int | None = None) -> Self:
        suffix = "" if axis is None else "_" + "xyz"[axis]
        return cls._named(f"dW[{noise}]{suffix}", noise=noise, axis=axis)

    def derivative(self, axis: int) -> sympy.Expr:
        return Increment(self.noise, axis) if self.axis is None else sympy.S.Zero


class FacetGeometry(TypedSymbol):
    """The size of the facet that is integrated over."""

    quantity: str
    """The name of UFL's class for it."""

    def __new__(cls, quantity: str) -> Self:
        return cls._named(f"{quantity}()", quantity=quantity)


def increments_in(*expressions: sympy.Basic) -> list[Increment]:
    """The increments in the expressions, in a fixed order."""
    found = {s for each in expressions for s in each.free_symbols if isinstance(s, Increment)}
    return sorted(found, key=lambda each: each.name)


def by_name(*symbols: sympy.Symbol) -> dict[str, sympy.Symbol]:
    """The table of variables that `to_expression` takes."""
    return {symbol.name: symbol for symbol in symbols}


class RandomNumber(TypedSymbol):
    """The symbol for `normal(index)` or `uniform(index)`, which has one value on each path."""

    distribution: str
    index: int

    def __new__(cls, distribution: str, index: int) -> Self:
        return cls._named(f"{distribution}({index})", distribution=distribution, index=index)
