"""An equation for fields in the P1 space of one mesh, and the way from it to an engine.

The equation gives its weak form as terms. Each term gets a quadrature rule, and then becomes UFL.
Those forms and the data on the mesh are the `Problem`, which either engine takes.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np
import sympy

from fespde.diagnostics.assumptions import growth_rate
from fespde.diagnostics.initial_data import draws_at_each_point, reviewed
from fespde.discretisation.geometry import Geometry, Quadrature, Shares, summed_over_fields
from fespde.discretisation.motions import Motions, dropped_share, warn_of_no_limit
from fespde.equations.coefficients import MeshValues, mesh_coefficients_in
from fespde.equations.fields import Field, FieldEquation
from fespde.equations.forms import FormTerm, as_form
from fespde.equations.terms import Term, Terms
from fespde.errors import InputError
from fespde.expressions.coefficient import Context
from fespde.expressions.source import Source as Formula
from fespde.expressions.ufl_code import Placeholders
from fespde.fem.assembled.engine import AssembledEngine
from fespde.fem.batched.engine import BatchedEngine
from fespde.fem.batched.integrands import reason_to_decline
from fespde.fem.boundary import Constraints, facet_cells
from fespde.fem.forms import depends_on_sides
from fespde.fem.function_spaces import DistributedSpace, MassMatrix, SerialSpace
from fespde.fem.functionals import MeshIntegral, MeshSites, mesh_quadrature, squared_distances
from fespde.fem.noise.discrete_noise import DiscreteNoise
from fespde.fem.noise.noises import Bases, NoiseMoments, bases_on, discrete_noises, sampling_degree
from fespde.fem.noise.white_noise import patch_motions, restriction
from fespde.fem.options import ElementOptions, EngineChoice
from fespde.fem.problem import Problem
from fespde.fem.projection import (
    InitialValues,
    warn_of_narrow_coefficients,
    without_narrow_sources,
)
from fespde.fem.rules import rule, with_rule
from fespde.mesh.triangulation import Triangulation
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


class P1Discretisation:
    """The `Discretisation` by P1 elements. Making it checks the equation against the mesh.

    The dofs are each field's values at the nodes of `mesh`, constrained ones too. On a team, `mesh`
    is this rank's patch, and all is collective. Only the norms of studies use the whole mesh.
    """

    def __init__(
        self,
        equation: FieldEquation,
        mesh: Triangulation,
        team: Ranks,
        options: ElementOptions,
        noise_from: "P1Discretisation | None",
    ) -> None:
        """A level of a study shares the noise bases of the level `noise_from`."""
        self.equation, self.mesh, self.team, self.options = equation, mesh, team, options
        self._terms = equation.terms(mesh.ambient_dimension)
        self._why_not_batched = self._checked_engine()
        self._values = self._checked_coefficients()
        self.constraints = self._checked_boundaries()
        self.serial = SerialSpace(mesh, self._has_interior_terms)
        self._initial = [
            InitialValues(field, fixed, equation.parsed_parameters, self._mass, options.lumped)
            for field, fixed in zip(equation.unknowns, self.constraints, strict=True)
        ]
        self.explained = self._reviewed_initial_values()

        processes = equation.noises(mesh.ambient_dimension)
        # Of the levels of a study, only the first gives warnings.
        self._warns = noise_from is None
        if noise_from is None:
            self.bases: Bases = bases_on(processes, self.constraints)
            warn_of_no_limit(equation, self._terms, processes, mesh.dimension)
        else:
            if noise_from.mesh.cell_share.total != mesh.cell_share.total:
                _require_any_mesh(equation.unknowns, team.broadcast(mesh.points[0]))
            self.bases = noise_from.bases
        self.motions = self._brownian_motions()
        self.modes, self.dropped_trace = sum(self.motions.counts), dropped_share(self.bases)

    # The steps of `__init__`

    def _checked_engine(self) -> str | None:
        """Why the batched engine declines, if it does. Raises InputError for a wrong choice."""
        if self._has_interior_terms and self.team.size > 1:
            raise InputError(
                "the form has an integral over interior facets (dS), which a split mesh cannot "
                "take. Give FiniteElements ranks_per_path = 1, so that the ranks share out paths.",
                "ranks_per_path",
            )
        if self.options.engine is EngineChoice.ASSEMBLED:
            return None
        reason = reason_to_decline(self._terms, self.equation.symbols)
        if reason and self.options.engine is EngineChoice.BATCHED:
            message = f'engine = "batched" cannot take this form: {reason}. Use engine = "auto".'
            raise InputError(message, "engine")
        return reason

    def _checked_coefficients(self) -> MeshValues:
        """The coefficients' values. Raises InputError if they do not suit the mesh."""
        values, unfolded = MeshValues(self.mesh), self.mesh.unfolded
        volume = self.team.total(unfolded.volume)
        with self.team.together():  # The data may be at fault on one rank's patch alone.
            self.equation.require_domain(unfolded, volume)
            for coefficient in mesh_coefficients_in(*(each.integrand for each in self._terms.all)):
                values.compute(coefficient)
            self.equation.require_well_posed(values)
        return values

    def _checked_boundaries(self) -> tuple[Constraints, ...]:
        """Each field's Dirichlet nodes. Raises InputError for a part that the mesh lacks."""
        conditions = [each.conditions for each in self.equation.unknowns]
        shared = {each: Constraints.on(self.mesh, each) for each in dict.fromkeys(conditions)}
        with self.team.together():
            for facets in dict.fromkeys(each.facets for each in self._terms.all if each.facets):
                facet_cells(self.mesh, facets)
        return tuple(shared[each] for each in conditions)

    def _reviewed_initial_values(self) -> Callable[[str], str]:
        """Review where the projection overshoots the data, and return `explained`."""
        found = [each for k, values in enumerate(self._initial) for each in values.overshoots(k)]
        means = self._initial_sums(lambda first: first) / self.mesh.node_share.total
        return reviewed(found, self._terms, self.equation.symbols, means)

    def _brownian_motions(self) -> Motions["P1Discretisation"]:
        """A series has one motion for each mode, and white noise one for each cell's corner."""
        mesh, lumped = self.mesh.unfolded, self.options.lumped
        processes = self.equation.noises(mesh.ambient_dimension)
        corners = self.mesh.cell_share.total * (mesh.dimension + 1)
        counts = [corners if each.white else each.modes for each in processes]
        return Motions(
            tuple(counts),
            lambda _, finer: restriction(mesh.whole, finer.mesh.unfolded.whole, lumped),
            patch_motions(mesh, counts, [each.white for each in processes]),
        )

    # From the terms to an engine

    @cached_property
    def _noises(self) -> tuple[DiscreteNoise, ...]:
        """They come first, since a noise that is sampled decides the rule of its terms."""
        symbols = self.equation.symbols
        return discrete_noises(self._terms.noise, self.bases, self._mass, symbols, self.options)

    def _with_rules(
        self, terms: Iterable[Term], noises: Sequence[DiscreteNoise] = ()
    ) -> tuple[Term, ...]:
        """The terms with the degrees of their quadrature rules."""
        return tuple(
            replace(term, degree=degree)
            if noises and (degree := sampling_degree(term, noises)) is not None
            else with_rule(term, self.mesh.dimension, self.equation.symbols, self.options.lumped)
            for term in terms
        )

    @cached_property
    def _drift(self) -> tuple[Term, ...]:
        """The drift's terms with their rules."""
        return self._with_rules(self._terms.drift, self._noises)

    @cached_property
    def _drift_and_sources(self) -> tuple[list[Term], list[Source]]:
        """The drift less the sources that are too narrow for their rules, and those sources."""
        return without_narrow_sources(self._drift, self.equation.unknowns, self.constraints)

    def _as_forms(self, terms: Iterable[Term]) -> tuple[FormTerm, ...]:
        """This is where a formula becomes UFL."""
        placeholders = Placeholders(self.equation.symbols)
        return tuple(as_form(each, placeholders) for each in terms)

    @cached_property
    def problem(self) -> Problem:
        """The forms and the data that either engine gets."""
        return Problem(
            serial=self.serial,
            fields=self.equation.unknowns,
            constraints=self.constraints,
            drift=self._as_forms(self._drift_and_sources[0]),
            noise=self._as_forms(self._with_rules(self._terms.noise, self._noises)),
            noises=self._noises,
            initial_sizes=np.sqrt(self._initial_sums(lambda u: u**2 * self._mass.node_masses)),
            lumped=self.options.lumped,
            petsc_options=self.options.petsc_options,
            thresholds=self.options.thresholds,
            values=self._values,
            moments=NoiseMoments(self._noises, self.mesh),
            why_not_batched=self._why_not_batched,
        )

    def engine(self, settings: EngineSettings) -> Engine:
        equation, problem, sources = self.equation, self.problem, self._drift_and_sources[1]
        if self._warns:
            self._warns = False
            self._warn_of_arbitrary_sides(problem)
            warn_of_narrow_coefficients(problem, settings.t_end)

        derive = partial(self._derived, settings)
        rate = cache(partial(growth_rate, equation, self.mesh.bounds, settings.t_end))
        terms = Terms(self._drift, problem.noise)
        system = Semidiscrete(
            equation, terms, derive, rate, equation.unknowns, sources, self._integrals, self.team
        )
        return self._engine(system, settings, problem)

    def _derived(self, settings: EngineSettings, terms: Terms, duration: float) -> Evaluator:
        """An evaluator for terms that a scheme has derived, such as Milstein's."""
        equation, derive = self.equation, partial(self._derived, settings)
        system = Semidiscrete(equation, terms, derive, fields=equation.unknowns, team=self.team)
        return self._engine(system, settings, self._problem_with(terms, duration))

    def _engine(
        self, system: Semidiscrete, settings: EngineSettings, problem: Problem
    ) -> AssembledEngine | BatchedEngine:
        problem = replace(problem, moments=problem.moments.of_first(settings.modes))
        if self._is_assembled:
            return AssembledEngine(
                system, settings, problem, self._distributed, self.motions.local_rows
            )
        return BatchedEngine(system, settings, problem)

    def _problem_with(self, terms: Terms, duration: float) -> Problem:
        """The problem with other terms, whose noises' moments are taken over `duration`."""
        noises = self._noises if terms.noise else ()
        drift, noise = (
            self._as_forms(self._with_rules(each, noises)) for each in (terms.drift, terms.noise)
        )
        return replace(self.problem, drift=drift, noise=noise, noises=noises, duration=duration)

    @cached_property
    def _integrals(self) -> list[Integral]:
        """Each integral(f) has the rule of f as a source, so that f less its mean adds no mass."""
        symbols, integrals = self.equation.symbols, []
        for symbol, f in self.equation.integrands(self.mesh.ambient_dimension).items():
            degree = self._with_rules([Term(0, f)])[0].degree
            derivative = first_variation(f, symbols, degree)
            integrals.append(Integral(symbol, self._observer(f, degree), derivative))
        return integrals

    def _warn_of_arbitrary_sides(self, problem: Problem) -> None:
        if not self._has_interior_terms:
            return
        space = self._distributed if self._is_assembled else self.serial
        if depends_on_sides(problem, space.local):
            warn(
                'an integral over dS changes when the sides "+" and "-" change places, and which '
                "cell is which depends on the numbering, here as in DOLFINx. Use avg and jump, or "
                'choose a side with a conditional on material("+") and material("-").'
            )

    @property
    def _has_interior_terms(self) -> bool:
        return any(each.is_interior for each in self._terms.all)

    @property
    def _is_assembled(self) -> bool:
        """Whether the assembled engine is asked for, or the batched one cannot be used."""
        asked = self.options.engine is EngineChoice.ASSEMBLED
        return asked or self.team.size > 1 or bool(self._why_not_batched)

    @cached_property
    def _distributed(self) -> DistributedSpace:
        return DistributedSpace(self.mesh, self._has_interior_terms)

    @property
    def _mass(self) -> MassMatrix:
        """That of the engine's space, so that no other is assembled."""
        return self._distributed if self._is_assembled else self.serial

    # States, and what is measured of them

    @cached_property
    def geometry(self) -> Geometry:
        unfolded = self.mesh.unfolded
        shares = Shares(unfolded.node_share, unfolded.cell_share, self.mesh.node_share)
        return Geometry(
            unfolded.points,
            unfolded.cells,
            fields=tuple(each.name for each in self.equation.symbols),
            shares=shares if self.mesh.patch else None,
            values=self._values,
        )

    @property
    def adaptive(self) -> bool:
        return bool(self._drift_and_sources[1]) or any(each.adaptive for each in self._initial)

    def initial(self, seed: int, paths: PathNumbers) -> Floats:
        values = np.tile([each.first for each in self._initial], (len(paths), 1, 1))
        for number, on_path in enumerate(self._initial):
            if on_path.random:
                values[:, number] = [on_path(seed, path) for path in paths]
        return values.reshape(len(paths), -1)

    def nodal(self, dofs: Floats) -> Floats:
        return self.mesh.unfold(dofs)

    def from_nodal(self, values: Floats, context: Context) -> Floats:
        dofs = values[..., self.mesh.originals]
        for number, constraints in enumerate(self.constraints):
            dofs[:, number, constraints.nodes] = constraints.values(context)
        return dofs.reshape(len(dofs), -1)

    def observable(self, name: str, source: Formula) -> Observer:
        return self._observer(self.equation.integrand(name, source, self.mesh.ambient_dimension))

    @property
    def sites(self) -> MeshSites:
        return MeshSites(self.mesh)

    def squared_distances(self, coarse: "P1Discretisation") -> Callable[[Floats, Floats], Floats]:
        distances = squared_distances(coarse.mesh.unfolded.whole, self._whole_space)
        return summed_over_fields(
            lambda low, high: distances(coarse._gathered(low), self._gathered(high)), self.equation
        )

    def quadrature(self) -> Quadrature:
        whole = mesh_quadrature(self.mesh.unfolded.whole, rule(self.mesh.dimension, 6))
        return replace(
            whole,
            values=lambda dofs: whole.values(self._gathered(dofs)),
            gradients=lambda dofs: whole.gradients(self._gathered(dofs)),
        )

    def _observer(self, integrand: sympy.Expr, degree: int | None = None) -> Observer:
        with self.team.together():  # One rank's compiler may fail.
            return MeshIntegral(integrand, self.equation.symbols, self._values, degree)

    def _gathered(self, dofs: Floats) -> Floats:
        """The values at all nodes of the whole, unfolded mesh."""
        return self.geometry.node_share.gathered(self.nodal(dofs))

    def _initial_sums(self, function: Callable[[Floats], Floats]) -> Floats:
        """For each field, the sum over all nodes of a function of its initial values on path 0."""
        owned_rows = self.mesh.node_share.owned_rows
        sums = [owned_rows(function(each.first)).sum() for each in self._initial]
        return np.array(self.team.total(sums))

    @cached_property
    def _whole_space(self) -> SerialSpace:
        """The space on the whole, unfolded mesh, in which norms are taken."""
        whole = self.mesh.unfolded.whole
        return self.serial if whole is self.mesh else SerialSpace(whole)


def _require_any_mesh(fields: tuple[Field, ...], point: Floats) -> None:
    """Refuse initial data that draws a number at each node, which two meshes cannot share."""
    for data in (each.initial for each in fields if each.nodal and each.initial is not None):
        if draws_at_each_point(data, point):
            raise InputError(
                f"{data.key} draws a number at each node, so two meshes share no initial data. "
                "Refine in time alone, or draw the coefficients of a smooth function.",
                data.key,
            )
