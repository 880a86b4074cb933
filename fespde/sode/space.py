"""The method for SODEs, whose space is Rⁿ and has nothing left to discretise.

States have the shape (n, paths). Terms and solves are compiled where there are formulas, and run in
NumPy otherwise. Everything here is rank-local.
"""

from collections.abc import Callable
from ctypes import c_double, c_int64
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from fespde.discretisation.geometry import Footprint, Geometry, Quadrature, Sites, of_finite_paths
from fespde.discretisation.motions import Motions
from fespde.equations.sode import SODE
from fespde.equations.terms import Terms
from fespde.errors import InputError
from fespde.expressions.coefficient import Context
from fespde.expressions.source import Source
from fespde.runtime.arrays import Floats, PathNumbers
from fespde.runtime.foreign import JsonObject
from fespde.runtime.library import address_of, aligned_zeros
from fespde.runtime.ranks import Ranks
from fespde.sode.kernel import SodeKernel, compile_solve, compile_terms
from fespde.sode.newton import ImplicitStep, solve_step
from fespde.sode.system import SodeSystem
from fespde.stepping.engine import (
    Engine,
    EngineSettings,
    Load,
    Observer,
    Semidiscrete,
    Solver,
)
from fespde.stepping.parts import WHOLE, Part
from fespde.stepping.roots import is_positive
from fespde.stepping.stopping import Effort, Failure

_MOST_COMPILED_ITERATIONS = 50
_FEWEST_FOR_CHORD = 8


def batch_size(width: int) -> int:
    """Enough paths to hide Python's overhead in a step, and few enough to stay in the cache."""
    return max(64, 16384 >> (width - 1).bit_length())


class SodeEngine(Engine):
    """The engine for SODEs. It keeps paths that are not finite away from the user's functions."""

    def __init__(
        self,
        semidiscrete: Semidiscrete,
        settings: EngineSettings,
        sode: SodeSystem,
        terms: SodeKernel | None,
    ) -> None:
        """`terms` is the compiled drift and noise term, or None if they have no formulas."""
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
            return _on_finite_paths(
                u, context, lambda x, at: self.sode.noise_term(x, at, dW[:, alive])
            )
        out, parameters = np.empty_like(u), self._terms.parameter_values(context)
        self._noise(
            address_of(u),
            c_int64(u.shape[1]),
            c_double(context.time),
            address_of(dW),
            address_of(out),
            parameters,
        )
        return out

    def load(self) -> Load:
        """The whole drift. With this, an engine can be the `Evaluator` of derived terms."""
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
    def kernel(self) -> SodeKernel | None:
        """The compiled Newton's method, or None if the equation lacks formulas."""
        return compile_solve(self.sode)

    def chord(self, a: float) -> Floats | None:
        """The chord method's matrix (I − aJ)⁻¹, shared by all paths, or None if there is none.

        Only a large system without formulas has one, and only for the first weight that is asked
        for. J is taken at a state that is the same in every run, so that no path affects another.
        """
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
        """The drift b divided by 1 + taming·|b|."""
        if self._drift is None or self._terms is None:
            drift = _on_finite_paths(u, context, self.sode.equation.drift_map)
            return drift / (1 + taming * np.hypot.reduce(abs(drift), axis=0)) if taming else drift
        out, parameters = np.empty_like(u), self._terms.parameter_values(context)
        self._drift(
            address_of(u),
            c_int64(u.shape[1]),
            c_double(context.time),
            c_double(taming),
            address_of(out),
            parameters,
        )
        return out


def _on_finite_paths(
    u: Floats, context: Context, function: Callable[[Floats, Context], Floats]
) -> Floats:
    """Apply a function to the paths that are finite. The result is NaN on the others."""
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
    """Newton's method in the compiled kernel. The few paths that need safeguards go on in NumPy."""

    rejects_wrong_roots = True

    def __init__(self, engine: SodeEngine, paths: int) -> None:
        self._engine, self._compiled_solve = engine, None
        self._unsolved, self._counts = np.arange(paths), np.zeros(2, np.int64)
        if kernel := engine.kernel:
            newton = engine.settings.newton
            matrix = aligned_zeros((kernel.matrix_entries, kernel.library.lanes))
            settings = (
                paths,
                newton.tolerance,
                min(newton.max_iterations, _MOST_COMPILED_ITERATIONS),
            )
            self._compiled_solve = kernel.bind(
                "solve", *settings, self._unsolved, self._counts, matrix
            )
            self._parameter_values = kernel.parameter_values

    def solve(
        self, known: Floats, a: float, context: Context, guess: Floats, effort: Effort
    ) -> tuple[Floats, list[Failure]]:
        root, unsolved = np.empty_like(guess), self._unsolved
        if self._compiled_solve:
            arrays = address_of(known), address_of(guess), address_of(root)
            count = self._compiled_solve(
                c_double(a), c_double(context.time), *arrays, self._parameter_values(context)
            )
            iterations, most = self._counts.tolist()
            effort.book(iterations, iterations, most)
            if not count:
                return root, []
            unsolved = unsolved[:count]
        engine, bracketed = self._engine, np.zeros((len(known), len(unsolved)), bool)
        context = context.of_paths(unsolved)
        step = ImplicitStep(engine.sode, a, context, known[:, unsolved], bracketed, engine.chord(a))
        root[:, unsolved], counts, failures = solve_step(
            step, guess[:, unsolved], engine.settings.newton
        )
        effort.book(int(counts.sum()), int(counts.sum()), int(counts.max()))
        return root, [
            Failure(int(unsolved[each.position]), each.status, each.reason) for each in failures
        ]


