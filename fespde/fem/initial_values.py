"""One field's nodal values at t = 0."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from fespde.diagnostics.initial_data import Overshoot, warn_of_draws_at_each_point
from fespde.diagnostics.narrow_data import MISSED, Profile, is_rough
from fespde.equations.fields import Field
from fespde.equations.initial import InitialField, formula_on_path
from fespde.errors import InputError
from fespde.expressions.coefficient import Context
from fespde.expressions.parameters import Parameters
from fespde.fem.boundary import Constraints
from fespde.fem.dolfinx_mesh import gathered_function
from fespde.fem.operators import Projector
from fespde.fem.rules import rule
from fespde.fem.sources import ACCURACY, better_load
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats

_DEGREE = {1: 15, 2: 8, 3: 6}


class InitialValues:
    """The L² projection onto the P1 functions with the right boundary values, or `Nodal` data.

    All is collective on the team. Path 0 of seed 0 is worked out at once, so that bad data is
    refused early, and decides whether the other paths need adaptive integration. The values are
    right at the owned nodes.
    """

    def __init__(
        self,
        field: Field,
        constraints: Constraints,
        parameters: Parameters,
        projector: Projector,
        lumped: bool,
    ) -> None:
        self._field, self._constraints, self._parameters = field, constraints, parameters
        self._projector, self._lumped, self._mesh = projector, lumped, projector.mesh
        self._seen = [_extremes(self._boundary_values(0, 0))]
        self._rule = rule(self._mesh.dimension, _DEGREE[self._mesh.dimension])
        data, team = field.initial, self._mesh.team
        self.random = constraints.random or (data is not None and data.random)
        self.adaptive = self._draws_at_each_point = False
        if data is not None and not field.nodal:
            point = team.broadcast(self._mesh.points[0])
            self._draws_at_each_point = warn_of_draws_at_each_point(data, point)
            rough = data.expression is None or is_rough(data.expression)
            self.adaptive = rough and not self._draws_at_each_point
        self.first = self._worked_out(0, 0, deciding=True)

    def __call__(self, seed: int, path: int) -> Floats:
        return self._worked_out(seed, path, deciding=False) if self.random else self.first

    def overshoots(self, number: int) -> list[Overshoot]:
        if self._field.nodal or self._field.auxiliary:
            return []
        values, points = map(self._mesh.node_share.owned_rows, (self.first, self._mesh.points))
        ends = [values.argmin(), values.argmax()] if len(values) else []
        own = np.concatenate(self._seen), values[ends], points[ends]
        data, values, points = map(np.concatenate, zip(*self._mesh.team.collect(own), strict=True))
        return Overshoot.all_of(number, data, values, points)

    def _worked_out(self, seed: int, path: int, deciding: bool) -> Floats:
        field, data, mesh = self._field, self._field.initial, self._mesh
        if field.auxiliary:
            return np.zeros(len(mesh.points))
        boundary = self._boundary_values(seed, path)
        if data is None:
            given = gathered_function(field.function)
            load = self._load(given, mesh, deciding)
            if deciding:  # A Function has its extremes at the nodes, which the rule passes by.
                with suppress(InputError):  # On a curved domain, a node may lie outside its mesh.
                    self._seen.append(_extremes(given(mesh.unfolded.points)))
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
            load = self._load(function, mesh.whole, deciding)
            return self._projected(mesh.node_share.of(load), boundary)
        better = self._better_load(data, seed, path) if self.adaptive else None
        if deciding:
            self.adaptive = better is not None
        usual = self._load(function, mesh, deciding)
        if better is None:
            return self._projected(usual, boundary)
        if deciding:  # the rule has missed the data's extremes too
            self._seen.append(
                _extremes(mesh.node_share.owned_rows(better / self._projector.node_masses))
            )
        return self._projected(better, boundary)

    def _boundary_values(self, seed: int, path: int) -> Floats:
        random = self._constraints.random
        drawn = self._parameters.drawn(seed, range(path, path + 1)) if random else {}
        return self._constraints.values(Context(0.0, drawn)).ravel()

    def _better_load(self, data: InitialField, seed: int, path: int) -> Floats | None:
        profile = Profile(partial(data, seed=seed, path=path), formula_on_path(data, seed, path))
        accuracy = MISSED if data.random else ACCURACY
        load = better_load(profile, self._mesh.unfolded, self._rule, data.key, accuracy)
        return None if load is None else self._mesh.fold(load)

    def _load(
        self, function: Callable[[Floats], Floats], on: Triangulation, noting: bool
    ) -> Floats:
        mesh, load = on.unfolded, np.zeros((len(on.unfolded.points), 1))
        with self._mesh.team.together():
            for cells in self._rule.pieces(mesh):
                values = function(self._rule.points(mesh, cells))
                self._rule.add_load(load, mesh, cells, values[:, None])
                self._seen += [_extremes(values)] * noting
        return on.fold(load[:, 0])

    def _projected(self, load: Floats, boundary: Floats) -> Floats:
        projector, fixed, lift = self._projector, self._constraints.nodes, np.zeros(len(load))
        lift[fixed] = boundary
        if self._lumped:
            values = load / projector.node_masses
            values[fixed] = lift[fixed]
            return values
        load = load - projector.times_mass(lift)
        return lift + projector.solve_mass(load[:, None], fixed)[:, 0]


def _extremes(values: Floats) -> Floats:
    return np.array([values.min(), values.max()]) if len(values) else values
