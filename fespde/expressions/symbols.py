"""The variables of an SPDE's expressions, and the random numbers of its initial data."""

import sympy

u, x, y, z, t, u_x, u_y, u_z = sympy.symbols("u x y z t u_x u_y u_z", real=True)

COORDINATES = (x, y, z)
GRADIENT = (u_x, u_y, u_z)
DISTRIBUTIONS = ("normal", "uniform")


def by_name(*symbols: sympy.Symbol) -> dict[str, sympy.Symbol]:
    """The table of variables that `to_expression` takes."""
    return {symbol.name: symbol for symbol in symbols}


def draw(distribution: str, index: int) -> sympy.Symbol:
    """A path's `index`-th random number. No variable can share its name, which has brackets."""
    return sympy.Symbol(f"{distribution}({index})", real=True)


def as_draw(symbol: sympy.Symbol) -> tuple[str, int] | None:
    """The distribution and the index of a draw, or None for any other symbol."""
    distribution, bracket, index = symbol.name.partition("(")
    if bracket and distribution in DISTRIBUTIONS and index[:-1].isdecimal():
        return distribution, int(index[:-1])
    return None
