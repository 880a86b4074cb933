"""Each of an equation's noises on a mesh, and the quadrature rules of the terms with them."""

from collections.abc import Sequence
from dataclasses import replace

import sympy

from fespde.equations.coefficients import moments_in
from fespde.equations.drivers import Driver
from fespde.equations.terms import VERTEX_RULE, Term
from fespde.errors import InputError
from fespde.expressions.symbols import increments_in
from fespde.fem.boundary import Constraints
from fespde.fem.noise.discrete_noise import DiscreteNoise, ProjectedNoise, sampled_noise
from fespde.fem.noise.domain import MeshDomain
from fespde.fem.noise.white_noise import CellNoise, inner_rule
from fespde.fem.operators import Projector
from fespde.fem.rules import integrand_degree, rule
from fespde.noise.covariance import NoiseBasis

type Bases = tuple[NoiseBasis | None, ...]
"""Of each noise; None for one that is white."""


def bases_on(drivers: Sequence[Driver], constraints: Sequence[Constraints]) -> Bases:
    """Collective on the team. Copies of a noise under the same conditions share one."""
    made: dict[tuple[int, Constraints], NoiseBasis] = {}
    keys = [(id(each.covariance), constraints[each.field]) for each in drivers]
    for key, each in zip(keys, drivers, strict=True):
        if not each.white and key not in made:
            domain = MeshDomain.of(key[1])
            with key[1].mesh.team.together():
                made[key] = each.covariance.basis(domain)
    return tuple(made.get(key) for key in keys)


def discretised(
    terms: Sequence[Term],
    bases: Bases,
    operators: Projector,
    fields: Sequence[sympy.Symbol],
    *,
    lumped: bool,
    sampled: bool,
) -> tuple[DiscreteNoise, ...]:
    """None if there are no noise `terms`."""
    mesh = operators.mesh.unfolded
    if not terms:
        return ()
    made: dict[int, DiscreteNoise] = {
        id(each): ProjectedNoise(each, operators) for each in bases if each
    }
    if sampled and made:
        degree = max(integrand_degree(each.integrand, fields, 1) for each in terms)
        own = {id(each): sampled_noise(each, mesh, degree) for each in bases if each}
        finest = max((each.rule for each in own.values()), key=lambda each: each.degree)
        made = {key: replace(each, rule=finest) for key, each in own.items()}
    white = CellNoise(
        mesh, rule(mesh.dimension, VERTEX_RULE) if lumped else inner_rule(mesh.dimension)
    )
    return tuple(made.get(id(each), white) for each in bases)


def sampling_degree(term: Term, noises: Sequence[DiscreteNoise]) -> int | None:
    """Of the rule at whose points alone the term's ΔW, or its moments, are known."""
    moments = (factor for each in moments_in(term.integrand) for factor in each.factors)
    degrees = []
    for factor in (*increments_in(term.integrand), *moments):
        if (own := noises[factor.noise].rule) is not None:
            if factor in increments_in(term.integrand) and (
                factor.axis is not None or term.facets is not None
            ):
                raise _only_inside_cells(white=isinstance(noises[factor.noise], CellNoise))
            degrees.append(own.degree)
    return min(degrees, default=None)


def _only_inside_cells(white: bool) -> InputError:
    cause, fix, key = 'noise_at = "quadrature"', 'Use noise_at = "projection".', "noise_at"
    if white:
        cause, fix, key = "noise = WhiteNoise()", "Give it a number of modes.", "noise"
    return InputError(
        f"{cause} gives dW at points inside the cells alone, but the diffusion has its gradient, "
        f"or has it on the boundary or on facets. {fix}",
        key,
    )
