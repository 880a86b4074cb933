"""What is measured of each path: integrals, probes, extremes, time averages and hitting times.

An `Observable` is the user's frozen description. A `Meter` turns some of them into functions of one
numerical solution, and follows that solution from step to step.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import sympy

from fespde.discretisation.contract import Discretisation
from fespde.discretisation.geometry import Quadrature, Sites, of_finite_paths
from fespde.equations.coefficients import refuse_mesh_coefficients, uses_materials
from fespde.equations.equation import Equation
from fespde.equations.fields import FieldEquation
from fespde.errors import InputError
from fespde.expressions.coefficient import Context, in_context
from fespde.expressions.source import Source
from fespde.expressions.symbols import COORDINATES, gradient_of, with_gradients
from fespde.results.ensemble import ObservableKind
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.validation import finite_number, listed
from fespde.stepping.batch import Reading
from fespde.stepping.engine import Observer
from fespde.stepping.grid import TimeGrid

type Memory = dict[str, Floats]
"""What a batch carries from step to step, with a row for each path. Checkpoints keep it."""

type Measurement = Callable[[Reading, Memory], Floats]
"""A function that gives an observable's present value on each path."""

type Update = Callable[[Reading, int, Memory, Ints], None]
"""A function that brings the memory up to a reading, given the step's and the paths' numbers."""

type ExactFields = Callable[[int, Floats], Callable[[Floats], list[Floats]]]
"""From a field's number and points, to a map from a state to that field and its derivatives."""

type EarlierValues = Callable[[str, str], Callable[[Ints], Floats] | None]
"""From an observable's name and formula, to a map from path numbers to its last values in the
solution that is carried on. It gives None if that solution did not record the observable."""

type ObservableSource = Observable | Source
"""What a user may give as an observable: one of the classes here, or a plain expression."""


@dataclass(frozen=True, eq=False)
class ObservedSolution:
    """A solution to be observed: a discretisation's, or a closed form on its domain."""

    discretisation: Discretisation
    integral: Callable[[str, Source], Observer] | None = None
    """For a closed form, it maps a name and an expression to the observer of its integral."""
    exact: ExactFields | None = None


class Observable(ABC):
    """One number for each path and time."""

    @property
    @abstractmethod
    def source(self) -> Source:
        """The expression at its core."""

    @property
    def kind(self) -> ObservableKind:
        return ObservableKind.VALUE

    @abstractmethod
    def formula(self, equation: Equation, name: str) -> str:
        """Return its text in messages and in the case. Raises InputError if it does not suit."""

    @abstractmethod
    def identity(self, equation: Equation, name: str) -> Hashable:
        """Return a value that is equal only for observables that always have the same values."""

    @abstractmethod
    def measurement(self, meter: "Meter", name: str) -> Measurement:
        """Return the function that evaluates it on the meter's solution."""


class Meter:
    """Measures some observables of one solution. Its methods are collective on the team.

    It keeps nothing of a batch itself, so it serves all batches.
    """

    def __init__(
        self,
        observables: Mapping[str, ObservableSource],
        solution: ObservedSolution,
        grid: TimeGrid,
        label: str,
        earlier: EarlierValues | None = None,
    ) -> None:
        """`label` tells its entries in a batch's memory from those of other solutions.

        Under `start=`, `earlier` finds the last values that an observable had in the earlier run.
        """
        self.names, self.solution, self.grid = list(observables), solution, grid
        self.equation, self.earlier = solution.discretisation.equation, earlier or _nothing_earlier
        self._label = label
        self._updates: list[Update] = []
        self._known: dict[Hashable, Measurement] = {}
        self._measurements = [self.add(name, as_observable(e)) for name, e in observables.items()]

    def add(self, name: str, observable: Observable) -> Measurement:
        """Return an observable's measurement. Equal ones share it, and its value on a reading."""
        identity = observable.identity(self.equation, name)
        if identity not in self._known:
            measurement = observable.measurement(self, name)

            def once(reading: Reading, memory: Memory) -> Floats:
                if (values := reading.values.get(identity)) is None:
                    values = reading.values[identity] = measurement(reading, memory)
                return values

            self._known[identity] = once
        return self._known[identity]

    def memory_key(self, name: str) -> str:
        """Return a key for an entry of a batch's memory, which checkpoints store.

        Call this just before `at_every_step`, since the key has the number of that update.
        """
        return f"{self._label}.running.{len(self._updates)}.{name}"

    def at_every_step(self, update: Update) -> None:
        """Add what an observable must do at every step. An inner observable is added first."""
        self._updates.append(update)

    @property
    def running(self) -> bool:
        """Whether `follow` has anything to do."""
        return bool(self._updates)

    def follow(self, reading: Reading, step: int, memory: Memory, paths: Ints) -> None:
        """Bring the memory up to date. Call this at step 0 and after every step, before `read`."""
        with np.errstate(invalid="ignore", over="ignore"):
            for update in self._updates:
                update(reading, step, memory, paths)

    def read(self, reading: Reading, memory: Memory) -> list[Floats]:
        """Return each observable's values, in the order of `names`."""
        with np.errstate(invalid="ignore", over="ignore"):
            return [measurement(reading, memory) for measurement in self._measurements]


