"""What a study's levels are compared with: a finer level, or the user's exact solution."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import sympy

from fespde.discretisation.contract import Discretisation
from fespde.equations.coefficients import refuse_mesh_coefficients
from fespde.equations.equation import Equation
from fespde.equations.fields import FieldEquation
from fespde.errors import InputError
from fespde.expressions.calculus import derivative
from fespde.expressions.coefficient import Context, in_context
from fespde.expressions.description import formula
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.source import (
    Source,
    checked_name,
    is_function,
    require_dimension,
    shown,
    to_expression,
)
from fespde.expressions.symbols import COORDINATES, by_name, t, with_gradients
from fespde.expressions.tracing import trace
from fespde.run.observables import Memory, ObservedSolution
from fespde.runtime.arrays import Floats
from fespde.runtime.foreign import JsonObject
from fespde.runtime.validation import listed
from fespde.stepping.batch import Batch

type ExactSource = Source | Sequence[Source] | Mapping[str, Source]
"""The argument `exact`, which has one formula, or one for each field or variable."""


@dataclass(frozen=True)
class ExactSolution:
    """A solution as formulas in time, space, the Brownian motions and integrals of them."""

    formulas: tuple[sympy.Expr, ...]
    """There is one formula for each field or variable."""
    integrands: tuple[sympy.Expr, ...]
    """Each is integrated over time from 0, and may use the integrals before it."""
    motions: tuple[sympy.Symbol, ...]
    """The symbols W1, W2 and so on."""
    starts: tuple[sympy.Symbol, ...]
    """The symbols for an SODE's variables at time 0."""
    integrals: tuple[sympy.Symbol, ...]
    """The symbol that stands for each integrand's integral."""

    @staticmethod
    def checked(exact: ExactSource, integrals: object, equation: Equation) -> "ExactSolution":
        """Parse the arguments `exact` and `integrals` of `convergence`."""
        names, modes = [symbol.name for symbol in equation.symbols], equation.modes
        variables = [] if equation.spatial else names
        if not isinstance(integrals, Mapping | None):
            message = f'integrals = {shown(integrals)} lacks names. Give {{"I": "exp(W)"}}, say.'
            raise InputError(message, "integrals")
        parameters = equation.parsed_parameters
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
        if isinstance(exact, Mapping) and exact.keys() == set(names):
            exact = [exact[name] for name in names]
        if isinstance(exact, Mapping):
            message = f"exact = {shown(exact)} does not name just {', '.join(names)}."
            raise InputError(f"{message} Give a formula for each.", "exact")
        sources: list[Source] = listed(exact)
        if is_function(exact):
            formulas = tuple(trace(exact, key="exact", variables=known, parameters=parameters).flat)
        else:
            formulas = tuple(
                to_expression(source, key="exact", variables=known, parameters=parameters)
                for source in sources
            )
        if len(formulas) != len(names):
            wanted = f"one for each of {', '.join(names)}" if variables or names[1:] else "one"
            message = f"exact = {shown(exact)} has {len(formulas)} formulas. Give {wanted}."
            raise InputError(message, "exact")
        return ExactSolution(formulas, tuple(integrands), motions, starts, tuple(symbols))

    def describe(self) -> JsonObject:
        """The entries of the stored case that give the exact solution."""
        pairs = zip(self.integrals, self.integrands, strict=True)
        return {
            "exact": [formula(solution) for solution in self.formulas],
            "integrals": {symbol.name: formula(integrand) for symbol, integrand in pairs},
        }


