"""The argument `start` of `solve`, which carries a solution's kept paths on from its last time.

With the same equation and step size, the two runs together equal one unbroken run: the paths keep
their random parameters, their scheme's history and the running observables that were recorded by
name, and their noise goes on.
"""

import hashlib
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from fespde.discretisation.contract import Discretisation
from fespde.equations.equation import Equation
from fespde.errors import InputError
from fespde.expressions.coefficient import Context
from fespde.results.case import checked_paths, differences, plain, stored_grid, stored_increments
from fespde.results.ensemble import Ensemble, formula_of, kept_paths
from fespde.results.evaluation import evaluated, series_of
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.foreign import Json, JsonObject
from fespde.runtime.mapped import release, slabs
from fespde.runtime.shares import Share
from fespde.spectral.grid import determined
from fespde.stepping.grid import TimeGrid
from fespde.stepping.increments import SeededIncrements
from fespde.stepping.stepping import Stepping


@dataclass(frozen=True, eq=False)
class Start:
    """An earlier solution, and the numbers of those of its paths that go on."""

    earlier: Ensemble
    paths: range

    @staticmethod
    def checked(earlier: object, equation: Equation, paths: object) -> "Start":
        """Rank-local. Return the start, or refuse one from which `equation` cannot go on."""
        if not isinstance(earlier, Ensemble):
            raise _refusal("is not a solution. Give a result of fs.solve, or of fs.load for one.")
        kept, names = (
            kept_paths(earlier),
            earlier.fields if equation.spatial else earlier.components,
        )
        if not kept:
            raise _refusal("has kept no path. Solve it with keep_paths of 1 or more.")
        needed = [s.name for s in equation.symbols if s not in equation.auxiliary_symbols]
        if missing := [name for name in needed if name not in names]:
            kind = "field" if equation.spatial else "component"
            raise _refusal(f"has no {kind} {missing[0]}. Give a solution with {', '.join(needed)}.")
        if (series := series_of(earlier)) and not determined(*series):
            raise _refusal("has too few nodes to hold its modes. Give its Spectral more cells.")
        numbers = kept if paths is None else checked_paths(paths)
        if not isinstance(paths, range | None):
            numbers = range(kept.start, kept.start + len(numbers))
        if numbers.start < kept.start or numbers.stop > kept.stop:
            message = f"paths = {paths} asks for others than start has kept, which are {kept}."
            raise InputError(f"{message} Leave paths out, or raise its keep_paths.", "paths")
        start = Start(earlier, numbers)
        if not np.isfinite(start._last_values).all():
            raise _refusal("has paths that blew up. Solve it with more steps, or backward Euler.")
        return start

    @property
    def time(self) -> float:
        """The earlier solution's last time, at which the new run begins."""
        return float(self.earlier.times[-1])

    def describe(self, stepping: Stepping, case: Mapping[str, Json]) -> JsonObject:
        """Return all of the start that decides the paths of `case`, ready for JSON."""
        earlier = self.earlier
        observed = (earlier.observables[name][:, -1] for name in sorted(earlier.observables))
        increments = self.increments(stepping.grid, 0, 0)
        return {
            "time": self.time,
            "state": _digest([earlier.values[:, -1], earlier.points, earlier.cells, *observed]),
            "step_size": increments.motions.step_size,
            "first_increment": increments.offset,
        } | ({"history": True} if self._remembers(stepping, case) else {})

    def history(self, share: Share, paths: Ints) -> list[Floats]:
        """Return what the scheme remembered of some paths, if `describe` has "history"."""
        history, rows = self.earlier.history, paths - kept_paths(self.earlier).start
        terms = range(history.shape[1])
        return [np.array([share.of(history[row, term]) for row in rows]) for term in terms]

    def _remembers(self, stepping: Stepping, case: Mapping[str, Json]) -> bool:
        """Return whether the earlier scheme's history is carried on.

        It is not if the equation, the space, the scheme, the step or the last values have changed,
        since a multistep scheme would then lose its order.
        """
        earlier = self.earlier
        if len(earlier.history) != len(earlier.values):
            return False
        old, new = earlier.summary["case"], plain(case)
        keys = ("equation", "space", "time.scheme")
        changed = any(
            each.key.startswith(keys) and not {"petsc_options", "initial"} & {*each.key.split(".")}
            for each in differences(old, new)
        )
        before = stored_grid(old)
        same_step = math.isclose(before.size(before.steps - 1), stepping.grid.size(0), rel_tol=1e-9)
        unedited = earlier.summary.get("last_values") == last_values_digest(earlier)
        return unedited and not changed and same_step

    def increments(self, grid: TimeGrid, seed: int, modes: int) -> SeededIncrements:
        """Return increments that go on where the earlier ones ended."""
        return stored_increments(self.earlier.summary["case"], modes).continued(grid, seed, modes)

    def seed_of_parameters(self, seed: int) -> int:
        """Return the seed that drew the paths' parameters, which a new seed does not change."""
        case = self.earlier.summary["case"]
        before = (case.get("start") or {}).get("seed_of_parameters", case["sampling"]["seed"])
        return int(before) if self.earlier.parameters else seed

    def initial(self, discretisation: Discretisation, seed: int) -> Callable[[Ints], Floats]:
        """Collective on the team. Return a map from path numbers to their first dofs.

        On another mesh, the last values are evaluated at the new nodes. An auxiliary field that the
        earlier solution lacks is set to 0, and solved for before the first step.
        """
        earlier, geometry = self.earlier, discretisation.geometry
        last, names = self._last_values, earlier.fields or earlier.components
        last = last.reshape(len(last), len(names), -1)
        share = geometry.node_share
        alike = share.total == len(earlier.points)
        with geometry.team.together():
            if not geometry.fields or (
                alike and np.array_equal(geometry.points, share.of(earlier.points, 0))
            ):
                last = share.of(last)
            else:
                try:
                    last = evaluated(earlier, last, geometry.points)
                except InputError as error:
                    raise _refusal(f"does not cover this space's nodes: {error}") from None
        by_name = dict(zip(names, last.swapaxes(0, 1), strict=True))
        wanted = [by_name.get(n, 0 * last[:, 0]) for n in geometry.fields or geometry.components]
        context = Context(
            self.time, discretisation.equation.parsed_parameters.drawn(seed, self.paths)
        )
        dofs = discretisation.from_nodal(np.stack(wanted, axis=1), context)
        return lambda paths: dofs[paths - self.paths.start]

    def observed(self, name: str, formula: str) -> Callable[[Ints], Floats] | None:
        """Return a map from path numbers to an observable's last values, if it was recorded.

        A solution keeps only the text of its observables. Where two with other values have the
        same text, as two splines may, the name decides.
        """
        earlier, first = self.earlier, kept_paths(self.earlier).start
        names = [each for each in earlier.observables if formula_of(earlier, each) == formula]
        found = [earlier.observables[each][:, -1] for each in ([name] if name in names else names)]
        if not all(np.array_equal(found[0], other, equal_nan=True) for other in found[1:]):
            raise _refusal(
                f"has several observables that read {formula}. Give observables.{name} the name "
                f"of the one that it carries on: {' or '.join(names)}."
            )
        return (lambda paths: found[0][paths - first]) if found else None

    @property
    def _last_values(self) -> Floats:
        """The last values of the paths that go on, as a view of the earlier solution's."""
        first = self.paths.start - kept_paths(self.earlier).start
        return self.earlier.values[first : first + len(self.paths), -1]


def last_values_digest(ensemble: Ensemble) -> str:
    """Return a digest that shows whether a user has changed the values that a history is for."""
    return _digest([ensemble.values[:, -1]])


def _digest(arrays: Iterable[np.ndarray]) -> str:
    """Hash arrays a slab at a time, so that a mapped one is never in memory as a whole."""
    digest = hashlib.sha256()
    for array in arrays:
        for slab in slabs(array.shape):
            digest.update(np.ascontiguousarray(array[slab], "<f8").data)
            release(array)
    return digest.hexdigest()[:32]


def _refusal(reason: str) -> InputError:
    return InputError(f"start {reason}", "start")
