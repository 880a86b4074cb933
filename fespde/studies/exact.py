"""The user's exact solution, as formulas in time, space, the Brownian path and its integrals."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import sympy

from fespde.equations.equation import Equation
from fespde.errors import InputError
from fespde.expressions.description import formula
from fespde.expressions.source import checked_name, is_function, shown, to_expression
from fespde.expressions.symbols import COORDINATES, by_name, t
from fespde.expressions.tracing import trace
from fespde.runtime.validation import listed


@dataclass(frozen=True)
class Exact:
    """A solution in closed form."""

    formulas: tuple[sympy.Expr, ...]
    """One for each field or variable."""
    integrands: tuple[sympy.Expr, ...]
    """Each is integrated over time from 0, and may use the integrals before it."""
    motions: tuple[sympy.Symbol, ...]
    starts: tuple[sympy.Symbol, ...]
    """An SODE's variables at time 0."""
    integrals: tuple[sympy.Symbol, ...]

    @staticmethod
    def checked(exact: Any, integrals: Any, equation: Equation) -> "Exact":
        names, modes = [symbol.name for symbol in equation.symbols], equation.modes
        variables = [] if equation.spatial else names
        if not isinstance(integrals, Mapping | None):
            message = f'integrals = {shown(integrals)} lacks names. Give {{"I": "exp(W)"}}, say.'
            raise InputError(message, "integrals")
        parameters = equation.parameters
        motions = tuple(sympy.Symbol(f"W{k + 1}", real=True) for k in range(modes))
        starts = tuple(sympy.Symbol(f"{name}_0", real=True) for name in variables)
        known = by_name(t, *motions, *starts) | ({"W": motions[0]} if modes == 1 else {})
        known = {name: symbol for name, symbol in known.items() if name not in parameters}
        integrands, symbols = [], []
        for name, source in (integrals or {}).items():
            key = f"integrals.{name}"
            checked_name(name, key, [*known, *parameters, *variables, *by_name(*COORDINATES)])
            integrands.append(
                to_expression(source, key=key, variables=known, parameters=parameters)
            )
            symbols.append(known.setdefault(name, sympy.Symbol(name, real=True)))
        known |= {} if variables else by_name(*COORDINATES)
        scope: dict[str, Any] = {"key": "exact", "variables": known, "parameters": parameters}
        if isinstance(exact, Mapping) and exact.keys() == set(names):
            exact = [exact[name] for name in names]
        if isinstance(exact, Mapping):
            message = f"exact = {shown(exact)} does not name just {', '.join(names)}."
            raise InputError(f"{message} Give a formula for each.", "exact")
        if is_function(exact):
            formulas = tuple(trace(exact, **scope).flat)
        else:
            formulas = tuple(to_expression(source, **scope) for source in listed(exact))
        if len(formulas) != len(names):
            each = f"one for each of {', '.join(names)}" if variables or names[1:] else "one"
            message = f"exact = {shown(exact)} has {len(formulas)} formulas. Give {each}."
            raise InputError(message, "exact")
        return Exact(formulas, tuple(integrands), motions, starts, tuple(symbols))

    def describe(self) -> dict[str, Any]:
        pairs = zip(self.integrals, self.integrands, strict=True)
        return {
            "exact": [formula(each) for each in self.formulas],
            "integrals": {symbol.name: formula(integrand) for symbol, integrand in pairs},
        }
