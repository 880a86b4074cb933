"""An equation for fields in the P1 space of one mesh."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from fespde.diagnostics.assumptions import growth_rate
from fespde.diagnostics.initial_data import draws_at_each_point, reviewed
from fespde.discretisation.geometry import Geometry, Quadrature, Shares, summed_over_fields
from fespde.discretisation.motions import Motions, dropped_share, warn_of_no_limit
from fespde.equations.coefficients import MeshValues, on_the_mesh
from fespde.equations.fields import Field, FieldEquation
from fespde.equations.forms import FormTerm, as_form
from fespde.equations.terms import Term, Terms
from fespde.errors import InputError
from fespde.expressions.coefficient import Context
from fespde.expressions.ufl_code import Placeholders
from fespde.fem import norms
from fespde.fem.assembled.engine import AssembledEngine
from fespde.fem.batched.engine import BatchedEngine
from fespde.fem.batched.integrands import reason_to_decline
from fespde.fem.boundary import Constraints, facet_cells
from fespde.fem.forms import depends_on_sides
from fespde.fem.initial_values import InitialValues
from fespde.fem.integrals import MeshIntegral
from fespde.fem.noise.discrete_noise import DiscreteNoise
from fespde.fem.noise.moments import Moments
from fespde.fem.noise.noises import Bases, bases_on, discretised, sampling_degree
from fespde.fem.noise.white_noise import patch_motions, restriction
from fespde.fem.operators import Operators, Projector
from fespde.fem.options import EngineChoice, Mass, NoiseAt
from fespde.fem.periodicity import own_mesh
from fespde.fem.problem import Problem
from fespde.fem.rules import rule, with_rule
from fespde.fem.sites import MeshSites
from fespde.fem.sources import (
    warn_of_narrow_coefficients,
    without_narrow_sources,
)
from fespde.fem.split_space import SplitSpace
from fespde.runtime.arrays import Floats, PathNumbers
from fespde.runtime.messages import warn
from fespde.runtime.ranks import Ranks
from fespde.stepping.engine import (
    Engine,
    EngineSettings,
    Evaluator,
    Observer,
    Semidiscrete,
    Source,
)
from fespde.stepping.integrals import Integral, first_variation

if TYPE_CHECKING:
    from fespde.fem.space import FiniteElements


class P1:
    """The dofs are each field's values at the nodes of `mesh`, constrained ones too.

    On a team, `mesh` is this rank's patch. Only the norms of studies use the whole mesh.
    """

    def __init__(
        self, equation: FieldEquation, space: "FiniteElements", team: Ranks, noise_from: "P1 | None"
    ) -> None:
        self.equation, self.space, self.team = equation, space, team
        self.mesh = mesh = own_mesh(lambda: space.triangulation, space.box, equation.unknowns, team)
        plain = mesh.unfolded
        self._terms, fields = equation.terms(mesh.ambient_dimension), equation.unknowns
        self._values, volume = MeshValues(mesh), team.total(plain.volume)
        self._has_interior_terms = any(each.is_interior for each in self._terms.all)
        self._declined = self._checked_engine()
        self._assembled = bool(
            team.size > 1 or space.engine is EngineChoice.ASSEMBLED or self._declined
        )
        with team.together():  # The data may be at fault on one rank's patch alone.
            equation.require_domain(plain, volume)
            for coefficient in on_the_mesh(*(each.integrand for each in self._terms.all)):
                self._values.compute(coefficient)
            equation.require_well_posed(self._values)
        by_conditions = {
            own: Constraints.on(mesh, own) for own in dict.fromkeys(e.conditions for e in fields)
        }
        self.constraints = tuple(by_conditions[each.conditions] for each in fields)
        with team.together():
            for facets in dict.fromkeys(each.facets for each in self._terms.all if each.facets):
                facet_cells(mesh, facets)
        self.operators = Operators(mesh, self._has_interior_terms)
        shares = Shares(plain.node_share, plain.cell_share, mesh.node_share)
        self.geometry = Geometry(
            plain.points,
            plain.cells,
            fields=tuple(s.name for s in equation.symbols),
            shares=shares if mesh.patch else None,
            values=self._values,
        )
        self._lumped, self._advises = space.mass is Mass.LUMPED, noise_from is None
        """Of the levels of a study, only the first warns of what its mesh misses."""
        self._initial = [
            InitialValues(field, own, equation.parsed_parameters, self._projector, self._lumped)
            for field, own in zip(fields, self.constraints, strict=True)
        ]
        found = [each for k, values in enumerate(self._initial) for each in values.overshoots(k)]
        means = self._sums(lambda first: first) / mesh.node_share.total
        self.explained = reviewed(found, self._terms, equation.symbols, means)
        cells = mesh.cell_share.total
        if noise_from is not None and noise_from.mesh.cell_share.total != cells:
            _require_any_mesh(fields, team.broadcast(mesh.points[0]))
        drivers = equation.noises(mesh.ambient_dimension)
        self.bases: Bases = noise_from.bases if noise_from else bases_on(drivers, self.constraints)
        counts = [cells * (mesh.dimension + 1) if each.white else each.modes for each in drivers]
        self.motions = Motions[P1](
            tuple(counts),
            lambda _, finer: restriction(plain.whole, finer.mesh.unfolded.whole, self._lumped),
            patch_motions(plain, counts, [each.white for each in drivers]),
        )
        self.modes, self.dropped_trace = sum(self.motions.counts), dropped_share(self.bases)
        if self._advises:
            warn_of_no_limit(equation, self._terms, drivers, mesh.dimension)

    @property
    def adaptive(self) -> bool:
        return bool(self._resolved[1]) or any(each.adaptive for each in self._initial)

    def initial(self, seed: int, paths: PathNumbers) -> Floats:
        values = np.tile([each.first for each in self._initial], (len(paths), 1, 1))
        for number, own in enumerate(self._initial):
            if own.random:
                values[:, number] = [own(seed, path) for path in paths]
        return values.reshape(len(paths), -1)

    def engine(self, settings: EngineSettings) -> Engine:
        equation, (problem, sources) = self.equation, self._resolved
        if self._advises:
            self._advises = False
            self._warn_of_arbitrary_sides(problem)
            warn_of_narrow_coefficients(problem, settings.t_end)

        def derive(terms: Terms, duration: float) -> Evaluator:
            system = Semidiscrete(equation, terms, derive, fields=equation.unknowns, team=self.team)
            return self._engine(system, settings, self._derived(terms, duration))

        rate = cache(partial(growth_rate, equation, self.mesh.bounds, settings.t_end))
        terms = Terms(self._drift, problem.noise)
        system = Semidiscrete(
            equation, terms, derive, rate, equation.unknowns, sources, self._integrals, self.team
        )
        return self._engine(system, settings, problem)

    def _derived(self, terms: Terms, duration: float) -> Problem:
        """The problem with other terms, whose noises' moments are taken over `duration`."""
        noises = self._noises if terms.noise else ()
        drift, noise = (
            self._as_forms(self._with_rules(e, noises)) for e in (terms.drift, terms.noise)
        )
        return replace(
            self._resolved[0], drift=drift, noise=noise, noises=noises, duration=duration
        )

    def nodal(self, dofs: Floats) -> Floats:
        return self.mesh.unfold(dofs)

    def from_nodal(self, values: Floats, context: Context) -> Floats:
        own = values[..., self.mesh.originals]
        for number, constraints in enumerate(self.constraints):
            own[:, number, constraints.nodes] = constraints.values(context)
        return own.reshape(len(own), -1)

    def observable(self, name: str, source: Any) -> Observer:
        return self._observer(self.equation.integrand(name, source, self.mesh.ambient_dimension))

    @property
    def sites(self) -> MeshSites:
        return MeshSites(self.mesh)

    def squared_distances(self, coarse: "P1") -> Callable[[Floats, Floats], Floats]:
        distances = norms.squared_distances(coarse.mesh.unfolded.whole, self._unfolded)
        return summed_over_fields(
            lambda low, high: distances(coarse._gathered(low), self._gathered(high)), self.equation
        )

    def quadrature(self) -> Quadrature:
        own = norms.quadrature(self.mesh.unfolded.whole, rule(self.mesh.dimension, 6))
        return replace(
            own,
            values=lambda dofs: own.values(self._gathered(dofs)),
            gradients=lambda dofs: own.gradients(self._gathered(dofs)),
        )

    def _gathered(self, dofs: Floats) -> Floats:
        return self.geometry.node_share.gathered(self.nodal(dofs))

    def _sums(self, function: Callable[[Floats], Floats]) -> Floats:
        """Over all nodes, of a function of each field's first initial values."""
        own = [
            self.mesh.node_share.owned_rows(function(each.first)).sum() for each in self._initial
        ]
        return np.array(self.team.total(own))

    def _engine(
        self, system: Semidiscrete, settings: EngineSettings, problem: Problem
    ) -> AssembledEngine | BatchedEngine:
        problem = replace(problem, moments=problem.moments.of_first(settings.modes))
        if self._assembled:
            return AssembledEngine(system, settings, problem, self._split, self.motions.local_rows)
        return BatchedEngine(system, settings, problem)

    def _checked_engine(self) -> str | None:
        """Why the batched engine declines, if it does. Raises InputError for a wrong choice."""
        if self._has_interior_terms and self.team.size > 1:
            raise InputError(
                "the form has an integral over interior facets (dS), which a split mesh cannot "
                "take. Give FiniteElements ranks_per_path = 1, so that the ranks share out paths.",
                "ranks_per_path",
            )
        if self.space.engine is EngineChoice.ASSEMBLED:
            return None
        reason = reason_to_decline(self._terms, self.equation.symbols)
        if reason and self.space.engine is EngineChoice.BATCHED:
            message = f'engine = "batched" cannot take this form: {reason}. Use engine = "auto".'
            raise InputError(message, "engine")
        return reason

    def _warn_of_arbitrary_sides(self, problem: Problem) -> None:
        if not self._has_interior_terms:
            return
        if depends_on_sides(
            problem, self._split.local if self._assembled else self.operators.serial
        ):
            warn(
                'an integral over dS changes when the sides "+" and "-" change places, and which '
                "cell is which depends on the numbering, here as in DOLFINx. Use avg and jump, or "
                'choose a side with a conditional on material("+") and material("-").'
            )

    def _with_rules(
        self, terms: Iterable[Term], noises: Sequence[DiscreteNoise] = ()
    ) -> tuple[Term, ...]:
        return tuple(
            replace(term, degree=degree)
            if noises and (degree := sampling_degree(term, noises)) is not None
            else with_rule(term, self.mesh.dimension, self.equation.symbols, self._lumped)
            for term in terms
        )

    def _as_forms(self, terms: Iterable[Term]) -> tuple[FormTerm, ...]:
        """This is where a formula becomes UFL."""
        placeholders = Placeholders(self.equation.symbols)
        return tuple(as_form(each, placeholders) for each in terms)

    def _observer(self, integrand: sympy.Expr, degree: int | None = None) -> Observer:
        with self.team.together():  # one rank's compiler may fail
            return MeshIntegral(integrand, self.equation.symbols, self._values, degree)

    @cached_property
    def _integrals(self) -> list[Integral]:
        """By the rule that f has as a source, so that f less its mean adds no mass."""
        symbols, integrals = self.equation.symbols, []
        for symbol, f in self.equation.integrands(self.mesh.ambient_dimension).items():
            degree = self._with_rules([Term(0, f)])[0].degree
            derivative = first_variation(f, symbols, degree)
            integrals.append(Integral(symbol, self._observer(f, degree), derivative))
        return integrals

    @cached_property
    def _split(self) -> SplitSpace:
        return SplitSpace(self.mesh, self._has_interior_terms)

    @property
    def _projector(self) -> Projector:
        return self._split if self._assembled else self.operators

    @cached_property
    def _unfolded(self) -> Operators:
        whole = self.mesh.unfolded.whole
        return self.operators if whole is self.mesh else Operators(whole)

    @cached_property
    def _noises(self) -> tuple[DiscreteNoise, ...]:
        return discretised(
            *(self._terms.noise, self.bases, self._projector, self.equation.symbols),
            lumped=self._lumped,
            sampled=self.space.noise_at is NoiseAt.QUADRATURE,
        )

    @cached_property
    def _drift(self) -> tuple[Term, ...]:
        """The drift's terms with their rules."""
        return self._with_rules(self._terms.drift, self._noises)

    @cached_property
    def _resolved(self) -> tuple[Problem, list[Source]]:
        """The problem that the engines get, and the sources that are too narrow to be in it."""
        fields = self.equation.unknowns
        drift, sources = without_narrow_sources(self._drift, fields, self.constraints)
        problem = Problem(
            self.operators,
            fields,
            self.constraints,
            self._as_forms(drift),
            self._as_forms(self._with_rules(self._terms.noise, self._noises)),
            self._noises,
            np.sqrt(self._sums(lambda first: first**2 * self._projector.node_masses)),
            self._lumped,
            self.space.petsc_options,
            self._values,
            Moments(self._noises, self.mesh),
            why_not_batched=self._declined,
        )
        return problem, sources


def _require_any_mesh(fields: tuple[Field, ...], point: Floats) -> None:
    for data in (each.initial for each in fields if each.nodal and each.initial is not None):
        if draws_at_each_point(data, point):
            raise InputError(
                f"{data.key} draws a number at each node, so two meshes share no initial data. "
                "Refine in time alone, or draw the coefficients of a smooth function.",
                data.key,
            )
