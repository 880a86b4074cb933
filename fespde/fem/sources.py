"""Sources and coefficients that are too narrow for the cells' quadrature rules.

A source g(t) s(x) is then integrated adaptively, once. Of anything else the user is warned.
"""

from collections.abc import Sequence

import numpy as np
import sympy

from fespde.diagnostics.narrow_data import (
    MISSED,
    Profile,
    integrate,
    is_resolved,
    is_rough,
    named,
    rough_factors,
    warn_of_missed,
)
from fespde.equations.fields import Field
from fespde.equations.terms import VERTEX_RULE, Term
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.symbols import COORDINATES, t
from fespde.fem.boundary import Constraints
from fespde.fem.problem import Problem
from fespde.fem.rules import Rule, rule
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats
from fespde.stepping.engine import Source

ACCURACY = 5e-3
"""Of a function's variation. A rule that does as well is kept."""
_FIX = "Refine the mesh there, or widen it."


def better_load(
    profile: Profile, mesh: Triangulation, usual: Rule, name: str, accuracy: float = ACCURACY
) -> Floats | None:
    """Collective. (f, φ_i) at each node, if the `usual` rule misses that by over `accuracy`."""
    if is_resolved(profile, mesh):
        return None
    found = integrate(profile, mesh)
    floor = found.variation + 1e-9 * found.magnitude
    if found.error > MISSED * floor:
        warn_of_missed(name, found.error / floor, found.finest, _FIX)
    gaps = mesh.cell_share.owned_rows(abs(found.loads - _by_rule(profile, mesh, usual)))
    if not mesh.team.total(gaps.sum()) > accuracy * floor:
        return None
    return np.bincount(mesh.cells.ravel(), found.loads.ravel(), len(mesh.points))


def without_narrow_sources(
    drift: Sequence[Term], fields: Sequence[Field], constraints: Sequence[Constraints]
) -> tuple[list[Term], list[Source]]:
    """Collective. The terms less the sources that need better loads, and those sources."""
    terms, sources = list[Term](), list[Source]()
    for term in drift:
        by_our_rule = not term.prescribed and term.degree != VERTEX_RULE
        plain = term.is_reaction and by_our_rule and not fields[term.field].auxiliary
        summands = term.summands() if plain and term.integrand.has(*COORDINATES) else []
        found = [_as_source(each, constraints) for each in summands]
        if not any(found):
            terms.append(term)
        elif kept := [each for each, source in zip(summands, found, strict=True) if not source]:
            terms.append(term.sum_of(kept))
        sources += filter(None, found)
    return terms, sources


def _as_source(summand: Term, constraints: Sequence[Constraints]) -> Source | None:
    """A summand g(t) s(x) with its better load, if its rule does not do justice to s."""
    factor, shape = summand.integrand.as_independent(*COORDINATES, as_Add=False)
    separable = factor.free_symbols <= {t} and shape.free_symbols <= {*COORDINATES}
    if not (separable and is_rough(shape)):
        return None
    mesh = constraints[0].mesh
    usual, name = rule(mesh.dimension, summand.chosen_degree), named("drift", shape)
    if (better := better_load(Profile.of(shape), mesh.unfolded, usual, name)) is None:
        return None
    load = np.zeros((len(constraints), len(mesh.points)))
    load[summand.field] = mesh.fold(better)
    load[summand.field, constraints[summand.field].nodes] = 0
    return Source(to_numpy(factor, [t]), load.reshape(1, -1))


def warn_of_narrow_coefficients(problem: Problem, t_end: float) -> None:
    """Of the first, since a finer mesh is the fix for all."""
    mesh, seen = problem.mesh.unfolded, set[sympy.Expr]()
    for key, terms in (("drift", problem.drift), ("diffusion", problem.noise)):
        for term in (each for each in terms if not (each.facets or each.prescribed)):
            for written, tested in rough_factors(term, t_end):
                if tested in seen or is_resolved(profile := Profile.of(tested), mesh):
                    continue
                seen.add(tested)
                found = integrate(profile, mesh)
                gaps = (
                    _by_rule(profile, mesh, rule(mesh.dimension, term.chosen_degree)) - found.loads
                )
                gaps = gaps.sum(axis=1)
                own = mesh.cell_share.owned_rows(gaps if term.degree == VERTEX_RULE else abs(gaps))
                missed = abs(mesh.team.total(own.sum()))
                if missed > MISSED * found.magnitude > 0:
                    place = mesh.points[mesh.cells[abs(gaps).argmax()]].mean(axis=0)
                    place = mesh.team.best(abs(gaps).max(), place)[1]
                    name = named(key, written)
                    warn_of_missed(name, missed / found.magnitude, place, _FIX)
                    return


def _by_rule(profile: Profile, mesh: Triangulation, usual: Rule) -> Floats:
    loads = np.empty(mesh.cells.shape)
    with mesh.team.together():
        for cells in usual.pieces(mesh):
            values = profile.values(usual.points(mesh, cells)).reshape(-1, len(usual.weights))
            loads[cells] = values @ (usual.weights[:, None] * usual.barycentric)
    return loads * mesh.measures[:, None]
