"""An SPDE projected onto a span of eigenfunctions. All of it is rank-local."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np

from fespde.arrays import Floats
from fespde.equations.geometry import Geometry, Quadrature
from fespde.equations.spde import SPDE
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.source import require_dimension
from fespde.expressions.symbols import COORDINATES, GRADIENT, t, u
from fespde.mesh.box import Box
from fespde.methods.spectral import scope
from fespde.methods.spectral.grid import Grid, Span
from fespde.methods.spectral.integrands import grid_for, grid_for_function
from fespde.methods.spectral.loads import noise_load
from fespde.methods.spectral.rules import rule_for
from fespde.methods.spectral.stepper import SpectralStepper
from fespde.methods.spectral.transforms import Along, Waves
from fespde.noise.basis import NoiseBasis
from fespde.noise.box_modes import Axis
from fespde.noise.choice import basis_on_box
from fespde.solvers.stepping import Stepping, of_finite_paths
from fespde.theory.solvability import require_solvable


class Galerkin:
    """The coefficients are those of the orthonormal eigenfunctions, in the order of `Span`."""

    def __init__(
        self, equation: SPDE, nodes: Box, shape: tuple[int, ...], noise_from: "Galerkin | None"
    ) -> None:
        equation.require_dimension(nodes.dimension)
        kind = scope.boundary_kind(equation, nodes.dimension)
        self._equation, self._nodes = equation, nodes
        self._u0 = scope.initial_field(equation)
        self.span = Span(tuple(Axis(low, high - low, kind) for low, high in nodes.bounds), shape)
        self._decay = self.span.eigenvalues(scope.diffusivities(equation, nodes.dimension))
        self.basis: NoiseBasis | None = None
        if noise_from is not None:
            self.basis = noise_from.basis
        elif equation.noise is not None:
            self.basis = basis_on_box(equation.noise, nodes.bounds, kind)

    @cached_property
    def geometry(self) -> Geometry:
        mesh = self._nodes.triangulation()
        return Geometry(mesh.points, mesh.cells)

    @property
    def modes(self) -> int:
        return 0 if self.basis is None else len(self.basis.eigenvalues)

    @property
    def dropped_trace(self) -> float | None:
        return None if self.basis is None else self.basis.dropped_trace

    def initial(self, seed: int, paths: range) -> Floats:
        if not self._u0.random:
            return np.tile(self._fixed_initial, (len(paths), 1))
        return np.concatenate([self._projected_initial(seed, path) for path in paths])

    def stepper(self, stepping: Stepping) -> SpectralStepper:
        equation, noise = self._equation, None
        bounds = np.array(self._nodes.bounds)
        require_solvable(equation, stepping, bounds, lambda: float(self._decay.min()))
        if self.basis is not None and equation.sigma != 0:
            noise = noise_load(self.span, equation.sigma, self.basis, stepping.t_end)
        return SpectralStepper(self.span, self._decay, equation.b, noise, stepping)

    def nodal(self, coefficients: Floats) -> Floats:
        return self.span.expand(coefficients, self._to_nodes).reshape(-1, self._nodes.node_count)

    def observable(self, name: str, source: Any) -> Callable[[Floats, float], Floats]:
        integrand, dimension = self._equation.observable(name, source), self._nodes.dimension
        require_dimension(integrand, dimension, f"observables.{name}")
        directions = [i for i in range(dimension) if GRADIENT[i] in integrand.free_symbols]
        symbols = (u, t, *COORDINATES[:dimension], *(GRADIENT[i] for i in directions))
        evaluate = to_numpy(integrand, symbols)
        moving = t in integrand.free_symbols and integrand.free_symbols & set(COORDINATES)

        @cache
        def grid_up_to(time: float) -> Grid:
            return grid_for(self.span, integrand, time)

        def observe(coefficients: Floats, time: float) -> Floats:
            # An integrand in x and t may sharpen, so its grid is chosen anew as time doubles.
            grid = grid_up_to(2.0 ** np.frexp(time)[1] if moving else 1.0)
            slopes = [grid.slopes(coefficients, i) for i in directions]
            values = evaluate(grid.values(coefficients), time, *grid.coordinates, *slopes)
            return grid.integrate(values)

        return of_finite_paths(observe)

    def squared_distances(self, coarse: "Galerkin") -> Callable[[Floats, Floats], Floats]:
        shape, laplacian = self.span.shape, self.span.eigenvalues([1.0] * self._nodes.dimension)
        numbers = np.indices(coarse.span.shape).reshape(len(shape), -1)
        shared = np.ravel_multi_index(tuple(numbers), shape)

        def distances(others: Floats, own: Floats) -> Floats:
            gap = own.copy()
            gap[:, shared] -= others
            return np.stack([np.vecdot(gap, gap), np.vecdot(gap, laplacian * gap)])

        return distances

    def quadrature(self) -> Quadrature:
        reaches = [3 * own + 16 for own in self.span.half_waves]
        grid = Grid(self.span, tuple(rule_for(reach, mirrored=False) for reach in reaches))
        count, dimension = len(grid.weights), self._nodes.dimension

        def gradients(coefficients: Floats) -> Floats:
            slopes = [grid.slopes(coefficients, i) for i in range(dimension)]
            return np.stack(slopes, axis=-1).reshape(-1, count, dimension)

        return Quadrature(
            grid.points(), grid.weights, lambda own: grid.values(own).reshape(-1, count), gradients
        )

    @cached_property
    def _to_nodes(self) -> list[Along]:
        parts = zip(self.span.axes, self.span.shape, self._nodes.cells, strict=True)
        return [Waves(axis, count).on_nodes(cells) for axis, count, cells in parts]

    @cached_property
    def _initial_grid(self) -> Grid:
        # One grid for all paths and seeds, so that none of them depends on which others are run.
        u0 = self._u0
        return grid_for_function(self.span, lambda points: u0(points, 0, 0), once=not u0.random)

    @cached_property
    def _fixed_initial(self) -> Floats:
        return self._projected_initial(0, 0)

    def _projected_initial(self, seed: int, path: int) -> Floats:
        grid = self._initial_grid
        return grid.project(self._u0(grid.points(), seed, path).reshape(1, *grid.shape))
