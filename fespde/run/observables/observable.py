"""What all observables share, and the plainest of them: an expression."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from fespde.discretisation.contract import Discretisation
from fespde.discretisation.observers import Observer, Reading
from fespde.equations.equation import Equation
from fespde.runtime.arrays import Floats
from fespde.stepping.stepping import Stepping

type Memory = dict[str, Floats]
"""What a batch carries from step to step. Checkpoints keep it."""

type Measure = Callable[[Reading, Memory], Floats]
"""One value for each path."""

type Exact = Callable[[int, Floats], Callable[[Floats], list[Floats]]]
"""From a field's number and points, to a map from a state to that field and its derivatives."""


@dataclass(frozen=True, eq=False)
class Subject:
    """A solution to be observed: a discretisation's own, or a closed form on its domain."""

    discretisation: Discretisation
    integral: Callable[[str, Any], Observer] | None = None
    exact: Exact | None = None


@dataclass(frozen=True, eq=False)
class Setting:
    """All that an observable is measured in."""

    subject: Subject
    stepping: Stepping
    label: str
    """Tells its entries in a batch's memory from those of other solutions."""
    earlier: Mapping[str, Callable[[range], Floats]] = field(default_factory=dict)
    """By formula, the last values on some paths of the solution that is carried on."""
    updates: dict[str, Callable[[Reading, Memory, range], None]] = field(default_factory=dict)
    """Observables enter here what they must do at every step, the inner ones first."""
    measures: dict[str, Measure] = field(default_factory=dict)

    def measure(self, name: str, observable: "Observable") -> Measure:
        """Equal formulas share one, which is evaluated once for each reading."""
        formula = observable.formula(self.subject.discretisation.equation, name)
        if formula not in self.measures:
            own = observable.measure(self, name, formula)

            def once(reading: Reading, memory: Memory) -> Floats:
                if formula not in reading.values:
                    reading.values[formula] = own(reading, memory)
                return reading.values[formula]

            self.measures[formula] = once
        return self.measures[formula]


class Observable(ABC):
    """One number for each path and time."""

    @property
    @abstractmethod
    def source(self) -> Any:
        """The expression at its core."""

    @abstractmethod
    def formula(self, equation: Equation, name: str) -> str:
        """Text that identifies it. Raises InputError if it does not suit the equation."""

    @abstractmethod
    def measure(self, setting: Setting, name: str, formula: str) -> Measure: ...


@dataclass(frozen=True)
class Expression(Observable):
    """Its integral over an SPDE's domain, or its value for an SODE."""

    expression: Any

    @property
    def source(self) -> Any:
        return self.expression

    def formula(self, equation: Equation, name: str) -> str:
        return str(equation.observable(name, self.expression))

    def measure(self, setting: Setting, name: str, formula: str) -> Measure:
        subject = setting.subject
        observe = (subject.integral or subject.discretisation.observable)(name, self.expression)
        return lambda reading, _: reading.of(observe)


def as_observable(given: Any) -> Observable:
    return given if isinstance(given, Observable) else Expression(given)


def formulas(equation: Equation, observables: Mapping[str, Any]) -> dict[str, str]:
    """Raises InputError for one that does not suit the equation."""
    return {name: as_observable(each).formula(equation, name) for name, each in observables.items()}
