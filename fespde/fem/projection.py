"""The load vectors of given data, which are the initial values and the sources.

Data may be too narrow for the cells' quadrature rules. Initial values and a source g(t) s(x) are
then integrated adaptively, once. For any other coefficient the user gets a warning.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import sympy

from fespde.diagnostics.initial_data import Overshoot, warn_of_draws_at_each_point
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
from fespde.equations.initial import InitialField, formula_on_path
from fespde.equations.terms import VERTEX_RULE, Term
from fespde.errors import InputError
from fespde.expressions.coefficient import Context
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.parameters import Parameters
from fespde.expressions.symbols import COORDINATES, t
from fespde.fem.boundary import Constraints
from fespde.fem.dolfinx_mesh import gathered_function
from fespde.fem.function_spaces import MassMatrix
from fespde.fem.problem import Problem
from fespde.fem.rules import Rule, rule
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats
from fespde.stepping.engine import Source

_ACCURACY = 5e-3
"""A rule is kept if its error is below this share of the function's variation."""
_FIX = "Refine the mesh there, or widen it."


def _adaptive_load(
    profile: Profile, mesh: Triangulation, usual: Rule, name: str, accuracy: float = _ACCURACY
) -> Floats | None:
    """The load (f, φ_i) by adaptive integration, or None if the `usual` rule is good enough.

    That is so if it errs by less than `accuracy` times the variation of f. This is collective.
    """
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
    """Split off the sources that need adaptive integration. This is collective.

    The results are the remaining terms, and those sources with their loads.
    """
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
    """A summand g(t) s(x) with its adaptive load, or None if its rule resolves s."""
    factor, shape = summand.integrand.as_independent(*COORDINATES, as_Add=False)
    separable = factor.free_symbols <= {t} and shape.free_symbols <= {*COORDINATES}
    if not (separable and is_rough(shape)):
        return None
    mesh = constraints[0].mesh
    usual, name = rule(mesh.dimension, summand.chosen_degree), named("drift", shape)
    if (better := _adaptive_load(Profile.of(shape), mesh.unfolded, usual, name)) is None:
        return None
    load = np.zeros((len(constraints), len(mesh.points)))
    load[summand.field] = mesh.fold(better)
    load[summand.field, constraints[summand.field].nodes] = 0
    return Source(to_numpy(factor, [t]), load.reshape(1, -1))


def warn_of_narrow_coefficients(problem: Problem, t_end: float) -> None:
    """Warn of a coefficient that its rule misses. This is collective.

    Only the first is named, since a finer mesh is the fix for all.
    """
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
                owned = mesh.cell_share.owned_rows(
                    gaps if term.degree == VERTEX_RULE else abs(gaps)
                )
                missed = abs(mesh.team.total(owned.sum()))
                if missed > MISSED * found.magnitude > 0:
                    place = mesh.points[mesh.cells[abs(gaps).argmax()]].mean(axis=0)
                    place = mesh.team.best(abs(gaps).max(), place)[1]
                    name = named(key, written)
                    warn_of_missed(name, missed / found.magnitude, place, _FIX)
                    return


def _by_rule(profile: Profile, mesh: Triangulation, usual: Rule) -> Floats:
    """Each cell's part of the load at its corners by the `usual` rule, shape (cells, vertices)."""
    loads = np.empty(mesh.cells.shape)
    with mesh.team.together():
        for cells in usual.pieces(mesh):
            values = profile.values(usual.points(mesh, cells)).reshape(-1, len(usual.weights))
            loads[cells] = values @ (usual.weights[:, None] * usual.barycentric)
    return loads * mesh.measures[:, None]


_DEGREE = {1: 15, 2: 8, 3: 6}