@dataclass(frozen=True)
class Euclidean:
    """The space of an SODE, which the user need not give."""

    @property
    def resolution(self) -> int:
        return 1

    @property
    def domain(self) -> None:
        """An SODE has no domain."""
        return None

    @property
    def dolfinx_domain(self) -> None:
        return None

    def with_resolution(self, resolution: int) -> "Euclidean":
        raise InputError('an SODE has no space to refine. Use refine = "time".', "refine")

    def team_size(self, equation: SODE, paths: int, ranks: int) -> int:
        """A path is never split over ranks."""
        return 1

    def for_job(self, equation: SODE, paths: int, ranks: int) -> "Euclidean":
        return self

    def footprint(self, equation: SODE) -> Footprint:
        """An estimate of the memory that one batch takes."""
        size, modes = len(equation.symbols), equation.modes
        per_path = 16 * (size + modes) + 2 * np.prod(equation.diffusion_map.shape)
        doubles = batch_size(max(size, modes)) * int(per_path) + 8 * size**2
        return Footprint(size, 8 * doubles, "the number of variables or of Brownian motions")

    def discretise(self, equation: SODE, team: Ranks, noise_from: object = None) -> "Components":
        return Components(SodeSystem(equation))

    def describe(self) -> JsonObject:
        return {"method": "sode"}


@dataclass(frozen=True, eq=False)
class Components:
    """The discretisation of an SODE, whose dofs are the components of its state."""

    system: SodeSystem

    @property
    def motions(self) -> "Motions[Components]":
        return Motions((self.modes,))

    @property
    def bases(self) -> tuple[()]:
        return ()

    @property
    def adaptive(self) -> bool:
        return False

    def explained(self, reason: str) -> str:
        return reason

    @cached_property
    def geometry(self) -> Geometry:
        names = tuple(symbol.name for symbol in self.system.equation.symbols)
        return Geometry(np.empty((len(names), 0)), np.empty((0, 0), np.int64), names)

    @property
    def modes(self) -> int:
        return self.system.equation.modes

    @property
    def dropped_trace(self) -> None:
        return None

    def initial(self, seed: int, paths: PathNumbers) -> Floats:
        return self.system.equation.x0(seed, paths)

    def engine(self, settings: EngineSettings) -> SodeEngine:
        return self._engine(settings, self.system.terms, 1.0)

    def _engine(self, settings: EngineSettings, terms: Terms, duration: float) -> SodeEngine:
        """An engine for the equation's terms, or for those that a scheme has derived."""
        rate = partial(self.system.one_sided_lipschitz, settings.t_end)
        semidiscrete = Semidiscrete(self.equation, terms, partial(self._engine, settings), rate)
        kernel = compile_terms(self.system, terms, duration)
        return SodeEngine(semidiscrete, settings, self.system, kernel)

    @property
    def equation(self) -> SODE:
        return self.system.equation

    def nodal(self, dofs: Floats) -> Floats:
        return dofs

    def from_nodal(self, values: Floats, context: Context) -> Floats:
        return values.reshape(len(values), -1)

    def observable(self, name: str, source: Source) -> Observer:
        observed = self.system.equation.observable_map(name, source)
        return of_finite_paths(lambda dofs, context: observed(dofs.T, context))

    @property
    def sites(self) -> Sites:
        raise InputError("an SODE has no domain.")

    def noise_term(self, dofs: Floats, context: Context, increments: Floats) -> Floats:
        """The noise term σ(t, X) ΔW in the shape of the dofs, for ΔW of shape (modes, paths)."""
        return self.system.noise_term(dofs.T, context, increments).T

    def squared_distances(self, coarse: object) -> Callable[[Floats, Floats], Floats]:
        return lambda first, second: np.square(first - second).sum(axis=1)[None]

    def quadrature(self) -> Quadrature:
        """A sum over the components, in place of an integral."""
        return Quadrature(
            self.geometry.points,
            np.ones(self.system.size),
            lambda dofs: dofs[:, None],
            lambda dofs: np.empty((*dofs[:, None].shape, 0)),
        )
