"""An SPDE in the P1 space of one mesh."""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from fespde.arrays import Floats
from fespde.equations.geometry import Geometry, Quadrature
from fespde.equations.spde import SPDE
from fespde.expressions.source import require_dimension
from fespde.methods.fem import norms
from fespde.methods.fem.assembled.stepper import AssembledStepper
from fespde.methods.fem.batched.stepper import BatchedStepper
from fespde.methods.fem.boundary import Constraints
from fespde.methods.fem.discrete_noise import DiscreteNoise, ProjectedNoise, sampled_noise
from fespde.methods.fem.dolfinx_mesh import LocalSpace, gathered_function
from fespde.methods.fem.integrals import integral
from fespde.methods.fem.noise_basis import noise_basis
from fespde.methods.fem.operators import Operators, require_elliptic
from fespde.methods.fem.options import Engine, NoiseAt
from fespde.methods.fem.rules import integrand_degree, rule
from fespde.methods.fem.split_space import SplitSpace
from fespde.methods.fem.step_equation import StepEquation
from fespde.noise.basis import NoiseBasis
from fespde.parallel import Ranks
from fespde.solvers.stepping import Stepping, of_finite_paths
from fespde.theory.solvability import require_solvable

if TYPE_CHECKING:
    from fespde.methods.fem.space import FiniteElements

_INITIAL_DEGREE = {1: 15, 2: 8, 3: 6}


class P1:
    """Coefficients are the values at the Triangulation's nodes, constrained ones included."""

    def __init__(
        self, equation: SPDE, space: "FiniteElements", team: Ranks, noise_from: "P1 | None"
    ) -> None:
        self.equation, self.space, self.team = equation, space, team
        self.mesh = mesh = space.triangulation
        equation.require_dimension(mesh.ambient_dimension)
        require_elliptic(equation.nu, mesh)
        self.constraints = Constraints.on(mesh, equation.conditions)
        self.operators = Operators(mesh, equation.nu)
        self.geometry = Geometry(mesh.points, mesh.cells)
        # Now, because gathering a Function is collective, and bad data should be refused early.
        if equation.u0 is None:
            self._first = self._project(gathered_function(equation.initial))
        else:
            field = equation.u0
            self._first = self._project(lambda points: field(points, 0, 0))
        self.basis: NoiseBasis | None = None
        if noise_from is not None:
            self.basis = noise_from.basis
        elif equation.noise is not None:
            with team.together():
                self.basis = noise_basis(equation, self.operators, self.constraints)

    @property
    def modes(self) -> int:
        return 0 if self.basis is None else len(self.basis.eigenvalues)

    @property
    def dropped_trace(self) -> float | None:
        return None if self.basis is None else self.basis.dropped_trace

    def initial(self, seed: int, paths: range) -> Floats:
        field = self.equation.u0
        if field is None or not field.random:
            return np.tile(self._first, (len(paths), 1))
        return np.array([self._project(partial(field, seed=seed, path=path)) for path in paths])

    def stepper(self, stepping: Stepping) -> AssembledStepper | BatchedStepper:
        require_solvable(self.equation, stepping, self.mesh.bounds, lambda: self._lowest_eigenvalue)
        step = StepEquation(
            self.operators,
            self.constraints,
            self.equation.b,
            self.equation.sigma,
            self._noise,
            stepping,
            self.space.petsc_options,
        )
        if self.team.size > 1 or self.space.engine is Engine.ASSEMBLED:
            return AssembledStepper(step, self._split)
        return BatchedStepper(step)

    def nodal(self, coefficients: Floats) -> Floats:
        return coefficients

    def observable(self, name: str, source: Any) -> Callable[[Floats, float], Floats]:
        integrand = self.equation.observable(name, source)
        require_dimension(integrand, self.mesh.ambient_dimension, f"observables.{name}")
        with self.team.together():  # one rank's compiler may fail
            return of_finite_paths(integral(integrand, self.mesh))

    def squared_distances(self, coarse: "P1") -> Callable[[Floats, Floats], Floats]:
        return norms.squared_distances(coarse.mesh, self.operators)

    def quadrature(self) -> Quadrature:
        return norms.quadrature(self.mesh, rule(self.mesh.dimension, 6))

    @cached_property
    def _split(self) -> SplitSpace:
        alone = self.team.size == 1
        local = self.operators.serial if alone else LocalSpace.on(self.mesh, self.team)
        return SplitSpace(local, self.team)

    @cached_property
    def _lowest_eigenvalue(self) -> float:
        return self.operators.lowest_eigenvalue(self.constraints.free)

    @cached_property
    def _noise(self) -> DiscreteNoise | None:
        if self.basis is None or self.equation.sigma == 0:
            return None
        if self.space.noise_at is NoiseAt.QUADRATURE:
            return sampled_noise(self.basis, self.mesh, integrand_degree(self.equation.sigma, 1))
        return ProjectedNoise(self.basis, self.operators)

    def _project(self, function: Callable[[Floats], Floats]) -> Floats:
        """The L² projection onto the P1 functions that take the boundary values of t = 0."""
        mesh, fixed = self.mesh, self.constraints.nodes
        accurate = rule(mesh.dimension, _INITIAL_DEGREE[mesh.dimension])
        load, lift = np.zeros((2, len(mesh.points), 1))
        with self.team.together():
            for cells in islice(accurate.pieces(mesh), self.team.rank, None, self.team.size):
                values = function(accurate.points(mesh, cells))
                accurate.add_load(load, mesh, cells, values[:, None])
        lift[fixed, 0] = self.constraints.values(0.0)
        if self.team.size > 1:
            return self._split.projection(load[:, 0], lift[:, 0], fixed)
        return (lift + self.operators.solve_mass(load - self.operators.mass @ lift, fixed))[:, 0]
