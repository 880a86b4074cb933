"""Sources and coefficients that are too narrow for the cells' quadrature rules.

A source g(t) s(x) is then integrated adaptively, once. Of anything else the user is warned.
"""

from dataclasses import replace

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
from fespde.equations.terms import VERTEX_RULE, Term
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.symbols import COORDINATES, t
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


def without_narrow_sources(problem: Problem) -> tuple[Problem, list[Source]]:
    """The problem less the sources that need better loads, and those."""
    mesh, terms, sources = problem.mesh.unfolded, list[Term](), list[Source]()
    for term in problem.drift:
        kept = list(sympy.Add.make_args(term.integrand))
        plain = term.is_reaction and problem.masses[term.field] and term.degree != VERTEX_RULE
        for summand in [each for each in kept if plain and each.has(*COORDINATES)]:
            factor, shape = summand.as_independent(*COORDINATES, as_Add=False)
            separable = factor.free_symbols <= {t} and shape.free_symbols <= {*COORDINATES}
            if not (separable and is_rough(shape)):
                continue
            usual, name = rule(mesh.dimension, term.degree), named("drift", shape)
            if (own := better_load(Profile.of(shape), mesh, usual, name)) is not None:
                load = np.zeros((len(problem.fields), len(problem.mesh.points)))
                load[term.field], load[term.field, problem.constraints[term.field].nodes] = (
                    problem.mesh.fold(own),
                    0,
                )
                sources.append(Source(to_numpy(factor, [t]), load.reshape(1, -1)))
                kept.remove(summand)
        changed = len(kept) < len(sympy.Add.make_args(term.integrand))
        terms += [replace(term, integrand=sympy.Add(*kept)) if changed else term] * bool(kept)
    return replace(problem, drift=tuple(terms)), sources


def warn_of_narrow_coefficients(problem: Problem, t_end: float) -> None:
    """Of the first, since a finer mesh is the fix for all."""
    mesh, seen = problem.mesh.unfolded, set[sympy.Expr]()
    for key, terms in (("drift", problem.drift), ("diffusion", problem.noise)):
        for term in (each for each in terms if each.part is None):
            for written, tested in rough_factors(term, t_end):
                if tested in seen or is_resolved(profile := Profile.of(tested), mesh):
                    continue
                seen.add(tested)
                found = integrate(profile, mesh)
                gaps = _by_rule(profile, mesh, rule(mesh.dimension, term.degree)) - found.loads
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
