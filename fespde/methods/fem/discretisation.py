"""An equation for fields in the P1 space of one mesh."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fespde.arrays import Floats
from fespde.equations.fields import Field, FieldEquation
from fespde.equations.moments import factors_in, moments_in
from fespde.equations.terms import Term, Terms
from fespde.errors import InputError
from fespde.expressions.symbols import gradient_of, increment
from fespde.methods.contract import Engine
from fespde.methods.data.initial import draws_at_each_point
from fespde.methods.data.overshoot import reviewed
from fespde.methods.fem import norms
from fespde.methods.fem.assembled.engine import AssembledEngine
from fespde.methods.fem.batched.engine import BatchedEngine
from fespde.methods.fem.boundary import Constraints, boundary_cells
from fespde.methods.fem.discrete_noise import DiscreteNoise, ProjectedNoise, sampled_noise
from fespde.methods.fem.dolfinx_mesh import LocalSpace
from fespde.methods.fem.initial_values import InitialValues
from fespde.methods.fem.integrals import integral
from fespde.methods.fem.moments import Moments
from fespde.methods.fem.noise_basis import MeshDomain
from fespde.methods.fem.operators import Operators, require_elliptic
from fespde.methods.fem.options import EngineChoice, Mass, NoiseAt
from fespde.methods.fem.problem import Problem, with_rule
from fespde.methods.fem.rules import integrand_degree, rule
from fespde.methods.fem.sources import (
    Source,
    WithSources,
    warn_of_narrow_coefficients,
    without_narrow_sources,
)
from fespde.methods.fem.split_space import SplitSpace
from fespde.methods.geometry import Geometry, Quadrature
from fespde.methods.observers import Observer, of_finite_paths, summed_over_fields
from fespde.noise.basis import NoiseBasis
from fespde.parallel import Ranks
from fespde.schemes.stepping import Stepping
from fespde.theory.growth import growth_rate

if TYPE_CHECKING:
    from fespde.methods.fem.space import FiniteElements


class P1:
    """Coefficients are each field's values at the Triangulation's nodes, constrained ones too."""

    def __init__(
        self, equation: FieldEquation, space: "FiniteElements", team: Ranks, noise_from: "P1 | None"
    ) -> None:
        self.equation, self.space, self.team = equation, space, team
        self.mesh = mesh = space.triangulation
        self._terms, fields = equation.terms(mesh.ambient_dimension), equation.unknowns
        if equation.semilinear is not None:
            require_elliptic(equation.semilinear.nu, mesh)
        for part in {term.part for term in (*self._terms.drift, *self._terms.noise)} - {None}:
            boundary_cells(mesh, str(part))
        by_conditions = {
            own: Constraints.on(mesh, own) for own in dict.fromkeys(e.conditions for e in fields)
        }
        self.constraints = tuple(by_conditions[each.conditions] for each in fields)
        self.operators = Operators(mesh)
        self.geometry = Geometry(
            mesh.points, mesh.cells, fields=tuple(s.name for s in equation.symbols)
        )
        self.modes, self.noises = equation.modes, equation.noises
        self.has_auxiliary_fields = any(each.auxiliary for each in fields)
        self._lumped, self._advises = space.mass is Mass.LUMPED, noise_from is None
        """Of the levels of a study, only the first warns of what its mesh misses."""
        self._initial = [
            InitialValues(field, own, self.operators, self._lumped, team, lambda: self._split)
            for field, own in zip(fields, self.constraints, strict=True)
        ]
        self._first = np.array([each.first for each in self._initial])
        found = [each for k, values in enumerate(self._initial) for each in values.overshoots(k)]
        self.explained = reviewed(found, self._terms, equation.symbols, self._first.mean(axis=1))
        if noise_from is not None and noise_from.mesh.cells.shape != mesh.cells.shape:
            _require_any_mesh(fields, mesh.points[0])
        self.bases: tuple[NoiseBasis, ...] = () if noise_from is None else noise_from.bases
        """Of each independent noise."""
        if noise_from is None and (noise := equation.noise) is not None:
            own = [self.constraints[number] for number in equation.noisy_fields]
            with team.together():
                bases = {
                    each: noise.basis(MeshDomain(mesh, each.facets)) for each in dict.fromkeys(own)
                }
            self.bases = tuple(bases[each] for each in own)

    @property
    def dropped_trace(self) -> float | None:
        return self.bases[0].dropped_trace if self.bases else None

    @property
    def adaptive(self) -> bool:
        return bool(self._resolved[1]) or any(each.adaptive for each in self._initial)

    def initial(self, seed: int, paths: range) -> Floats:
        values = np.tile(self._first, (len(paths), 1, 1))
        for number, own in enumerate(self._initial):
            if own.random:
                values[:, number] = [own(seed, path) for path in paths]
        return values.reshape(len(paths), -1)

    def engine(self, stepping: Stepping) -> Engine:
        rate = cache(partial(growth_rate, self.equation, self.mesh.bounds, stepping.t_end))
        problem, sources = self._resolved
        if self._advises:
            self._advises = False
            warn_of_narrow_coefficients(problem, stepping.t_end)
        engine = self._engine(problem, stepping, rate)
        return WithSources(engine, sources) if sources else engine

    @property
    def terms(self) -> Terms:
        return Terms(self._problem.drift, self._problem.noise)

    def derived(self, terms: Terms, stepping: Stepping, duration: float) -> Engine:
        noises = self._problem.noises if terms.noise else ()
        drift, noise = (self._with_rules(each, noises) for each in (terms.drift, terms.noise))
        problem = replace(self._problem, drift=drift, noise=noise, noises=noises, duration=duration)
        return self._engine(problem, stepping, lambda: np.inf)

    def flux_rates(self) -> None:
        return None

    def _engine(self, problem: Problem, stepping: Stepping, rate: Callable[[], float]) -> Engine:
        problem = replace(problem, moments=problem.moments.of_first(stepping.modes))
        if self.team.size > 1 or self.space.engine is EngineChoice.ASSEMBLED:
            return AssembledEngine(problem, stepping, rate, self._split)
        return BatchedEngine(problem, stepping, rate)

    def _with_rules(
        self, terms: Iterable[Term], noises: Sequence[DiscreteNoise] = ()
    ) -> tuple[Term, ...]:
        """A term with a sampled noise in it, or with that noise's moments, has the noise's rule."""
        linear = (*self.equation.symbols, *map(increment, range(self.equation.noises)))
        sampled = noises[0].rule if noises else None
        return tuple(
            replace(term, degree=sampled.degree)
            if sampled and (factors_in(term.integrand) or moments_in(term.integrand))
            else with_rule(term, self.mesh, linear, self._lumped)
            for term in terms
        )

    def nodal(self, coefficients: Floats) -> Floats:
        return coefficients

    def observable(self, name: str, source: Any) -> Observer:
        integrand = self.equation.integrand(name, source, self.mesh.ambient_dimension)
        with self.team.together():  # one rank's compiler may fail
            return of_finite_paths(integral(integrand, self.equation.symbols, self.mesh))

    def squared_distances(self, coarse: "P1") -> Callable[[Floats, Floats], Floats]:
        return summed_over_fields(
            norms.squared_distances(coarse.mesh, self.operators), self.equation
        )

    def quadrature(self) -> Quadrature:
        return norms.quadrature(self.mesh, rule(self.mesh.dimension, 6))

    @cached_property
    def _split(self) -> SplitSpace:
        alone = self.team.size == 1
        local = self.operators.serial if alone else LocalSpace.on(self.mesh, self.team)
        return SplitSpace(local, self.team)

    @cached_property
    def _resolved(self) -> tuple[Problem, list[Source]]:
        return without_narrow_sources(self._problem)

    @cached_property
    def _problem(self) -> Problem:
        equation, lumped = self.equation, self._lumped
        noise = self._terms.noise
        made: dict[int, DiscreteNoise] = {}
        if noise and self.space.noise_at is NoiseAt.QUADRATURE:
            _require_values_alone(noise, equation.noises)
            degree = max(integrand_degree(each.integrand, equation.symbols, 1) for each in noise)
            sampled = {id(each): sampled_noise(each, self.mesh, degree) for each in self.bases}
            finest = max((each.rule for each in sampled.values()), key=lambda own: own.degree)
            made = {key: replace(each, rule=finest) for key, each in sampled.items()}
        elif noise:
            made = {id(each): ProjectedNoise(each, self.operators) for each in self.bases}
        noises = tuple(made[id(each)] for each in self.bases if made)
        options = self.space.petsc_options
        return Problem(
            self.operators,
            equation.unknowns,
            self.constraints,
            self._with_rules(self._terms.drift, noises),
            self._with_rules(noise, noises),
            noises,
            np.sqrt(np.square(self._first) @ self.operators.mass.sum(axis=1)),
            lumped,
            options,
            Moments(noises, self.mesh),
        )


def _require_any_mesh(fields: tuple[Field, ...], point: Floats) -> None:
    for data in (each.initial for each in fields if each.nodal and each.initial is not None):
        if draws_at_each_point(data, point):
            raise InputError(
                f"{data.key} draws a number at each node, so two meshes share no initial data. "
                "Refine in time alone, or draw the coefficients of a smooth function.",
                data.key,
            )


def _require_values_alone(noise: tuple[Term, ...], count: int) -> None:
    slopes = [slope for number in range(count) for slope in gradient_of(increment(number))]
    if any(each.part is not None or each.integrand.has(*slopes) for each in noise):
        raise InputError(
            'noise_at = "quadrature" gives dW at points inside the cells alone, but the diffusion '
            'has its gradient, or has it on the boundary. Use noise_at = "projection".',
            "noise_at",
        )
