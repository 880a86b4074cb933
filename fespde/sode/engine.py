"""An SODE's terms and solves on states of shape (n, paths): compiled from formulas, or in NumPy."""

from collections.abc import Callable
from ctypes import c_double, c_int64
from functools import cached_property, partial

import numpy as np

from fespde.expressions.coefficient import Context
from fespde.runtime.arrays import Floats
from fespde.runtime.foreign import JsonObject
from fespde.runtime.library import address_of, aligned_zeros
from fespde.sode.implicit_step import ImplicitStep
from fespde.sode.kernel import Kernel, compile_solve
from fespde.sode.newton import solve_step
from fespde.sode.system import SodeSystem
from fespde.stepping.engine import (
    Engine,
    EngineSettings,
    Load,
    Semidiscrete,
    Solver,
)
from fespde.stepping.parts import WHOLE, Part
from fespde.stepping.roots import is_positive
from fespde.stepping.stopping import Effort, Failure

_MOST_PLAIN_ITERATIONS = 50
_FEWEST_FOR_CHORD = 8


def batch_size(width: int) -> int:
    """Enough paths to hide Python's share of a step, and few enough to stay in the cache."""
    return max(64, 16384 >> (width - 1).bit_length())


class SodeEngine(Engine):
    """A path that is not finite is kept away from the user's Python functions."""

    def __init__(
        self,
        semidiscrete: Semidiscrete,
        settings: EngineSettings,
        sode: SodeSystem,
        terms: Kernel | None,
    ) -> None:
        """`terms` are compiled, if there are formulas."""
        super().__init__(semidiscrete, settings)
        self.sode, self._terms = sode, terms
        self._drift, self._noise = (
            terms.bind(name) if terms else None for name in ("drifts", "noises")
        )
        self._chords: dict[float, Floats | None] = {}
        self._solves = False

    @property
    def batch_size(self) -> int:
        return batch_size(max(self.sode.size, self.sode.equation.modes))

    def state(self, dofs: Floats) -> Floats:
        return np.array(dofs.T, float, order="C")

    def dofs(self, state: Floats, paths: int) -> Floats:
        return state.T.copy()

    def mass(self, u: Floats) -> Floats:
        return u.copy()

    def noise(self, u: Floats, context: Context, dW: Floats) -> Floats:
        if self._noise is None or self._terms is None:
            alive = np.isfinite(u).all(axis=0)
            return _of_living(u, context, lambda x, at: self.sode.noise_term(x, at, dW[:, alive]))
        out, held = np.empty_like(u), self._terms.held_at(context)
        self._noise(
            address_of(u),
            c_int64(u.shape[1]),
            c_double(context.time),
            address_of(dW),
            address_of(out),
            held,
        )
        return out

    def load(self) -> Load:
        return self.drift(WHOLE)

    def compile_drift(self, part: Part) -> Load:
        return (
            partial(self._tamed_drift, part.taming) if part.reaction else lambda u, context: 0 * u
        )

    def prepare(self, part: Part, a: float) -> None:
        if part.reaction and not self.kernel:
            self.chord(a)
        self._solves |= part.reaction

    def solver(self, part: Part, paths: int) -> Solver:
        return SodeSolver(self, paths) if part.reaction else _NoFluxes()

    def diagonal_flux_rates(self) -> Floats:
        return np.zeros(1)

    def describe(self) -> JsonObject:
        equation = self.sode.equation
        choices = {"engine": "numpy" if self._drift is None else "compiled"}
        if self._solves:
            untraced = "differenced" if equation.jacobian is None else "given"
            choices["jacobian"] = untraced if equation.b is None else "exact"
        return choices

    @cached_property
    def kernel(self) -> Kernel | None:
        return compile_solve(self.sode)

    def chord(self, a: float) -> Floats | None:
        """For a large system, (I − aJ)⁻¹ at a state that no path has a say in."""
        system = self.sode
        if (
            self.kernel
            or system.size < _FEWEST_FOR_CHORD
            or (self._chords and a not in self._chords)
        ):
            return None
        if a not in self._chords:
            state = system.equation.x0(0, range(1)).T
            first = self.settings.t_start + self.settings.step_size
            context = system.equation.parsed_parameters.on_trial(first, 1)
            with np.errstate(all="ignore"):
                matrix = np.eye(system.size) - a * system.jacobian(state, context, 1.0)
                sound = np.isfinite(matrix).all() and is_positive(matrix).all()
                self._chords[a] = np.linalg.inv(matrix[0]) if sound else None
        return self._chords[a]

    def _tamed_drift(self, taming: float, u: Floats, context: Context) -> Floats:
        if self._drift is None or self._terms is None:
            drift = _of_living(u, context, self.sode.equation.drift_map)
            return drift / (1 + taming * np.hypot.reduce(abs(drift), axis=0)) if taming else drift
        out, held = np.empty_like(u), self._terms.held_at(context)
        self._drift(
            address_of(u),
            c_int64(u.shape[1]),
            c_double(context.time),
            c_double(taming),
            address_of(out),
            held,
        )
        return out


def _of_living(
    u: Floats, context: Context, function: Callable[[Floats, Context], Floats]
) -> Floats:
    alive, out = np.isfinite(u).all(axis=0), np.full_like(u, np.nan)
    if alive.any():
        out[:, alive] = function(u[:, alive], context.of_paths(alive))
    return out


class _NoFluxes(Solver):
    """An SODE has no fluxes, so a solve with them alone returns the known side."""

    rejects_wrong_roots = True

    def solve(
        self, known: Floats, a: float, context: Context, guess: Floats, effort: Effort
    ) -> tuple[Floats, list[Failure]]:
        return known.copy(), []


class SodeSolver(Solver):
    """Plain Newton in the kernel's lanes. The few paths that need safeguards are left to NumPy."""

    rejects_wrong_roots = True

    def __init__(self, engine: SodeEngine, paths: int) -> None:
        self._engine, self._plain = engine, None
        self._hard, self._counts = np.arange(paths), np.zeros(2, np.int64)
        if kernel := engine.kernel:
            newton = engine.settings.newton
            matrix = aligned_zeros((kernel.matrix_entries, kernel.library.lanes))
            settings = paths, newton.tolerance, min(newton.max_iterations, _MOST_PLAIN_ITERATIONS)
            self._plain = kernel.bind("solve", *settings, self._hard, self._counts, matrix)
            self._held_at = kernel.held_at

    def solve(
        self, known: Floats, a: float, context: Context, guess: Floats, effort: Effort
    ) -> tuple[Floats, list[Failure]]:
        root, hard = np.empty_like(guess), self._hard
        if self._plain:
            arrays = address_of(known), address_of(guess), address_of(root)
            count = self._plain(
                c_double(a), c_double(context.time), *arrays, self._held_at(context)
            )
            iterations, most = self._counts.tolist()
            effort.book(iterations, iterations, most)
            if not count:
                return root, []
            hard = hard[:count]
        engine, held = self._engine, np.zeros((len(known), len(hard)), bool)
        context = context.of_paths(hard)
        step = ImplicitStep(engine.sode, a, context, known[:, hard], held, engine.chord(a))
        root[:, hard], counts, failures = solve_step(step, guess[:, hard], engine.settings.newton)
        effort.book(int(counts.sum()), int(counts.sum()), int(counts.max()))
        return root, [
            Failure(int(hard[each.position]), each.status, each.reason) for each in failures
        ]
