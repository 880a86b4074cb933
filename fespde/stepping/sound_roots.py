"""A test of a step's roots, for solvers that cannot see that their Jacobian is not positive.

With J the Jacobian at the root, a small change Mv in the known side moves the root by J⁻¹Mv. So
Arnoldi's method finds the eigenvalues of J⁻¹M by solves alone. A negative one marks a wrong root.
"""

from collections.abc import Callable

import numpy as np

from fespde.expressions.coefficient import Context
from fespde.runtime.arrays import Bools, Floats
from fespde.runtime.ranks import Ranks
from fespde.stepping.engine import Engine, Solver
from fespde.stepping.roots import LocalGrowth
from fespde.stepping.stopping import Effort, Failure, Status, reason_for

_NUDGE, _ROUND_OFF, _MOST_VECTORS = 1e-6, 1e-12, 20


class SoundRoots:
    """Another solver, whose wrong roots it reports as failures."""

    def __init__(
        self,
        solver: Solver,
        engine: Engine,
        growth: LocalGrowth,
        paths: int,
        nodal: Callable[[Floats], Floats],
        of_field: Callable[[Floats, int], Floats] | None = None,
        team: Ranks | None = None,
    ) -> None:
        """`nodal` gives a state's values at the points of `growth`: (paths, fields, nodes).
        `of_field` gives one field's in any order, if that is quicker."""
        self._solver, self._engine, self._growth = solver, engine, growth
        self._paths, self._nodal, self._of_field = paths, nodal, of_field
        self._team = team or Ranks()

    def solve(
        self, known: Floats, a: float, context: Context, guess: Floats, effort: Effort
    ) -> tuple[Floats, list[Failure]]:
        root, failures = self._solver.solve(known, a, context, guess, effort)
        if self._growth.impossible or not a or a * self._engine.growth_rate() < 1:
            return root, failures
        if self._of_field and (field := self._growth.sole_field) is not None:
            own = self._of_field(root, field)
            if self._growth.is_slow_between(own.min(), own.max(), a):
                return root, failures
        values = self._nodal(root)
        if not self._team.anywhere(not self._growth.is_slow(values, a, context)):
            return root, failures
        wrong = self._unsound(known, a, context, guess, root, values.shape[1])
        wrong[[each.position for each in failures]] = False
        reason = reason_for(Status.INDEFINITE, 0, "")
        found = [Failure(int(path), Status.INDEFINITE, reason) for path in np.flatnonzero(wrong)]
        return root, sorted(failures + found, key=lambda each: each.position)

    def _unsound(
        self, known: Floats, a: float, context: Context, guess: Floats, root: Floats, fields: int
    ) -> Bools:
        """It starts from the step's own change: a wave that is not in that does no harm."""
        engine, paths = self._engine, self._paths
        old, new = (engine.dofs(each, paths) for each in (guess, root))
        sizes = np.maximum(abs(old), abs(new)).reshape(paths, fields, -1).max(axis=2)
        sizes = self._team.largest(sizes)
        units = np.repeat(np.where(sizes > 0, sizes, 1), new.shape[1] // fields, axis=1)

        def response(vectors: Floats) -> Floats:
            nudged = known + engine.mass(engine.state(_NUDGE * units * vectors))
            moved = self._solver.solve(nudged, a, context, root, Effort())[0]
            return np.nan_to_num((engine.dofs(moved, paths) - new) / (_NUDGE * units))

        return _has_negative_eigenvalue(response, np.nan_to_num((new - old) / units), self._team)


def _has_negative_eigenvalue(
    multiply: Callable[[Floats], Floats], start: Floats, team: Ranks
) -> Bools:
    """For each path's own matrix, in the Krylov space of its row of `start`.

    A node that several ranks have counts for each, which is as good an inner product as any.
    """

    def inner(left: Floats, right: Floats) -> Floats:
        return np.asarray(team.total(np.vecdot(left, right)))

    paths, basis = len(start), list[Floats]()
    hessenberg = np.zeros((paths, _MOST_VECTORS + 1, _MOST_VECTORS))
    vectors, norms = start, np.sqrt(inner(start, start))
    going, found = norms > _ROUND_OFF * np.sqrt(team.total(start.shape[1])), np.zeros(paths, bool)
    while going.any() and (size := len(basis) + 1) <= _MOST_VECTORS:
        basis.append(np.where(going[:, None], vectors / norms[:, None], 0))
        vectors = multiply(basis[-1])
        for row, earlier in enumerate(basis):
            hessenberg[:, row, size - 1] = along = inner(vectors, earlier)
            vectors = vectors - along[:, None] * earlier
        hessenberg[:, size, size - 1] = norms = np.sqrt(inner(vectors, vectors))
        eigenvalues, eigenvectors = np.linalg.eig(hessenberg[:, :size, :size])
        errors = norms[:, None] * abs(eigenvectors[:, -1]) + abs(eigenvalues.imag)
        found |= going & (eigenvalues.real < -1e-3 - 100 * errors).any(axis=1)
        going &= ~found & (norms > 1e-4)
    return found
