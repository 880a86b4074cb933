"""The equation of one time step, which both engines solve.

For every P1 function v that vanishes at the constrained nodes,

    (U, v) + τ (ν∇U, ∇v) − τ (implicit(t + τ, U), v) = (Uₖ + τ explicit(t, Uₖ) + σ(t, Uₖ) ΔW, v).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy

from fespde.expressions.calculus import derivative, polynomial_degree
from fespde.expressions.evaluation import finite_or_zero
from fespde.expressions.symbols import COORDINATES, t, u
from fespde.mesh.triangulation import Triangulation
from fespde.methods.fem.boundary import Constraints
from fespde.methods.fem.discrete_noise import DiscreteNoise
from fespde.methods.fem.operators import Operators
from fespde.methods.fem.rules import Rule, integrand_degree, rule
from fespde.solvers.stepping import Stepping


@dataclass(frozen=True, eq=False)
class StepEquation:
    """Its terms and their quadrature rules."""

    operators: Operators
    constraints: Constraints
    drift: sympy.Expr
    sigma: sympy.Expr
    noise: DiscreteNoise | None
    stepping: Stepping
    petsc_options: Mapping[str, Any]

    @property
    def mesh(self) -> Triangulation:
        return self.operators.mesh

    @cached_property
    def implicit(self) -> sympy.Expr:
        return self.stepping.split(self.drift)[0]

    @cached_property
    def explicit(self) -> sympy.Expr:
        return self.stepping.split(self.drift)[1]

    @cached_property
    def slope(self) -> sympy.Expr:
        """∂implicit/∂u. Where that is infinite, as for ∛u at 0, Newton does better with 0."""
        slope = derivative(self.implicit, u)
        if polynomial_degree(slope, (u, t, *COORDINATES)) is not None:
            return slope
        return finite_or_zero(slope)

    @cached_property
    def drift_rule(self) -> Rule:
        return rule(self.mesh.dimension, integrand_degree(self.drift, 1))

    @cached_property
    def noise_rule(self) -> Rule:
        if self.noise is not None and self.noise.rule is not None:
            return self.noise.rule
        return rule(self.mesh.dimension, integrand_degree(self.sigma, 2))