@dataclass(frozen=True)
class Expression(Observable):
    """An expression's integral over an SPDE's domain, or its value for an SODE."""

    expression: Source

    @property
    def source(self) -> Source:
        return self.expression

    def formula(self, equation: Equation, name: str) -> str:
        return str(equation.observable(name, self.expression))

    def identity(self, equation: Equation, name: str) -> Hashable:
        # A Python function without a formula equals only itself. Its text may miss its data.
        parsed = equation.observable(name, self.expression)
        core = id(self.expression) if isinstance(parsed, str) else parsed
        return type(self), core, *_settings(self).values()

    def measurement(self, meter: Meter, name: str) -> Measurement:
        solution = meter.solution
        observe = (solution.integral or solution.discretisation.observable)(name, self.expression)
        return lambda reading, _: reading.of(observe)


def _nothing_earlier(name: str, formula: str) -> None:
    """Stand for the earlier values in a run that carries on no solution."""


def _settings(observable: Observable) -> dict[str, Hashable]:
    """Return an observable's arguments after the first, which says what it observes."""
    return dict([*vars(observable).items()][1:])


def as_observable(given: ObservableSource) -> Observable:
    return given if isinstance(given, Observable) else Expression(given)


def uses_cell_tags(equation: Equation, observables: Mapping[str, ObservableSource]) -> bool:
    """Whether the cell tags of the space's mesh have a say in an equation or in its observables."""
    read = (equation.observable(name, as_observable(e).source) for name, e in observables.items())
    return uses_materials(*equation.expressions(), *(e for e in read if isinstance(e, sympy.Basic)))


def formulas(equation: Equation, observables: Mapping[str, ObservableSource]) -> dict[str, str]:
    """Return each observable's text. Raises InputError for one that does not suit the equation."""
    return {name: as_observable(each).formula(equation, name) for name, each in observables.items()}


def checked_observables(observables: object) -> Mapping[str, ObservableSource]:
    """Return the user's observables by name. Their expressions are checked when they are read."""
    if observables is None:
        return {}
    if not isinstance(observables, Mapping) or not all(isinstance(n, str) for n in observables):
        message = f'observables = {observables!r} lacks names. Give {{"mass": "u**2"}}, say.'
        raise InputError(message, "observables")
    return observables


