"""Observables that evaluate an expression at points of an SPDE's domain."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from fespde.discretisation.geometry import Quadrature, Sites
from fespde.discretisation.observers import of_finite_paths
from fespde.equations.equation import Equation
from fespde.equations.fields import FieldEquation
from fespde.equations.materials import refuse_materials
from fespde.errors import InputError
from fespde.expressions.coefficient import Context, in_context
from fespde.expressions.symbols import COORDINATES, gradient_of, with_gradients
from fespde.run.observables.observable import Expression, Measure, Setting, Subject
from fespde.runtime.arrays import Floats
from fespde.runtime.validation import finite_number, listed


@dataclass(frozen=True)
class _Pointwise(Expression):
    def formula(self, equation: Equation, name: str) -> str:
        kind = type(self).__name__
        if not equation.spatial:
            raise InputError(
                f"observables.{name} has a {kind}, which needs a domain, and an SODE has none. "
                'Give an expression in its variables, such as "x" or "max(x, y)".',
                f"observables.{name}",
            )
        more = "".join(f", {k}={v!r}" for k, v in vars(self).items() if k != "expression" and v)
        return f"{kind}({super().formula(equation, name)}{more})"

    def measure(self, setting: Setting, name: str, formula: str) -> Measure:
        discretisation, key = setting.subject.discretisation, f"observables.{name}"
        equation = cast(FieldEquation, discretisation.equation)
        dimension = discretisation.geometry.points.shape[1]
        expression = equation.integrand(name, self.expression, dimension)
        refuse_materials([expression], key, "a point or a facet has no cell tag. Use x, y and z.")
        slopes = any(expression.has(*gradient_of(each)) for each in equation.symbols)
        try:
            rule = self._rule(discretisation.sites, slopes)
        except InputError as error:
            raise InputError(f"{key} = {formula}: {error}", key) from None
        symbols = with_gradients(equation.symbols, dimension) if slopes else equation.symbols
        function = in_context(expression, (*symbols, *COORDINATES[:dimension]), 1)
        arguments = _arguments(setting.subject, rule, slopes)

        def observe(state: Floats, context: Context) -> Floats:
            return self._reduced(function(context, *arguments(state), *rule.points.T), rule.weights)

        guarded, team = of_finite_paths(observe), discretisation.geometry.team
        if team.size == 1:
            return lambda reading, _: reading.of(guarded)
        ones = np.ones(team.size)
        return lambda reading, _: self._reduced(np.array(team.collect(reading.of(guarded))).T, ones)

    @abstractmethod
    def _rule(self, sites: Sites, slopes: bool) -> Quadrature: ...

    def _reduced(self, values: Floats, weights: Floats) -> Floats:
        return values @ weights


def _arguments(
    subject: Subject, rule: Quadrature, slopes: bool
) -> Callable[[Floats], list[Floats]]:
    """Each field at the rule's points; with `slopes`, each is followed by its derivatives."""
    numbers = range(len(subject.discretisation.equation.symbols))
    if subject.exact:
        fields, count = [subject.exact(k, rule.points) for k in numbers], None if slopes else 1
        return lambda state: [each for field in fields for each in field(state)[:count]]

    def discrete(state: Floats) -> list[Floats]:
        values = rule.values(state)
        if not slopes:
            return [values[:, k] for k in numbers]
        gradients = np.moveaxis(rule.gradients(state), -1, 0)
        return [each[:, k] for k in numbers for each in (values, *gradients)]

    return discrete


@dataclass(frozen=True)
class Probe(_Pointwise):
    """An expression's value at a point.

    Args:
        expression: In the fields, their derivatives, x, y, z, t and the parameters.
        at: The point's coordinates.

    Raises:
        InputError: For a coordinate that is not a finite number. Once it is used, for a point
            outside the domain, or an SODE.
    """

    at: float | tuple[float, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "at", tuple(finite_number(x, "at") for x in listed(self.at)))

    def _rule(self, sites: Sites, slopes: bool) -> Quadrature:
        return sites.at(np.array(self.at), slopes)


@dataclass(frozen=True)
class Maximum(_Pointwise):
    """An expression's greatest value over the nodes.

    Args:
        expression: In the fields, their derivatives, x, y, z, t and the parameters.

    Raises:
        InputError: Once it is used, for an expression that cannot be read, or an SODE.
    """

    def _rule(self, sites: Sites, slopes: bool) -> Quadrature:
        return sites.nodes(slopes)

    def _reduced(self, values: Floats, weights: Floats) -> Floats:
        return values.max(axis=1)


@dataclass(frozen=True)
class Minimum(_Pointwise):
    """An expression's least value over the nodes.

    Args:
        expression: In the fields, their derivatives, x, y, z, t and the parameters.

    Raises:
        InputError: Once it is used, for an expression that cannot be read, or an SODE.
    """

    def _rule(self, sites: Sites, slopes: bool) -> Quadrature:
        return sites.nodes(slopes)

    def _reduced(self, values: Floats, weights: Floats) -> Floats:
        return values.min(axis=1)


@dataclass(frozen=True)
class BoundaryIntegral(_Pointwise):
    """An expression's integral over the boundary; on an interval, its sum over the ends.

    Args:
        expression: In the fields, their derivatives, x, y, z, t and the parameters.
        part: A side of a box, or a mesh's physical name or tag; by default the whole boundary.

    Raises:
        InputError: Once it is used, for a part that the mesh does not have, or an SODE.
    """

    part: str | int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "part", None if self.part is None else str(self.part))

    def _rule(self, sites: Sites, slopes: bool) -> Quadrature:
        return sites.boundary(cast(str | None, self.part))
