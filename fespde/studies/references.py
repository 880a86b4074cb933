"""What a study's levels are compared with: a finer level, or the exact solution."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import sympy

from fespde.discretisation.contract import Discretisation
from fespde.equations.fields import FieldEquation
from fespde.equations.materials import refuse_materials
from fespde.errors import InputError
from fespde.expressions.calculus import derivative
from fespde.expressions.coefficient import Context, in_context
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.source import require_dimension
from fespde.expressions.symbols import COORDINATES, t, with_gradients
from fespde.run.observables import Subject
from fespde.runtime.arrays import Floats
from fespde.stepping.stepper import Batch
from fespde.studies.exact import Exact

type Scratch = dict[str, Floats]


class Reference(Protocol):
    """Its *state* is an array with a row for each path, which only it can read."""

    @property
    def label(self) -> str:
        """Tells it from a study's other references."""

    def advance(
        self, scratch: Scratch, time: float, batches: Sequence[Batch], noise: Callable[[], Floats]
    ) -> None:
        """Follow the grid to `time`, its next one. `noise` gives Δβ over that step."""

    def state(self, scratch: Scratch, time: float, batches: Sequence[Batch]) -> Floats: ...

    def squared_distances(self, level: Discretisation) -> Callable[[Floats, Floats], Floats]:
        """A map from `level`'s dofs and a state, as `Discretisation` has."""

    def subject(self) -> Subject:
        """For observables of its states."""


@dataclass(frozen=True, eq=False)
class FinerLevel:
    """The experiment's level `number`. A state is its dofs."""

    number: int
    discretisation: Discretisation

    @property
    def label(self) -> str:
        return f"reference {self.number}"

    def advance(
        self, scratch: Scratch, time: float, batches: Sequence[Batch], noise: Callable[[], Floats]
    ) -> None:
        """The time loop has done so."""

    def state(self, scratch: Scratch, time: float, batches: Sequence[Batch]) -> Floats:
        return batches[self.number].dofs()

    def squared_distances(self, level: Discretisation) -> Callable[[Floats, Floats], Floats]:
        return self.discretisation.squared_distances(level)

    def subject(self) -> Subject:
        return Subject(self.discretisation)


@dataclass(frozen=True, eq=False)
class _ClosedForm:
    """Keeps the arguments of the formulas up to date, with integrals by the trapezoidal rule."""

    exact: Exact
    discretisation: Discretisation
    """The finest."""
    label = "exact"

    def advance(
        self, scratch: Scratch, time: float, batches: Sequence[Batch], noise: Callable[[], Floats]
    ) -> None:
        motions, integrals = len(self.exact.motions), len(self.exact.integrals)
        if time == 0:
            initial = batches[0].dofs().T
            scratch["arguments"] = np.zeros((len(self._symbols), initial.shape[1]))
            constants = (*initial[: len(self.exact.starts)], *batches[0].drawn.values())
            for row, values in enumerate(constants, 1 + motions):
                scratch["arguments"][row] = values
            scratch["integrands"] = np.zeros((integrals, initial.shape[1]))
        arguments = scratch["arguments"]
        half_step, arguments[0] = (time - arguments[0, 0]) / 2, time
        if time > 0:
            arguments[1 : 1 + motions] += noise()
        for number, integrand in enumerate(self._integrands):
            now = integrand(arguments)
            arguments[number - integrals] += half_step * (scratch["integrands"][number] + now)
            scratch["integrands"][number] = now

    @cached_property
    def _symbols(self) -> tuple[sympy.Symbol, ...]:
        drawn = self.discretisation.equation.parsed_parameters.random.values()
        return (t, *self.exact.motions, *self.exact.starts, *drawn, *self.exact.integrals)

    @cached_property
    def _integrands(self) -> list[Callable[..., Floats]]:
        return [self._function(integrand) for integrand in self.exact.integrands]

    def _function(self, formula: sympy.Expr, *more: sympy.Symbol) -> Callable[..., Floats]:
        """Of the rows of arguments, and then of `more`."""
        present = formula.free_symbols | {t}
        used = [row for row, symbol in enumerate(self._symbols) if symbol in present]
        function = to_numpy(formula, [*(self._symbols[row] for row in used), *more])
        return lambda arguments, *others: function(*(arguments[row] for row in used), *others)


class ExactPath(_ClosedForm):
    """An SODE's exact solution. A state is its value."""

    def state(self, scratch: Scratch, time: float, batches: Sequence[Batch]) -> Floats:
        values = np.array([formula(scratch["arguments"]) for formula in self._formulas]).T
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

    def subject(self) -> Subject:
        return Subject(self.discretisation)

    @cached_property
    def _formulas(self) -> list[Callable[..., Floats]]:
        return [self._function(formula) for formula in self.exact.formulas]


@dataclass(frozen=True, eq=False)
class ExactField(_ClosedForm):
    """An SPDE's exact solution. A state is the arguments of its formula."""

    equation: FieldEquation

    def state(self, scratch: Scratch, time: float, batches: Sequence[Batch]) -> Floats:
        return scratch["arguments"].T

    def squared_distances(self, level: Discretisation) -> Callable[[Floats, Floats], Floats]:
        rule = level.quadrature()
        unknowns = enumerate(self.equation.unknowns)
        fields = {k: self._field(k, rule.points) for k, each in unknowns if not each.auxiliary}

        def squared(dofs: Floats, state: Floats) -> Floats:
            own, slopes, gaps = rule.values(dofs), rule.gradients(dofs), []
            for number, field in fields.items():
                values, *gradient = field(state)
                _require_finite(values, state[0, 0])
                steepness = ((slopes[:, number] - np.stack(gradient, axis=2)) ** 2).sum(axis=2)
                gaps.append([(own[:, number] - values) ** 2, steepness])
            return np.sum(gaps, axis=0) @ rule.weights

        return squared

    def subject(self) -> Subject:
        return Subject(self.discretisation, self._integral, self._field)

    def _integral(self, name: str, source: Any) -> Callable[[Floats, Context], Floats]:
        rule, equation = self.discretisation.quadrature(), self.equation
        fields = [self._field(number, rule.points) for number in range(len(equation.symbols))]
        dimension = rule.points.shape[1]
        symbols = (*with_gradients(equation.symbols, dimension), *COORDINATES[:dimension])
        written = equation.integrand(name, source, dimension)
        reason = "an exact solution has no cell tags. Use x, y and z, or a reference level."
        refuse_materials([written], f"observables.{name}", reason)
        integrand = in_context(written, symbols, 1)

        def observe(state: Floats, context: Context) -> Floats:
            values = (each for field in fields for each in field(state))
            return integrand(context, *values, *rule.points.T) @ rule.weights

        return observe

    def _field(self, number: int, points: Floats) -> Callable[[Floats], list[Floats]]:
        """A map from a state to one field and its derivatives, each (paths, points)."""
        formula, axes = self.exact.formulas[number], COORDINATES[: points.shape[1]]
        require_dimension(formula, len(axes), "exact")
        parts = [formula, *(derivative(formula, axis) for axis in axes)]
        functions = [self._function(part, *axes) for part in parts]
        return lambda state: [each(state.T[:, :, None], *points.T) for each in functions]


def _require_finite(values: Floats, time: float) -> None:
    if not np.isfinite(values).all():
        raise InputError(
            f"exact is not finite at t = {time:.6g} on some path. Check the formula, and write it "
            "so that no part of it overflows.",
            "exact",
        )
