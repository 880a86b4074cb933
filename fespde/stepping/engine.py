"""The base of all engines. An engine evaluates the terms of an equation that is discrete in space,
and solves the implicit equations of a step.

An engine works on *states*, which hold a batch of paths in a layout of its own choice. A *load* is
an array of the same shape that holds a term's integral against each test function. Outside an
engine, paths are given by their *dofs* (degrees of freedom), with shape (paths, size), field after
field.

A *team* is the ranks that share one path. It is one rank unless a mesh is split. Every method here
is collective on the team, and fails on all of its ranks or on none.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from fespde.equations.corrections import milstein_terms
from fespde.equations.equation import Equation
from fespde.equations.fields import Field
from fespde.equations.integrals import DomainIntegral
from fespde.equations.terms import Term, Terms
from fespde.expressions.coefficient import Context
from fespde.runtime.arrays import Floats
from fespde.runtime.foreign import JsonObject
from fespde.runtime.ranks import Ranks
from fespde.stepping.flow import closed_changes, require_linear_fluxes
from fespde.stepping.integrals import Integral, LowRankJacobian, partial_derivative
from fespde.stepping.parts import Part
from fespde.stepping.roots import LocalGrowth
from fespde.stepping.stopping import Effort, Failure, Newton

type Load = Callable[[Floats, Context], Floats]
"""A function from a state and a context to the load of some terms."""

type NoiseLoad = Callable[[Floats, Context, Floats], Floats]
"""The same for noise terms, which also take Brownian increments of shape (modes, paths)."""

type Observer = Callable[[Floats, Context], Floats]
"""A function from dofs and a context to one value for each path."""


@dataclass(frozen=True)
class EngineSettings:
    """What an engine is told of a run.

    The times and the steps are hints, from which it chooses quadrature rules and preconditioners.
    It takes steps of any size at any time.
    """

    newton: Newton
    t_start: float
    t_end: float
    steps: int
    step_size: float
    """The size of a typical step."""
    modes: int | None = None
    """If given, only the first so many Brownian motions of each noise act."""


@dataclass(frozen=True, eq=False)
class Source:
    """A source g(t) s(x) whose load the discretisation has integrated more finely than usual."""

    factor: Callable[[float], Floats]
    """The function g."""
    load: Floats
    """The load of s, in the shape of one path's dofs."""


class Evaluator(Protocol):
    """The loads of terms that are derived from an equation's, on the states of its engine."""

    def load(self) -> Load:
        """The function that evaluates all its drift terms, those of auxiliary fields included."""

    def noise(self, u: Floats, context: Context, dW: Floats) -> Floats:
        """The load of its noise terms."""


@dataclass(frozen=True, eq=False)
class Semidiscrete:
    """An equation that is discrete in space, as a discretisation describes it to an engine."""

    equation: Equation
    terms: Terms
    """The terms of its Itô form."""
    derive: Callable[[Terms, float], Evaluator]
    """Compiles other terms. The number is the time over which their noises' moments are taken."""
    growth_rate: Callable[[], float] = lambda: math.inf
    """Finds an L such that every solve with aL < 1 has one root; infinity if none is known."""
    fields: Sequence[Field] = ()
    """An SODE has none."""
    sources: Sequence[Source] = ()
    """The sources that are left out of the engine's own kernels."""
    integrals: Sequence[Integral] = ()
    team: Ranks = field(default_factory=Ranks)


class Solver(ABC):
    """Newton's method for one part of the drift, on batches of a fixed number of paths."""

    rejects_wrong_roots: bool = False
    """Whether its linear solves are sure to notice a Jacobian that is not positive."""

    @abstractmethod
    def solve(
        self, known: Floats, a: float, context: Context, guess: Floats, effort: Effort
    ) -> tuple[Floats, list[Failure]]:
        """The w with mass(w) − a·drift(w) = known, and the paths on which it was not found.

        The work is added to `effort`. A path that is not finite from the start comes back as NaN.
        """


class BoundedCache[Key, Value](dict[Key, Value]):
    """A cache for keys that may depend on the step size, and so may be new in every step.

    The first few entries stay for good, since they are those that a scheme's dry run asks for.
    Of the later ones, only the newest stay.
    """

    LASTING, NEWEST = 4, 2

    def made(self, key: Key, make: Callable[[Key], Value]) -> Value:
        """The entry for this key, which `make` supplies if it is missing."""
        if key not in self:
            if len(self) == self.LASTING + self.NEWEST:
                del self[list(self)[self.LASTING]]
            self[key] = make(key)
        return self[key]