@dataclass(frozen=True)
class _Pointwise(Expression):
    """An expression that is evaluated at some points of the domain, and reduced to a number."""

    def formula(self, equation: Equation, name: str) -> str:
        kind = type(self).__name__
        if not equation.spatial:
            raise InputError(
                f"observables.{name} has a {kind}, which needs a domain, and an SODE has none. "
                'Give an expression in its variables, such as "x" or "max(x, y)".',
                f"observables.{name}",
            )
        more = "".join(f", {k}={v!r}" for k, v in _settings(self).items() if v)
        return f"{kind}({super().formula(equation, name)}{more})"

    def measurement(self, meter: Meter, name: str) -> Measurement:
        discretisation, key = meter.solution.discretisation, f"observables.{name}"
        equation, formula = meter.equation, self.formula(meter.equation, name)
        assert isinstance(equation, FieldEquation), "formula() has refused an SODE"
        dimension = discretisation.geometry.points.shape[1]
        expression = equation.integrand(name, self.expression, dimension)
        refuse_mesh_coefficients(
            [expression],
            key,
            "only an integral over the domain can have that: a point or a facet has no cell tag. "
            "Use x, y and z.",
        )
        derivatives = any(expression.has(*gradient_of(each)) for each in equation.symbols)
        try:
            rule = self._rule(discretisation.sites, derivatives)
        except InputError as error:
            raise InputError(f"{key} = {formula}: {error}", key) from None
        symbols = with_gradients(equation.symbols, dimension) if derivatives else equation.symbols
        function = in_context(expression, (*symbols, *COORDINATES[:dimension]), 1)
        arguments = _arguments(meter.solution, rule, derivatives)

        def observe(state: Floats, context: Context) -> Floats:
            return self._reduced(function(context, *arguments(state), *rule.points.T), rule.weights)

        guarded, team = of_finite_paths(observe), discretisation.geometry.team
        if team.size == 1:
            return lambda reading, _: reading.of(guarded)
        # Each rank has reduced its patch, and the same reduction joins their results.
        ones = np.ones(team.size)
        return lambda reading, _: self._reduced(np.array(team.collect(reading.of(guarded))).T, ones)

    @abstractmethod
    def _rule(self, sites: Sites, derivatives: bool) -> Quadrature:
        """Return the points at which the expression is evaluated, with their weights."""

    def _reduced(self, values: Floats, weights: Floats) -> Floats:
        """Return one number for each path, from values of shape (paths, points)."""
        return values @ weights


def _arguments(
    solution: ObservedSolution, rule: Quadrature, derivatives: bool
) -> Callable[[Floats], list[Floats]]:
    """Return a map from a state to each field at the rule's points, and its `derivatives`."""
    numbers = range(len(solution.discretisation.equation.symbols))
    if solution.exact:
        fields, count = (
            [solution.exact(k, rule.points) for k in numbers],
            None if derivatives else 1,
        )
        return lambda state: [each for field in fields for each in field(state)[:count]]

    def discrete(state: Floats) -> list[Floats]:
        values = rule.values(state)
        if not derivatives:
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

    def _rule(self, sites: Sites, derivatives: bool) -> Quadrature:
        return sites.at(np.array(self.at), derivatives)


@dataclass(frozen=True)
class Maximum(_Pointwise):
    """An expression's greatest value over the nodes.

    Args:
        expression: In the fields, their derivatives, x, y, z, t and the parameters.

    Raises:
        InputError: Once it is used, for an expression that cannot be read, or an SODE.
    """

    def _rule(self, sites: Sites, derivatives: bool) -> Quadrature:
        return sites.nodes(derivatives)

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

    def _rule(self, sites: Sites, derivatives: bool) -> Quadrature:
        return sites.nodes(derivatives)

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

    def _rule(self, sites: Sites, derivatives: bool) -> Quadrature:
        return sites.boundary(None if self.part is None else str(self.part))


@dataclass(frozen=True)
class _Running(Observable):
    """An observable of a path's whole past. It keeps at most two numbers for each path."""

    observable: ObservableSource

    def __post_init__(self) -> None:
        if isinstance(self.observable, HittingTime):
            message = f"a {type(self).__name__} of a HittingTime means nothing. Leave one out."
            raise InputError(message, "observable")

    @property
    def source(self) -> Source:
        return as_observable(self.observable).source

    def formula(self, equation: Equation, name: str) -> str:
        given = _settings(self)
        more = "".join(f", {k}={v!r}" for k, v in given.items() if v is not None and v is not False)
        inner = as_observable(self.observable).formula(equation, name)
        return f"{type(self).__name__}({inner}{more})"

    def identity(self, equation: Equation, name: str) -> Hashable:
        inner = as_observable(self.observable).identity(equation, name)
        return type(self), inner, *_settings(self).values()


