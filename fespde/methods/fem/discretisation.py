"""An equation for fields in the P1 space of one mesh."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from fespde.arrays import Floats
from fespde.equations.fields import Field, FieldEquation
from fespde.equations.terms import Term
from fespde.errors import InputError
from fespde.expressions.symbols import gradient_of, increment
from fespde.methods.contract import Engine
from fespde.methods.fem import norms
from fespde.methods.fem.assembled.engine import AssembledEngine
from fespde.methods.fem.batched.engine import BatchedEngine
from fespde.methods.fem.boundary import Constraints, boundary_cells
from fespde.methods.fem.discrete_noise import DiscreteNoise, ProjectedNoise, sampled_noise
from fespde.methods.fem.dolfinx_mesh import LocalSpace, gathered_function
from fespde.methods.fem.integrals import integral
from fespde.methods.fem.noise_basis import MeshDomain
from fespde.methods.fem.operators import Operators, require_elliptic
from fespde.methods.fem.options import EngineChoice, NoiseAt
from fespde.methods.fem.problem import Problem, with_rule
from fespde.methods.fem.rules import integrand_degree, rule
from fespde.methods.fem.split_space import SplitSpace
from fespde.methods.geometry import Geometry, Quadrature
from fespde.methods.observers import Observer, of_finite_paths, summed_over_fields
from fespde.noise.basis import NoiseBasis
from fespde.parallel import Ranks
from fespde.schemes.stepping import Stepping
from fespde.theory.growth import growth_rate

if TYPE_CHECKING:
    from fespde.methods.fem.space import FiniteElements

_INITIAL_DEGREE = {1: 15, 2: 8, 3: 6}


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
        # Now, because gathering a Function is collective, and bad data should be refused early.
        self._first = [self._initial(number, 0, 0) for number in range(len(fields))]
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

    def initial(self, seed: int, paths: range) -> Floats:
        values = np.tile(np.array(self._first), (len(paths), 1, 1))
        for number, field in enumerate(self.equation.unknowns):
            if field.initial is not None and field.initial.random:
                values[:, number] = [self._initial(number, seed, path) for path in paths]
        return values.reshape(len(paths), -1)

    def engine(self, stepping: Stepping) -> Engine:
        rate = cache(partial(growth_rate, self.equation, self.mesh.bounds, stepping.t_end))
        if self.team.size > 1 or self.space.engine is EngineChoice.ASSEMBLED:
            return AssembledEngine(self._problem, stepping, rate, self._split)
        return BatchedEngine(self._problem, stepping, rate)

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
    def _problem(self) -> Problem:
        equation, lumped = self.equation, False
        linear = (*equation.symbols, *map(increment, range(equation.noises)))
        drift, noise = (
            tuple(with_rule(term, self.mesh, linear, lumped) for term in terms)
            for terms in (self._terms.drift, self._terms.noise)
        )
        made: dict[int, DiscreteNoise] = {}
        if noise and self.space.noise_at is NoiseAt.QUADRATURE:
            _require_values_alone(noise, equation.noises)
            degree = max(integrand_degree(each.integrand, equation.symbols, 1) for each in noise)
            made = {id(each): sampled_noise(each, self.mesh, degree) for each in self.bases}
            finest = max(
                (each.rule for each in made.values() if each.rule), key=lambda own: own.degree
            )
            made = {key: replace(each, rule=finest) for key, each in made.items()}
            noise = tuple(replace(term, degree=finest.degree) for term in noise)
        elif noise:
            made = {id(each): ProjectedNoise(each, self.operators) for each in self.bases}
        noises = tuple(made[id(each)] for each in self.bases if made)
        options = self.space.petsc_options
        return Problem(
            self.operators,
            equation.unknowns,
            self.constraints,
            drift,
            noise,
            noises,
            lumped,
            options,
        )

    def _initial(self, number: int, seed: int, path: int) -> Floats:
        field: Field = self.equation.unknowns[number]
        if field.auxiliary:
            return np.zeros(len(self.mesh.points))
        if field.initial is None:
            return self._project(gathered_function(field.function), self.constraints[number])
        return self._project(partial(field.initial, seed=seed, path=path), self.constraints[number])

    def _project(self, function: Callable[[Floats], Floats], constraints: Constraints) -> Floats:
        """The L² projection onto the P1 functions that take the boundary values of t = 0."""
        mesh, fixed = self.mesh, constraints.nodes
        accurate = rule(mesh.dimension, _INITIAL_DEGREE[mesh.dimension])
        load, lift = np.zeros((2, len(mesh.points), 1))
        with self.team.together():
            for cells in islice(accurate.pieces(mesh), self.team.rank, None, self.team.size):
                values = function(accurate.points(mesh, cells))
                accurate.add_load(load, mesh, cells, values[:, None])
        lift[fixed, 0] = constraints.values(0.0)
        if self.team.size > 1:
            return self._split.projection(load[:, 0], lift[:, 0], fixed)
        return (lift + self.operators.solve_mass(load - self.operators.mass @ lift, fixed))[:, 0]


def _require_values_alone(noise: tuple[Term, ...], count: int) -> None:
    slopes = [slope for number in range(count) for slope in gradient_of(increment(number))]
    if any(each.part is not None or each.integrand.has(*slopes) for each in noise):
        raise InputError(
            'noise_at = "quadrature" gives dW at points inside the cells alone, but the diffusion '
            'has its gradient, or has it on the boundary. Use noise_at = "projection".',
            "noise_at",
        )
