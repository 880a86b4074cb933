"""Rⁿ as the driver sees it: the space of an SODE, which has nothing left to discretise."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from fespde.discretisation.geometry import Footprint, Geometry, Quadrature, Sites
from fespde.discretisation.motions import Motions
from fespde.discretisation.observers import of_finite_paths
from fespde.equations.sode import SODE
from fespde.equations.terms import Terms
from fespde.errors import InputError
from fespde.expressions.coefficient import Context
from fespde.runtime.arrays import Floats, PathNumbers
from fespde.runtime.ranks import Ranks
from fespde.sode.engine import SodeEngine, batch_size
from fespde.sode.kernel import compile_terms
from fespde.sode.system import SodeSystem
from fespde.stepping.engine import EngineSettings, Observer, Semidiscrete


@dataclass(frozen=True)
class Euclidean:
    """It stands in for the space that a user need not give."""

    @property
    def resolution(self) -> int:
        return 1

    @property
    def domain(self) -> None:
        """An SODE has no domain."""
        return None

    @property
    def dolfinx_mesh(self) -> None:
        return None

    def with_resolution(self, resolution: int) -> "Euclidean":
        raise InputError('an SODE has no space to refine. Use refine = "time".', "refine")

    def team_size(self, paths: int, ranks: int) -> int:
        """A path is never split over ranks."""
        return 1

    def for_job(self, paths: int, ranks: int) -> "Euclidean":
        return self

    def footprint(self, equation: SODE) -> Footprint:
        size, modes = len(equation.symbols), equation.modes
        per_path = 16 * (size + modes) + 2 * np.prod(equation.diffusion_map.shape)
        doubles = batch_size(max(size, modes)) * int(per_path) + 8 * size**2
        return Footprint(size, 8 * doubles, "the number of variables or of Brownian motions")

    def discretise(self, equation: SODE, team: Ranks, noise_from: Any = None) -> "Components":
        """Rank-local."""
        return Components(SodeSystem(equation))

    def describe(self) -> dict[str, Any]:
        return {"method": "sode"}


@dataclass(frozen=True, eq=False)
class Components:
    """An SODE whose dofs are the components of its state."""

    system: SodeSystem

    @property
    def motions(self) -> Motions:
        return Motions((self.modes,))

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
        rate = partial(self.system.one_sided_lipschitz, settings.t_end)

        def engine_of(terms: Terms, duration: float) -> SodeEngine:
            semidiscrete = Semidiscrete(self.equation, terms, engine_of, rate)
            kernel = compile_terms(self.system, terms, duration)
            return SodeEngine(semidiscrete, settings, self.system, kernel)

        return engine_of(self.system.terms, 1.0)

    @property
    def equation(self) -> SODE:
        return self.system.equation

    def nodal(self, dofs: Floats) -> Floats:
        return dofs

    def from_nodal(self, values: Floats, context: Context) -> Floats:
        return values.reshape(len(values), -1)

    def observable(self, name: str, source: Any) -> Observer:
        observed = self.system.equation.observable_map(name, source)
        return of_finite_paths(lambda dofs, context: observed(dofs.T, context))

    @property
    def sites(self) -> Sites:
        raise InputError("an SODE has no domain.")

    def noise_term(self, dofs: Floats, context: Context, increments: Floats) -> Floats:
        """σ(t, X) ΔW for ΔW of shape (modes, paths), shaped like the dofs."""
        return self.system.noise_term(dofs.T, context, increments).T

    def squared_distances(self, coarse: Any) -> Callable[[Floats, Floats], Floats]:
        return lambda first, second: np.square(first - second).sum(axis=1)[None]

    def quadrature(self) -> Quadrature:
        return Quadrature(
            self.geometry.points,
            np.ones(self.system.size),
            lambda dofs: dofs[:, None],
            lambda dofs: np.empty((*dofs[:, None].shape, 0)),
        )