class Reference(Protocol):
    """The solution that errors are measured from.

    Its state is an array with a row for each path, whose columns only the reference can read.
    """

    @property
    def label(self) -> str:
        """A name that tells it from the study's other references."""

    def advance(
        self, memory: Memory, time: float, batches: Sequence[Batch], noise: Callable[[], Floats]
    ) -> None:
        """Move on to `time`, the next time of the grid. `noise` returns Δβ over that step."""

    def state(self, memory: Memory, time: float, batches: Sequence[Batch]) -> Floats:
        """Its state at `time`, to which it has been advanced."""

    def squared_distances(self, level: Discretisation) -> Callable[[Floats, Floats], Floats]:
        """A function from `level`'s dofs and a state to the squared distances between them.

        Its result is as that of `Discretisation.squared_distances`.
        """

    def subject(self) -> ObservedSolution:
        """What observables need in order to measure its states."""


@dataclass(frozen=True, eq=False)
class FinerLevel:
    """A reference that is the experiment's level `number`. Its state is that level's dofs."""

    number: int
    discretisation: Discretisation

    @property
    def label(self) -> str:
        return f"reference {self.number}"

    def advance(
        self, memory: Memory, time: float, batches: Sequence[Batch], noise: Callable[[], Floats]
    ) -> None:
        """Do nothing, since the time loop advances every level."""

    def state(self, memory: Memory, time: float, batches: Sequence[Batch]) -> Floats:
        return batches[self.number].dofs()

    def squared_distances(self, level: Discretisation) -> Callable[[Floats, Floats], Floats]:
        return self.discretisation.squared_distances(level)

    def subject(self) -> ObservedSolution:
        return ObservedSolution(self.discretisation)


@dataclass(frozen=True, eq=False)
class _ClosedForm:
    """A reference given by formulas, which keeps their arguments up to date on each path.

    The arguments are t, the Brownian motions, the initial values, the random parameters, and the
    integrals, which are taken by the trapezoidal rule.
    """

    exact: ExactSolution
    discretisation: Discretisation
    """The discretisation of the finest level."""
    label = "exact"

    def advance(
        self, memory: Memory, time: float, batches: Sequence[Batch], noise: Callable[[], Floats]
    ) -> None:
        """Add the step's increments to the Brownian motions, and its part to the integrals."""
        motions, integrals = len(self.exact.motions), len(self.exact.integrals)
        if time == 0:
            initial = batches[0].dofs().T
            memory["arguments"] = np.zeros((len(self._symbols), initial.shape[1]))
            constants = (*initial[: len(self.exact.starts)], *batches[0].drawn.values())
            for row, values in enumerate(constants, 1 + motions):
                memory["arguments"][row] = values
            memory["integrands"] = np.zeros((integrals, initial.shape[1]))
        arguments = memory["arguments"]
        half_step, arguments[0] = (time - arguments[0, 0]) / 2, time
        if time > 0:
            arguments[1 : 1 + motions] += noise()
        for number, integrand in enumerate(self._integrands):
            now = integrand(arguments)
            arguments[number - integrals] += half_step * (memory["integrands"][number] + now)
            memory["integrands"][number] = now

    @cached_property
    def _symbols(self) -> tuple[sympy.Symbol, ...]:
        drawn = self.discretisation.equation.parsed_parameters.random.values()
        return (t, *self.exact.motions, *self.exact.starts, *drawn, *self.exact.integrals)

    @cached_property
    def _integrands(self) -> list[Callable[..., Floats]]:
        return [self._function(integrand) for integrand in self.exact.integrands]

    def _function(self, expression: sympy.Expr, *more: sympy.Symbol) -> Callable[..., Floats]:
        """An expression as a function of the array of arguments, and then of the symbols `more`."""
        present = expression.free_symbols | {t}
        used = [row for row, symbol in enumerate(self._symbols) if symbol in present]
        function = to_numpy(expression, [*(self._symbols[row] for row in used), *more])
        return lambda arguments, *others: function(*(arguments[row] for row in used), *others)