@dataclass(frozen=True)
class TimeAverage(_Running):
    """An observable's average from `start` on, by the trapezoidal rule over every step.

    Up to `start` it is the observable itself.

    Args:
        observable: An expression, a Probe, a Maximum, a Minimum or a BoundaryIntegral.
        start: A time before `t_end`. It may lie between steps.

    Raises:
        InputError: For a `HittingTime` or a negative `start`. Once it is used, for a `start` that
            is not before `t_end`.
    """

    start: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "start", finite_number(self.start, "start"))
        if self.start < 0:
            raise InputError(f"start = {self.start:g} is negative. Give 0 or more.", "start")

    def measurement(self, meter: Meter, name: str) -> Measurement:
        inner = meter.add(name, as_observable(self.observable))
        grid, start, key = meter.grid, self.start, f"observables.{name}"
        formula = self.formula(meter.equation, name)
        first, earlier = grid.start, meter.earlier(name, formula)
        if start >= grid.end:
            message = f"{key} = {formula} averages over no time. Give a start before t_end"
            raise InputError(f"{message} = {grid.end:g}.", key)
        if start < first - 1e-9 * grid.size(0) and not earlier:
            raise InputError(
                f"{key} = {formula} begins before t = {first:g}, and the solution that is carried "
                f"on did not record it. Record it there too, or give it start={first!r}.",
                key,
            )
        mean, last = meter.memory_key("mean"), meter.memory_key("last")

        def update(reading: Reading, step: int, memory: Memory, paths: Ints) -> None:
            now, span = inner(reading, memory), reading.time - start
            if step == 0:
                memory[mean] = earlier(paths) if earlier and span > 0 else now
            elif span <= 0:
                memory[mean] = now
            elif span <= (tau := grid.size(step - 1)):
                # The average starts inside this step, on the line between its two ends.
                memory[mean] = now + (memory[last] - now) * (span / tau / 2)
            else:
                share = tau / span
                memory[mean] = memory[mean] * (1 - share) + (memory[last] + now) * (share / 2)
            memory[last] = now

        meter.at_every_step(update)
        return lambda _, memory: memory[mean]


@dataclass(frozen=True)
class HittingTime(_Running):
    """The first step's time at which an observable has reached a level; `inf` until then.

    Args:
        observable: An expression, or any observable but a HittingTime.
        above: It has hit once it is at or above this level.
        below: Or at or below this one. With both, this is the time of exit from between them.
        censored: Whether a path that has not hit gives the present time, in place of `inf`.

    Raises:
        InputError: For no level, a `below` that is not less than `above`, or a HittingTime.
    """

    above: float | None = None
    below: float | None = None
    censored: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("above", "below"):
            if (level := vars(self)[key]) is not None:
                object.__setattr__(self, key, finite_number(level, key))
        if self.above is None and self.below is None:
            raise InputError("a HittingTime needs a level. Give above, below or both.", "above")
        if self.above is not None and self.below is not None and self.below >= self.above:
            raise InputError(
                f"every value is above {self.above:g} or below {self.below:g}, so every path hits "
                "at once. Give below a lower level than above.",
                "below",
            )
        if not isinstance(self.censored, bool):
            raise InputError(f"censored = {self.censored!r} is not True or False.", "censored")

    @property
    def kind(self) -> ObservableKind:
        return ObservableKind.CENSORED_TIME if self.censored else ObservableKind.HITTING_TIME

    def measurement(self, meter: Meter, name: str) -> Measurement:
        inner = meter.add(name, as_observable(self.observable))
        first, earlier = meter.grid.start, meter.earlier(name, self.formula(meter.equation, name))
        above = np.inf if self.above is None else self.above
        below = -np.inf if self.below is None else self.below
        hit = meter.memory_key("hit")

        def update(reading: Reading, step: int, memory: Memory, paths: Ints) -> None:
            if step == 0:
                known = earlier(paths) if earlier else np.full(len(paths), np.inf)
                # A censored time equal to the first is no hit, or else is found again below.
                memory[hit] = np.where(self.censored & (known == first), np.inf, known)
            now, times = inner(reading, memory), memory[hit]
            new = (times == np.inf) > ((now < above) & (now > below))
            if new.any():
                memory[hit] = np.where(new, np.where(np.isfinite(now), reading.time, np.nan), times)

        def read(reading: Reading, memory: Memory) -> Floats:
            return np.minimum(memory[hit], reading.time) if self.censored else memory[hit]

        meter.at_every_step(update)
        return read
