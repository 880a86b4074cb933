"""An equation on a mesh, as both engines get it: terms with their quadrature rules, and data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from fespde.equations.fields import Field
from fespde.equations.moments import Moment, moments_in
from fespde.equations.terms import VERTEX_RULE, Term, is_symmetric, linear_and_other
from fespde.expressions.calculus import replaced
from fespde.expressions.coefficient import Coefficient, varying_in
from fespde.expressions.symbols import COORDINATES, MATERIAL, t, with_gradients
from fespde.fem.boundary import Constraints
from fespde.fem.noise.discrete_noise import DiscreteNoise
from fespde.fem.noise.moments import Moments
from fespde.fem.operators import Operators
from fespde.fem.rules import integrand_degree, rule
from fespde.mesh.triangulation import Triangulation, materials_of
from fespde.runtime.arrays import Floats
from fespde.stepping.parts import Part, Reactions
from fespde.stepping.roots import LocalGrowth

_VARYING_FLUX_DEGREE = 6


@dataclass(frozen=True, eq=False)
class Problem:
    """On a split mesh, one rank's patch of it."""

    operators: Operators
    fields: tuple[Field, ...]
    constraints: tuple[Constraints, ...]
    """For each field."""
    drift: tuple[Term, ...]
    noise: tuple[Term, ...]
    noises: tuple[DiscreteNoise, ...]
    """ΔW of each independent noise. There are none if no term has one."""
    initial_sizes: Floats
    lumped: bool
    petsc_options: Mapping[str, Any]
    moments: Moments
    duration: float = 1.0
    """The time over which the moments in its terms are taken."""

    @property
    def mesh(self) -> Triangulation:
        return self.operators.mesh

    @cached_property
    def symbols(self) -> tuple[sympy.Symbol, ...]:
        return tuple(each.symbol for each in self.fields)

    @cached_property
    def held(self) -> tuple[Coefficient, ...]:
        """The values in the drift that differ from path to path."""
        return varying_in(*(each.integrand for each in self.drift))

    @cached_property
    def held_in_noise(self) -> tuple[Coefficient, ...]:
        return varying_in(*(each.integrand for each in self.noise))

    @cached_property
    def masses(self) -> Floats:
        """For each field 1, or 0 if it is auxiliary."""
        return np.array([not each.auxiliary for each in self.fields], float)

    @cached_property
    def materials(self) -> Floats | None:
        """Each cell's tag, if a term uses it."""
        used = any(each.integrand.has(MATERIAL) for each in (*self.drift, *self.noise))
        return materials_of(self.mesh) if used else None

    def moment(self, moment: Moment, degree: int) -> Floats:
        """At the points of a rule, shape (cells, points)."""
        return self.duration * self.moments.at_points(moment, degree)

    def weights(self, a: float) -> Floats:
        """Each field's equation in a solve is m (w, v) − weight · drift = known."""
        return np.where(self.masses > 0, a, 1.0)

    def part(self, part: Part) -> "Drift":
        terms = part.of(self.drift, self.fields)
        return Drift(self, tuple(terms), *linear_and_other(terms, with_gradients(self.symbols)))


@dataclass(frozen=True, eq=False)
class Drift:
    """A part of a problem's drift."""

    problem: Problem
    terms: Sequence[Term]
    linear: Sequence[Term]
    """Those that are assembled once, into matrices."""
    other: Sequence[Term]

    @cached_property
    def symmetric(self) -> bool:
        return is_symmetric(self.terms, self.problem.symbols)

    @cached_property
    def autonomous(self) -> bool:
        return not any(term.integrand.has(t) or varying_in(term.integrand) for term in self.other)

    @cached_property
    def only_reactions_vary(self) -> bool:
        """Whether the Jacobian is a constant matrix and a weighted mass matrix."""
        slopes = with_gradients(self.problem.symbols)
        state, slopes = slopes, [each for each in slopes if each not in self.problem.symbols]
        return not any(
            each.integrand.has(*(slopes if each.is_reaction else state)) for each in self.other
        )

    @cached_property
    def conserved(self) -> list[bool]:
        """For each field, whether a step's change in its integral is known before the solve."""
        problem, state = self.problem, with_gradients(self.problem.symbols)
        fed = {
            each.field for each in self.terms if each.axis is None and each.integrand.has(*state)
        }
        return [
            not (field.auxiliary or problem.constraints[number].somewhere or number in fed)
            for number, field in enumerate(problem.fields)
        ]

    @cached_property
    def reactions(self) -> Reactions:
        return Reactions(self.terms, self.problem.symbols, self.problem.materials)

    @cached_property
    def local_growth(self) -> LocalGrowth:
        mesh, tags, pairs = self.problem.mesh, self.problem.materials, None
        if tags is not None:
            tags = np.repeat(tags.astype(int), mesh.dimension + 1)
            pairs = np.unique([mesh.cells.ravel(), tags], axis=1)
        whole = mesh.node_share.total, float(np.ptp(mesh.bounds, axis=1).max())
        return LocalGrowth(self.terms, self.problem.fields, mesh.points, pairs, whole)

    @cached_property
    def varying_reactions(self) -> Reactions:
        """Those that are not in the constant matrices."""
        return Reactions(self.other, self.problem.symbols)


def with_rule(
    term: Term, mesh: Triangulation, linear: Sequence[sympy.Symbol], lumped: bool
) -> Term:
    """The term with the degree that its integrand needs. `linear` are the P1 functions in it."""
    degree = term.degree
    products = {e.symbol: e.first.symbol * e.second.symbol for e in moments_in(term.integrand)}
    # Each moment counts as its product, to a factor that keeps it from cancelling that.
    integrand = replaced(term.integrand, {s: sympy.pi * each for s, each in products.items()})
    if degree is None and lumped and term.axis is None:
        degree = VERTEX_RULE
    elif degree is None and term.axis is None:
        degree = integrand_degree(integrand, linear, 1)
    elif degree is None:
        degree = integrand_degree(integrand, linear, 0) if integrand.has(*linear) else 0
        if term.integrand.has(*COORDINATES):
            degree = max(degree, _VARYING_FLUX_DEGREE)
    return replace(term, degree=rule(mesh.dimension - (term.part is not None), degree).degree)