class ExactPath(_ClosedForm):
    """An SODE's exact solution. Its state is its value."""

    def state(self, memory: Memory, time: float, batches: Sequence[Batch]) -> Floats:
        """The solution's values. At time 0 they must be the equation's initial values."""
        values = np.array([expression(memory["arguments"]) for expression in self._formulas]).T
        _require_finite(values, time)
        if time == 0:
            initial = batches[0].dofs()
            wrong = np.abs(values - initial) > 1e-9 * np.maximum(np.abs(initial), 1e-3)
            if wrong.any():
                raise InputError(
                    f"exact is {values[wrong][0]:.10g} at t = 0, where the equation starts from "
                    f"{initial[wrong][0]:.10g}. Make them agree; {self.exact.starts[0]} stands "
                    "for an initial value.",
                    "exact",
                )
        return values

    def squared_distances(self, level: Discretisation) -> Callable[[Floats, Floats], Floats]:
        return self.discretisation.squared_distances(level)

    def subject(self) -> ObservedSolution:
        return ObservedSolution(self.discretisation)

    @cached_property
    def _formulas(self) -> list[Callable[..., Floats]]:
        return [self._function(expression) for expression in self.exact.formulas]


@dataclass(frozen=True, eq=False)
class ExactField(_ClosedForm):
    """An SPDE's exact solution. Its state is the arguments of its formulas."""

    equation: FieldEquation

    def state(self, memory: Memory, time: float, batches: Sequence[Batch]) -> Floats:
        return memory["arguments"].T

    def squared_distances(self, level: Discretisation) -> Callable[[Floats, Floats], Floats]:
        """The squared distances of the values and of the gradients, by `level`'s quadrature."""
        rule = level.quadrature()
        unknowns = enumerate(self.equation.unknowns)
        fields = {k: self._field(k, rule.points) for k, field in unknowns if not field.auxiliary}

        def squared(dofs: Floats, state: Floats) -> Floats:
            discrete, gradients, squares = rule.values(dofs), rule.gradients(dofs), []
            for number, field in fields.items():
                values, *gradient = field(state)
                _require_finite(values, state[0, 0])
                in_gradient = ((gradients[:, number] - np.stack(gradient, axis=2)) ** 2).sum(axis=2)
                squares.append([(discrete[:, number] - values) ** 2, in_gradient])
            return np.sum(squares, axis=0) @ rule.weights

        return squared

    def subject(self) -> ObservedSolution:
        return ObservedSolution(self.discretisation, self._integral, self._field)

    def _integral(self, name: str, source: Source) -> Callable[[Floats, Context], Floats]:
        """The function that integrates an observable of the exact solution over the domain."""
        rule, equation = self.discretisation.quadrature(), self.equation
        fields = [self._field(number, rule.points) for number in range(len(equation.symbols))]
        dimension = rule.points.shape[1]
        symbols = (*with_gradients(equation.symbols, dimension), *COORDINATES[:dimension])
        written = equation.integrand(name, source, dimension)
        reason = "an exact solution has no cell tags. Use x, y and z, or a reference level."
        refuse_mesh_coefficients([written], f"observables.{name}", reason)
        integrand = in_context(written, symbols, 1)

        def observe(state: Floats, context: Context) -> Floats:
            values = (part for field in fields for part in field(state))
            return integrand(context, *values, *rule.points.T) @ rule.weights

        return observe

    def _field(self, number: int, points: Floats) -> Callable[[Floats], list[Floats]]:
        """A function from a state to one field and its derivatives, each (paths, points)."""
        expression, axes = self.exact.formulas[number], COORDINATES[: points.shape[1]]
        require_dimension(expression, len(axes), "exact")
        parts = [expression, *(derivative(expression, axis) for axis in axes)]
        functions = [self._function(part, *axes) for part in parts]
        return lambda state: [function(state.T[:, :, None], *points.T) for function in functions]


def _require_finite(values: Floats, time: float) -> None:
    """Refuse an exact solution that has values which are not finite."""
    if not np.isfinite(values).all():
        raise InputError(
            f"exact is not finite at t = {time:.6g} on some path. Check the formula, and write it "
            "so that no part of it overflows.",
            "exact",
        )
