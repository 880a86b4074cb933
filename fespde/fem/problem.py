"""An equation on a mesh, as both engines get it: terms with their quadrature rules, and data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from fespde.equations.coefficients import MeshValues, Moment, NodalSamples
from fespde.equations.fields import Field
from fespde.equations.forms import FormTerm, JacobianTerm, as_form, jacobian_of
from fespde.equations.terms import is_symmetric, linear_and_other
from fespde.expressions.coefficient import Coefficient, varying_in
from fespde.expressions.symbols import t, with_gradients
from fespde.expressions.ufl_code import Placeholders
from fespde.fem.boundary import Constraints
from fespde.fem.function_spaces import SerialSpace
from fespde.fem.noise.discrete_noise import DiscreteNoise
from fespde.fem.noise.noises import NoiseMoments
from fespde.fem.options import Thresholds
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats
from fespde.stepping.parts import Part, Reactions
from fespde.stepping.roots import LocalGrowth


@dataclass(frozen=True, eq=False)
class Problem:
    """The forms of an equation, and all that they need. On a split mesh it is one rank's patch."""

    serial: SerialSpace
    fields: tuple[Field, ...]
    constraints: tuple[Constraints, ...]
    """The Dirichlet conditions of each field."""
    drift: tuple[FormTerm, ...]
    noise: tuple[FormTerm, ...]
    noises: tuple[DiscreteNoise, ...]
    """ΔW of each independent noise. There are none if no term has one."""
    initial_sizes: Floats
    """The L² norm of each field's initial values on path 0, which is a scale for that field."""
    lumped: bool
    petsc_options: Mapping[str, object]
    thresholds: Thresholds
    values: MeshValues
    """The values of the coefficients that live on the mesh."""
    moments: NoiseMoments
    duration: float = 1.0
    """The time over which the moments in its terms are taken."""
    why_not_batched: str | None = None
    """The batched engine's reason, if it has declined the form."""

    @property
    def mesh(self) -> Triangulation:
        return self.serial.mesh

    @cached_property
    def symbols(self) -> tuple[sympy.Symbol, ...]:
        return tuple(each.symbol for each in self.fields)

    @cached_property
    def varying(self) -> tuple[Coefficient, ...]:
        """The coefficients in the drift whose values a `Context` brings."""
        return varying_in(*(each.integrand for each in self.drift))

    @cached_property
    def varying_in_noise(self) -> tuple[Coefficient, ...]:
        """The coefficients in the noise terms whose values a `Context` brings."""
        return varying_in(*(each.integrand for each in self.noise))

    @cached_property
    def masses(self) -> Floats:
        """Each field's factor m of the mass matrix, which is 1, or 0 if it is auxiliary."""
        return np.array([not each.auxiliary for each in self.fields], float)

    def moment(self, moment: Moment, degree: int) -> Floats:
        """A moment over `duration` at the points of a rule, shape (cells, points)."""
        return self.duration * self.moments.at_points(moment, degree)

    def weights(self, a: float) -> Floats:
        """Each field's weight in a solve of m (w, v) − weight · drift = known.

        It is `a` for a field that evolves, and 1 for an auxiliary one.
        """
        return np.where(self.masses > 0, a, 1.0)

    def part(self, part: Part) -> "Drift":
        """The part of the drift that a scheme has asked for."""
        placeholders = Placeholders(self.symbols)  # Taming makes new formulas of the reactions.
        terms = [as_form(each, placeholders) for each in part.of(self.drift, self.fields)]
        return Drift(self, tuple(terms), *linear_and_other(terms, with_gradients(self.symbols)))


@dataclass(frozen=True, eq=False)
class Drift:
    """A part of a problem's drift."""

    problem: Problem
    terms: Sequence[FormTerm]
    linear: Sequence[FormTerm]
    """The terms that are assembled once, into constant matrices."""
    other: Sequence[FormTerm]
    """The terms that are evaluated at each state."""

    @cached_property
    def jacobian(self) -> list[JacobianTerm]:
        """The derivative of the terms that are not in the constant matrices."""
        return jacobian_of(self.other)

    @cached_property
    def symmetric(self) -> bool:
        """Whether its Jacobian is symmetric."""
        return is_symmetric(self.terms, self.problem.symbols)

    @cached_property
    def autonomous(self) -> bool:
        """Whether it depends on the state alone, and not on the time or the path."""
        return not any(term.integrand.has(t) or varying_in(term.integrand) for term in self.other)

    @cached_property
    def only_reactions_vary(self) -> bool:
        """Whether the Jacobian is a constant matrix and a weighted mass matrix."""
        state = with_gradients(self.problem.symbols)
        gradients = [each for each in state if each not in self.problem.symbols]
        return not any(
            each.integrand.has(*(gradients if each.is_reaction else state)) for each in self.other
        )

    @cached_property
    def conserved(self) -> list[bool]:
        """For each field, whether a step's change in its integral is known before the solve."""
        problem, state = self.problem, with_gradients(self.problem.symbols)
        with_reactions = {
            each.field for each in self.terms if each.axis is None and each.integrand.has(*state)
        }
        return [
            not (
                field.auxiliary or problem.constraints[number].somewhere or number in with_reactions
            )
            for number, field in enumerate(problem.fields)
        ]

    @cached_property
    def reactions(self) -> Reactions:
        return Reactions(self.terms, self.problem.symbols, self._samples)

    @cached_property
    def local_growth(self) -> LocalGrowth:
        mesh = self.problem.mesh
        whole = mesh.node_share.total, float(np.ptp(mesh.bounds, axis=1).max())
        return LocalGrowth(self.terms, self.problem.fields, mesh.points, self._samples, whole)

    @cached_property
    def varying_reactions(self) -> Reactions:
        """The reactions that are not in the constant matrices."""
        return Reactions(self.other, self.problem.symbols)

    @cached_property
    def _samples(self) -> NodalSamples | None:
        """The coefficients of the terms in the cells, as the nodes see them."""
        return self.problem.values.samples(*(e.integrand for e in self.terms if not e.facets))