class InitialValues:
    """One field's nodal values at t = 0, on any path.

    They are `Nodal` data, or the L² projection onto the P1 functions with the right boundary
    values. They are right at the owned nodes, and all is collective on the team.

    Path 0 of seed 0 is computed at once, as `first`, so that bad data is refused early. It decides
    whether the other paths need adaptive integration.
    """

    def __init__(
        self,
        field: Field,
        constraints: Constraints,
        parameters: Parameters,
        mass: MassMatrix,
        lumped: bool,
    ) -> None:
        self._field, self._constraints, self._parameters = field, constraints, parameters
        self._mass, self._lumped, self._mesh = mass, lumped, mass.mesh
        self._data_extremes = [_extremes(self._boundary_values(0, 0))]
        self._rule = rule(self._mesh.dimension, _DEGREE[self._mesh.dimension])
        data, team = field.initial, self._mesh.team
        self.random = constraints.random or (data is not None and data.random)
        self.adaptive = self._draws_at_each_point = False
        if data is not None and not field.nodal:
            point = team.broadcast(self._mesh.points[0])
            self._draws_at_each_point = warn_of_draws_at_each_point(data, point)
            rough = data.expression is None or is_rough(data.expression)
            self.adaptive = rough and not self._draws_at_each_point
        self.first = self._computed(0, 0, is_first=True)

    def __call__(self, seed: int, path: int) -> Floats:
        return self._computed(seed, path, is_first=False) if self.random else self.first

    def overshoots(self, number: int) -> list[Overshoot]:
        """Where the projection leaves the range of the data. `number` is that of the field."""
        if self._field.nodal or self._field.auxiliary:
            return []
        values, points = map(self._mesh.node_share.owned_rows, (self.first, self._mesh.points))
        ends = [values.argmin(), values.argmax()] if len(values) else []
        here = np.concatenate(self._data_extremes), values[ends], points[ends]
        data, values, points = map(np.concatenate, zip(*self._mesh.team.collect(here), strict=True))
        return Overshoot.all_of(number, data, values, points)

    def _computed(self, seed: int, path: int, is_first: bool) -> Floats:
        """One path's values. The first path also notes the data's extremes and sets `adaptive`."""
        field, data, mesh = self._field, self._field.initial, self._mesh
        if field.auxiliary:
            return np.zeros(len(mesh.points))
        boundary = self._boundary_values(seed, path)
        if data is None:
            given = gathered_function(field.function)
            load = self._load(given, mesh, is_first)
            if is_first:  # A Function has its extremes at the nodes, which the rule passes by.
                with suppress(InputError):  # On a curved domain, a node may lie outside its mesh.
                    self._data_extremes.append(_extremes(given(mesh.unfolded.points)))
            return self._projected(load, boundary)
        function = partial(data, seed=seed, path=path)
        if field.nodal:
            # An array, or a function that draws or may look at its neighbours, needs all nodes.
            on = mesh.whole if data.expression is None else mesh
            with mesh.team.together():
                values = function(on.unfolded.points)[on.originals]
            values = values if on is mesh else mesh.node_share.of(values)
            values[self._constraints.nodes] = boundary
            return values
        if self._draws_at_each_point:  # its draws follow the order of all cells
            load = self._load(function, mesh.whole, is_first)
            return self._projected(mesh.node_share.of(load), boundary)
        better = self._adaptive_load_of(data, seed, path) if self.adaptive else None
        if is_first:
            self.adaptive = better is not None
        usual = self._load(function, mesh, is_first)
        if better is None:
            return self._projected(usual, boundary)
        if is_first:  # the rule has missed the data's extremes too
            self._data_extremes.append(
                _extremes(mesh.node_share.owned_rows(better / self._mass.node_masses))
            )
        return self._projected(better, boundary)

    def _boundary_values(self, seed: int, path: int) -> Floats:
        random = self._constraints.random
        drawn = self._parameters.drawn(seed, range(path, path + 1)) if random else {}
        return self._constraints.values(Context(0.0, drawn)).ravel()

    def _adaptive_load_of(self, data: InitialField, seed: int, path: int) -> Floats | None:
        profile = Profile(partial(data, seed=seed, path=path), formula_on_path(data, seed, path))
        accuracy = MISSED if data.random else _ACCURACY
        load = _adaptive_load(profile, self._mesh.unfolded, self._rule, data.key, accuracy)
        return None if load is None else self._mesh.fold(load)

    def _load(
        self, function: Callable[[Floats], Floats], on: Triangulation, note_extremes: bool
    ) -> Floats:
        """The load of a function by the usual rule, on this patch or on the whole mesh."""
        mesh, load = on.unfolded, np.zeros((len(on.unfolded.points), 1))
        with self._mesh.team.together():
            for cells in self._rule.pieces(mesh):
                values = function(self._rule.points(mesh, cells))
                self._rule.add_load(load, mesh, cells, values[:, None])
                self._data_extremes += [_extremes(values)] * note_extremes
        return on.fold(load[:, 0])

    def _projected(self, load: Floats, boundary: Floats) -> Floats:
        """The P1 function that has these boundary values, and this load at the free nodes."""
        mass, fixed, lift = self._mass, self._constraints.nodes, np.zeros(len(load))
        lift[fixed] = boundary
        if self._lumped:
            values = load / mass.node_masses
            values[fixed] = lift[fixed]
            return values
        load = load - mass.times_mass(lift)
        return lift + mass.solve_mass(load[:, None], fixed)[:, 0]


def _extremes(values: Floats) -> Floats:
    return np.array([values.min(), values.max()]) if len(values) else values