class Engine(ABC):
    """The terms and solvers of one discretised equation. It may serve several batches at once.

    A subclass supplies the layout, the kernels and the solvers. This class adds what is the same
    for all methods: extra sources, the drift's integrals, and the terms that schemes derive.
    """

    def __init__(self, system: Semidiscrete, settings: EngineSettings) -> None:
        self.system, self.settings = system, settings
        self._drift_loads = BoundedCache[Part, Load]()
        self._milstein_loads = BoundedCache[float, Evaluator | None]()
        self._flow_loads = BoundedCache[float, Load | None]()
        self._low_rank_jacobians: dict[Part, LowRankJacobian | None] = {}

    # What each method supplies.

    @property
    @abstractmethod
    def batch_size(self) -> int:
        """How many paths it steps fastest. Any other number works too."""

    @abstractmethod
    def state(self, dofs: Floats) -> Floats:
        """A new state with these dofs."""

    @abstractmethod
    def dofs(self, state: Floats, paths: int) -> Floats:
        """A new array with the dofs of a state that holds so many paths."""

    @abstractmethod
    def mass(self, u: Floats) -> Floats:
        """The load of the state itself, which is 0 for an auxiliary field."""

    @abstractmethod
    def noise(self, u: Floats, context: Context, dW: Floats) -> Floats:
        """The load of the noise terms, for Brownian increments of shape (modes, paths)."""

    @abstractmethod
    def compile_drift(self, part: Part) -> Load:
        """The function that evaluates a part of the drift, with 0 for an auxiliary field."""

    @abstractmethod
    def prepare(self, part: Part, a: float) -> None:
        """Do the work that all solves with this part and weight share, such as a factorisation."""

    @abstractmethod
    def solver(self, part: Part, paths: int) -> Solver:
        """A solver for batches of so many paths, with any weight a."""

    @abstractmethod
    def describe(self) -> JsonObject:
        """The choices that it has made, for the summary."""

    # What a method may supply.

    def observe_state(self, observer: Observer, state: Floats, context: Context) -> Floats | None:
        """An observer's values, if it can read a state in place. Spare lanes follow the paths."""
        return None

    def diagonal_flux_rates(self) -> Floats | None:
        """The fluxes' Jacobian if it is constant and diagonal, shaped to multiply a state."""
        return None

    def may_be_wrong(
        self, part: Part, root: Floats, paths: int, a: float, context: Context
    ) -> bool:
        """Whether a root needs the costly test for a Jacobian that is not positive.

        It is asked only for the roots of a solver that cannot tell by itself.
        """
        return False

    # What all methods share.

    def drift(self, part: Part) -> Load:
        """The function that evaluates a part of the drift, but for the extra sources."""
        return self._drift_loads.made(part, self.compile_drift)

    def source_load(self, time: float) -> Floats:
        """The load of the extra sources, for one path. They count as reactions."""
        return np.sum([factor(time) * load for factor, load in self._source_loads], axis=0)

    def with_integrals(self, state: Floats, paths: int, context: Context) -> Context:
        """The context with the values that the drift's integrals have at this state."""
        values, dofs = {}, None
        for integral in self.system.integrals:
            if (found := self.observe_state(integral.value, state, context)) is None:
                dofs = self.dofs(state, paths) if dofs is None else dofs
                found = integral.value(dofs, context)
            values[integral.symbol] = found[:paths]
        return context.with_values(values)

    def low_rank_jacobian(self, part: Part) -> LowRankJacobian | None:
        """What the integrals add to the Jacobian of a part; None if the part has no integrals."""
        if not self.system.integrals:
            return None
        if part not in self._low_rank_jacobians:
            self._low_rank_jacobians[part] = self._compile_low_rank(part)
        return self._low_rank_jacobians[part]

    def milstein_noise(self, tau: float) -> NoiseLoad:
        """The noise term together with Milstein's, so that ΔW is formed once.

        Raises InputError if the noise does not suit Milstein's scheme.
        """
        return (self._milstein_loads.made(tau, self._compile_milstein) or self).noise

    def closed_flow(self, tau: float) -> Load | None:
        """The load of Φ(u) − u, where Φ is the reaction's flow; None if Φ has no closed form."""
        return self._flow_loads.made(tau, self._compile_flow)

    @cached_property
    def flux_rates(self) -> Floats | None:
        """As `diagonal_flux_rates`. Raises InputError unless the fluxes have an exponential."""
        require_linear_fluxes(self.system.terms.drift, self.system.equation)
        return self.diagonal_flux_rates()

    def grows_fast(
        self,
        growth: LocalGrowth,
        a: float,
        context: Context,
        nodal: Callable[[], Floats],
        of_field: Callable[[int], Floats] | None = None,
    ) -> bool:
        """For `may_be_wrong`: whether the drift may amplify some wave too fast for this weight.

        `nodal` gives the root at the points of `growth`, with shape (paths, fields, points).
        `of_field` gives one field's values in any order, if that is quicker.
        """
        if growth.impossible or a * self.system.growth_rate() < 1:
            return False
        if of_field and growth.sole_field is not None:
            values = of_field(growth.sole_field)
            if growth.is_slow_between(values.min(), values.max(), a):
                return False
        return self.system.team.anywhere(not growth.is_slow(nodal(), a, context))

    @cached_property
    def _source_loads(self) -> list[tuple[Callable[[float], Floats], Floats]]:
        return [(source.factor, self.state(source.load)) for source in self.system.sources]

    def _compile(self, terms: Sequence[Term]) -> Load:
        return self.system.derive(Terms(tuple(terms), ()), 1.0).load()

    def _compile_low_rank(self, part: Part) -> LowRankJacobian | None:
        terms = part.of(self.system.terms.drift, self.system.fields)
        nonlocal_terms = [term for term in terms if term.integrand.has(DomainIntegral)]
        if not nonlocal_terms:
            return None
        factors = [
            (self._compile(column), self._compile(integral.derivative))
            for integral in self.system.integrals
            if integral.derivative and (column := partial_derivative(terms, integral.symbol))
        ]
        fed_fields = frozenset(term.field for term in nonlocal_terms if term.axis is None)
        return LowRankJacobian(factors, fed_fields, self.with_integrals, self.system.team)

    def _compile_milstein(self, tau: float) -> Evaluator | None:
        equation, noise = self.system.equation, self.system.terms.noise
        more = milstein_terms(noise, equation.symbols, equation.auxiliary_symbols)
        return self.system.derive(Terms((), (*noise, *more)), tau) if more else None

    def _compile_flow(self, tau: float) -> Load | None:
        symbols, auxiliary = self.system.equation.symbols, self.system.equation.auxiliary_symbols
        reactions = [
            term
            for term in self.system.terms.drift
            if term.is_reaction and symbols[term.field] not in auxiliary
        ]
        if (changes := closed_changes(reactions, symbols, tau)) is None:
            return None
        return self._compile(changes) if changes else lambda u, context: 0 * u
